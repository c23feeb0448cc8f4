"""Makes the mesh from which the adaptation starts.

A residual cannot show a feature of which no solution on the mesh has a trace. So three things are
done beforehand, from the expressions and the flow alone. Small *spots* in the data, such as a
narrow source, are refined. The mesh is cut along the coefficients' jumps. And *walls*, which here
are any boundaries with a thin layer, get strips of ever thinner cells.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.adaptivity import data, tuning
from qmc_dolfinx.fem.adaptivity.fitting import Fitter
from qmc_dolfinx.fem.adaptivity.layers import Layers, lie_in, unresolved_layers
from qmc_dolfinx.fem.adaptivity.residual import Comparison, paired_samples
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.mesh.bisection import bisect
from qmc_dolfinx.mesh.domain import Domain, positions
from qmc_dolfinx.mesh.grading import graded
from qmc_dolfinx.mesh.triangulation import Triangulation, diameters, heights, patches
from qmc_dolfinx.problem.checks import check_coefficients
from qmc_dolfinx.problem.functionals import point_of
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.space.expressions.intervals import JUMP
from qmc_dolfinx.space.expressions.separation import moving_part

type Discretise = Callable[[Triangulation], Discretisation]


class FirstMesh(NamedTuple):
    """The mesh of level 0, and what else its making has shown."""

    mesh: Triangulation
    lighter: Triangulation | None  # a cheaper mesh without the strips that hardly matter, if any
    narrowest: float  # about the size of the data's smallest feature


def first_mesh(
    ancestor: Domain,
    discretise: Discretise,
    fit: Fitter,
    terms: int,
    *,
    is_quick: bool,
    with_lighter: bool,
) -> FirstMesh:
    """Return the first mesh, made from the `ancestor`. `fit` cuts a mesh along the jumps.

    One that `is_quick` serves a mesh check, which needs less accuracy.
    """
    mesh = Triangulation.of(ancestor)
    while len(mesh.cells) < tuning.FEWEST_CELLS[mesh.dimension]:
        mesh = bisect(mesh, np.full(len(mesh.cells), mesh.dimension))
    discrete = discretise(mesh)
    if len(points := discrete.on_mesh.points()):
        share = tuning.QUICK_AT_POINTS[mesh.dimension] if is_quick else tuning.AT_POINTS
        sizes = sizes_at_sources(discrete.on_mesh, share)
        for size in np.unique(sizes)[::-1]:
            mesh = _towards_sources(mesh, points[sizes <= size], size)
        discrete = discretise(mesh)
    while (marked := _at_spots(mesh, discrete)).any():
        mesh = bisect(mesh, mesh.dimension * marked)
        discrete = discretise(mesh)
    if (cut := fit(mesh)) is not mesh:
        mesh = cut
        discrete = discretise(cut)
    # This mesh sees thin zones that the user's own hid from the checks.
    on_mesh = discrete.on_mesh
    check_coefficients(on_mesh.problem, on_mesh.transport, on_mesh.lagrange(discrete.domain, 1))
    # This is before the walls get their thin strips, so it is the data's own scale.
    narrowest = float(heights(mesh.corners).min())
    walls = _walls(discrete, terms)
    if (finer := _towards_points_at_creases(mesh, discrete, walls)) is not mesh:
        mesh = finer
        discrete = discretise(finer)
        walls = _walls(discrete, terms)
    lighter = _lighter(mesh, discrete, walls, terms) if with_lighter else None
    # A layer along the flow runs into the thinner one at the outflow, and only cutting one wall
    # after the other resolves both there. In 3D that is dear, and only its own flux needs it.
    along = walls[~walls.is_outflow]
    is_flux_node = abs(discrete.rows.on_residual).sum(axis=0) > 0
    has_flux = is_flux_node[discrete.lagrange.on_facets(along.facets)].all(axis=1).any()
    if len(along.facets) and walls.is_outflow.any() and (mesh.dimension == 2 or has_flux):
        mesh = graded(mesh, _vertices(discrete, along), along.widths)
        discrete = discretise(mesh)
        walls = _walls(discrete, terms)
        walls = walls[walls.is_outflow]
    mesh = graded(mesh, _vertices(discrete, walls), walls.widths)
    # Grading merges some of its cuts, which can bend an interface near the wall.
    return FirstMesh(fit(mesh), lighter and fit(lighter), narrowest)


def cells_at_points(mesh: Triangulation, points: Floats) -> np.ndarray:
    """Say for each cell whether one of the points lies within its own size of its centre."""
    if not len(points):
        return np.zeros(len(mesh.cells), dtype=bool)
    corners = mesh.corners
    return np.asarray(KDTree(points).query(corners.mean(axis=1))[0] < diameters(corners))


def sizes_at_sources(on_mesh: ProblemOnMesh, share: float = tuning.AT_POINTS) -> Floats:
    """Return the cells' size at each point source and well: at most this share of the domain's.

    Every degree spreads a source over the same cells. So no residual shows the error of a
    functional that lies within them, and they must be far smaller than its distance.
    """
    domain = on_mesh.domain
    sizes = np.full(len(on_mesh.spots), share * domain.length)
    for functional in on_mesh.functionals:
        if functional.point is not None and functional.of != "field" and len(sizes):
            point = point_of(functional, domain, on_mesh.problem.epsilon)
            distances = np.linalg.norm(on_mesh.points() - point, axis=1)
            is_apart = distances > 1e-9 * domain.length  # or else it reads the well's own water
            sizes[is_apart] = np.minimum(sizes, tuning.BESIDE_POINTS * distances)[is_apart]
    return sizes


def _towards_sources(mesh: Triangulation, points: Floats, size: float) -> Triangulation:
    """Refine around point sources and wells, down to cells of this size."""
    while (marked := cells_at_points(mesh, points) & (diameters(mesh.corners) > size)).any():
        mesh = bisect(mesh, 1 * marked)
    return mesh


def _lighter(
    mesh: Triangulation, discrete: Discretisation, walls: Layers, terms: int
) -> Triangulation | None:
    """Return the mesh with strips on only the walls where most error is made without them.

    Return None if there is only one wall, or if a functional lies in a layer. It compares steady
    solutions.
    """
    walls_of = np.unique(patches(_vertices(discrete, walls)), return_inverse=True)[1]
    weights = abs(discrete.rows.on_u) + abs(discrete.rows.on_residual)
    if not walls_of.any():
        return None
    if lie_in(discrete, weights, walls.cells[~walls.is_weak]).any():
        return None
    scheme = replace(discrete.scheme, make=lambda: discrete.domain, stabilization="supg")
    comparison = Comparison(discrete.on(scheme), discrete.on(replace(scheme, degree=2)), terms)
    errors = sum(
        comparison.at(y).sizes.max(axis=0)
        for y in paired_samples(0, 4, discrete.on_mesh.inputs.dimension(terms))
    )
    at_cells = np.asarray(errors)[discrete.domain.cells[walls.cells]].sum(axis=1)
    typical = np.bincount(walls_of, at_cells) / np.bincount(walls_of)
    kept = walls[(typical > tuning.IMPORTANT_WALL * typical.max())[walls_of]]
    return graded(mesh, _vertices(discrete, kept), kept.widths)


def _vertices(discrete: Discretisation, walls: Layers) -> Integers:
    """Return the vertices of the walls' facets, (facets, d), as the triangulation numbers them."""
    return discrete.domain.node_rows[discrete.domain.facet_vertices(walls.facets)]


