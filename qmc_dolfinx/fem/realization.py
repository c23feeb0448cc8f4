"""The fields of one sample, which users draw or write to a file."""

from dataclasses import dataclass

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.sample import Extent
from qmc_dolfinx.problem.random_inputs import Draw


@dataclass(frozen=True, eq=False)
class Realization:
    """One sample's fields, as `FiniteElementModel.solve` returns them.

    Attributes
    ----------
    vertices : ndarray, (vertices, d)
    cells : ndarray, (cells, d + 1)
        The mesh. Above degree 1 it is refined once, to show more of u.
    u, phi : ndarray, (vertices,)
        The solution and φ = exp(a). A vector potential has the shape (vertices, 3).
    b : ndarray, (cells, d)
        The velocity at the cells' centres.
    parameters : dict
        The value of each parameter.
    times, history : ndarray, (times,) and (times, vertices)
        In a transient problem, u from the start to the end. Then `u` is the last row.
    """

    vertices: Floats
    cells: Integers
    u: Floats
    phi: Floats
    b: Floats
    parameters: dict[str, float]
    times: Floats | None = None
    history: Floats | None = None


def realization_of(discrete: Discretisation, draw: Draw) -> Realization:
    """Solve the one sample in `draw`, and return its fields."""
    on_mesh = discrete.on_mesh
    terms = draw.factors.shape[1]
    values = draw.row(0)
    picture = on_mesh.picture
    flow = discrete.flow.unknowns(terms)
    count = len(discrete.lagrange.nodes)
    cells, reference = discrete.domain.locate(picture.midpoints())
    points, point_of = np.unique(reference.round(10), axis=0, return_inverse=True)
    b = discrete.flow.medium(points).velocity(flow.at(draw) if flow else None, values)
    b = [np.broadcast_to(part, (len(points), len(discrete.domain.cells), 1)) for part in b]
    nodal = discrete.flow.at_nodes(terms)
    phi = discrete.at_vertices @ nodal.at(draw).reshape(-1, count).T
    times = discrete.curves.times
    sample = next(discrete.samples(draw, Extent(True, tuple(times))))
    history = (discrete.at_vertices @ sample.at_nodes(times).T).T
    return Realization(
        picture.vertices.copy(),
        picture.cells.copy(),
        history[-1],
        phi[:, 0] if phi.shape[1] == 1 else phi,
        np.column_stack([part[point_of.ravel(), cells, 0] for part in b]),
        dict(zip(on_mesh.inputs.names, values.values(), strict=True)),
        *((times, history) if len(times) else ()),
    )


def frames_of(sample: Realization) -> list[tuple[float | None, Floats]]:
    """Return u at each time, after that time. A steady sample has one frame, without a time."""
    if sample.times is None or sample.history is None:
        return [(None, sample.u)]
    return list(zip(sample.times.tolist(), sample.history, strict=True))
