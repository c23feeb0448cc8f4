"""A sample with parameters beside the plain DOLFINx loop, in alternating rounds."""

import common  # isort: skip

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem

import qmc_dolfinx as qmc

CELLS = 32


class PlainLoop:
    """One LinearProblem of degree 2, whose constants change for each sample."""

    def __init__(self, source_moves: bool) -> None:
        square = mesh.create_unit_square(MPI.COMM_SELF, CELLS, CELLS)
        space, x = fem.functionspace(square, ("Lagrange", 2)), ufl.SpatialCoordinate(square)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.constants = fem.Constant(square, np.ones(4))
        speed, mixing, decay, place = self.constants
        a = mixing * ufl.dot(ufl.grad(u), ufl.grad(v)) + (speed * u.dx(0) + decay * u) * v
        f = ufl.exp(-50 * ((x[0] - 0.3) ** 2 + (x[1] - place) ** 2)) if source_moves else place
        square.topology.create_connectivity(1, 2)
        edge = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
        self.problem = LinearProblem(
            a * ufl.dx,
            f * v * ufl.dx,
            bcs=[fem.dirichletbc(0.0, edge, space)],
            petsc_options_prefix=f"plain_{id(self)}_",
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        )
        self.point = np.array([[0.6, 0.5, 0.0]])
        boxes = geometry.compute_collisions_points(geometry.bb_tree(square, 2), self.point)
        self.cell = geometry.compute_colliding_cells(square, boxes, self.point).links(0)[:1]

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        values = []
        for row in rows:
            self.constants.value[:] = row
            values.append(self.problem.solve().eval(self.point, self.cell))
        return np.array(values)


def compare(title: str, names: list[str], source_moves: bool) -> None:
    usual = {"speed": 1.0, "mixing": 0.07, "decay": 0.5, "place": 0.5}
    speed, mixing, decay, place = (name if name in names else usual[name] for name in usual)
    problem = qmc.Problem(
        cells=CELLS,
        degree=2,
        velocity=[speed, 0],
        diffusivity=mixing,
        reaction=decay,
        source=f"exp(-50 * ((x - 0.3)^2 + (y - {place})^2))" if source_moves else place,
        field=qmc.Field(kind="none"),
        parameters=[qmc.Parameter(n, "lognormal", mean=usual[n], std=usual[n] / 8) for n in names],
        functionals=[qmc.Functional("probe", point=[0.6, 0.5])],
    )
    model, plain = qmc.FiniteElementModel(problem), PlainLoop(source_moves)
    y = np.random.default_rng(0).random((32, len(names))) - 0.5
    drawn = {p.name: p.at(column) for p, column in zip(problem.parameters, y.T, strict=True)}
    rows = np.column_stack(np.broadcast_arrays(*(usual | drawn).values()))
    np.testing.assert_allclose(model(y[:3]), plain(rows[:3]), rtol=1e-6)
    rounds = []
    for seed in range(15):
        theirs = common.seconds(lambda: plain(rows)) / len(rows)
        final = qmc.estimate(model, mesh_check=False, points=31, shifts=2, seed=seed).estimates[-1]
        ours = final.seconds / final.solves
        rounds.append([1e3 * theirs, 1e3 * ours, theirs / ours])
    common.row(title, *np.median(rounds, axis=0))


if __name__ == "__main__":
    common.header("uncertain", "plain, ms", "ours, ms", "ratio")
    compare("speed, diffusivity, reaction and load", ["speed", "mixing", "decay", "place"], False)
    compare("the same, with the source's place", ["speed", "mixing", "decay", "place"], True)
    compare("only the source's place", ["place"], True)
