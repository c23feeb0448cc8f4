"""`run`: samples a study, and ends with its answer."""

import shlex
import sys
from argparse import Namespace
from pathlib import Path

from qmc_dolfinx.cli.from_arguments import job_options, model_of, read_study
from qmc_dolfinx.cli.json_output import print_json, result_content
from qmc_dolfinx.core.mpi.team import Team, world
from qmc_dolfinx.jobs.checkpoint import default_output
from qmc_dolfinx.jobs.job import Job, settings_of
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.results.summary import sections
from qmc_dolfinx.results.tables import Section, as_text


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
        pages: list[Path] = []
        if arguments.report and result.estimates:
            pages = team.on_root(lambda: _report(result, study.name, output))
    if team.is_root:
        if arguments.json:
            print_json(result_content(result) | ({"files": list(map(str, pages))} if pages else {}))
            if result.stop_reason:
                print(f"Not finished: {result.stop_reason}", file=sys.stderr)
        else:
            stored = f"Stored in {output}." + (f" The report is {pages[0]}." if pages else "")
            parts = [*sections(result, verbose=arguments.verbose), stored]
            print(as_text(parts + _next_step(result, arguments, bool(pages))), flush=True)
    return 0 if result.converged else 3


def _report(result: Result, title: str, output: Path) -> list[Path]:
    from qmc_dolfinx.results.report.page import write_report  # Matplotlib is slow to load

    return write_report(result, title, output.with_suffix(".html"), "png")


def _next_step(result: Result, arguments: Namespace, has_report: bool) -> list[Section]:
    """Return the one command that is most worth trying after a finished run."""
    if not result.converged:
        return []
    if result.error_budget is None and (result.cautions or has_report):
        study = [str(arguments.study)] if arguments.study else []
        run = shlex.join(["qmc-dolfinx", "run", *study, *_problem_flags(arguments)])
        return [f"Next, get answers that cover the mesh: {run} --total-rtol 0.02"]
    report = shlex.join(["qmc-dolfinx", "report", str(result.output)])
    return [] if has_report else [f"Next, see it in pictures: {report}"]


def _problem_flags(arguments: Namespace) -> list[str]:
    """Return the flags that changed the problem itself, and so belong in a suggested command."""
    given = {name: getattr(arguments, name) for name in ("epsilon", "nu", "terms")}
    return [word for name, value in given.items() if value for word in (f"--{name}", value)]
