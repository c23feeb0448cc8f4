"""Solves for one sample's Darcy flux q, with the mass balanced exactly in every cell.

The method is the hybrid mixed one of physics/darcy.py. In each cell, q is a polynomial with a known
divergence, and the head is a polynomial on each facet. Darcy's law gives a cell's q from the heads
on its own facets, by a small dense solve. That is *condensing* the cell. What remains is one sparse
system for the heads, which says that the flux out of a cell is the flux into its neighbour.

*Unknowns* here are the heads' degrees of freedom. *Friction* is the term (q/conductivity, w).

The solver keeps the factors of its latest `solve` or `response`, and `last` is the flow of the
latest `solve`. So ask for `adjoint_fluxes` straight after the `solve` that they belong to. A check
has made sure that some facet has a head.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import RunError
from qmc_dolfinx.fem.flows.cell_fluxes import SourceFluxes, divergence_free
from qmc_dolfinx.fem.flows.darcy_facets import (
    FacetData,
    Facets,
    boundary_data,
    coupled_facets,
    facet_data,
)
from qmc_dolfinx.mesh.domain import barycentric
from qmc_dolfinx.physics.darcy import Ground
from qmc_dolfinx.physics.stages import Density, Integrand
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import InCells, evaluated
from qmc_dolfinx.space.coefficients.subcells import quadrature
from qmc_dolfinx.space.compiled.ffcx_forms import compile_form
from qmc_dolfinx.space.expressions.formula import Values
from qmc_dolfinx.space.solvers.multigrid import LARGE, MultigridSolver
from qmc_dolfinx.space.solvers.sparse import Solver, elimination_order

# Refinement stops once no facet's imbalance is above this share of the largest flow.
# An iterative solver stops sooner, since each further digit costs it an iteration or two.
_BALANCED = 1e-13
_BALANCED_BY_ITERATION = 1e-10
# Each step gains many digits. What is left after so many is rounding, which no step would mend.
_STEPS = 4
_STEPS_BY_ITERATION = 6


class Resistance(NamedTuple):
    """The resistance to the flux along axis i is at_points · along_axes[i]."""

    at_points: Floats  # (points, cells)
    along_axes: Floats | None  # (d,), or None if all are 1


class Seepage(NamedTuple):
    """One sample's Darcy flow."""

    fluxes: Floats  # flat, of the solver's `shape`; in 2D they are through the whole thickness
    heads: Floats  # (cells, unknowns of a cell's facets)
    resistance: Resistance


