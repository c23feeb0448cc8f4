"""`run`: estimate the expectations."""

import sys
from argparse import Namespace
from pathlib import Path

from qmc_dolfinx.cli.from_arguments import job_options, model_of, read_study
from qmc_dolfinx.cli.json_output import print_json, result_content
from qmc_dolfinx.jobs.job import Job, settings_of
from qmc_dolfinx.mpi.team import Team, world
from qmc_dolfinx.storage.checkpoint import default_output


def execute(arguments: Namespace) -> int:
    with Team(world()) as team:
        options = team.on_all(lambda: job_options(arguments, arguments.output))
        study = team.on_all(lambda: read_study(arguments))
        sampling = team.on_all(study.sampling)
        if arguments.dry_run:
            from qmc_dolfinx.cli.dry_run import print_plan

            team.on_root(
                lambda: print_plan(study, sampling, options.output, team.size, arguments.json)
            )
            return 0
        model = team.on_all(lambda: model_of(study))
        options.output = output = options.output or team.on_root(
            lambda: default_output(Path("results"), study.name, settings_of(model, sampling))
        )
        result = Job(team, model, sampling, options, arguments.stop).run()
    if team.is_root:
        if arguments.json:
            print_json(result_content(result))
            if result.stop_reason:
                print(f"Not finished: {result.stop_reason}", file=sys.stderr)
        else:
            print(f"{result}\nStored in {output}.", flush=True)
    return 0 if result.converged else 3
