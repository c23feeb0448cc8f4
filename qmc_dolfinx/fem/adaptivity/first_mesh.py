"""The mesh that adaptation starts from.

A residual cannot show what no solution on the mesh has a trace of. So small data are resolved and
walls are graded beforehand, from the expressions and the flow alone.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.expressions.intervals import JUMP
from qmc_dolfinx.expressions.separation import moving_part
from qmc_dolfinx.fem.adaptivity import data
from qmc_dolfinx.fem.adaptivity.fitting import Fitter
from qmc_dolfinx.fem.adaptivity.layers import Layers, lie_in, unresolved_layers
from qmc_dolfinx.fem.adaptivity.residual import Comparison, paired_samples
from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.mesh.bisection import bisect
from qmc_dolfinx.mesh.domain import Domain, positions
from qmc_dolfinx.mesh.grading import graded
from qmc_dolfinx.mesh.triangulation import Triangulation, diameters, heights, patches
from qmc_dolfinx.problem.functionals import point_of
from qmc_dolfinx.support.arrays import Floats, Integers

type Discretise = Callable[[Triangulation], Discretisation]

_FEWEST_CELLS = {2: 64, 3: 160}
# A patch of rough simplices is a spot up to this size, by their dimension. A larger one follows a
# curve or a surface, which subdivided quadrature and the residual deal with better.
_SPOT = {1: 8, 2: 24, 3: 150}
_SMALLEST, _SMALLEST_AT_JUMP = 1e-8, 1e-5  # of the domain's size
_CREASE = np.cos(np.radians(25))


class FirstMesh(NamedTuple):
    mesh: Triangulation
    lighter: Triangulation | None  # for cheap samples, if some walls hardly matter
    narrowest: float  # about the size of the data's smallest feature


def first_mesh(ancestor: Domain, discretise: Discretise, fit: Fitter, terms: int) -> FirstMesh:
    """Resolve small spots, cut along the coefficients' jumps, and grade towards the walls."""
    mesh = Triangulation.of(ancestor)
    while len(mesh.cells) < _FEWEST_CELLS[mesh.dimension]:
        mesh = bisect(mesh, np.full(len(mesh.cells), mesh.dimension))
    parts = discretise(mesh)
    while (marked := _at_spots(mesh, parts)).any():
        mesh = bisect(mesh, mesh.dimension * marked)
        parts = discretise(mesh)
    if (cut := fit(mesh)) is not mesh:
        mesh, parts = cut, discretise(cut)
    narrowest = float(heights(mesh.corners).min())
    walls = _walls(parts, terms)
    if (finer := _towards_points_at_creases(mesh, parts, walls)) is not mesh:
        mesh, parts = finer, discretise(finer)
        walls = _walls(parts, terms)
    lighter = _lighter(mesh, parts, walls, terms)
    # A layer along the flow runs into the thinner one at the outflow, and only cutting one wall
    # after the other resolves both there. In 3D that is dear, and only its own flux needs it.
    along = walls[~walls.is_outflow]
    is_watched = abs(parts.rows.on_residual).sum(axis=0) > 0
    has_flux = is_watched[parts.target.on_facets(along.facets)].all(axis=1).any()
    if len(along.facets) and walls.is_outflow.any() and (mesh.dimension == 2 or has_flux):
        mesh = graded(mesh, _vertices(parts, along), along.widths)
        parts = discretise(mesh)
        walls = _walls(parts, terms)
        walls = walls[walls.is_outflow]
    mesh = graded(mesh, _vertices(parts, walls), walls.widths)
    # Grading merges some of its cuts, which can bend an interface near the wall.
    return FirstMesh(fit(mesh), lighter and fit(lighter), narrowest)


def _lighter(
    mesh: Triangulation, parts: Discretisation, walls: Layers, terms: int
) -> Triangulation | None:
    """With strips only on those separate walls at which most error is made without them."""
    walls_of = np.unique(patches(_vertices(parts, walls)), return_inverse=True)[1]
    weights = abs(parts.rows.on_u) + abs(parts.rows.on_residual)
    if not walls_of.any() or lie_in(parts, weights, walls.cells[~walls.is_weak]).any():
        return None
    grid = replace(parts.grid, make=lambda: parts.domain, stabilization="supg")
    comparison = Comparison(parts.on(grid), parts.on(replace(grid, degree=2)), terms)
    errors = sum(
        comparison.at(y).sizes.max(axis=0)
        for y in paired_samples(0, 4, parts.on_mesh.inputs.dimension(terms))
    )
    at_cells = np.asarray(errors)[parts.domain.cells[walls.cells]].sum(axis=1)
    typical = np.bincount(walls_of, at_cells) / np.bincount(walls_of)
    kept = walls[(typical > 0.2 * typical.max())[walls_of]]
    return graded(mesh, _vertices(parts, kept), kept.widths)


