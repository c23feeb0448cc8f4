"""Defines the command line. Values stay text here, and get the same checks as a study's keys.

A flag that is not given is None, and leaves the study's own value. In a help text, the default
stands in brackets.
"""

import argparse
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from qmc_dolfinx import __version__
from qmc_dolfinx.core.errors import InputError

type Group = Any  # argparse does not export the type


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could become ambiguous in a later release.
        super().__init__(allow_abbrev=False, **settings)
        # argparse takes -1e-3 for a flag, and would hide the real mistake.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parse(argv: list[str] | None) -> argparse.Namespace:
    """Return the arguments, or raise InputError with a suggestion for a misspelt flag."""
    parser = _Parser(
        prog="qmc-dolfinx",
        description="Transport in an uncertain flow: expected values, chances of passing a limit, "
        "arrival times, sensitivities, and what measurements say, each with its error bar. To "
        "start, try: qmc-dolfinx init",
        epilog="Exit status: 0 done, 1 failed, 2 bad input, 3 stopped early with the work stored.",
    )
    parser.add_argument("--version", action="version", version=f"qmc-dolfinx {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("init", "write an example study to start from, or list the examples", _init),
        ("check", "draw what a study means, with one sample of it", _check),
        ("run", "answer a study's questions by sampling, alone or under mpirun", _run),
        ("solve", "compute the functionals for given parameters", _solve),
        ("lattice", "build a generating vector, in LDData format", _lattice),
        ("paper", "compute the paper's tables beside its printed values", _paper),
        ("report", "write the tables and plots of a stored run", _report),
    ):
        command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        command = commands.choices[arguments.command]
        flags = [word.strip(",") for word in command.format_help().split() if word.startswith("--")]
        message = f"unknown argument {unknown[0]!r}"
        if near := get_close_matches(unknown[0].partition("=")[0][:80], flags, n=1):
            message += f": did you mean {near[0]!r}?"
        command.error(message)
    # In `run --points 251 study.toml`, a flag that takes a list swallows the study.
    lists = ("points", "field_exceed", "field_times") if arguments.command == "run" else ()
    for words in (getattr(arguments, name) for name in lists):
        if words and not arguments.study and words[-1].endswith(".toml"):
            arguments.study = Path(words.pop())
    return arguments


def _problem(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "study", nargs="?", type=Path, metavar="STUDY", help="a TOML file (the paper's problem)"
    )
    add = command.add_argument_group("problem (flags override the study)").add_argument
    add("--cells", metavar="N", help="along a side of the square (63) or the cube (16)")
    add("--epsilon", metavar="E", help="the diffusion coefficient (0.1)")
    add("--degree", metavar="K", help="of the elements: 1, 2 or 3 (1; --total-tol chooses)")
    add("--stabilization", metavar="S", help="none, supg or supg-paper (none, or chosen)")
    add("--nu", help="the field's smoothness (5)")
    add("--terms", metavar="S", help="of the field's expansion, or all (200)")
    add("--petsc", action="append", metavar="KEY=VALUE", help="a PETSc option; may be repeated")


def _points(add: Group, points: str, shifts: int, repeats: int) -> None:
    add("--points", nargs="+", metavar="N", help=f"in a shift: primes or powers of two ({points})")
    add("--shifts", metavar="R", help=f"random shifts ({shifts})")
    add("--repeats", metavar="K", help=f"of the whole experiment, with new shifts ({repeats})")
    add("--seed", help="of the shifts (0)")


def _job(command: argparse.ArgumentParser, metavar: str, output: str) -> None:
    add = command.add_argument_group("job").add_argument
    add("--output", type=Path, metavar=metavar, help=output)
    add("--overwrite", action="store_true", help="replace another study stored there")
    add("--checkpoint-seconds", metavar="T", default="60", help="between checkpoints (60)")
    add("--time-limit", metavar="T", help="store and stop after 90, 30m, 2h, 1:30:00, ...")
    add("--quiet", action="store_true", help="print warnings, but no progress")


