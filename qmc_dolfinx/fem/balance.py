"""The mass balance of one sample, which shows whether its flow and its mesh conserve mass.

Each entry is integrated by itself from the solution, so their sum is a real check. It is near
rounding for a Darcy flow, and shows the divergence of a given velocity. Entries are masses over the
whole time in a transient problem, and rates in a steady one.

The stage's `weight` is a porosity that varies in space, and multiplies every term. Its `divisor` is
a uniform one, by which the equation was divided, so the entries are multiplied by that at the end.
Only loads depend on time, so the other coefficients may multiply u's integral over time.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.facet_flows import on_sides
from qmc_dolfinx.fem.discretisation.sample import Totals
from qmc_dolfinx.fem.flows.densities import SampledDensity
from qmc_dolfinx.fem.flows.inner_inflow import InnerInflow, inner_facets
from qmc_dolfinx.fem.functionals.rows import evaluation_matrix
from qmc_dolfinx.physics.stages import Density, Entry, Stated
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import AtPoints, InCells, InIntegral, evaluated
from qmc_dolfinx.space.coefficients.subcells import quadrature
from qmc_dolfinx.space.expressions.formula import Values

# Where nothing flows, every entry is rounding. So the whole is at least this share of the terms'
# sizes, which leaves a discrepancy of a millionth.
_ROUNDING = 1e-10


def mass_balance(discrete: Discretisation, draw: Draw) -> dict[str, float]:
    """Return what enters, what leaves and what is stored, and the share that is unaccounted for.

    "supplied" comes from sources, injected water and given fluxes, and "withdrawn" leaves with
    pumped water. "inflow" and "outflow" cross the boundary, and "decayed" is lost to the reaction.
    """
    sample = next(
        discrete.samples(draw, replace(discrete.extent, with_field=True, with_cells=True))
    )
    totals = sample.totals()
    # The typical sample adds only the time, which a draw does not have.
    parameters = {**discrete.lagrange.typical[0], **draw.row(0)}
    leaving = _through_boundary(discrete, totals, sample.flow, parameters)
    leaving = np.append(leaving, _through_inner_facets(discrete, totals, sample.flow, parameters))
    gains = {"supplied": totals.supplied, "inflow": -leaving[leaving < 0].sum()}
    losses = {
        "outflow": leaving[leaving > 0].sum(),
        **_taken_in_cells(discrete, totals, parameters),
    }
    for side, name in ((gains, "initial"), (losses, "final")):
        if name in totals.stores:
            side[name] = totals.stores[name]
    turnover = max(sum(map(abs, [*gains.values(), *losses.values()])) / 2, _ROUNDING * totals.size)
    discrepancy = (sum(gains.values()) - sum(losses.values())) / (turnover or 1.0)
    scale = 1.0
    if (divisor := discrete.stage.divisor) is not None:
        anywhere = AtPoints(discrete.domain.vertices[:1])
        scale = evaluated(discrete.lagrange, divisor, anywhere).at(parameters).item()
    masses = {name: float(scale * mass) + 0.0 for name, mass in (gains | losses).items()}
    return masses | {"discrepancy": float(discrepancy)}


def _weight(
    discrete: Discretisation, reference: Floats, cells: Integers | None, parameters: Values
) -> Any:
    """Return the equation's weight at reference points of some cells, (points, cells)."""
    weight = discrete.on_mesh.transport.weight
    if weight is None:
        return 1.0
    return evaluated(discrete.lagrange, weight, InCells(reference, cells)).at(parameters)[..., 0]


def _u_at(lagrange: LagrangeSpace, u: Floats, reference: Floats, cells: Integers | slice) -> Floats:
    basis = lagrange.space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    return np.asarray(basis @ u[lagrange.space.dofmap.list[cells]].T)


