"""From full solutions to a reduced model: POD, empirical interpolation, Galerkin projection."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qmc_dolfinx.models.finite_element import FiniteElementModel
from qmc_dolfinx.models.reduced import Reduction, nominal_cost
from qmc_dolfinx.support.arrays import Floats, Integers

_LADDER = (1, 2, 4, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128, 160)
MAX_VECTORS, MAX_FEATURES = 128, _LADDER[-1]
_MAX_ADJOINTS = 8
_CANDIDATES = 4096  # features that the interpolation chooses from


@dataclass(frozen=True)
class Candidate:
    vectors: int
    features: int
    miss: float  # root mean square error on held-out samples, over the standard deviation
    cost: float


def training_points(model: FiniteElementModel, source: np.random.Generator, count: int) -> Floats:
    y = source.random((count, model.dimension)) - 0.5
    if model.instance.problem.stabilization == "supg-paper":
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

    scales = _feature_scales(model, y[:8], basis, mean_solution)
    chosen, centre, mixing, loadings = _interpolate(model, y, scales)
    # Regression of all features on θ, whose components are orthonormal over the samples
    regressors = np.column_stack([np.full(len(y), 1 / len(y)), loadings])
    fields, origin = np.zeros((regressors.shape[1], len(scales))), None
    for rows, features in _features(model, y):
        origin = features[:, :1].copy() if origin is None else origin  # against cancellation
        fields += regressors[rows].T @ (features - origin).T
    fields[0] += np.ravel(origin)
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


def _features(model: FiniteElementModel, y: Floats) -> Iterator[tuple[slice, Floats]]:
    flow = model.discretisation.flow(model.dimension)
    batch = max(1, (1 << 21) // flow.groups()[-1].stop)
    for start in range(0, len(y), batch):
        rows = slice(start, start + batch)
        yield rows, flow.features(flow.stream_function(y[rows]).T)


def _feature_scales(model: FiniteElementModel, y: Floats, basis: Floats, u: Floats) -> Floats:
    """Scales that make φ, τ b and τ b⊗b comparable, by how far each moves the solution."""
    system = model.discretisation.system
    features = np.hstack([block for _, block in _features(model, y)])
    mean = features.mean(axis=1)
    reduced = basis.T @ (system.split(system.fixed + system.random(mean))[0] @ basis)
    scales = np.zeros(len(mean))
    for group in model.discretisation.flow(model.dimension).groups():
        changes = np.zeros((len(y), len(mean)))
        changes[:, group] = features[group].T - mean[group]
        residuals = [rhs - matrix @ u for matrix, rhs in map(system.split, map(system.random, changes))]
        effect = np.linalg.lstsq(reduced, basis.T @ np.array(residuals).T)[0]
        scales[group] = np.linalg.norm(effect) / max(float(np.linalg.norm(changes)), 1e-300)
    return scales if scales.any() else np.ones(len(mean))


def _interpolate(
    model: FiniteElementModel, y: Floats, scales: Floats
) -> tuple[Integers, Floats, Floats, Floats]:
    """Features chosen by pivoted QR, their means, the map from them to θ, and θ at the samples."""
    flow, source = model.discretisation.flow(model.dimension), np.random.default_rng(0)
    pool, weights = [], []
    for group in flow.groups():
        size = group.stop - group.start
        members = group.start + np.sort(source.permutation(size)[:_CANDIDATES])
        pool.append(members)
        weights.append(scales[members] * np.sqrt(size / len(members)))
    indices, scale = np.concatenate(pool), np.concatenate(weights)
    samples = np.hstack([features[indices] for _, features in _features(model, y)]).T
    centre = samples.mean(axis=0)
    q, r, pivots = linalg.qr((samples - centre) * scale, mode="economic", pivoting=True)
    strengths = np.abs(np.diag(r))[:MAX_FEATURES]
    rounding = 1e-13 * np.sqrt(len(y)) * np.abs(centre * scale).max()
    count = int(np.sum(strengths > max(1e-10 * strengths[0], rounding)))
    if count == 0:  # nothing varies
        return indices[:1], centre[:1], np.zeros((1, 1)), np.zeros((len(y), 1))
    pivots = pivots[:count]
    mixing = linalg.solve_triangular(r[:count, :count], np.diag(scale[pivots]), trans="T")
    return indices[pivots], centre[pivots], mixing, q[:, :count]
