"""`paper`: the paper's tables. Each column is a job with its own result file, so it resumes."""

import logging
from argparse import Namespace
from pathlib import Path

from qmc_dolfinx.cli.from_arguments import job_options
from qmc_dolfinx.cli.json_output import print_json, result_content
from qmc_dolfinx.cli.paper import tables as paper
from qmc_dolfinx.cli.paper.printed_tables import COLUMNS, POINTS, REPEATS, SHIFTS, Column
from qmc_dolfinx.core.files import write_atomically
from qmc_dolfinx.core.mpi.team import Team, world
from qmc_dolfinx.core.values import whole
from qmc_dolfinx.jobs.checkpoint import default_output
from qmc_dolfinx.jobs.job import Job, settings_of
from qmc_dolfinx.results.report.exports import as_latex
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.results.tables import Section, as_text
from qmc_dolfinx.uq.estimators.request import Request
from qmc_dolfinx.uq.sampling.options import Sampling

type Computed = list[tuple[Column, Result]]


def execute(arguments: Namespace) -> int:
    folder = arguments.output or Path("results", "paper")
    computed: Computed = []
    with Team(world()) as team:
        tables = team.on_all(lambda: [whole("table", k, 1, 4) for k in arguments.table or "1234"])
        for column in (column for column in COLUMNS if column.table in tables):
            computed.append((column, _compute(team, arguments, column, folder)))
            if not computed[-1][1].converged:
                break
        team.on_root(lambda: _present(computed, folder, arguments.json))
    return 0 if computed[-1][1].converged else 3


def _compute(team: Team, arguments: Namespace, column: Column, folder: Path) -> Result:
    """Run the job for one column of a table."""
    sampling = team.on_all(
        lambda: Sampling(
            rule=column.rule,
            engine=arguments.engine,
            points=arguments.points or POINTS[: 3 if arguments.quick else None],
            shifts=arguments.shifts or SHIFTS,
            repeats=arguments.repeats or (2 if arguments.quick else REPEATS),
            seed=arguments.seed or 0,
            mesh_check=False,  # the tables are those of the paper's own mesh
        )
    )
    model = team.on_all(lambda: paper.model_of(column))
    output = default_output(folder, f"table-{column.table}", settings_of(model, sampling))
    options = team.on_all(lambda: job_options(arguments, output))
    if team.is_root:
        logging.getLogger("qmc_dolfinx").info(column.title)
    estimator = paper.reduced_model_alone if sampling.engine == "reduced" else Request.run
    return Job(team, model, sampling, options, arguments.stop).run(estimator)


def _present(computed: Computed, folder: Path, as_json: bool) -> None:
    """Print the comparisons, and write each table's LaTeX and figure."""
    from qmc_dolfinx.cli.paper.figure import paper_figure  # only rank 0 loads matplotlib
    from qmc_dolfinx.results.drawing import render

    parts: list[Section] = []
    for column, result in computed:
        parts += [paper.comparison(column, result), *result.remarks]
        if not result.converged:
            parts.append(f"Not finished: {result.stop_reason}")
    for table in {column.table for column, result in computed if result.estimates}:
        columns = [(c, result) for c, result in computed if c.table == table and result.estimates]
        latex = as_latex([paper.comparison(*pair) for pair in columns])
        write_atomically(folder / f"table-{table}.tex", latex.encode())
        write_atomically(folder / f"table-{table}.png", render(paper_figure(columns), "png"))
    if as_json:
        columns_content = [
            {**vars(c), "computed": result_content(result)} for c, result in computed
        ]
        print_json({"converged": computed[-1][1].converged, "columns": columns_content})
    else:
        print(f"{as_text(parts)}\nResults, plots and LaTeX tables are in {folder}.", flush=True)
