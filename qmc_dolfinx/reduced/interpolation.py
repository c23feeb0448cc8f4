"""Empirical interpolation: all features of the flow, predicted from a few of them.

The few are chosen for what they tell of the functionals. Choosing by variance, as is usual,
spends them on the cells where τ b is most erratic, which hardly matter.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.support.arrays import Floats, Integers

MAX_FEATURES = 160
_POOL = 1024  # of each group of features, to choose from
_SECOND_ORDER = 0.1


def interpolate_features(
    model: FiniteElementModel, y: Floats, basis: Floats, u: Floats
) -> tuple[Integers, Floats, Floats, Floats]:
    """The chosen features, their means, the map from them to θ, and the field of each θ_m.

    u is the mean solution, and θ_0 = 1 has the mean of the features as its field.
    """
    source, flow = np.random.default_rng(0), model.discretisation.flow(model.dimension)
    members = [source.permutation(np.arange(g.start, g.stop))[:_POOL] for g in flow.groups()]
    pool = np.sort(np.concatenate(members))
    samples, effects = _observe(model, y, basis, u, pool)
    centre = samples.mean(axis=0)
    samples -= centre
    samples[:, np.ptp(samples, axis=0) <= 1e-12 * np.abs(centre)] = 0.0  # only rounding
    chosen, theta, r = _select(samples, effects)
    if len(chosen):
        mixing = linalg.solve_triangular(r, np.eye(len(r)), trans="T")
    else:  # nothing varies
        chosen, theta, mixing = np.zeros(1, dtype=int), np.zeros((len(y), 1)), np.zeros((1, 1))

    # Least squares is a product here, since the θ_m are orthonormal over the samples.
    regressors = np.column_stack([np.full(len(y), 1 / len(y)), theta])
    origin = flow.features(np.exp(flow.mean)[:, None])  # taken out against cancellation
    fields = np.zeros((regressors.shape[1], len(origin)))
    for rows, features in _features(model, y):
        fields += regressors[rows].T @ (features - origin).T
    fields[0] += origin[:, 0]
    return pool[chosen], centre[chosen], mixing, fields


def _features(model: FiniteElementModel, y: Floats) -> Iterator[tuple[slice, Floats]]:
    flow = model.discretisation.flow(model.dimension)
    batch = max(1, (1 << 21) // flow.groups()[-1].stop)
    for start in range(0, len(y), batch):
        rows = slice(start, start + batch)
        yield rows, flow.features(flow.stream_function(y[rows]).T)


def _observe(
    model: FiniteElementModel, y: Floats, basis: Floats, u: Floats, pool: Integers
) -> tuple[Floats, Floats]:
    """The pool's features at each y, and to first order what all features do to the answer."""
    parts = model.discretisation
    system, samples, residuals, outflows = parts.system, [], [], []
    for _, features in _features(model, y):
        samples.append(features[pool].T)
        batch = []
        for entries in map(system.random, features.T):
            matrix, rhs = system.split(entries)
            batch.append(rhs - matrix @ u)
            if len(parts.watched):
                matrix, rhs = system.split_watched(entries)
                outflows.append(parts.on_watched @ (rhs - matrix @ u))
        residuals.append(np.array(batch) @ basis)
    flow = parts.flow(model.dimension)
    mean_system = parts.assemble(flow, np.exp(flow.mean))
    at_mean, _ = system.split(mean_system)
    changes = np.vstack(residuals)
    changes -= changes.mean(axis=0)
    coordinates = np.linalg.lstsq(basis.T @ (at_mean @ basis), changes.T)[0].T
    values = coordinates @ (parts.adjoint_loads(mean_system) @ basis).T
    if outflows:
        values += np.subtract(outflows, np.mean(outflows, axis=0))
    effects = [
        values / (np.linalg.norm(values, axis=0) + 1e-300),
        # The rest of the solution reaches the functionals at second order.
        _SECOND_ORDER * coordinates / (np.linalg.norm(coordinates) + 1e-300),
    ]
    return np.vstack(samples), np.hstack(effects)


def _select(samples: Floats, effects: Floats) -> tuple[Integers, Floats, Floats]:
    """Forward regression: each step takes the feature that explains most of what is left.

    Returns the chosen columns of `samples`, which are centred, and their QR factors.
    """
    most = min(MAX_FEATURES, len(samples) // 2)
    q, r = np.zeros((most, len(samples))), np.zeros((most, samples.shape[1]))
    left, explained = np.einsum("ij,ij->j", samples, samples), effects.T @ samples
    floor = 1e-13 * left + 1e-300  # below it, a feature's new part is rounding
    chosen: list[int] = []
    while len(chosen) < most and (left > floor).any():
        gains = np.where(left > floor, (explained**2).sum(axis=0) / np.maximum(left, floor), -1)
        step, column = len(chosen), int(gains.argmax())
        direction = samples[:, column] - r[:step, column] @ q[:step]
        direction -= q[:step] @ direction @ q[:step]
        q[step] = direction / np.linalg.norm(direction)
        r[step] = q[step] @ samples
        left -= r[step] ** 2
        explained -= np.outer(q[step] @ effects, r[step])
        chosen.append(column)
    return np.array(chosen, dtype=int), q[: len(chosen)].T, np.triu(r[: len(chosen), chosen])