def _at_spots(mesh: Triangulation, discrete: Discretisation) -> np.ndarray:
    """Say for each of the triangulation's cells whether it holds a spot that is not resolved."""
    domain = discrete.domain
    marked = np.zeros(len(domain.cells), dtype=bool)
    corners = domain.vertices[domain.cells]
    is_large = diameters(corners) > tuning.SMALLEST * domain.length
    medium = [
        part for each in data.of_medium(discrete.problem) for part in data.fixed_parts(each.value)
    ]
    for value in [each.value for each in data.in_cells(discrete)] + medium:
        if not moving_part(value) and (datum := discrete.lagrange.datum(value)):
            variation, roughness = datum.examine(corners)
            rough = np.flatnonzero((roughness > 4) & (variation > 1e-9 * variation.max()))
            marked[rough[_in_spots(domain.cells[rough])]] = True
    for found in data.on_facets(discrete):
        vertices = domain.facet_vertices(found.facets)
        is_wide = diameters(domain.vertices[vertices]) > tuning.SMALLEST_AT_JUMP * domain.length
        chosen = _in_spots(vertices) & (is_wide | (found.roughness < JUMP))
        marked[domain.cells_at(found.facets[chosen])[0]] = True
    # DOLFINx reorders the cells, and the triangulation keeps its own order.
    in_order = np.empty_like(marked)
    in_order[domain.mesh.topology.original_cell_index] = marked & is_large
    return in_order


