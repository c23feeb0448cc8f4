"""A problem on one mesh: its flow, its linear system, its solver and its outputs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.fem.flow import Flow, Velocity
from qmc_dolfinx.fem.solver import Solver
from qmc_dolfinx.fem.system import System
from qmc_dolfinx.problem.functionals import evaluation_matrix, functional_matrix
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


class Discretisation:
    """Each part is built when it is first needed, and then kept."""

    def __init__(self, on_mesh: ProblemOnMesh, resolution: int, options: Mapping[str, Any]) -> None:
        self._on_mesh, self._problem, self._options = on_mesh, on_mesh.problem, options
        domain = on_mesh.domain_at(resolution)
        self.target = Coefficients(domain, self._problem.epsilon, self._problem.degree)
        self._mean = self.target.at_nodes("mean", self._problem.field.mean)
        if self._mean.max() > 300:
            raise InputError("the mean is the logarithm of φ: keep it below 300", "mean")
        self._flows: dict[int, Flow] = {}

    @cached_property
    def system(self) -> System:
        return System(self.target, self._problem, self._on_mesh.source)

    @cached_property
    def solver(self) -> Solver:
        flow = self._flow_of(np.zeros((1, len(self._mean))))
        matrix, _ = self.system.split(self.assemble(flow, np.exp(self._mean)))
        return Solver(matrix, self.target.domain.dimension, self._options)

    @cached_property
    def functionals(self) -> sparse.csr_array:
        return functional_matrix(self.target, self._on_mesh.functionals)

    @cached_property
    def functionals_and_field(self) -> sparse.csr_array:
        return sparse.vstack([self.functionals, self._at_vertices], format="csr")

    def flow(self, terms: int) -> Flow:
        if terms not in self._flows:
            self._flows[terms] = self._flow_of(
                self._on_mesh.field.expansion().modes(self.target, terms)
            )
        return self._flows[terms]

    def assemble(self, flow: Flow, phi: Floats) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):  # the solver reports an overflow
            system = self.system.random(flow.features(phi[:, None])[:, 0])
        system += self.system.fixed
        return system

    def solutions(self, y: Floats) -> Iterator[Floats]:
        """The nodal values of u for each row of y."""
        flow, batch = self.flow(y.shape[1]), max(_BATCH_VALUES // len(self._mean), 1)
        for start in range(0, len(y), batch):
            for row, phi in enumerate(flow.stream_function(y[start : start + batch]), start):
                u, solver = self.system.boundary_values.copy(), self.solver
                try:
                    u[self.system.free] = solver.solve(self.assemble(flow, phi))
                except RunError as error:
                    raise SampleError(str(error), row) from None
                yield u

    def peclet(self, terms: int) -> float:
        """The largest cell Péclet number |b| h/(2ε) of eight fixed samples."""
        y = np.random.default_rng(0).random((8, terms)) - 0.5
        y[:2, 0] = 0.5, -0.5
        dimension = self.target.domain.dimension
        midpoint = np.full((1, dimension), 1 / (dimension + 1))
        velocity = Velocity.on(self.target, self._problem, midpoint)
        with np.errstate(all="ignore"):
            speeds = [
                np.linalg.norm(velocity.at(phi[:, None]), axis=0).ravel()
                for phi in self.flow(terms).stream_function(y)
            ]
        return float(np.max(speeds * velocity.sizes)) / (2 * self._problem.epsilon)

    def realization(self, y: Floats) -> Realization:
        picture = self._on_mesh.picture
        phi = self.flow(len(y)).stream_function(y[None])[0]
        cells, reference = self.target.domain.locate(picture.midpoints())
        points, point_of = np.unique(reference.round(10), axis=0, return_inverse=True)
        b = np.array(Velocity.on(self.target, self._problem, points).at(phi[:, None]))
        return Realization(
            picture.vertices.copy(),
            picture.cells.copy(),
            self._at_vertices @ next(self.solutions(y[None])),
            self._at_vertices @ phi,
            b[:, point_of.ravel(), cells, 0].T,
        )

    @cached_property
    def _at_vertices(self) -> sparse.csr_array:
        return evaluation_matrix(self.target, self._on_mesh.picture.vertices)

    def _flow_of(self, modes: Floats) -> Flow:
        problem = self._problem
        return Flow(modes, self._mean, self._velocity, problem.stabilization, problem.epsilon)

    @cached_property
    def _velocity(self) -> Velocity | None:
        if self._problem.stabilization == "none" or self.system.points is None:
            return None
        return Velocity.on(self.target, self._problem, self.system.points)
