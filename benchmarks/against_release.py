"""--total-tol beside release 0.1.0, which refined uniformly: whole processes on one core.

The release and its plume demo, without fields, come from git. Arguments: the number of seeds.
"""

import common  # isort: skip

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import median

RELEASE, ROOT = "444cbc2", Path(__file__).resolve().parents[1]


def seconds(package: Path, *options: object) -> float:
    os.environ["PYTHONPATH"] = str(package)
    return common.run(*options)["wall"]


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 5)
    with tempfile.TemporaryDirectory() as name:
        old = Path(name)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(old, filter="data")  # noqa: SIM115
        plume = old / "demos" / "plume.toml"
        plume.write_text(plume.read_text().replace("fields = true", ""))
        common.header("run", "0.1.0, s", "now, s", "ratio")
        for title, study, request in (
            ("paper's problem, default sampling", [], []),
            ("paper's problem, --total-tol 1e-3", [], ["--total-tol", 1e-3]),
            ("plume, --total-tol 1e-3", [plume], ["--total-tol", 1e-3]),
        ):
            for package in (old, ROOT):  # compiles the forms
                seconds(package, *study, *(["--total-tol", 0.3] if request else ["--points", 2]))
            times = [
                [seconds(p, *study, *request, "--seed", s) for p in (old, ROOT)] for s in seeds
            ]
            common.row(
                title, *map(median, zip(*times, strict=True)), median(a / b for a, b in times)
            )
