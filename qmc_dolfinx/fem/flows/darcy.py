"""Groundwater flow: q = −exp(a) ∇h with the water conserved, and the velocity b = q / porosity.

Its unknowns are the components of q at the nodes of each cell, and each sample takes a solve. In
2D they are multiplied by the thickness. If a functional is of the head, its nodal values follow.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import RunError, SampleError
from qmc_dolfinx.fem.flows.base import Flow, FlowUnknowns
from qmc_dolfinx.fem.flows.darcy_solver import DarcySolver, Resistance, Seepage
from qmc_dolfinx.fem.flows.exponential import Exponential, cell_exponential
from qmc_dolfinx.fem.flows.heads import HeadRecovery
from qmc_dolfinx.fem.flows.medium import CellGeometry, CellVelocity
from qmc_dolfinx.fem.flows.reduced_darcy import FlowReduction, ReducedFluxes, reduce_flow
from qmc_dolfinx.problem.random_inputs import Draw


@dataclass(frozen=True)
class _Velocity(CellVelocity):
    """`dofs` are (d, basis functions, cells)."""

    basis: Floats  # (points, basis functions)

    def at(self, unknowns: Floats, geometry: CellGeometry) -> list[Floats]:
        components = unknowns.take(self.dofs, axis=0)
        return [np.tensordot(self.basis, local, axes=1) for local in components]


@dataclass(frozen=True)
class _SolvedFluxes(FlowUnknowns):
    """Gives q by a full solve for each sample's conductivity."""

    solver: DarcySolver
    conductivity: Exponential
    heads: HeadRecovery | None

    @property
    def size(self) -> int:
        return int(np.prod(self.solver.shape)) + (self.heads.size if self.heads else 0)

    def at(self, draw: Draw) -> Floats:
        fluxes = np.empty((len(draw), self.size))
        for row, conductivity in enumerate(self.conductivity.at(draw).T):
            try:
                flow = self.solver.solve(conductivity, draw.row(row))
            except RunError as error:
                raise SampleError(f"in the Darcy flow, {error}", row) from None
            fluxes[row, : len(flow.fluxes)] = flow.fluxes
            if self.heads:
                fluxes[row, len(flow.fluxes) :] = self.heads.at_nodes(flow)
        return fluxes.T

    def take(self, places: Integers) -> FlowUnknowns:
        raise TypeError("a part of a Darcy flow needs the whole solve: reduce it first")

    def train(self, snapshots: Floats | None, draw: Draw) -> dict[str, Any] | None:
        if snapshots is None:
            return None
        return vars(reduce_flow(self.solver, self.conductivity, snapshots, draw))

    def reduced(self, trained: dict[str, Any] | None) -> FlowUnknowns:
        if trained is None:
            return self
        return ReducedFluxes.of(self.solver, self.conductivity, FlowReduction(**trained))


