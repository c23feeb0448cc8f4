"""What the user should know of a finite element model, whatever its mesh and the request.

It warns of flows that are probably a mistake: an inflow where u has no value, a given velocity that
crosses the field's walls, and a given velocity that is not free of divergence.
"""

from collections.abc import Iterator

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.facet_flows import FacetFlows, on_sides
from qmc_dolfinx.mesh.domain import rough_point
from qmc_dolfinx.physics.stages import advection
from qmc_dolfinx.problem.fields.kinds import walls_of
from qmc_dolfinx.space.coefficients.sampled import InCells, evaluated
from qmc_dolfinx.space.coefficients.selection import select_facets
from qmc_dolfinx.space.coefficients.subcells import quadrature
from qmc_dolfinx.space.expressions.formula import is_uniform

# Shares of the speed along some facets, above which the flow counts as entering or crossing there.
# A given flow that follows a polygon's curved wall stays below them.
_ENTERING = 0.02
_CROSSING = 0.05
# The share of the flow through the domain that a given velocity may gain or lose
_IMBALANCE = 0.05
# The balance is taken over so many boxes along each axis.
_BOXES = 4


def remarks_of(discrete: Discretisation, terms: int) -> list[str]:
    on_mesh = discrete.on_mesh
    remarks = list(on_mesh.remarks)
    vertices = on_mesh.domain.vertices
    if not on_mesh.is_box and len(np.unique(vertices, axis=0)) < len(vertices):
        remarks.append(
            "Warning: some nodes of the mesh coincide, so the facets between them are "
            "boundaries. Merge the nodes unless a wall is meant."
        )
    if discrete.options and (unused := discrete.unused_options()):
        remarks.append(f"Warning: PETSc did not use {', '.join(unused)}: check the spelling.")
    if discrete.has_clean_inflow:
        remarks.append(
            "Water that enters at a head or an inflow inside the mesh is taken as clean. To give "
            "it a value, add a [[boundary]] there."
        )
    remarks += on_mesh.field.remarks_on_variance(terms)
    remarks += _inflow_without_a_value(discrete, terms)
    return [*remarks, *_crossed_walls(discrete), *_divergence(discrete)]


def _inflow_without_a_value(discrete: Discretisation, terms: int) -> Iterator[str]:
    domain = discrete.domain
    for facets, condition in discrete.conditions.natural:
        facets = np.intersect1d(facets, domain.boundary)
        if condition.sets_value or not len(facets):
            continue
        flows = FacetFlows.of(discrete, terms, *domain.cells_at(facets))
        areas = domain.facet_areas(facets)
        entering = np.maximum(-flows.leaving.mean(axis=0), 0.0)
        if (areas @ entering > _ENTERING * (areas @ flows.speeds.mean(axis=0))).any():
            place = rough_point(domain.midpoints(facets)[entering.max(axis=1).argmax()])
            yield (
                f"Warning: the flow enters near {place}, where the boundary has a flux and no "
                f"value, so {discrete.flow.on_free_inflow}."
            )


def _crossed_walls(discrete: Discretisation) -> Iterator[str]:
    domain = discrete.domain
    problem = discrete.problem
    if problem.field.walls and discrete.stage.components_of(advection):
        walls = select_facets(domain, "walls", walls_of(problem.field), problem.epsilon)
        outflows, speeds = _outflows(discrete, *domain.cells_at(walls))
        if (crossing := np.abs(outflows).sum()) > _CROSSING * speeds.sum():
            yield (
                f"Warning: the given velocity crosses the walls, at {crossing / speeds.sum():.0%} "
                "of its speed there. They hold back only the random flow."
            )


def _divergence(discrete: Discretisation) -> Iterator[str]:
    """Warn of a given velocity with sources. Over whole boxes, a CFD mesh's own noise cancels."""
    domain = discrete.domain
    if all(map(is_uniform, discrete.stage.components_of(advection))):
        return
    in_unit_box = (domain.midpoints() - domain.lower) / (domain.upper - domain.lower)
    places = (in_unit_box * _BOXES).astype(int)
    boxes = places @ _BOXES ** np.arange(domain.dimension)
    facets = domain.cell_facets
    # A facet is inside a box if its two cells' numbers add up to twice the one's.
    sums = np.bincount(facets.ravel(), (boxes + 1.0).repeat(facets.shape[1]))
    is_inside = sums[facets] == 2 * boxes[:, None] + 2
    cells, opposite = np.nonzero(~is_inside)
    outflows, speeds = _outflows(discrete, cells, opposite)
    net = np.bincount(boxes[cells], outflows)
    areas = domain.facet_areas(facets[cells, opposite])
    through = speeds.sum() / areas.sum() * domain.volumes.sum() / domain.length
    if np.abs(net).sum() > _IMBALANCE * through:
        place = rough_point(domain.midpoints()[boxes == np.abs(net).argmax()].mean(axis=0))
        yield (
            f"Warning: the given velocity is not divergence-free: its sources and sinks come to "
            f"{np.abs(net).sum() / through:.0%} of the flow, most of it near {place}. The equation "
            "holds b·∇u, so what they add or remove carries the local u."
        )


def _outflows(
    discrete: Discretisation, cells: Integers, opposite: Integers
) -> tuple[Floats, Floats]:
    """Return ∫ b₀·n and ∫ |b₀| of the given velocity b₀, over one facet of each cell."""
    domain = discrete.domain
    lagrange = discrete.lagrange
    shares, weights = quadrature(discrete.domain.dimension - 1, 4)
    b = np.zeros((domain.dimension, len(weights), len(cells)))
    for side, points in enumerate(on_sides(shares)):
        for axis, part in enumerate(
            discrete.stage.components_of(advection) if side in opposite else ()
        ):
            values = evaluated(lagrange, part, InCells(points, cells[opposite == side])).at(
                lagrange.typical[0]
            )
            b[axis][:, opposite == side] = np.nan_to_num(values[..., 0], posinf=0.0, neginf=0.0)
    inward = domain.gradients(cells)[np.arange(len(cells)), opposite].T
    inward *= domain.dimension * domain.volumes[cells]  # to the length of the facet's area
    speeds = weights @ np.linalg.norm(b, axis=0) * np.linalg.norm(inward, axis=0)
    return -np.einsum("p,ipc,ic->c", weights, b, inward), speeds