def _in_spots(simplices: Integers) -> np.ndarray:
    """Say for each rough simplex whether its connected patch is small enough to be a spot."""
    numbers = patches(simplices)
    return np.bincount(numbers)[numbers] <= tuning.SPOT[simplices.shape[1] - 1]


def _walls(discrete: Discretisation, terms: int) -> Layers:
    """Return the boundary layers to grade towards."""
    layers = unresolved_layers(discrete, terms)
    is_wanted = ~layers.is_weak
    for facets, _ in discrete.conditions.natural:  # a weak layer matters only to what lies in it
        own = np.isin(layers.facets, facets) & layers.is_weak
        if own.any() and lie_in(discrete, discrete.rows.on_u, layers.cells[own]).any():
            is_wanted |= own
    return layers[is_wanted]


def _towards_points_at_creases(
    mesh: Triangulation, discrete: Discretisation, walls: Layers
) -> Triangulation:
    """Refine around point functionals near a crease, which is where a wall bends or ends.

    There u varies along the wall too, on scales that strips do not resolve.
    """
    if not len(creases := _creases(mesh.vertices, _vertices(discrete, walls))):
        return mesh
    start = creases[:, 0]
    along = creases[:, -1] - creases[:, 0]
    for functional in discrete.on_mesh.functionals:
        if functional.point is None:
            continue
        point = point_of(functional, discrete.domain, discrete.problem.epsilon)
        foot = ((point - start) * along).sum(axis=1) / ((along**2).sum(axis=1) + 1e-300)
        distance = np.linalg.norm(start + foot.clip(0, 1)[:, None] * along - point, axis=1).min()
        size = 2 * max(distance, walls.widths.min(), 1e-11 * discrete.domain.length)
        while True:
            sizes = diameters(mesh.corners)
            gaps = mesh.corners.mean(axis=1) - point
            if not (marked := (sizes > size) & (np.linalg.norm(gaps, axis=1) < 0.7 * sizes)).any():
                break
            mesh = bisect(mesh, 1 * marked)
    return mesh


def _creases(vertices: Floats, walls: Integers) -> Floats:
    """Return the corners of the vertices in 2D, or of the edges in 3D, where walls end or bend."""
    size = walls.shape[1]
    ridges = np.vstack([np.delete(walls, i, axis=1) for i in range(size)])
    corners = vertices[ridges]
    # Within each facet, the direction away from the ridge: two cancel where the wall is flat.
    away = vertices[walls.T.ravel()] - corners[:, 0]
    along = corners[:, -1] - corners[:, 0]
    away -= along * ((away * along).sum(axis=1) / ((along**2).sum(axis=1) + 1e-300))[:, None]
    sums = np.zeros_like(away)
    np.add.at(sums, positions(ridges, ridges), away / np.linalg.norm(away, axis=1, keepdims=True))
    return corners[(sums**2).sum(axis=1) > 2 - 2 * np.cos(np.radians(tuning.CREASE_DEGREES))]