class DarcyFlow(Flow):
    """The flow through the random conductivity exp(a), which is taken at points of the cells."""

    made_from = "conductivity"
    on_free_inflow = (
        "that water brings the local u and is never clean. That may happen in some samples only. "
        "Give the inflow a value, such as 0"
    )
    averages_field = True
    has_cell_velocity = True
    needs_snapshots = True

    def unknowns(self, terms: int) -> FlowUnknowns:
        return _SolvedFluxes(self._solver, self.exponential(terms), self._heads)

    def at_nodes(self, terms: int) -> Exponential:
        return super()._make_exponential(terms)

    def interpolated_field(self, draw: Draw) -> Floats:
        terms = draw.factors.shape[1]
        if not terms or not self._on_mesh.field.expansion().is_interpolated:
            return np.zeros((1, len(self._lagrange.nodes)))
        return draw.factors @ self._on_mesh.field.modes(self._lagrange, terms)

    def dissipation(self, draw: Draw, unknowns: Floats | None) -> Floats:
        """Return the mean of |q|² times the resistance in each cell."""
        fluxes = self._scaled(cast(Floats, unknowns), self._resistance(draw))
        return np.asarray((fluxes**2).sum(axis=2).mean(axis=1))

    def heads(self, unknowns: Floats) -> Floats:
        # They follow the fluxes, but only if some functional is of the head.
        return unknowns[-len(self._lagrange.nodes) :]

    def with_response(
        self, draw: Draw, unknowns: Floats, water: Floats, reference: Floats
    ) -> tuple[Floats, Floats]:
        solver = self._solver
        resistance = self._resistance(draw)
        scales = np.sqrt(resistance.at_points.mean(axis=0))[:, None, None]
        if resistance.along_axes is not None:
            scales = scales * np.sqrt(resistance.along_axes)
        own = unknowns.ravel()[: np.prod(solver.shape)]
        basis = self._basis_at(reference)
        response = solver.response(resistance, water)
        return scales * (basis @ own.reshape(solver.shape)), scales * (
            basis @ response.reshape(solver.shape)
        )

    def inflow_matrix(self, facets: Integers, points: Floats) -> sparse.csr_array:
        domain = self._lagrange.domain
        _, cells, opposite = domain.sides(facets)
        gradients = domain.gradients(cells)
        inward = gradients[np.arange(len(cells)), opposite]
        inward /= np.linalg.norm(inward, axis=1, keepdims=True)
        # The facets are inner ones. `sides` gives all their first cells, and then all second ones.
        offsets = np.concatenate([points, points]) - domain.vertices[domain.cells[cells, :1]]
        reference = offsets @ gradients[:, 1:].mT
        basis = self._basis_at(reference.reshape(-1, domain.dimension))
        entries = basis.reshape(*offsets.shape[:2], -1, 1) * inward[:, None, None]
        count = len(facets) * points.shape[1]
        rows = np.arange(2 * count).reshape(len(cells), -1, 1) % count
        rows, columns = np.broadcast_arrays(rows, self.unknowns_of_cells()[cells, None])
        shape = count, int(np.prod(self._solver.shape))
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape)

    def unknowns_of_cells(self) -> Integers:
        return np.arange(np.prod(self._solver.shape)).reshape(self._solver.shape[0], -1)

    def slopes(
        self, draw: Draw, on_heads: sparse.csr_array | None, on_cells: Floats | None
    ) -> Floats:
        on_unknowns = None
        if on_heads is not None:
            on_unknowns = (on_heads @ cast(HeadRecovery, self._heads).matrix).toarray()
        # This sample's flow must be the last that was solved, since its factors are used.
        slopes = _slopes_by_field(self._solver, self._solver.last, on_unknowns, on_cells)
        return self.exponential(draw.factors.shape[1]).pulled_back(slopes, draw)

    def _resistance(self, draw: Draw) -> Resistance:
        conductivity = self.exponential(draw.factors.shape[1]).at(draw)[:, 0]
        return self._solver.resistance(conductivity, draw.row(0))

    def _scaled(self, unknowns: Floats, resistance: Resistance) -> Floats:
        """Return the flux times the root of the resistance, (cells, points, d)."""
        solver = self._solver
        fluxes = solver.at_points(unknowns.ravel()[: np.prod(solver.shape)])
        along_axes = 1.0 if resistance.along_axes is None else resistance.along_axes
        return np.asarray(fluxes * np.sqrt(resistance.at_points.T[..., None] * along_axes))

    def _make_exponential(self, terms: int) -> Exponential:
        return cell_exponential(self._on_mesh, self._lagrange, terms, self._solver.points)

    def _velocity(self, reference: Floats, cells: Integers) -> CellVelocity:
        _, nodes, dimension = self._solver.shape
        local = np.arange(nodes * dimension).reshape(nodes, dimension).T
        dofs = local[..., None] + nodes * dimension * cells.astype(np.intp)
        return _Velocity(dofs, self._basis_at(reference))

    def _basis_at(self, reference: Floats) -> Floats:
        return np.asarray(self._solver.element.basix_element.tabulate(0, reference)[0, :, :, 0])

    @cached_property
    def _solver(self) -> DarcySolver:
        return DarcySolver(self._on_mesh, self._lagrange, self._options)

    @cached_property
    def _heads(self) -> HeadRecovery | None:
        is_asked = any(functional.of == "head" for functional in self._on_mesh.functionals)
        return HeadRecovery(self._solver, self._lagrange) if is_asked else None


def _slopes_by_field(
    solver: DarcySolver, flow: Seepage, on_heads: Floats | None, on_fluxes: Floats | None
) -> Floats:
    """Return the slopes (m, points · cells) of m functionals, for the flow that was solved last.

    A functional has the weights `on_heads`, (m, unknowns), or else `on_fluxes`, (m, cells, nodes ·
    d). Darcy's problem is symmetric. So its adjoint is another flow w through the same ground, with
    the factors that the sample already has. Its slope by a at a point is the friction between the
    two flows there: the resistance times q · w.
    """
    resistance = flow.resistance
    gradient = solver.at_points(flow.fluxes) * resistance.at_points.T[..., None]
    if resistance.along_axes is not None:
        gradient *= resistance.along_axes
    gradient *= solver.point_volumes[..., None]
    basis = solver.element.basix_element.tabulate(0, solver.points)[0, :, :, 0]
    # The friction at each point of a cell is linear in the cell's own part of w.
    frictions = (basis[..., None] * gradient[:, :, None]).reshape(*gradient.shape[:2], -1)
    slopes = frictions @ solver.adjoint_fluxes(resistance, on_heads, on_fluxes)
    # From (cells, points, m) to (m, points · cells), which is how the field is laid out
    return np.asarray(slopes.T.reshape(slopes.shape[2], -1))
