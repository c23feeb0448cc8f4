"""Kill jobs with SIGKILL at seeded random moments, and resume them on other numbers of ranks.

Each final result must equal an undisturbed one to the last bit. The kills take turns among
three phases: while a form compiles, while a checkpoint is being written, and at any time.
"""

import argparse
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
STUDIES = [
    ["--cells", "16", "--points", "509", "251"],
    ["--cells", "16", "--engine", "reduced", "--tol", "1e-7"],
    ["--cells", "16", "--total-tol", "0.03"],
    ["--cells", "16", "--tol", "2e-5", "--fields"],
    [str(Path(__file__).resolve().parents[1] / "demos" / "spill.toml"), "--points", "8"],
]
# A file that exists only during each phase
MARKS = {"compilation": "cache/fenics/qmc_dolfinx/*.draft-*/*.c", "checkpoint": ".r.h5.partial"}


def start(study: list[str], ranks: int, folder: Path, cache: Path) -> psutil.Popen:
    job = [sys.executable, "-m", "qmc_dolfinx.run", *study, "--output", "r.h5", "--json"]
    return psutil.Popen(
        [MPIRUN, "-n", str(ranks), *job, "--checkpoint-seconds", "0.05"],
        cwd=folder,
        env={**os.environ, "XDG_CACHE_HOME": str(cache)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def finish(job: psutil.Popen) -> list[dict]:
    output, errors = job.communicate(timeout=280)
    if job.returncode:
        sys.exit(f"a job ended with status {job.returncode}: {errors.decode()}")
    return [{**estimate, "seconds": None} for estimate in json.loads(output)["estimates"]]


def kill(job: psutil.Popen, folder: Path, phase: str, chance: random.Random, span: float) -> bool:
    """Kill the job and all that it started; False if it had ended or left the phase by then."""
    if phase == "any time":
        time.sleep(chance.uniform(0.1, 0.9) * span)
    else:
        while job.poll() is None and not any(
            folder.glob("cache/*" if phase == "compilation" else "r.h5")
        ):
            time.sleep(0.01)
        time.sleep(chance.uniform(0, 0.3))
    if job.poll() is not None:
        return False
    ranks = [job, *job.children(recursive=True)]
    while phase in MARKS and job.poll() is None and not any(folder.glob(MARKS[phase])):
        pass
    hit = job.poll() is None
    for process in reversed(ranks):
        with suppress(psutil.NoSuchProcess):
            for victim in [process, *(process.children(True) if phase == "compilation" else [])]:
                victim.kill()
    job.communicate()
    while any(is_alive(process) for process in ranks):
        time.sleep(0.01)
    return hit and (phase not in MARKS or any(folder.glob(MARKS[phase])))


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    chance, expected, spans = random.Random(arguments.seed), {}, {}
    with tempfile.TemporaryDirectory() as scratch:
        warm = Path(scratch, "cache")
        for trial in range(arguments.kills):
            which, phase = (
                trial % len(STUDIES),
                ("checkpoint", "compilation", "any time")[trial % 3],
            )
            study = STUDIES[which]
            if which not in expected:
                begun = time.monotonic()
                expected[which] = finish(start(study, 1, Path(tempfile.mkdtemp(dir=scratch)), warm))
                spans[which] = time.monotonic() - begun
            for _ in range(20):  # until a kill lands
                folder = Path(tempfile.mkdtemp(dir=scratch))
                cache = folder / "cache" if phase == "compilation" else warm
                before, after = chance.sample([1, 2, 3], 2)
                if kill(start(study, before, folder, cache), folder, phase, chance, spans[which]):
                    break
            else:
                sys.exit(f"no kill landed in the phase {phase!r}")
            if finish(start(study, after, folder, cache)) != expected[which]:
                sys.exit(f"kill {trial + 1} ({phase}, {' '.join(study)}): the result differs")
            print(f"kill {trial + 1}, {phase}, {before} then {after} ranks: identical", flush=True)


if __name__ == "__main__":
    main()
