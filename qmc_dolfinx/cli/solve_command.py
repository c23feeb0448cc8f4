"""`solve`: the functionals for given rows of parameters."""

import logging
from argparse import Namespace

import numpy as np

from qmc_dolfinx.cli.from_arguments import model_of, read_study
from qmc_dolfinx.cli.json_output import print_json
from qmc_dolfinx.cli.solution_files import check_solution_output, read_samples, write_solutions
from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import SampleError
from qmc_dolfinx.core.files import remarks_on_files
from qmc_dolfinx.core.models.base import finite
from qmc_dolfinx.core.models.layout import Output
from qmc_dolfinx.core.models.with_mesh import SMALLER
from qmc_dolfinx.core.mpi.dispatch import Supervisor, distribute
from qmc_dolfinx.core.mpi.team import Team, world
from qmc_dolfinx.results.tables import Table, as_text


def execute(arguments: Namespace) -> int:
    with Team(world()) as team:
        model = team.on_all(lambda: model_of(read_study(arguments)))
        draw = team.on_root(lambda: read_samples(arguments.parameters, arguments.set or (), model))
        if arguments.output:
            team.on_root(lambda: check_solution_output(arguments.output, model, len(draw)))
        team.on_all(lambda: model.mesh.check_memory(SMALLER))
        model.prepare(team.on_root)
        team.on_all(model.build)
        remarks = team.on_root(lambda: remarks_on_files() + model.mesh.warnings() + model.remarks())
        solved: dict[int, Floats] = {}

        def compute(row: int) -> Floats:
            try:
                return finite(model.values_of(draw[row : row + 1]))[
                    0, model.outputs[Output.FUNCTIONALS]
                ]
            except SampleError as error:
                raise SampleError(error.cause, row) from None

        distribute(team, Supervisor(), range(len(draw)), len(draw), compute, solved.__setitem__)

        def write() -> None:
            for remark in remarks:
                logging.getLogger("qmc_dolfinx").warning(remark)
            values = np.array([solved[row] for row in range(len(draw))])
            if arguments.output:
                write_solutions(arguments.output, model, draw)
            named = dict(zip(model.on_mesh.inputs.names, draw.values.values(), strict=True))
            if arguments.json:
                content = {"functionals": model.names, "values": values, "remarks": remarks}
                print_json(content | ({"parameters": named} if named else {}))
            else:
                table = np.column_stack([*named.values(), values]).tolist()
                rows = [[str(i), *map(repr, row)] for i, row in enumerate(table, 1)]
                header = ["sample", *named, *model.names]
                print(as_text([Table("Functionals", header, rows)]), flush=True)

        team.on_root(write)
    return 0
