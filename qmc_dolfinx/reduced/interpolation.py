"""Empirical interpolation: all features of the flow, predicted from a few of them.

The few are chosen for what they tell of the functionals. Choosing by variance, as is usual,
spends them on the cells where τ b is most erratic, which hardly matter.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg

from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.fem.features import Features
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.support.arrays import Floats, Integers

MAX_FEATURES = 160
_POOL = 1024  # of each group of features, to choose from
_SECOND_ORDER = 0.1


def interpolate_features(
    parts: Discretisation, features: Features, draw: Draw, basis: Floats, u: Floats
) -> tuple[Integers, Floats, Floats, Floats]:
    """The chosen features, their means, the map from them to θ, and the field of each θ_m.

    u is the mean solution, and θ_0 = 1 has the mean of the features as its field.
    """
    pool = _pool(features, draw)
    samples, effects = _observe(parts, _batches(features, draw), basis, u, pool)
    centre = samples.mean(axis=0)
    samples -= centre
    samples[:, np.ptp(samples, axis=0) <= 1e-12 * np.abs(centre)] = 0.0  # only rounding
    chosen, theta, r = _select(samples, effects)
    if len(chosen):
        mixing = linalg.solve_triangular(r, np.eye(len(r)), trans="T")
    else:  # nothing varies
        chosen, theta, mixing = np.zeros(1, dtype=int), np.zeros((len(draw), 1)), np.zeros((1, 1))

    # Least squares is a product here, since the θ_m are orthonormal over the samples.
    regressors = np.column_stack([np.full(len(draw), 1 / len(draw)), theta])
    origin = features.of(parts.on_mesh.inputs.central())  # taken out against cancellation
    fields = np.zeros((regressors.shape[1], len(origin)))
    for rows, values in _batches(features, draw):
        fields += regressors[rows].T @ (values - origin).T
    fields[0] += origin[:, 0]
    return pool[chosen], centre[chosen], mixing, fields


def _pool(features: Features, draw: Draw) -> Integers:
    """Some of each group, at random among those that vary: a source may reach few cells."""
    source, members = np.random.default_rng(0), []
    spread = np.ptp(next(_batches(features, draw[:64]))[1], axis=1)
    for group in features.groups():
        order = source.permutation(np.arange(group.start, group.stop))
        is_still = spread[order] < 1e-4 * spread[group].max()
        members.append(order[np.argsort(is_still, kind="stable")][:_POOL])
    return np.sort(np.concatenate(members))


def _batches(features: Features, draw: Draw) -> Iterator[tuple[slice, Floats]]:
    batch = max(2, (1 << 21) // features.size)
    for start in range(0, len(draw), batch):
        rows = slice(start, start + batch)
        yield rows, features.of(draw[rows])


def _observe(
    parts: Discretisation,
    batches: Iterable[tuple[slice, Floats]],
    basis: Floats,
    u: Floats,
    pool: Integers,
) -> tuple[Floats, Floats]:
    """The pool's features in each sample, and to first order what all features do to the answer."""
    system, samples, residuals, outflows = parts.system, [], [], []
    on_watched = parts.rows.on_residual[:, parts.watched]
    for _, features in batches:
        samples.append(features[pool].T)
        batch = []
        for entries in map(system.random, features.T):
            matrix, rhs = system.split(entries)
            batch.append(rhs - matrix @ u)
            if len(parts.watched):
                matrix, rhs = system.split_watched(entries)
                outflows.append(on_watched @ (rhs - matrix @ u))
        residuals.append(np.array(batch) @ basis)
    mean_system = parts.central_system
    at_mean, _ = system.split(mean_system)
    changes = np.vstack(residuals)
    changes -= changes.mean(axis=0)
    coordinates = np.linalg.lstsq(basis.T @ (at_mean @ basis), changes.T)[0].T
    values = coordinates @ (parts.adjoint_loads(mean_system, parts.rows) @ basis).T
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
