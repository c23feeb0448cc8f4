"""Groundwater flow: q = −exp(a) ∇h with ∇·q = 0, and the velocity b = q / porosity.

Its unknowns are the components of q at the nodes of each cell, and each sample takes a solve.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.flows.base import Flow, FlowUnknowns
from qmc_dolfinx.flows.darcy_solver import DarcySolver
from qmc_dolfinx.flows.exponential import Exponential, cell_exponential
from qmc_dolfinx.flows.medium import CellGeometry, CellVelocity
from qmc_dolfinx.flows.reduced_darcy import FlowReduction, ReducedFluxes, reduce_flow
from qmc_dolfinx.problem.darcy import Darcy, darcy_conditions
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import RunError, SampleError


@dataclass(frozen=True)
class _Seepage(CellVelocity):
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

    @property
    def size(self) -> int:
        return int(np.prod(self.solver.shape))

    def at(self, draw: Draw) -> Floats:
        fluxes = np.empty((len(draw), self.size))
        for row, conductivity in enumerate(self.conductivity.at(draw).T):
            try:
                fluxes[row] = self.solver.solve(conductivity, draw.row(row))
            except RunError as error:
                raise SampleError(f"in the Darcy flow, {error}", row) from None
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

    has_cell_velocity = True
    needs_snapshots = True

    def unknowns(self, terms: int) -> FlowUnknowns:
        return _SolvedFluxes(self._solver, self.exponential(terms))

    def at_nodes(self, terms: int) -> Exponential:
        return super()._make_exponential(terms)

    def interpolated_field(self, draw: Draw) -> Floats:
        terms = draw.factors.shape[1]
        # Modes that are expressions are evaluated in the cells, and never interpolated.
        if not terms or isinstance(self._problem.field.modes, tuple):
            return np.zeros((1, len(self._lagrange.nodes)))
        return draw.factors @ self._on_mesh.field.modes(self._lagrange, terms)

    def dissipation(self, draw: Draw, unknowns: Floats | None) -> Floats:
        """Return the mean of |q|²/exp(a) in each cell."""
        solver = self._solver
        fluxes = self._basis_at(solver.points) @ np.reshape(cast(Floats, unknowns), solver.shape)
        squares = (fluxes**2).sum(axis=2).T
        conductivity = self.exponential(draw.factors.shape[1]).at(draw)
        return np.asarray((squares / conductivity.reshape(squares.shape)).mean(axis=0))

    def boundary_data(self) -> list[tuple[Coefficient, Integers]]:
        conditions = darcy_conditions(self._darcy, self._lagrange.domain, self._problem.epsilon)
        return [(b.inflow if b.head is None else b.head, facets) for facets, b in conditions]

    def _make_exponential(self, terms: int) -> Exponential:
        return cell_exponential(self._on_mesh, self._lagrange, terms, self._solver.points)

    def _velocity(self, reference: Floats, cells: Integers) -> CellVelocity:
        _, nodes, dimension = self._solver.shape
        local = np.arange(nodes * dimension).reshape(nodes, dimension).T
        dofs = local[..., None] + nodes * dimension * cells.astype(np.intp)
        return _Seepage(dofs, self._basis_at(reference))

    def _basis_at(self, reference: Floats) -> Floats:
        return np.asarray(self._solver.element.basix_element.tabulate(0, reference)[0, :, :, 0])

    @property
    def _darcy(self) -> Darcy:
        return cast(Darcy, self._problem.darcy)

    @cached_property
    def _solver(self) -> DarcySolver:
        return DarcySolver(self._lagrange, self._darcy, self._options)
