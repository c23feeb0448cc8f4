"""`check`: shows what a study was understood to mean, before any sampling."""

import logging
from argparse import Namespace
from pathlib import Path

import numpy as np

from qmc_dolfinx.cli.from_arguments import model_of, read_study
from qmc_dolfinx.cli.json_output import print_json
from qmc_dolfinx.cli.study_picture import study_picture
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.files import check_writable, remarks_on_files, write_atomically
from qmc_dolfinx.core.models.layout import Output
from qmc_dolfinx.core.models.with_mesh import SMALLER
from qmc_dolfinx.core.mpi.team import Team, world
from qmc_dolfinx.results.drawing import render
from qmc_dolfinx.results.tables import Section, Table, as_text

# By a measurement's side, which is 1 if the truth is above it and −1 if below
_SIGNS = {0: "", 1: "> ", -1: "< "}


def execute(arguments: Namespace) -> int:
    with Team(world()) as team:
        team.on_root(lambda: _check(arguments))
    return 0


def _check(arguments: Namespace) -> None:
    study = read_study(arguments)
    path = arguments.output or Path(f"{study.name}-check.png")
    if path.suffix.lower() not in (".png", ".pdf"):
        raise InputError(f"the output {path} must end in .png or .pdf")
    check_writable(path)
    study.sampling()  # finds a mistake there too
    model = model_of(study)
    model.mesh.check_memory(SMALLER)
    # The field is a random one, since its median would hide it. The parameters come first in
    # y, and are at their medians.
    y = np.random.default_rng(0).random(model.dimension) - 0.5
    y[: len(model.parameters)] = 0.0
    observed = model.observed()
    solved = observed.model if observed else model
    # The measurements' model has the functionals, and then one for each measurement.
    sample = solved(y[None])[0, solved.outputs[Output.FUNCTIONALS]]
    values = dict(zip(solved.names, sample.tolist(), strict=True))
    write_atomically(path, render(study_picture(model, model.solve(y)), path.suffix[1:].lower()))
    remarks = remarks_on_files() + model.mesh.warnings() + model.remarks()
    names = sorted(model.on_mesh.domain.facet_groups, key=str.isdigit)  # words before numbers
    if arguments.json:
        print_json(
            {"picture": str(path), "boundaries": names, "values": values, "remarks": remarks}
        )
        return
    for remark in remarks:
        logging.getLogger("qmc_dolfinx").warning(remark)
    rows = [[name, f"{value:.6g}", ""] for name, value in values.items()]
    if observed:
        measured = zip(observed.data.values, observed.data.sides, strict=True)
        for row, (value, side) in zip(rows[len(model.names) :], measured, strict=True):
            row[2] = f"{_SIGNS[side]}{value:.6g}"
    own = f"{arguments.study} " if arguments.study else ""
    parts: list[Section] = [
        f"The mesh has {model.size.cells:,} cells. Its named boundaries are: "
        f"{', '.join(names) or 'none'}.",
        Table("One sample", ["", "value", "measured" if observed else ""], rows),
        f"Wrote {path}, which shows the study and that sample.",
        f"Next, sample it: qmc-dolfinx run {own}--report",
    ]
    print(as_text(parts), flush=True)