def _run(command: argparse.ArgumentParser) -> None:
    _problem(command)
    add = command.add_argument_group("sampling").add_argument
    add("--rule", help="tent, lattice (the paper's) or mc (tent)")
    _points(add, "251", 16, 1)
    add("--vector", type=Path, metavar="FILE", help="a generating vector to use")
    add("--engine", help="direct, reduced with a correction, or auto (direct)")
    add("--basis", metavar="N", help="the reduced model's size (chosen from held-out solves)")
    add("--ranks-per-solve", metavar="K", help="ranks that share each solve, for a large mesh (1)")
    add("--tol", help="sample until each 95%% half-width is at most this")
    add("--rtol", help="the same, relative to the mean")
    add("--total-tol", metavar="TOL", help="adapt the mesh and sample to this RMS error in all")
    add("--total-rtol", metavar="SHARE", help="the same, relative to each functional's size")
    add("--max-solves", metavar="N", help="stop short of a tolerance at this many full solves")
    add(
        "--no-mesh-check",
        dest="mesh_check",
        action="store_false",
        default=None,
        help="do not check how far the mesh moves the answers",
    )
    for flag, text in (
        ("--error-budget", "also estimate the mesh and truncation errors"),
        ("--sensitivity", "also estimate which inputs matter, by Sobol' indices"),
        ("--fields", "also estimate the mean and standard deviation of u, for ParaView"),
    ):
        add(flag, action="store_true", default=None, help=text)
    add(
        "--field-exceed",
        nargs="+",
        metavar="U",
        help="with fields, map the chance that u exceeds it",
    )
    add("--field-times", nargs="+", metavar="T", help="with [time], map u at these times (the end)")
    add("--samples", type=Path, metavar="FILE.csv", help="write each sample's inputs and values")
    _job(command, "FILE.h5", "the result and checkpoint (results/STUDY-HASH.h5)")
    command.add_argument("--report", action="store_true", help="also write the report's page")
    command.add_argument("--verbose", action="store_true", help="also print how it converged")
    command.add_argument("--dry-run", action="store_true", help="print the study and its cost only")


def _init(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("example", nargs="?", metavar="EXAMPLE", help="paper, plume, aquifer, spill or wells")
    add("--output", type=Path, default=Path(), metavar="FOLDER", help="where to write it (here)")


def _check(command: argparse.ArgumentParser) -> None:
    _problem(command)
    command.add_argument(
        "--output", type=Path, metavar="FILE.png", help="the picture (STUDY-check.png)"
    )


def _solve(command: argparse.ArgumentParser) -> None:
    _problem(command)
    add = command.add_argument
    add(
        "--parameters", type=Path, metavar="FILE", help="a row for each solve (one, at the medians)"
    )
    add("--set", action="append", metavar="NAME=VALUE", help="a parameter's value; may be repeated")
    add("--output", type=Path, metavar="FILE.xdmf", help="also write u, phi and b for ParaView")


def _lattice(command: argparse.ArgumentParser) -> None:
    _problem(command)
    add = command.add_argument
    add("--rule", help="whose weights and kernel: tent or lattice (tent)")
    add("--points", metavar="N", help="a prime or a power of two (251)")
    add("--embedded", action="store_true", help="make it good for smaller powers of two too")
    add("--output", type=Path, metavar="FILE", help="where to write it (standard output)")


def _paper(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--table", nargs="+", action="extend", metavar="K", help="1, 2, 3 or 4 (all)")
    add("--engine", default="reduced", help="reduced, alone, or direct as in the paper (reduced)")
    add("--quick", action="store_true", help="only the three smallest N, and two repeats")
    _points(add, "the paper's six", 32, 10)
    _job(command, "FOLDER", "for the results, tables and plots (results/paper)")


def _report(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("result", type=Path, metavar="RESULTS.h5")
    add("--output", type=Path, metavar="PAGE.html", help="or a folder (beside the result)")
    add("--figures", default="png", metavar="FORMAT", help="png or pdf (png)")
