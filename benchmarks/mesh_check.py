"""The mesh check on ordinary studies with known answers: what it flags, and the time that it adds.

Each study is run once to compile its forms, and then with and without the check, in turn.
Arguments: the number of timed pairs (0 times nothing), and the ranks.
"""

import common  # isort: skip

import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from ordinary_studies import STUDIES, Known

WRONG = 0.1  # an answer this far off must be flagged
RIGHT = 0.01  # an answer this near must raise no alarm


class Answer(NamedTuple):
    name: str  # as warnings spell it
    error: float  # relative to the truth
    unexplained: float  # the part of that which lies outside its interval


def answers_of(known: Known, run: dict[str, Any]) -> list[Answer]:
    means = known.means()
    chances = known.chances()
    each = zip(run["functionals"], run["mean"], run["half_width"], strict=True)
    found = [(f"E[{name}]", means[name], mean, half) for name, mean, half in each if name in means]
    found += [
        (f"P({key[0]} > {key[1]:g})", chances[key], p["probability"], p["half_width"])
        for p in run.get("probabilities", ())
        if (key := (p["functional"], p["threshold"])) in chances
    ]
    answers = []
    for name, truth, value, half in found:
        error, size = abs(value - truth), abs(truth) or 1e-300
        answers.append(Answer(name, error / size, max(error - half, 0) / size))
    return answers


def added_time(path: Path, pairs: int, ranks: int) -> tuple[float, float]:
    """Return the medians of a run's seconds without the check, and of those that it adds."""
    times = [
        [
            common.run(path, "--seed", seed, ranks=ranks, plainly=plainly)["wall"]
            for plainly in (False, True)
        ]
        for seed in range(pairs)
    ]
    return median(without for without, _ in times), median(own - without for without, own in times)


if __name__ == "__main__":
    pairs, ranks = map(int, sys.argv[1:] or (common.SEEDS, 1))
    wrong, right, shares, added = [], [], [], []
    with tempfile.TemporaryDirectory() as folder:
        for known in STUDIES:
            path = Path(folder, "study.toml")
            path.write_text(known.study)
            run = common.run(path, ranks=ranks, plainly=True)
            warnings = [remark for remark in run["remarks"] if remark.startswith("Warning")]
            line = f"{known.name}:"
            for answer in answers_of(known, run):
                is_named = any(answer.name in warning for warning in warnings)
                if answer.unexplained > WRONG:
                    wrong.append(is_named)
                if answer.error < RIGHT:
                    right.append(is_named)
                line += f" {answer.name} is {answer.error:.1%} off{' and flagged' * is_named};"
            if pairs:
                without, more = added_time(path, pairs, ranks)
                added.append(more)
                shares.append(more / max(without / 4, 5.0))
                line += f" {without:.1f} s + {more:.1f} s"
            print(line, *warnings, sep="\n    ", file=sys.stderr, flush=True)
    print(f"Of {len(wrong)} answers that are over {WRONG:.0%} off, {sum(wrong)} are flagged.")
    print(f"Of {len(right)} that are within {RIGHT:.0%}, {sum(right)} raise an alarm.")
    if pairs:
        print(
            f"The check adds {median(added):.1f} s in the median, and {max(added):.1f} s at most."
        )
        print(
            f"That is at most {max(shares):.2f} of a quarter of the run or 5 s, whichever is more."
        )