class DarcySolver:
    """The Darcy problem on one mesh. A flux is an array of the `shape` (cells, nodes, d).

    The heads have one degree less than u. The conductivity is taken at the reference `points`.
    """

    last: Seepage

    def __init__(
        self, on_mesh: ProblemOnMesh, lagrange: LagrangeSpace, options: Mapping[str, Any]
    ) -> None:
        stage = on_mesh.flow
        (law,) = stage.terms_with(Ground)
        ground = law.coefficient
        waters = [term.coefficient for term in stage.terms_with(Density)]
        domain = lagrange.domain
        degree = lagrange.degree - 1
        cell = lagrange.domain.mesh.basix_cell()
        self._domain = domain
        self._options = options
        # Raviart and Thomas's fluxes have one degree more, but only where they have a divergence.
        flux_degree = degree + bool(waters)
        self.element = basix.ufl.element("Lagrange", cell, flux_degree, discontinuous=True)
        self.shape = len(domain.cells), self.element.dim, domain.dimension
        self._prepare_friction(cast(Integrand, law.integrand), degree)
        facets, self._unknowns, self.coupling = coupled_facets(domain, degree, flux_degree)
        self._basis = divergence_free(domain, degree, self.element.basix_element)
        self._sources = None
        for water in waters:  # which the stage has summed into one
            self._sources = SourceFluxes(water, on_mesh, lagrange, self.element.basix_element)
        self._anisotropy = [f.function(0, on_mesh.problem.epsilon) for f in ground.anisotropy]
        self._thickness = None
        if ground.thickness is not None:
            self._thickness = evaluated(lagrange, ground.thickness, InCells(self.points))
        self._facet_element = facets.space.element.basix_element
        self._outflows = self.coupling @ self._basis
        self.heads: list[FacetData] = []
        self.inflows: list[FacetData] = []
        self.is_free = np.ones(self._unknowns.max() + 1, dtype=bool)
        for chosen, condition in stage.conditions_on(domain, float(lagrange.epsilon.value)):
            data, unknowns = facet_data(lagrange, facets, chosen, condition)
            (self.heads if condition.sets_value else self.inflows).append(data)
            self.is_free[unknowns] = not condition.sets_value
        self._prepare_matrix(facets)

    def solve(self, conductivity: Floats, parameters: Values) -> Seepage:
        """Return one sample's flow, for the conductivity at the points, (points · cells,)."""
        resistance = self.resistance(conductivity, parameters)
        heads, inflow = (each[:, 0] for each in self.boundary_data(parameters))
        particular = self._sources.at(parameters) if self._sources else None
        fluxes, heads = self._balanced(resistance, heads, inflow, particular)
        # `boundary_data` has taken the heads relative to this one.
        datum = self.heads[0].values.at(parameters)[0, 0]
        self.last = Seepage(fluxes, heads[self._unknowns] + datum, resistance)
        return self.last

    def response(self, resistance: Resistance, water: Floats) -> Floats:
        """Return the flux when each cell's facets get so much `water`, and all else is at rest."""
        count = self._unknowns.shape[1]
        inflow = np.bincount(self._unknowns.ravel(), water.repeat(count) / count)
        return self._balanced(resistance, np.zeros(len(inflow)), inflow, None)[0]

    def adjoint_fluxes(
        self, resistance: Resistance, on_heads: Floats | None, on_fluxes: Floats | None
    ) -> Floats:
        """Return the adjoint flows (cells, nodes · d, m), with the factors of the last solve.

        A functional has weights on the heads, (m, unknowns), which draw water, or else on the
        fluxes, (m, cells, nodes · d), which push it.
        """
        frictions = self._frictions(resistance)[0]
        drive = np.linalg.solve(frictions, self._outflows.mT)
        if on_fluxes is None:
            flow = np.zeros((*drive.shape[:2], 1))
            excess = -cast(Floats, on_heads).T
        else:
            flow = np.linalg.solve(frictions, self._basis.mT @ np.moveaxis(on_fluxes, 0, -1))
            excess = self.outflows((self._basis @ flow).reshape(-1, len(on_fluxes)))
        heads = np.zeros(excess.shape)
        heads[self._free] = np.array(list(map(self._solver.solve_again, excess[self._free].T))).T
        return np.asarray(self._basis @ (flow - drive @ heads[self._unknowns]))

    def unit_flows(self) -> Iterator[tuple[Integers, Seepage]]:
        """Yield for each of a cell's unknowns its numbers, and the flow that it drives alone.

        The cells are taken apart from each other, and with a resistance of 1.
        """
        resistance = Resistance(np.ones((len(self.points), self.shape[0])), None)
        fluxes = -self._basis @ self._condensed(resistance)[0]
        for i, unit in enumerate(np.eye(self._unknowns.shape[1])):
            heads = np.broadcast_to(unit, self._unknowns.shape)
            yield self._unknowns[:, i], Seepage(fluxes[..., i].ravel(), heads, resistance)

    def resistance(self, conductivity: Floats, parameters: Values) -> Resistance:
        """Return one over the conductivity, with the thickness and the anisotropy."""
        with np.errstate(all="ignore"):
            at_points = 1 / conductivity.reshape(len(self.points), -1)
        if self._thickness:
            at_points = at_points / self._thickness.at(parameters)[..., 0]
        if not (np.isfinite(at_points) & (at_points > 0)).all():
            raise RunError("the conductivity overflows; lower the field's mean or variance")
        factors = [1 / float(factor((), parameters)) for factor in self._anisotropy]
        return Resistance(at_points, np.array(factors) if factors else None)

    def _balanced(
        self, resistance: Resistance, heads: Floats, inflow: Floats, particular: Floats | None
    ) -> tuple[Floats, Floats]:
        """Return the flat flux that balances at every facet, and the heads of all unknowns.

        `heads` and `inflow` are given at the unknowns. The flux is the `particular` one, (cells,
        nodes · d, 1), which has the sources' divergence, plus one that has none.
        """
        with np.errstate(all="ignore"):  # the solver reports an overflow
            drive, matrix, flow = self._condensed(resistance, particular)
        if particular is not None:
            inflow = inflow + np.bincount(
                self._unknowns.ravel(), (self.coupling @ particular).ravel()
            )
        flow = flow - drive @ heads[self._unknowns, None]
        # Each step mends the balance itself, which differences of heads would lose to rounding.
        for step in range(_STEPS_BY_ITERATION if self._is_iterative else _STEPS):
            outflows = (self._outflows @ flow).ravel()
            excess = (inflow + np.bincount(self._unknowns.ravel(), outflows))[self._free]
            share = _BALANCED_BY_ITERATION if self._is_iterative else _BALANCED
            if step and np.abs(excess).max(initial=0.0) <= share * np.abs(outflows).max():
                break
            change = np.zeros(len(heads))
            if step:
                change[self._free] = self._solver.solve_again(excess)
            else:
                change[self._free] = self._solver.solve(np.concatenate([matrix, excess]))
            flow -= drive @ change[self._unknowns, None]
            heads = heads + change
        fluxes = self._basis @ flow
        return (fluxes if particular is None else fluxes + particular).ravel(), heads

    def at_points(self, fluxes: Floats) -> Floats:
        """Return a flat flux at the `points`, (cells, points, d)."""
        basis = self.element.basix_element.tabulate(0, self.points)[0, :, :, 0]
        return np.asarray(basis @ fluxes.reshape(self.shape))

    @cached_property
    def facet_weights(self) -> Floats:
        """The weights that give the mean head around a cell from its unknowns."""
        shares, weights = quadrature(self._domain.dimension - 1, self._facet_element.degree + 1)
        on_facet = weights @ self._facet_element.tabulate(0, shares[:, 1:].copy())[0, :, :, 0]
        sides = self._domain.dimension + 1
        return np.tile(on_facet, sides) / sides

    def boundary_data(self, parameters: Values) -> tuple[Floats, Floats]:
        """Return the given heads and inflows at the unknowns, each (unknowns, samples)."""
        return boundary_data(self.heads, self.inflows, parameters, len(self.is_free))

    def friction(self, resistance: Floats) -> Floats:
        """Return the cells' friction matrices for one component of q, (cells, nodes, nodes).

        The `resistance` is flat, (points · cells,).
        """
        self._resistance.x.array[self._places] = resistance
        self._blocks.data[:] = 0.0
        fem.assemble_matrix(self._blocks, self._form)
        return np.asarray(self._blocks.data[self._entries])

    def outflows(self, flows: Floats) -> Floats:
        """From n fluxes (size, n), return the net outflow of each at the unknowns, (unknowns,
        n).
        """
        local = self.coupling @ flows.reshape(self.shape[0], -1, flows.shape[1])
        total = np.zeros((len(self.is_free), flows.shape[1]))
        np.add.at(total, self._unknowns, local)
        return total

    def _condensed(
        self, resistance: Resistance, particular: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Eliminate the cells' fluxes, which are given by their weights on the basis.

        Return each cell's map from its heads to minus its flux, the entries of the heads' matrix,
        and the flux with which each cell answers the `particular` one at zero heads.
        """
        frictions, slowed = self._frictions(resistance)
        drive = np.linalg.solve(frictions, self._outflows.mT)
        flow = np.zeros((*drive.shape[:2], 1))
        if particular is not None:
            flow = -np.linalg.solve(frictions, slowed.mT @ particular)
        return drive, self._scatter @ (self._outflows @ drive).ravel(), flow

    def _frictions(self, resistance: Resistance) -> tuple[Floats, Floats]:
        """Return each cell's friction between its basis's fluxes, and between those and all."""
        basis = self._basis
        slowed = self.friction(resistance.at_points.ravel()) @ basis.reshape(*self.shape[:2], -1)
        if resistance.along_axes is not None:
            slowed = slowed.reshape(*self.shape, -1) * resistance.along_axes[:, None]
        slowed = slowed.reshape(basis.shape)
        return basis.mT @ slowed, slowed

    def _prepare_friction(self, friction: Integrand, degree: int) -> None:
        """Compile the friction's form, and find each cell's block among its assembled entries."""
        # This rule has no negative weight, so the friction is positive for any conductivity.
        mesh = self._domain.mesh
        rule = basix.QuadratureType.xiao_gimbutas
        order = 2 * degree + 2 if degree else 1
        self.points, weights = map(
            np.asarray, basix.make_quadrature(mesh.basix_cell(), order, rule)
        )
        self.point_volumes = np.outer(self._domain.volumes, weights / weights.sum())
        at_points = basix.ufl.quadrature_element(
            mesh.basix_cell(), points=self.points, weights=weights
        )
        self._resistance = fem.Function(fem.functionspace(mesh, at_points))
        self._places = self._resistance.function_space.dofmap.list.T.ravel()
        space = fem.functionspace(mesh, self.element)
        q = ufl.TrialFunction(space)
        w = ufl.TestFunction(space)
        self._form = compile_form(friction([self._resistance], q, w) * ufl.dx)
        self._blocks = fem.create_matrix(self._form)
        dofs = space.dofmap.list
        # Each row has only its own cell's columns, and DOLFINx stores them in rising order. So an
        # entry's place in its row is its column's rank.
        self._entries = dofs[:, :, None] * dofs.shape[1] + dofs.argsort().argsort()[:, None]

    def _prepare_matrix(self, facets: Facets) -> None:
        """Set up the sum of the cells' condensed matrices, and the solver for it."""
        self._free = elimination_order(self._domain, self._unknowns, np.flatnonzero(self.is_free))
        size = len(self._free)
        numbers = np.full(len(self.is_free), -1)
        numbers[self._free] = np.arange(size)
        local = numbers[self._unknowns]
        rows, columns = (a.ravel() for a in np.broadcast_arrays(local[:, :, None], local[:, None]))
        kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        keys, places = np.unique(rows[kept] * size + columns[kept], return_inverse=True)
        self._scatter = sparse.csr_array(
            (np.ones(len(kept)), (places, kept)), (len(keys), len(rows))
        )
        entries = self._condensed(Resistance(np.ones((len(self.points), self.shape[0])), None))[1]
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        first = sparse.csr_array((entries, keys % size, starts), (size, size))
        direct = partial(Solver, first, self._domain, self._options)
        self._is_iterative = size >= LARGE[self._domain.dimension]
        if self._is_iterative:
            self._solver: Solver = MultigridSolver(first, self._linear_functions(facets), direct)
        else:
            self._solver = direct()

    def _linear_functions(self, facets: Facets) -> sparse.csr_array:
        """Return the free unknowns of each vertex's hat function, unless its head is given."""
        dofs = facets.space.dofmap.list
        vertices = facets.space.mesh.geometry.dofmaps[0]
        shares = barycentric(np.asarray(self._facet_element.points))
        rows, columns, values = np.broadcast_arrays(dofs[:, :, None], vertices[:, None], shares)
        hats = sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())))
        is_held = np.isin(np.arange(hats.shape[1]), vertices[~self.is_free[dofs[:, 0]]])
        return hats[self._free][:, ~is_held]
