"""A user's own DOLFINx mesh as a domain."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import dolfinx.mesh
import numpy as np

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.mesh.elements import CellBlock, Elements

# Our shape, and our corners among DOLFINx's
_SHAPES = {
    "triangle": ("triangle", [0, 1, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "quadrilateral": ("quad", [0, 1, 3, 2]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
    "prism": ("wedge", [0, 1, 2, 3, 4, 5]),
    "pyramid": ("pyramid", [0, 1, 3, 2, 4]),
}


def from_dolfinx(mesh: dolfinx.mesh.Mesh, tags: Sequence[Path] = ()) -> Domain:
    """Return a domain on the mesh itself if it is plain simplices, or else on a split copy."""
    if mesh.comm.size > 1:
        raise InputError("each rank needs the whole mesh: create or read it on MPI.COMM_SELF")
    dimension = mesh.topology.dim
    geometry = mesh.geometry
    if dimension < 2 or geometry.dim != dimension:
        raise InputError(
            f"the mesh has {dimension}D cells in {geometry.dim}D: use 2D with gdim=2, or 3D"
        )
    if len(geometry.dofmaps) > 1:
        raise InputError("the mesh mixes kinds of cells: give Problem the path of its file")
    is_plain = geometry.dofmaps[0].shape[1] == dimension + 1
    if is_plain and geometry.x.dtype == np.float64 and not tags:
        return Domain(mesh)
    from qmc_dolfinx.mesh.loading import from_elements  # its readers are slow to load

    shape, corners = _SHAPES[mesh.topology.cell_type.name]
    nodes = np.asarray(geometry.input_global_indices)[geometry.dofmaps[0]]
    blocks = [CellBlock(shape, nodes[:, [*corners, *range(len(corners), nodes.shape[1])]])]
    points = np.zeros((max(geometry.input_global_indices) + 1, 3), dtype=geometry.x.dtype)
    points[geometry.input_global_indices] = geometry.x
    return from_elements(Elements(points, blocks), "the mesh", tags)
