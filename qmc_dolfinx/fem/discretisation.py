"""A problem on one mesh: its flow, its linear system, its solver and its outputs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.fem.flow import Flow, Velocity, stretched_cells
from qmc_dolfinx.fem.sizing import Size
from qmc_dolfinx.fem.solver import Solver
from qmc_dolfinx.fem.system import System
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.boundaries import Conditions
from qmc_dolfinx.problem.functionals import (
    Rows,
    evaluation_matrix,
    functional_rows,
)
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError, RunError, SampleError

_BATCH_VALUES = 1 << 18  # values of φ made at a time


@dataclass(frozen=True, eq=False)
class Realization:
    """One sample's fields: u and φ at the vertices of a mesh, and b in its cells."""

    vertices: Floats
    cells: Integers
    u: Floats
    phi: Floats
    b: Floats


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
        self._tabulated_modes: dict[int, Floats] = {}

    def on(self, grid: Grid) -> "Discretisation":
        return Discretisation(self.on_mesh, grid, self.options)

    def size(self, terms: int) -> Size:
        grid, dimension = self.grid, self.on_mesh.domain.dimension
        return Size(dimension, grid.cells, grid.degree, terms, grid.stabilization != "none")

    @cached_property
    def revisions(self) -> list[str]:
        """The parts of the method in use that release 0.1.0 computed otherwise."""
        revisions = ["flux from the residual"] * self._has_flux
        is_shapely = self.on_mesh.is_box or self.grid.stabilization != "supg"
        if not is_shapely and stretched_cells(self.domain, "supg").any():
            revisions.append("tau from the shape of stretched cells")
        return revisions

    @cached_property
    def domain(self) -> Domain:
        return self.grid.make()

    @cached_property
    def target(self) -> Coefficients:
        return Coefficients(self.domain, self.problem.epsilon, self.grid.degree)

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.target, self.problem.boundaries)

    @cached_property
    def rows(self) -> Rows:
        return functional_rows(self.target, self.conditions, self.on_mesh.functionals)

    @cached_property
    def watched(self) -> Integers:
        return np.unique(self.rows.on_residual.indices) if self._has_flux else np.zeros(0, int)

    @cached_property
    def system(self) -> System:
        return System(
            self.target,
            self.problem,
            self.grid.stabilization,
            self.on_mesh.source,
            self.conditions,
            self.watched,
            tabulate=self.grid.has_many_samples,
        )

    @cached_property
    def rest(self) -> Floats:
        """The state with all unknowns and residuals zero."""
        more = np.append(np.zeros(len(self.watched)), 1.0) if self._has_flux else np.zeros(0)
        return np.concatenate([self.conditions.values, more])

    @cached_property
    def solver(self) -> Solver:
        flow = self._flow_of(np.zeros((1, len(self._mean))))
        matrix, _ = self.system.split(self.assemble(flow, np.exp(self._mean)))
        return Solver(matrix, self.domain, self.options)

    @cached_property
    def functionals(self) -> sparse.csr_array:
        """From a state to the functionals."""
        rows = self.rows
        if not self._has_flux:
            return rows.on_u
        constant = sparse.csr_array(rows.constant[:, None])
        return sparse.hstack([rows.on_u, self.on_watched, constant], format="csr")

    @cached_property
    def on_watched(self) -> sparse.csr_array:
        """From the residuals of the watched nodes to the functionals."""
        return self.rows.on_residual[:, self.watched]

    @cached_property
    def functionals_and_field(self) -> sparse.csr_array:
        field = self._at_vertices.copy()
        field.resize(field.shape[0], len(self.rest))
        return sparse.vstack([self.functionals, field], format="csr")

    def flow(self, terms: int) -> Flow:
        return self._flow_of(self._modes(terms))

    def _modes(self, terms: int) -> Floats:
        if terms not in self._tabulated_modes:
            modes = self.on_mesh.field.expansion().modes(self.target, terms)
            self._tabulated_modes[terms] = modes
        return self._tabulated_modes[terms]

    def assemble(self, flow: Flow, phi: Floats) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):  # the solver reports an overflow
            system = self.system.random(flow.features(phi[:, None])[:, 0])
        system += self.system.fixed
        return system

    def solutions(self, y: Floats) -> Iterator[Floats]:
        """The state for each row of y."""
        flow, batch = self.flow(y.shape[1]), max(_BATCH_VALUES // len(self._mean), 1)
        if self.is_certain(y.shape[1]):
            yield from [self._certain_state] * len(y)
            return
        for start in range(0, len(y), batch):
            phi = flow.stream_function(y[start : start + batch])
            for first in range(0, len(phi), step := self.system.batch):
                with np.errstate(invalid="ignore", over="ignore"):  # the solver reports an overflow
                    features = [
                        flow.features(each[:, None])[:, 0] for each in phi[first : first + step]
                    ]
                    systems = self.system.random_batch(features)
                for row, system in enumerate(systems, start + first):
                    yield self.solve(system + self.system.fixed, row)

    def is_certain(self, terms: int) -> bool:
        """Whether no sample changes the flow."""
        return not self._modes(terms)[0].any() and not self._modes(terms).any()

    @cached_property
    def _certain_state(self) -> Floats:
        return self.solve(self.assemble(self.flow(1), np.exp(self._mean)))

    def solve(self, system: Floats, row: int = 0) -> Floats:
        state, solver = self.rest.copy(), self.solver
        try:
            state[self.system.free] = unknowns = solver.solve(system[self.system.solved])
        except RunError as error:
            raise SampleError(str(error), row) from None
        if len(self.watched):
            matrix, rhs = self.system.split_watched(system)
            state[len(self._mean) : -1] = rhs - matrix @ unknowns
        return state

    def adjoint_loads(self, system: Floats) -> sparse.csr_array:
        """The derivatives of the functionals by the unknowns."""
        loads = self.rows.on_u[:, self.system.free]
        return loads - self.on_watched @ self.system.split_watched(system)[0]

    def velocity_at(self, points: Floats) -> Velocity:
        return Velocity.on(self.target, self.problem.velocity, self.grid.stabilization, points)

    def typical_flows(self, terms: int) -> Floats:
        """φ for eight fixed samples, two of them extreme."""
        y = np.random.default_rng(0).random((8, terms)) - 0.5
        y[:2, 0] = 0.5, -0.5
        # Not through `flow`, which under SUPG would compile the forms
        modes = self._modes(terms)
        return Flow(modes, self._mean, None, "none", self.problem.epsilon).stream_function(y)

    def peclet(self, terms: int) -> Floats:
        """Each cell's largest Péclet number |b| h/(2ε) in the typical flows."""
        dimension = self.domain.dimension
        midpoint = np.full((1, dimension), 1 / (dimension + 1))
        velocity = self.velocity_at(midpoint)
        with np.errstate(all="ignore"):
            speeds = [
                np.linalg.norm(velocity.at(phi[:, None]), axis=0).ravel()
                for phi in self.typical_flows(terms)
            ]
        return np.max(speeds * velocity.sizes, axis=0) / (2 * self.problem.epsilon)

    def realization(self, y: Floats) -> Realization:
        picture = self.on_mesh.picture
        phi = self.flow(len(y)).stream_function(y[None])[0]
        cells, reference = self.domain.locate(picture.midpoints())
        points, point_of = np.unique(reference.round(10), axis=0, return_inverse=True)
        b = np.array(self.velocity_at(points).at(phi[:, None]))
        return Realization(
            picture.vertices.copy(),
            picture.cells.copy(),
            self._at_vertices @ next(self.solutions(y[None]))[: len(phi)],
            self._at_vertices @ phi,
            b[:, point_of.ravel(), cells, 0].T,
        )

    @cached_property
    def _at_vertices(self) -> sparse.csr_array:
        return evaluation_matrix(self.target, self.on_mesh.picture.vertices)

    @cached_property
    def _mean(self) -> Floats:
        mean = self.target.at_nodes("mean", self.problem.field.mean)
        if mean.max() > 300:
            raise InputError("the mean is the logarithm of φ: keep it below 300", "mean")
        return mean

    def _flow_of(self, modes: Floats) -> Flow:
        return Flow(
            modes, self._mean, self._velocity, self.grid.stabilization, self.problem.epsilon
        )

    @cached_property
    def _velocity(self) -> Velocity | None:
        if self.grid.stabilization == "none" or self.system.points is None:
            return None
        return self.velocity_at(self.system.points)
