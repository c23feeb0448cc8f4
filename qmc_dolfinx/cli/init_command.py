"""`init`: writes an example study and its data, to start from. It needs neither DOLFINx nor MPI."""

import re
from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from qmc_dolfinx.cli.json_output import print_json
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.files import check_writable, write_atomically
from qmc_dolfinx.core.mpi.launcher import launched
from qmc_dolfinx.core.values import choice

EXAMPLES = {
    "paper": "the paper's problem: a square with random eddies",
    "plume": "a pollutant in a river, on a mesh file, with an uncertain release",
    "aquifer": "steady leachate in groundwater, and the chance that a well passes its limit",
    "spill": "a leak that lasts a year: when does it arrive, and how high does it peak?",
    "wells": "the aquifer again, with measured heads and concentrations",
}


def execute(arguments: Namespace) -> int:
    if launched()[1]:
        return 0  # under mpirun, one process is enough
    if arguments.example is None:
        lines = [f"  {name:<8} {summary}" for name, summary in EXAMPLES.items()]
        if arguments.json:
            print_json({"examples": EXAMPLES})
        else:
            print(
                "Examples:",
                *lines,
                "Write one into this folder with: qmc-dolfinx init spill",
                sep="\n",
            )
        return 0
    name = choice("example", arguments.example.removesuffix(".toml"), tuple(EXAMPLES))
    contents = {arguments.output / file: content for file, content in _files_of(name).items()}
    # A file that is already the same, such as a mesh that two examples share, is no obstacle.
    new = {path: content for path, content in contents.items() if not _holds(path, content)}
    for path in new:
        if path.exists() or path.is_symlink():
            raise InputError(
                f"{path} exists, and init overwrites nothing: move it away, or give another "
                "folder with --output"
            )
        check_writable(path)
    for path, content in new.items():
        write_atomically(path, content)
    study = next(iter(contents))
    if arguments.json:
        print_json({"study": str(study), "files": list(map(str, contents))})
    else:
        lines = [f"Wrote {path}" if path in new else f"Kept {path}" for path in contents]
        print(*lines, f"Next, see what it describes: qmc-dolfinx check {study}", sep="\n")
    return 0


def _files_of(name: str) -> dict[str, bytes]:
    """Return an example's study, and then the files that it names."""
    folder = files("qmc_dolfinx.cli") / "examples"
    study = (folder / f"{name}.toml").read_bytes()
    named = re.findall(r'^file = "(.+?)"', study.decode(), re.MULTILINE)
    return {f"{name}.toml": study} | {file: (folder / file).read_bytes() for file in named}


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
