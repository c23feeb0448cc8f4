"""The files of the `solve` command: the inputs of its samples, and their fields for ParaView."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem
import dolfinx.io
import h5py
import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.files import check_writable, remark_on_file, written_beside
from qmc_dolfinx.core.tables.matrix import read_matrix
from qmc_dolfinx.core.values import number
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.fem.realization import frames_of, realization_of
from qmc_dolfinx.jobs.result_file import FORMAT
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.problem.statement import files_of


def read_samples(path: Path | None, settings: Sequence[str], model: FiniteElementModel) -> Draw:
    """Return the samples in a file, or without a file the one sample at the medians.

    `settings` are texts NAME=VALUE that apply to all samples. A column with a parameter's name
    holds its values, and the columns y1, y2, … are then the field's. Otherwise a row is the whole
    of y.
    """
    inputs = model.on_mesh.inputs
    named = {}
    y = np.zeros((1, model.dimension))
    if path:
        table, lines, names, remarks = read_matrix(path, "parameter file", inputs.names)
        for remark in remarks:
            remark_on_file(remark)
        named = dict(zip(names, table.T, strict=False))
        y = table[:, len(names) :]
        wanted = model.terms if names else model.dimension
        if names and not y.size:
            y = np.zeros((len(table), wanted))
        _check_coordinates(path, y, lines, wanted, () if names else inputs.names)
        y = np.pad(y, ((0, 0), (model.dimension - wanted, 0)))
    for name, is_whole, value in (setting.partition("=") for setting in settings):
        if not is_whole:
            raise InputError(f"--set takes NAME=VALUE, not {quoted(name)}")
        named[name.strip()] = np.array([number(name.strip(), value)])
    return inputs.draw(y, named)


def _check_coordinates(
    path: Path, y: Floats, lines: list[int], wanted: int, names: Sequence[str]
) -> None:
    """Refuse a table of y with the wrong number of columns, or with a value outside [−½, ½]."""
    by_name = f"; or head the columns with the parameters' names, {', '.join(names)}" * bool(names)
    if y.shape[1] != wanted:
        owner = f"the model has {wanted} inputs" if names else f"the field has {wanted} terms"
        raise InputError(
            f"{path}, line {lines[0]}: {y.shape[1]} values, but {owner}. Give each sample one row "
            f"of {wanted} values with no index column, or set --terms{by_name}"
        )
    if (outside := np.argwhere(np.abs(y) > 0.5)).size:
        row, column = outside[0]
        raise InputError(
            f"{path}, line {lines[row]}: value {column + 1} is {y[row, column]:g}, but each y "
            f"lies in [-0.5, 0.5]; from points in [0, 1], subtract 0.5{by_name}"
        )


def check_solution_output(path: Path, model: FiniteElementModel, samples: int) -> None:
    """Refuse an output if its XDMF file, or the .h5 file with it, would replace other work."""
    if path.suffix.lower() != ".xdmf":
        raise InputError(f"the output {path} must end in .xdmf")
    if ":" in path.name:  # XDMF puts one between the .h5 file's name and a place in it
        raise InputError(f"no viewer can open {path}, since its name has a colon: remove that")
    if model.curves.times.size and samples > 1:
        raise InputError(f"{path} can hold one transient sample, not {samples}: give one row")
    check_writable(path)
    problem = model.on_mesh.problem
    data = path.with_suffix(".h5")
    mesh = problem.mesh
    if any(source.path.resolve() == path.resolve() for source in files_of(problem)):
        raise InputError(f"the output {path} holds the study's own data: choose another name")
    if isinstance(mesh, Path) and mesh.resolve() == path.resolve():
        raise InputError(f"the output {path} is the study's mesh: choose another name")
    if data.exists() and not _holds_solutions(data):
        raise InputError(
            f"{path} would replace {data}, which holds other data: choose another name"
        )


def _holds_solutions(data: Path) -> bool:
    """Say whether an earlier `solve` wrote the file, or left it empty."""
    try:
        # Through a stream, HDF5 does not ask for the lock that a viewer may hold.
        with data.open("rb") as stream, h5py.File(stream, "r") as file:
            is_result = file.attrs.get("format") == FORMAT
            return not is_result and "Function/u" in file
    except OSError:
        return data.is_file() and data.stat().st_size == 0


def write_solutions(path: Path, model: FiniteElementModel, draw: Draw) -> None:
    """Solve each sample, and write its u, φ and b as one time step, or as all steps in time."""
    with written_beside(path) as draft:
        _write(draft, model, draw)
        # DOLFINx misspells the namespace, on which VTK's reader of XDMF 2 crashes.
        draft.write_bytes(draft.read_bytes().replace(b"https://www.w3.org/", b"http://www.w3.org/"))


def _write(path: Path, model: FiniteElementModel, draw: Draw) -> None:
    picture = model.on_mesh.picture
    nodal = dolfinx.fem.functionspace(picture.mesh, ("Lagrange", 1))
    cellwise = dolfinx.fem.functionspace(picture.mesh, ("DG", 0, (picture.dimension,)))
    potentials = (3,) if model.on_mesh.field.components > 1 else ()
    solution = dolfinx.fem.Function(nodal, name="u")
    stream = dolfinx.fem.Function(
        dolfinx.fem.functionspace(
            picture.mesh, ("Lagrange", 1, potentials) if potentials else ("Lagrange", 1)
        ),
        name="phi",
    )
    velocity = dolfinx.fem.Function(cellwise, name="b")
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(picture.mesh)
        for row in range(len(draw)):
            sample = realization_of(model.discretisation, draw[row : row + 1])
            stream.x.array.reshape(sample.phi.shape)[stream.function_space.dofmap.list] = (
                sample.phi[picture.cells]
            )
            velocity.x.array.reshape(sample.b.shape)[cellwise.dofmap.list[:, 0]] = sample.b
            for time, u in frames_of(sample):
                solution.x.array[nodal.dofmap.list] = u[picture.cells]
                for function in (solution, stream, velocity):
                    file.write_function(function, float(row) if time is None else time)
