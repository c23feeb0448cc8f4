"""Empirical interpolation: predicts a sample's whole system from a few affine coefficients.

The system is linear in as many coefficients as the mesh has nodes or cells (see
assembly/affine_coefficients.py). A reduced sample cannot afford to compute them all. But they are
strongly correlated, so a regression on a few of them gives

    system ≈ Σ_m θ_m systems[m],   θ = (1, mixing · (chosen coefficients − centre)).

The few are chosen for what they tell of the functionals. Choosing by variance, as is usual, spends
them on the cells where τ b is most erratic, which hardly matter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.assembly.affine_coefficients import AffineCoefficients
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.reduced import tuning
from qmc_dolfinx.fem.reduced.snapshots import Snapshots
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.compiled.native import LANES


class Interpolation(NamedTuple):
    """The regression in this module's formula, on m chosen coefficients."""

    chosen: Integers
    centre: Floats  # (m,): the means of the chosen coefficients
    mixing: Floats  # (m, m): makes the θ_m orthonormal over the training samples
    systems: list[Floats]  # m + 1 arrays of a system's entries; the first is the mean system


def interpolate_affine(
    discrete: Discretisation,
    affine: AffineCoefficients,
    draw: Draw,
    snapshots: Snapshots,
    scales: Floats,
    odd_weight: float,
) -> Interpolation:
    """Choose the coefficients, and fit the systems to them over the samples in `draw`.

    `scales` weigh the functionals' errors against each other. The draw consists of pairs ±y, whose
    differences weigh `odd_weight` times as much as their sums.
    """
    system = discrete.system
    pool = _pool(affine, draw)
    probes = _probes(discrete, snapshots[: tuning.PROBED_SNAPSHOTS], scales)
    # Of each sample's coefficients and its system, keep whichever is shorter.
    keeps_coefficients = affine.size <= len(system.constant_part) and system.is_tabulated
    kept = np.empty((len(draw), affine.size if keeps_coefficients else len(system.constant_part)))
    samples = np.empty((len(draw), len(pool)))
    for rows, values in _batches(affine, draw):
        kept[rows] = values.T if keeps_coefficients else system.assemble(values)
        samples[rows] = values[pool].T
    effects = kept @ (system.pulled_back(probes) if keeps_coefficients else probes).T
    centre = samples.mean(axis=0)
    mean = kept.mean(axis=0)
    samples -= centre
    samples[:, np.ptp(samples, axis=0) <= 1e-12 * np.abs(centre)] = 0.0  # only rounding
    chosen, theta, r = _select(
        _weighed(samples, odd_weight), _weighed(effects - effects.mean(axis=0), odd_weight)
    )
    if len(chosen):
        mixing = linalg.solve_triangular(r, np.eye(len(r)), trans="T")
    else:  # nothing varies
        chosen = np.zeros(1, dtype=int)
        theta = np.zeros((len(draw), 1))
        mixing = np.zeros((1, 1))
    kept -= mean
    # Least squares is a product here, since the θ_m are orthonormal over the samples.
    fits = [mean, *(_weighed(theta, odd_weight).T @ kept)]
    # Only the mean, whose θ is 1, takes the part that no sample changes.
    if keeps_coefficients:
        fits = [system.random_part(fit) + system.constant_part * (fit is mean) for fit in fits]
    return Interpolation(pool[chosen], centre[chosen], mixing, fits)


def _weighed(rows: Floats, odd_weight: float) -> Floats:
    """Return the rows, which come in pairs, with each pair's difference scaled by the weight."""
    mixing = np.array([[1 + odd_weight, 1 - odd_weight], [1 - odd_weight, 1 + odd_weight]]) / 2
    return (mixing @ rows.reshape(-1, 2, rows.shape[1])).reshape(rows.shape)


def _probes(discrete: Discretisation, snapshots: Snapshots, scales: Floats) -> Floats:
    """Return rows that give, to first order, the effect on a functional of a change of system.

    There is one for each adjoint of each snapshot.
    """
    draw = discrete.on_mesh.inputs.draw(snapshots.y)
    probes = []
    for i, state in enumerate(snapshots.states):
        rows = discrete.readout.linearised(discrete.outputs @ state, draw.row(i))
        on_flux_nodes = rows.on_residual[:, discrete.flux_nodes].toarray()
        for z, k in zip(snapshots.adjoints[i], snapshots.functionals[i], strict=True):
            probes.append(
                discrete.system.probe(state[discrete.system.free], z, on_flux_nodes[k]) / scales[k]
            )
    return np.array(probes)


def _pool(affine: AffineCoefficients, draw: Draw) -> Integers:
    """Return the coefficients to choose from: some of each group, at random.

    Those that vary come first, since a source may reach only a few cells.
    """
    source = np.random.default_rng(0)
    members = []
    spread = np.ptp(next(_batches(affine, draw[:32]))[1], axis=1)
    for group in affine.groups():
        order = source.permutation(np.arange(group.start, group.stop))
        is_still = spread[order] < 1e-4 * spread[group].max()
        members.append(
            order[np.argsort(is_still, kind="stable")][
                : 4 * tuning.POOL // max(len(affine.groups()), 4)
            ]
        )
    return np.sort(np.concatenate(members))


def _batches(affine: AffineCoefficients, draw: Draw) -> Iterator[tuple[slice, Floats]]:
    """Yield slices of the draw with their coefficients (size, samples), to bound the memory."""
    batch = LANES * max(1, (1 << 16) // affine.size) if affine.size < 1 << 21 else 2
    for start in range(0, len(draw), batch):
        rows = slice(start, start + batch)
        yield rows, affine.of(draw[rows])


def _select(samples: Floats, effects: Floats) -> tuple[Integers, Floats, Floats]:
    """Choose columns of `samples` by forward regression of `effects` on them.

    Both arrays are centred, and have a row for each sample. Each step takes the column that
    explains most of what is left. Return the chosen columns' numbers and their factors Q and R.
    """
    most = min(tuning.MOST_INTERPOLATED, len(samples) // 4)
    q = np.zeros((most, len(samples)))
    r = np.zeros((most, samples.shape[1]))
    left = np.einsum("ij,ij->j", samples, samples)
    explained = effects.T @ samples
    floor = 1e-13 * left + 1e-300  # below it, a column's new part is rounding
    chosen: list[int] = []
    while len(chosen) < most and (left > floor).any():
        gains = np.where(left > floor, (explained**2).sum(axis=0) / np.maximum(left, floor), -1)
        step = len(chosen)
        column = int(gains.argmax())
        direction = samples[:, column] - r[:step, column] @ q[:step]
        direction -= q[:step] @ direction @ q[:step]
        q[step] = direction / np.linalg.norm(direction)
        r[step] = q[step] @ samples
        left -= r[step] ** 2
        explained -= np.outer(q[step] @ effects, r[step])
        chosen.append(column)
    return np.array(chosen, dtype=int), q[: len(chosen)].T, np.triu(r[: len(chosen), chosen])
