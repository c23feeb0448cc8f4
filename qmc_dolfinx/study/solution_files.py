"""Single realizations: the file of their parameters, and their fields for ParaView."""

from pathlib import Path

from mpi4py import MPI

import dolfinx.fem
import dolfinx.io
import h5py
import numpy as np

from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.storage.result_file import FORMAT
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError
from qmc_dolfinx.support.files import check_writable
from qmc_dolfinx.support.tables import read_table


def read_parameters(path: Path, terms: int) -> Floats:
    y, lines = read_table(path, "parameter file")
    if y.shape[1] != terms:
        raise InputError(
            f"{path}, line {lines[0]}: {y.shape[1]} values, but the field has {terms} terms. "
            f"Give each sample one row of {terms} values with no index column, or set --terms"
        )
    if (outside := np.argwhere(np.abs(y) > 0.5)).size:
        row, column = outside[0]
        raise InputError(
            f"{path}, line {lines[row]}: value {column + 1} is {y[row, column]:g}, but each y "
            "lies in [-0.5, 0.5]; from points in [0, 1], subtract 0.5"
        )
    return y


def check_solution_output(path: Path, model: FiniteElementModel) -> None:
    """An XDMF file comes with an .h5 file, and neither may replace the user's other work."""
    if path.suffix.lower() != ".xdmf":
        raise InputError(f"the output {path} must end in .xdmf")
    check_writable(path)
    mesh, data = model.on_mesh.problem.mesh, path.with_suffix(".h5")
    if isinstance(mesh, Path) and mesh.resolve() == path.resolve():
        raise InputError(f"the output {path} is the study's mesh: choose another name")
    if data.exists():
        if h5py.is_hdf5(data):
            with h5py.File(data) as file:
                if file.attrs.get("format") != FORMAT and "Function/u" in file:
                    return
        raise InputError(
            f"{path} would replace {data}, which holds other data: choose another name"
        )


def write_solutions(path: Path, model: FiniteElementModel, y: Floats) -> None:
    """u, φ and b, with each row of y as one time step."""
    picture = model.on_mesh.picture
    nodal = dolfinx.fem.functionspace(picture.mesh, ("Lagrange", 1))
    cellwise = dolfinx.fem.functionspace(picture.mesh, ("DG", 0, (picture.dimension,)))
    solution, stream = (
        dolfinx.fem.Function(nodal, name="u"),
        dolfinx.fem.Function(nodal, name="phi"),
    )
    velocity = dolfinx.fem.Function(cellwise, name="b")
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(picture.mesh)
        for row, parameters in enumerate(y):
            sample = model.solve(parameters)
            solution.x.array[nodal.dofmap.list] = sample.u[picture.cells]
            stream.x.array[nodal.dofmap.list] = sample.phi[picture.cells]
            velocity.x.array.reshape(sample.b.shape)[cellwise.dofmap.list[:, 0]] = sample.b
            for function in (solution, stream, velocity):
                file.write_function(function, float(row))
