"""`report`: the page, tables and figures of a stored run. It needs neither DOLFINx nor MPI."""

from argparse import Namespace

from qmc_dolfinx.cli.json_output import print_json, result_content
from qmc_dolfinx.core.mpi.launcher import launched
from qmc_dolfinx.core.values import choice
from qmc_dolfinx.jobs.result_file import load_result
from qmc_dolfinx.results.report.page import write_report


def execute(arguments: Namespace) -> int:
    if launched()[1]:
        return 0  # under mpirun, one process is enough
    figure_format = choice("figure format", arguments.figures, ("png", "pdf"))
    result = load_result(arguments.result)
    name = arguments.result.stem
    page = arguments.output or arguments.result.parent
    if page.suffix.lower() not in (".html", ".htm"):
        page /= f"{name}.html"
    paths = write_report(result, name, page, figure_format)
    if arguments.json:
        print_json({**result_content(result), "files": list(map(str, paths))})
    else:
        print(
            result,
            "",
            f"Wrote {paths[0]}, with {len(paths) - 1} files of tables and figures beside it.",
            sep="\n",
        )
    return 0