def _taken_in_cells(
    discrete: Discretisation, totals: Totals, parameters: Values
) -> dict[str, float]:
    """Return the mass that the terms take from the cells, under each one's entry."""
    lagrange = discrete.lagrange
    stage = discrete.stage
    shares, weights = quadrature(lagrange.domain.dimension, 2 * lagrange.degree + 2)
    points = shares[:, 1:].copy()
    u = _u_at(lagrange, totals.u, points, slice(None))
    masses = weights[:, None] * u * lagrange.domain.volumes
    taken = {entry.value: 0.0 for entry in Entry if entry.is_sink}
    for term in stage.terms:
        if term.entry is None or not term.entry.is_sink:
            continue
        if isinstance(own := term.coefficient, Density):
            density = SampledDensity.of(own, discrete.on_mesh, lagrange, points, stage.divisor)
            rates = density.at(parameters)[..., 0]
        else:
            stated = cast(Stated, own)
            rate = evaluated(lagrange, stated.components[0], InIntegral(points, stated.key.role))
            rates = rate.at(parameters)[..., 0] * _weight(discrete, points, None, parameters)
        taken[term.entry.value] += float((rates * masses).sum())
    return taken


def _through_inner_facets(
    discrete: Discretisation, totals: Totals, flow: Floats | None, parameters: Values
) -> Floats:
    """Return the mass that water takes out through each inner facet with a head or an inflow."""
    lagrange = discrete.lagrange
    domain = discrete.domain
    facets, is_clean = inner_facets(discrete.on_mesh, domain)
    if not len(facets):
        return np.zeros(0)
    shares, weights = quadrature(domain.dimension - 1, 2 * lagrange.degree + 2)
    points = shares @ domain.vertices[domain.facet_vertices(facets)]
    inflow = InnerInflow(discrete.on_mesh, lagrange, discrete.flow, facets, points)
    leaving = -inflow.net(flow, parameters).reshape(len(facets), -1)
    # Where u has no value, the water that enters is clean, and so brings no mass.
    leaving[is_clean] = np.maximum(leaving[is_clean], 0.0)
    u = evaluation_matrix(lagrange, points.reshape(-1, domain.dimension)) @ totals.u
    return np.asarray((leaving * u.reshape(leaving.shape)) @ weights * domain.facet_areas(facets))


def _through_boundary(
    discrete: Discretisation, totals: Totals, flow: Floats | None, parameters: Values
) -> Floats:
    """Return the net mass that leaves near each node by the flow, diffusion and transfer."""
    lagrange = discrete.lagrange
    domain = discrete.domain
    # Where u has a value, the residual is what diffuses out. The flow's part is added below.
    leaving = np.where(discrete.conditions.is_fixed, totals.residuals, 0.0)
    # A transfer has one component and no factors.
    transfers = [
        (facets, term.coefficient.components[0])
        for facets, condition in discrete.conditions.natural
        for term in condition.terms
        if term.entry is Entry.CROSSING
    ]
    shares, weights = quadrature(domain.dimension - 1, 2 * lagrange.degree + 2)
    for facets, transfer in [(domain.boundary, None), *transfers]:
        all_cells, opposite = domain.cells_at(facets)
        for side, points in enumerate(map(np.ascontiguousarray, on_sides(shares))):
            if not len(cells := all_cells[opposite == side]):
                continue
            if transfer is None:
                b = discrete.flow.medium(points, cells=cells).velocity(flow, parameters)
                inward = domain.gradients(cells)[:, side]
                normals = -inward / np.linalg.norm(inward, axis=1, keepdims=True)
                speeds = sum(
                    part[..., 0] * normal for part, normal in zip(b, normals.T, strict=True)
                )
            else:
                speeds = evaluated(lagrange, transfer, InCells(points, cells)).at(parameters)[
                    ..., 0
                ]
            density = (
                speeds
                * _u_at(lagrange, totals.u, points, cells)
                * _weight(discrete, points, cells, parameters)
            )
            basis = lagrange.space.element.basix_element.tabulate(0, points)[0, :, :, 0]
            local = (
                weights[:, None] * density * domain.facet_areas(facets[opposite == side])
            ).T @ basis
            np.add.at(leaving, lagrange.space.dofmap.list[cells], local)
    return leaving
