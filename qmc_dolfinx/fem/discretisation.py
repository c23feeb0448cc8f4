"""A problem on one mesh: its flow, its linear system, its solver and its outputs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.formula import Formula, Values
from qmc_dolfinx.expressions.separation import moving_part
from qmc_dolfinx.fem.feature_sets import FeatureSets
from qmc_dolfinx.fem.features import Features
from qmc_dolfinx.fem.flows import Flows
from qmc_dolfinx.fem.medium import stretched_cells
from qmc_dolfinx.fem.sizing import Size, size_for
from qmc_dolfinx.fem.solver import Solver
from qmc_dolfinx.fem.solver_options import has_factors
from qmc_dolfinx.fem.system import System
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.boundaries import Conditions
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.problem.readout import Readout
from qmc_dolfinx.problem.rows import Rows, evaluation_matrix
from qmc_dolfinx.problem.statement import coefficients_of
from qmc_dolfinx.problem.uniqueness import check_posed, floating_pieces, not_unique
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import RunError, SampleError
from qmc_dolfinx.support.revisions import FITTED_TO_JUMPS, WEIGHTED_BY_POROSITY

_BATCH_VALUES = 1 << 18  # values of the flow made at a time
_ROUNDING = 1e-14  # of a row's absolute sum: some fifty roundings, as assembly may make


@dataclass(frozen=True)
class Grid:
    """A mesh that is made when it is first needed, and how the problem is discretised on it."""

    name: str  # in the keys of stored work
    label: str  # for the user
    cells: int
    make: Callable[[], Domain]
    degree: int
    stabilization: str
    has_many_samples: bool = True  # or else tabulating the forms would not pay
    # Where parameters move a jump in the medium: this mesh, cut along it for one sample's values
    for_sample: Callable[[Values], "Grid"] | None = None


class Discretisation:
    """Each part is built when it is first needed, and then kept.

    A sample's state is u at the nodes. With a flux among the functionals, the residuals of the
    nodes that it watches follow, and then a 1, so that every output is linear in the state.
    """

    def __init__(self, on_mesh: ProblemOnMesh, grid: Grid, options: Mapping[str, Any]) -> None:
        self.on_mesh, self.grid, self.options = on_mesh, grid, options
        self.problem = on_mesh.problem
        self.is_flux = np.array([functional.kind == "flux" for functional in on_mesh.functionals])
        self._has_flux = bool(self.is_flux.any())

    def on(self, grid: Grid) -> "Discretisation":
        return Discretisation(self.on_mesh, grid, self.options)

    def for_sample(self, values: Values) -> "Discretisation":
        """What one sample is solved on: this, unless each sample has a mesh of its own."""
        return self.on(self.grid.for_sample(values)) if self.grid.for_sample else self

    def size(self, terms: int) -> Size:
        grid, dimension = self.grid, self.on_mesh.domain.dimension
        size = size_for(self.problem, dimension, grid.cells, grid.degree, terms, grid.stabilization)
        return replace(size, has_factors=has_factors(self.options), is_remade=bool(grid.for_sample))

    @cached_property
    def revisions(self) -> list[str]:
        """The parts of the method in use that an earlier release computed otherwise."""
        revisions = ["flux from the residual"] * self._has_flux
        is_shapely = self.on_mesh.is_box or self.grid.stabilization != "supg"
        if not is_shapely and stretched_cells(self.domain, "supg").any():
            revisions.append("tau from the shape of stretched cells")
        if self.on_mesh.porosity_weight is not None:
            revisions.append(WEIGHTED_BY_POROSITY)
        if self.has_jumps() and self.domain.is_adapted:
            revisions.append(FITTED_TO_JUMPS)
        return revisions

    def has_jumps(self) -> bool:
        """Whether some coefficient is one that adapted meshes now take otherwise."""
        for key, value in coefficients_of(self.problem):
            if key in ("value", "flux", "transfer", "head", "inflow"):
                if moving_part(value):
                    return True
            elif key not in ("source", "reaction", "weight"):
                is_uniform = isinstance(value, Formula) and value.is_uniform
                if (
                    not is_uniform
                    and (datum := self.on_mesh.linear.datum(value))
                    and datum.has_jumps
                ):
                    return True
        return False

    @cached_property
    def domain(self) -> Domain:
        return self.grid.make()

    @cached_property
    def target(self) -> Coefficients:
        return self.on_mesh.target(self.domain, self.grid.degree)

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.target, self.problem.boundaries)

    @cached_property
    def flows(self) -> Flows:
        return Flows(self.on_mesh, self.target, self.options)

    @cached_property
    def readout(self) -> Readout:
        on_mesh = self.on_mesh
        return Readout(self.target, self.conditions, on_mesh.functionals, on_mesh.porosity_weight)

    @cached_property
    def rows(self) -> Rows:
        """One for each functional, which tells where it looks."""
        return self.readout.linearised(None, self.target.typical[0])

    @cached_property
    def watched(self) -> Integers:
        return np.unique(self.readout.rows.on_residual.indices)

    @cached_property
    def system(self) -> System:
        self.check()
        sets = self._feature_sets
        return System(
            self.target,
            sets.forms,
            self.conditions,
            self.watched,
            (sets.steady(), sets.central() if self.conditions.varying else None),
            tabulate=self.grid.has_many_samples,
        )

    @cached_property
    def central_system(self) -> Floats:
        return self.system.random(self._feature_sets.central()) + self.system.fixed

    @cached_property
    def rest(self) -> Floats:
        """The state with all unknowns and residuals zero."""
        more = np.append(np.zeros(len(self.watched)), 1.0) if self._has_flux else np.zeros(0)
        return np.concatenate([self.conditions.values, more])

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.system.split(self.central_system)[0], self.domain, self.options)

    @cached_property
    def outputs(self) -> sparse.csr_array:
        """From a state to the readout's outputs."""
        rows = self.readout.rows
        if not self._has_flux:
            return rows.on_u
        constant = sparse.csr_array(rows.constant[:, None])
        return sparse.hstack([rows.on_u, self.on_watched, constant], format="csr")

    @cached_property
    def on_watched(self) -> sparse.csr_array:
        """From the residuals of the watched nodes to the outputs."""
        return self.readout.rows.on_residual[:, self.watched]

    @cached_property
    def outputs_and_field(self) -> sparse.csr_array:
        field = self.at_vertices.copy()
        field.resize(field.shape[0], len(self.rest))
        return sparse.vstack([self.outputs, field], format="csr")

    def build(self, terms: int) -> None:
        """All that the first solve would."""
        _ = self.solver, self.features(terms)

    def check(self) -> None:
        check_posed(self.target, self.problem, self.conditions)

    def features(self, terms: int) -> Features:
        return self._feature_sets.with_terms(terms)

    def solutions(self, draw: Draw) -> Iterator[Floats]:
        """The state of each sample."""
        if self.is_certain(draw.factors.shape[1]):
            return iter([self._certain_state] * len(draw))
        return (state for state, _, _ in self.solved(draw))

    def solved(self, draw: Draw) -> Iterator[tuple[Floats, Floats, Floats | None]]:
        """Each sample's state, system and flow, while the solver still has its factors."""
        features, step = self.features(draw.factors.shape[1]), self.system.batch
        batch = max(_BATCH_VALUES // (features.flow.size if features.flow else 1) // step, 1) * step
        for start in range(0, len(draw), batch):
            own = draw[start : start + batch]
            try:
                whole = features.flows(own)
            except SampleError as error:
                raise SampleError(error.cause, start + error.row) from None
            for first in range(0, len(own), step):
                rows = slice(first, first + step)
                flows = None if whole is None else np.ascontiguousarray(whole[:, rows])
                with np.errstate(invalid="ignore", over="ignore"):  # the solver reports an overflow
                    systems = self.system.whole(features.of(own[rows], flows))
                for i, system in enumerate(systems):
                    state = self.solve(system, start + first + i)
                    yield state, system, None if flows is None else flows[:, i]

    def unused_options(self) -> list[str]:
        return self.solver.unused

    def is_certain(self, terms: int) -> bool:
        """Whether all samples are the same."""
        modes = self.flows.exponential(terms).modes if terms else np.zeros((1, 1))
        return not (self.problem.parameters or modes[0].any() or modes.any())

    @cached_property
    def _feature_sets(self) -> FeatureSets:
        return FeatureSets(
            self.on_mesh, self.target, self.grid.stabilization, self.conditions, self.flows
        )

    @cached_property
    def _certain_state(self) -> Floats:
        return self.solve(self.central_system)

    def solve(self, system: Floats, row: int = 0) -> Floats:
        state, solver = self.rest.copy(), self.solver
        self._check_held(system, row)
        try:
            state[self.system.free] = unknowns = solver.solve(system[self.system.solved])
        except RunError as error:
            raise SampleError(str(error), row) from None
        if len(self.watched):
            matrix, rhs = self.system.split_watched(system)
            state[len(self.target.nodes) : -1] = rhs - matrix @ unknowns
        return state

    @cached_property
    def _floating(self) -> list[tuple[Integers, Floats]]:
        """Each piece without a boundary value: its cells, and its indicator on the unknowns."""
        dofs = self.target.space.dofmap.list
        pieces = floating_pieces(self.domain, self.conditions)
        return [(cells, np.isin(self.system.free, dofs[cells]).astype(float)) for cells in pieces]

    def _check_held(self, system: Floats, row: int) -> None:
        """Fail if this sample's matrix maps a constant on some piece to mere rounding."""
        for cells, constant in self._floating:
            matrix = self.system.split(system)[0]
            if (np.abs(matrix @ constant) <= _ROUNDING * (abs(matrix) @ constant)).all():
                raise SampleError(not_unique(self.domain, cells), row)

    def solve_again(self, load: Floats, *, transposed: bool = False) -> Floats:
        """With the last matrix, for a load at the nodes and zero Dirichlet values."""
        free, is_fixed, solver = self.system.free, self.conditions.is_fixed, self.solver
        solve = solver.solve_transposed if transposed else solver.solve_again
        solution = np.zeros(len(load))
        solution[free] = solve(np.where(is_fixed, 0.0, load)[free])
        return np.where(is_fixed, 0.0, solution)

    def adjoint_loads(self, system: Floats, rows: Rows, chosen: Integers) -> Floats:
        """The derivatives of some of these functionals by the unknowns."""
        loads = rows.on_u[chosen].toarray()[:, self.system.free]
        if len(self.watched):
            loads -= (
                rows.on_residual[chosen].toarray()[:, self.watched]
                @ self.system.split_watched(system)[0]
            )
        return loads

    @cached_property
    def at_vertices(self) -> sparse.csr_array:
        return evaluation_matrix(self.target, self.on_mesh.picture.vertices)
