"""A lognormal flow cell: the lattice's rate and gain over Monte Carlo, and duality.

Nothing is timed, so it may run under mpirun.
"""

import common  # isort: skip

from mpi4py import MPI

import numpy as np

import qmc_dolfinx as qmc


def flow_cell(cells: int, terms: int = 40, **keys: object) -> qmc.FiniteElementModel:
    heads = [qmc.DarcyBoundary("left", head=1), qmc.DarcyBoundary("right", head=0)]
    problem = qmc.Problem(
        cells=cells,
        epsilon=0.002,
        dispersivity=[0.05, 0.01],
        stabilization="supg",
        source=0,
        reaction=0.5,
        field=qmc.Field(kind="matern", correlation_length=0.3, terms=terms, distribution="normal"),
        darcy=qmc.Darcy(boundaries=heads),
        boundaries=[qmc.Boundary("all", flux=0), qmc.Boundary("left", value="sin(pi*y)^2")],
        functionals=[qmc.Functional("outlet", kind="average", boundary="right")],
        **keys,
    )
    return qmc.FiniteElementModel(problem)


def show(*cells: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        common.row(*cells)


def gain() -> None:
    """Monte Carlo's solves follow from the variance, for the half-width that the run reached."""
    model, rows = flow_cell(12), []
    for seed in range(common.SEEDS):
        result = qmc.estimate(model, mesh_check=False, rtol=1e-3, seed=seed)
        needed = result.variance[0] * (1.96 / result.estimates[-1].half_width[0]) ** 2
        rows.append([result.rates[0, 0], result.solves, needed, needed / result.solves])
    show("rate", "solves to 1e-3 relative", "Monte Carlo's", "gain")
    show(*np.median(rows, axis=0))


def duality(cells: int, degree: int) -> None:
    discrete = flow_cell(cells, degree=degree).discretisation
    medium = discrete.flow.medium(np.full((1, 2), 1 / 3))

    def log_conductivity(y: np.ndarray) -> np.ndarray:
        flows = discrete.flow.unknowns(40).at(discrete.on_mesh.inputs.draw(y))
        return np.log(medium.velocity(flows, {})[0].mean(axis=(0, 1)))

    result = qmc.estimate(qmc.FunctionModel(log_conductivity, 40), points=128, shifts=8)
    show(f"E[log K], {cells} cells, degree {degree}", result.mean[0], result.standard_error[0])


if __name__ == "__main__":
    for cells, degree in ((4, 1), (8, 1), (8, 2)):
        duality(cells, degree)
    gain()
