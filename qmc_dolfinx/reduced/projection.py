"""From full solutions to a reduced model: a POD basis and a Galerkin projection onto it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.reduced.interpolation import interpolate_features
from qmc_dolfinx.reduced.model import Reduction, nominal_cost
from qmc_dolfinx.support.arrays import Floats

_LADDER = (1, 2, 4, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128, 160)
MAX_VECTORS = 96
_MAX_ADJOINTS = 8


@dataclass(frozen=True)
class Candidate:
    vectors: int
    features: int
    miss: float  # root mean square error on held-out samples, over the standard deviation
    cost: float


def is_rough(model: FiniteElementModel) -> bool:
    """Whether the features have kinks and jumps in y, and so take more training."""
    return model.on_mesh.problem.stabilization == "supg-paper"


def training_points(model: FiniteElementModel, source: np.random.Generator, count: int) -> Floats:
    y = source.random((count, model.dimension)) - 0.5
    if is_rough(model):
        # τ b is a direction, which swings round in the thin layer where the leading mode
        # vanishes. Uniform samples would hardly see that layer.
        y[::2, 0] *= 10 ** (-3 * source.random(len(y[::2])))
    return y


def project(model: FiniteElementModel, solutions: Floats, y: Floats) -> Reduction:
    """The largest reduction that nodal `solutions` support; features are sampled at y."""
    system = model.discretisation.system
    basis, mean_solution = _basis(model, solutions[:, system.free])

    def projected(entries: Floats) -> Floats:
        matrix, rhs = system.split(entries)
        return basis.T @ np.column_stack([matrix @ basis, rhs])

    chosen, centre, mixing, fields = interpolate_features(model, y, basis, mean_solution)
    operators = np.stack([projected(system.random(field)) for field in fields], axis=-1)
    operators[..., 0] += projected(system.fixed)

    values = model.outputs @ solutions.T
    margin = 3 * np.ptp(values, axis=1)
    limits = np.array([values.min(axis=1) - margin, values.max(axis=1) + margin])
    outputs, offset = model.outputs[:, system.free] @ basis, model.outputs @ system.boundary_values
    return Reduction(chosen, centre, mixing, operators, outputs, offset, limits)


def candidates(
    model: FiniteElementModel, reduction: Reduction, y: Floats, solutions: Floats, vectors: int
) -> Iterator[Candidate]:
    """Leading parts of a reduction, judged on held-out solutions; `vectors` fixes their size."""
    count, largest = len(model.names), len(reduction.operators)
    truth = model.discretisation.functionals @ solutions.T
    spread = np.maximum(truth.std(axis=1), 1e-9 * np.abs(truth).max(axis=1) + 1e-300)
    flow, positions = model.discretisation.flow(model.dimension).restricted(reduction.features)
    theta = reduction.coefficients(flow.features(flow.stream_function(y).T)[positions])
    for m in _rungs(len(reduction.features)):
        systems = (reduction.operators[..., : m + 1] @ theta[: m + 1, : len(y)]).transpose(2, 0, 1)
        for n in [min(vectors, largest)] if vectors else _rungs(largest):
            try:
                coordinates = np.linalg.solve(systems[:, :n, :n], systems[:, :n, -1:])[..., 0]
            except np.linalg.LinAlgError:
                continue
            values = reduction.outputs[:count, :n] @ coordinates.T + reduction.offset[:count, None]
            miss = float((np.sqrt(np.mean((values - truth) ** 2, axis=1)) / spread).max())
            yield Candidate(n, m, miss, nominal_cost(model, n, m, len(reduction.offset)))


def _rungs(largest: int) -> list[int]:
    return [size for size in _LADDER if size < largest] + [largest]


def _principal_directions(rows: Floats, most: int) -> Floats:
    _, strengths, directions = linalg.svd(rows, full_matrices=False)
    return np.asarray(directions[strengths > 1e-11 * strengths[0]][:most])


def _basis(model: FiniteElementModel, snapshots: Floats) -> tuple[Floats, Floats]:
    """The mean solution, the adjoints at y = 0, then POD vectors; orthonormal.

    A functional's error is the product of the solution's and the adjoint's, so the adjoints
    gain a digit or two for one vector each.
    """
    parts, mean = model.discretisation, snapshots.mean(axis=0)
    next(parts.solutions(np.zeros((1, model.dimension))))
    loads = parts.functionals[:, parts.system.free].toarray()
    loads /= np.maximum(np.linalg.norm(loads, axis=1, keepdims=True), 1e-300)
    adjoints = map(parts.solver.solve_transposed, _principal_directions(loads, _MAX_ADJOINTS))
    vectors = [mean, *adjoints, *_principal_directions(snapshots - mean, MAX_VECTORS)]
    return linalg.qr(np.array(vectors[:MAX_VECTORS]).T, mode="economic")[0], mean
