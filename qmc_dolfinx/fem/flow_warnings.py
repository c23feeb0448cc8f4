"""What is doubtful about a flow, on any mesh."""

from collections.abc import Iterator

import numpy as np

from qmc_dolfinx.expressions.formula import Formula
from qmc_dolfinx.expressions.sampled import in_cells
from qmc_dolfinx.expressions.selection import select_facets
from qmc_dolfinx.expressions.subcells import quadrature
from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.fem.facet_flows import FacetFlows, on_sides
from qmc_dolfinx.mesh.domain import rough_point
from qmc_dolfinx.support.arrays import Floats, Integers

_ENTERING, _CROSSING = 0.02, 0.05  # of the speed along the facets
_IMBALANCE = 0.05  # of the flow through the domain
_BOXES = 4  # along each axis


def flow_warnings(parts: Discretisation, terms: int) -> list[str]:
    return [*_inflow_without_a_value(parts, terms), *_given_velocity(parts)]


def _inflow_without_a_value(parts: Discretisation, terms: int) -> Iterator[str]:
    domain = parts.domain
    for facets, given in parts.conditions.natural:
        facets = np.intersect1d(facets, domain.boundary)
        if given.transfer is not None or not len(facets):
            continue
        flows, areas = (
            FacetFlows.of(parts, terms, *domain.cells_at(facets)),
            domain.facet_areas(facets),
        )
        entering = np.maximum(-flows.leaving.mean(axis=0), 0.0)
        if (areas @ entering > _ENTERING * (areas @ flows.speeds.mean(axis=0))).any():
            place = rough_point(domain.midpoints(facets)[entering.max(axis=1).argmax()])
            yield (
                f"Warning: the flow enters near {place}, where the boundary has a flux and no "
                "value, so the problem may be ill-posed. Give the inflow a value, or if it is a "
                "wall, list it under the field's walls."
            )


def _given_velocity(parts: Discretisation) -> Iterator[str]:
    """Its divergence is summed over a few boxes, in which a mesh's own noise cancels."""
    domain, problem = parts.domain, parts.problem
    velocity = parts.on_mesh.velocity or ()
    if problem.field.walls and velocity:
        walls = select_facets(domain, "walls", problem.field.walls, problem.epsilon)
        outflows, speeds = _outflows(parts, *domain.cells_at(walls))
        if (crossing := np.abs(outflows).sum()) > _CROSSING * speeds.sum():
            yield (
                f"Warning: the given velocity crosses the walls, at {crossing / speeds.sum():.0%} "
                "of its speed there. They hold back only the random flow."
            )
    if all(isinstance(part, Formula) and part.is_uniform for part in velocity):
        return
    places = ((domain.midpoints() - domain.lower) / (domain.upper - domain.lower) * _BOXES).astype(
        int
    )
    boxes, facets = places @ _BOXES ** np.arange(domain.dimension), domain.cell_facets
    # A facet is inside a box if its two cells' numbers add up to twice the one's.
    is_inside = (
        np.bincount(facets.ravel(), (boxes + 1.0).repeat(facets.shape[1]))[facets]
        == 2 * boxes[:, None] + 2
    )
    cells, opposite = np.nonzero(~is_inside)
    outflows, speeds = _outflows(parts, cells, opposite)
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


def _outflows(parts: Discretisation, cells: Integers, opposite: Integers) -> tuple[Floats, Floats]:
    """∫ b₀·n and ∫ |b₀| on one facet of each cell."""
    domain, target, (shares, weights) = (
        parts.domain,
        parts.target,
        quadrature(parts.domain.dimension - 1, 4),
    )
    b = np.zeros((domain.dimension, len(weights), len(cells)))
    for side, points in enumerate(on_sides(shares)):
        for axis, part in enumerate(parts.on_mesh.velocity or () if side in opposite else ()):
            values = in_cells(target, part, points, cells[opposite == side]).at(target.typical[0])
            b[axis][:, opposite == side] = np.nan_to_num(values[..., 0], posinf=0.0, neginf=0.0)
    inward = domain.gradients(cells)[np.arange(len(cells)), opposite].T
    inward *= domain.dimension * domain.volumes[cells]  # to the length of the facet's area
    speeds = weights @ np.linalg.norm(b, axis=0) * np.linalg.norm(inward, axis=0)
    return -np.einsum("p,ipc,ic->c", weights, b, inward), speeds
