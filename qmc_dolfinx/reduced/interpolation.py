"""Empirical interpolation: all features of the flow, predicted from a few of them.

The few are chosen for what they tell of the functionals. Choosing by variance, as is usual,
spends them on the cells where τ b is most erratic, which hardly matter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qmc_dolfinx.expressions.native import LANES
from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.fem.features import Features
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.reduced.snapshots import Snapshots
from qmc_dolfinx.support.arrays import Floats, Integers

MAX_FEATURES = 160
_POOL = 768  # features of each group to choose from, and four times that in all
_PROBED = 12  # snapshots, whose solutions and adjoints tell a feature's effect


class Interpolation(NamedTuple):
    chosen: Integers
    centre: Floats  # their means
    mixing: Floats  # from them to θ
    systems: list[Floats]  # that each θ_m stands for; θ_0 = 1 for the mean one


def interpolate_features(
    parts: Discretisation,
    features: Features,
    draw: Draw,
    snapshots: Snapshots,
    scales: Floats,
    odd: float,
) -> Interpolation:
    """`scales` weigh the functionals' errors against each other. The draw is of pairs ±y, whose
    differences weigh `odd` times as much as their sums.
    """
    system, pool, probes = (
        parts.system,
        _pool(features, draw),
        _probes(parts, snapshots[:_PROBED], scales),
    )
    is_short = (
        features.size <= len(system.fixed) and system.is_tabulated
    )  # then features are kept, and otherwise systems
    kept = np.empty((len(draw), features.size if is_short else len(system.fixed)))
    samples = np.empty((len(draw), len(pool)))
    for rows, values in _batches(features, draw):
        kept[rows], samples[rows] = values.T if is_short else system.whole(values), values[pool].T
    effects = kept @ (system.pulled_back(probes) if is_short else probes).T
    centre, mean = samples.mean(axis=0), kept.mean(axis=0)
    samples -= centre
    samples[:, np.ptp(samples, axis=0) <= 1e-12 * np.abs(centre)] = 0.0  # only rounding
    chosen, theta, r = _select(
        _weighed(samples, odd), _weighed(effects - effects.mean(axis=0), odd)
    )
    if len(chosen):
        mixing = linalg.solve_triangular(r, np.eye(len(r)), trans="T")
    else:  # nothing varies
        chosen, theta, mixing = np.zeros(1, dtype=int), np.zeros((len(draw), 1)), np.zeros((1, 1))
    kept -= mean
    # Least squares is a product here, since the θ_m are orthonormal over the samples.
    fits = [mean, *(_weighed(theta, odd).T @ kept)]
    if is_short:
        fits = [system.random(fit) + system.fixed * (fit is mean) for fit in fits]
    return Interpolation(pool[chosen], centre[chosen], mixing, fits)


def _weighed(rows: Floats, odd: float) -> Floats:
    mixing = np.array([[1 + odd, 1 - odd], [1 - odd, 1 + odd]]) / 2
    return (mixing @ rows.reshape(-1, 2, rows.shape[1])).reshape(rows.shape)


def _probes(parts: Discretisation, snapshots: Snapshots, scales: Floats) -> Floats:
    """Rows that give, to first order, what a change of the system does to a functional."""
    draw, probes = parts.on_mesh.inputs.draw(snapshots.y), []
    for i, state in enumerate(snapshots.states):
        rows = parts.readout.linearised(parts.outputs @ state, draw.row(i))
        on_watched = rows.on_residual[:, parts.watched].toarray()
        for z, k in zip(snapshots.adjoints[i], snapshots.functionals[i], strict=True):
            probes.append(
                parts.system.probe(state[parts.system.free], z, on_watched[k]) / scales[k]
            )
    return np.array(probes)


def _pool(features: Features, draw: Draw) -> Integers:
    """Some of each group, at random among those that vary: a source may reach few cells."""
    source, members = np.random.default_rng(0), []
    spread = np.ptp(next(_batches(features, draw[:32]))[1], axis=1)
    for group in features.groups():
        order = source.permutation(np.arange(group.start, group.stop))
        is_still = spread[order] < 1e-4 * spread[group].max()
        members.append(
            order[np.argsort(is_still, kind="stable")][
                : 4 * _POOL // max(len(features.groups()), 4)
            ]
        )
    return np.sort(np.concatenate(members))


def _batches(features: Features, draw: Draw) -> Iterator[tuple[slice, Floats]]:
    batch = LANES * max(1, (1 << 16) // features.size) if features.size < 1 << 21 else 2
    for start in range(0, len(draw), batch):
        rows = slice(start, start + batch)
        yield rows, features.of(draw[rows])


def _select(samples: Floats, effects: Floats) -> tuple[Integers, Floats, Floats]:
    """Forward regression: each step takes the feature that explains most of what is left.

    Returns the chosen columns of `samples`, which are centred, and their QR factors.
    """
    most = min(MAX_FEATURES, len(samples) // 4)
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