def _vertices(parts: Discretisation, walls: Layers) -> Integers:
    return parts.domain.node_rows[parts.domain.facet_vertices(walls.facets)]


def _at_spots(mesh: Triangulation, parts: Discretisation) -> np.ndarray:
    domain = parts.domain
    marked, corners = np.zeros(len(domain.cells), dtype=bool), domain.vertices[domain.cells]
    is_large = diameters(corners) > _SMALLEST * domain.length
    medium = [
        part for each in data.of_medium(parts.problem) for part in data.fixed_parts(each.value)
    ]
    for value in [value for _, value in data.in_cells(parts)] + medium:
        if not moving_part(value) and (datum := parts.target.datum(value)):
            variation, roughness = datum.examine(corners)
            rough = np.flatnonzero((roughness > 4) & (variation > 1e-9 * variation.max()))
            marked[rough[_in_spots(domain.cells[rough])]] = True
    for found in data.on_facets(parts):
        vertices = domain.facet_vertices(found.facets)
        is_wide = diameters(domain.vertices[vertices]) > _SMALLEST_AT_JUMP * domain.length
        chosen = _in_spots(vertices) & (is_wide | (found.roughness < JUMP))
        marked[domain.cells_at(found.facets[chosen])[0]] = True
    in_order = np.empty_like(marked)
    in_order[domain.mesh.topology.original_cell_index] = marked & is_large
    return in_order


def _in_spots(simplices: Integers) -> np.ndarray:
    numbers = patches(simplices)
    return np.bincount(numbers)[numbers] <= _SPOT[simplices.shape[1] - 1]


def _walls(parts: Discretisation, terms: int) -> Layers:
    """The layers to grade towards."""
    layers = unresolved_layers(parts, terms)
    is_wanted = ~layers.is_weak
    for facets, _ in parts.conditions.natural:  # a weak layer matters only to what lies in it
        own = np.isin(layers.facets, facets) & layers.is_weak
        if own.any() and lie_in(parts, parts.rows.on_u, layers.cells[own]).any():
            is_wanted |= own
    return layers[is_wanted]


def _towards_points_at_creases(
    mesh: Triangulation, parts: Discretisation, walls: Layers
) -> Triangulation:
    """Where a wall bends or ends, u varies along it on scales that strips do not resolve."""
    if not len(creases := _creases(mesh.vertices, _vertices(parts, walls))):
        return mesh
    start, along = creases[:, 0], creases[:, -1] - creases[:, 0]
    for functional in parts.on_mesh.functionals:
        if functional.point is None:
            continue
        point = point_of(functional, parts.domain, parts.problem.epsilon)
        foot = ((point - start) * along).sum(axis=1) / ((along**2).sum(axis=1) + 1e-300)
        distance = np.linalg.norm(start + foot.clip(0, 1)[:, None] * along - point, axis=1).min()
        size = 2 * max(distance, walls.widths.min(), 1e-11 * parts.domain.length)
        while True:
            sizes, gaps = diameters(mesh.corners), mesh.corners.mean(axis=1) - point
            if not (marked := (sizes > size) & (np.linalg.norm(gaps, axis=1) < 0.7 * sizes)).any():
                break
            mesh = bisect(mesh, 1 * marked)
    return mesh


def _creases(vertices: Floats, walls: Integers) -> Floats:
    """The vertices in 2D, or the edges in 3D, at which walls end or meet at an angle."""
    size = walls.shape[1]
    ridges = np.vstack([np.delete(walls, i, axis=1) for i in range(size)])
    corners = vertices[ridges]
    # Within each facet, the direction away from the ridge: two cancel where the wall is flat.
    away, along = vertices[walls.T.ravel()] - corners[:, 0], corners[:, -1] - corners[:, 0]
    away -= along * ((away * along).sum(axis=1) / ((along**2).sum(axis=1) + 1e-300))[:, None]
    sums = np.zeros_like(away)
    np.add.at(sums, positions(ridges, ridges), away / np.linalg.norm(away, axis=1, keepdims=True))
    return corners[(sums**2).sum(axis=1) > 2 - 2 * _CREASE]
