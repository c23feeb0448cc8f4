"""Turns parsed arguments into a study, a model and a job's options, for several subcommands.

Besides the flags, `main` gives the arguments `stop`, which listens for signals, and `started`.
"""

from argparse import Namespace
from pathlib import Path

from qmc_dolfinx.cli.study_file import Study
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.jobs.job import JobOptions


def read_study(arguments: Namespace) -> Study:
    pairs = (option.partition("=") for option in arguments.petsc or [])
    petsc = {key: value for key, _, value in pairs}
    return Study(arguments.study, {**vars(arguments), "petsc": petsc})


def model_of(study: Study) -> FiniteElementModel:
    problem = study.problem()
    with study.locating():
        return FiniteElementModel(problem, petsc_options=study.petsc_options())


def job_options(arguments: Namespace, output: Path | None) -> JobOptions:
    arguments.stop.listen()  # again, since MPI may have installed its own handlers
    return JobOptions(
        output=output,
        samples=getattr(arguments, "samples", None),
        overwrite=arguments.overwrite,
        checkpoint_seconds=arguments.checkpoint_seconds,
        time_limit=arguments.time_limit,
        progress=not arguments.quiet,
        started=arguments.started,
    )
