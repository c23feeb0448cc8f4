"""The baseline: the loop that a competent DOLFINx user would write for the paper's problem."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem


class PlainLoop:
    """One LinearProblem with PETSc's LU; for each sample, update φ and solve."""

    def __init__(self, supg: bool = False, epsilon: float = 0.1, cells: int = 63) -> None:
        square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        space, x = fem.functionspace(square, ("Lagrange", 1)), ufl.SpatialCoordinate(square)
        u, v, self.phi = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
        b = ufl.perp(ufl.grad(self.phi))
        f = 2 * np.pi**2 / epsilon * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        test = v
        if supg:
            speed = ufl.sqrt(ufl.dot(b, b))
            peclet = speed / (2 * cells * epsilon)
            shape = (1 / ufl.tanh(peclet) - 1 / peclet) / peclet
            tau = ufl.conditional(peclet < 1e-3, 1 / 3, shape) / (4 * cells**2 * epsilon)
            test = v + tau * ufl.dot(b, ufl.grad(v))
        a = epsilon * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(b, ufl.grad(u)) * test
        square.topology.create_connectivity(1, 2)
        edge = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
        self.problem = LinearProblem(
            a * ufl.dx(degree=1),  # exact, since b is constant in each cell
            f * test * ufl.dx(degree=7),  # UFL's own choice for f v
            bcs=[fem.dirichletbc(0.0, edge, space)],
            petsc_options_prefix=f"plain_{supg}_",
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        )
        waves = sorted((m * m + n * n, m, n) for m in range(1, 30) for n in range(1, 30))[:200]
        angles = np.pi * space.tabulate_dof_coordinates().T
        self.modes = np.array(
            [np.sin(m * angles[0]) * np.sin(n * angles[1]) / k**3 for k, m, n in waves]
        )
        self.points = np.array([[1 / 3, 3 / 4, 0], [1 / 4, 2 / 3, 0]])
        boxes = geometry.compute_collisions_points(geometry.bb_tree(square, 2), self.points)
        hits = geometry.compute_colliding_cells(square, boxes, self.points)
        self.cells = np.array([hits.links(i)[0] for i in range(2)], dtype=np.int32)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        values = []
        for parameters in y.reshape(-1, 200):
            self.phi.x.array[:] = np.exp(parameters @ self.modes)
            values.append(self.problem.solve().eval(self.points, self.cells)[:, 0])
        return np.reshape(values, (*y.shape[:-1], 2))
