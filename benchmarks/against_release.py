"""Whole processes on one core beside release 0.1.0, which comes from git with its plume demo.

Arguments name the cases to run.
"""

import common  # isort: skip

import sys
import tempfile
from pathlib import Path
from statistics import median


def seconds(package: Path, *options: object) -> float:
    with common.importing_from(package):
        return common.run(*options, plainly=package != common.ROOT)["wall"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        old = common.release_in(Path(name))
        plume, bare = old / "demos" / "plume.toml", old / "demos" / "bare.toml"
        bare.write_text(plume.read_text().replace("fields = true", ""))
        # The study, the request, and what only today's run is given
        cases = {
            "default": ([], [], []),
            "total": ([], ["--total-tol", 1e-3], []),
            "plume": ([plume], ["--tol", 2e-4], ["--engine", "auto"]),
            "plume-total": ([bare], ["--total-tol", 1e-3], ["--engine", "auto"]),
        }
        common.header("case", "0.1.0, s", "now, s", "ratio")
        for case in sys.argv[1:] or cases:
            study, request, more = cases[case]
            for package in (old, common.ROOT):  # compiles the forms
                seconds(
                    package, *study, *(["--total-tol", 0.3] if "total" in case else ["--points", 2])
                )
            times = [
                [
                    seconds(package, *study, *request, *own, "--seed", seed)
                    for package, own in ((old, []), (common.ROOT, more))
                ]
                for seed in range(common.SEEDS)
            ]
            common.row(
                case, *map(median, zip(*times, strict=True)), median(a / b for a, b in times)
            )
