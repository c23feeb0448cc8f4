"""The fields of one sample, for pictures."""

from dataclasses import dataclass

import numpy as np

from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.fem.exponential import stream_function
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Realization:
    """One sample: u and φ = exp(a) at a mesh's vertices, b in its cells, and its parameters."""

    vertices: Floats
    cells: Integers
    u: Floats
    phi: Floats
    b: Floats
    parameters: dict[str, float]


def realization_of(parts: Discretisation, draw: Draw) -> Realization:
    on_mesh, terms, values = parts.on_mesh, draw.factors.shape[1], draw.row(0)
    picture, flow, count = on_mesh.picture, parts.flows.random(terms), len(parts.target.nodes)
    cells, reference = parts.domain.locate(picture.midpoints())
    points, point_of = np.unique(reference.round(10), axis=0, return_inverse=True)
    b = parts.flows.medium(points).velocity(flow.at(draw) if flow else None, values)
    b = [np.broadcast_to(part, (len(points), len(parts.domain.cells), 1)) for part in b]
    if on_mesh.problem.darcy:  # whose own conductivity is in the cells
        nodal = stream_function(on_mesh, parts.target, terms, parts.options)
    else:
        nodal = parts.flows.exponential(terms)
    phi = parts.at_vertices @ nodal.at(draw).reshape(-1, count).T
    return Realization(
        picture.vertices.copy(),
        picture.cells.copy(),
        parts.at_vertices @ next(parts.solutions(draw))[:count],
        phi[:, 0] if phi.shape[1] == 1 else phi,
        np.column_stack([part[point_of.ravel(), cells, 0] for part in b]),
        dict(zip(on_mesh.inputs.names, values.values(), strict=True)),
    )
