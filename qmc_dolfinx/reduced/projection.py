"""From snapshots to a reduced model: one basis for solutions and adjoints, and a projection on it.

A functional's error is then the product of the solution's error and the adjoint's.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmc_dolfinx.fem.darcy import DarcyFlow
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.reduced.darcy import reduce_flow
from qmc_dolfinx.reduced.interpolation import interpolate_features
from qmc_dolfinx.reduced.model import Reduction, features_for, nominal_cost, with_reduced_flow
from qmc_dolfinx.reduced.pod import orthonormal, principal_directions
from qmc_dolfinx.reduced.small_solves import solve_small
from qmc_dolfinx.reduced.snapshots import Snapshots
from qmc_dolfinx.support.arrays import Floats, in_pairs

_LADDER = (1, 2, 4, 6, 8, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160)
MAX_VECTORS = 96
_MEAN_ADJOINTS = 8


@dataclass(frozen=True)
class Candidate:
    vectors: int
    features: int
    errors: Floats  # (functionals, held-out samples)
    cost: float


def project(
    model: FiniteElementModel,
    snapshots: Snapshots,
    y: Floats,
    scales: Floats,
    vectors: int = MAX_VECTORS,
    odd: float = 1.0,
) -> Reduction:
    """The largest reduction that the snapshots support. Features are sampled at ±y."""
    parts, draw = model.discretisation, model.on_mesh.inputs.draw(in_pairs(y))
    system, features, darcy = parts.system, parts.features(model.terms), None
    if isinstance(features.flow, DarcyFlow) and snapshots.flows is not None:
        darcy = vars(reduce_flow(features.flow, snapshots.flows, draw))
    found = interpolate_features(
        parts, with_reduced_flow(features, darcy), draw, snapshots, scales, odd
    )
    basis = _basis(snapshots.states[:, system.free], snapshots, vectors)
    on_watched = parts.on_watched[
        : np.flatnonzero(np.diff(parts.on_watched.indptr)).max(initial=-1) + 1
    ]

    def projected(entries: Floats) -> Floats:
        """The reduced system, above the rows that the fluxes take from the residual."""
        matrix, rhs = system.split(entries)
        own = np.column_stack([basis.T @ (matrix @ basis), rhs @ basis])
        if not len(parts.watched):
            return own
        rows, loads = system.split_watched(entries)
        return np.vstack([own, on_watched @ np.column_stack([rows @ basis, loads])])

    operators = np.stack(list(map(projected, found.systems)), axis=-1)
    operators, fluxes = np.split(operators, [basis.shape[1]])
    values = model.outputs @ snapshots.states.T
    margin = (30 if model.on_mesh.inputs.is_unbounded else 3) * np.ptp(values, axis=1)
    return Reduction(
        found.chosen,
        found.centre,
        found.mixing,
        operators,
        model.outputs[:, system.free] @ basis,
        model.outputs @ parts.rest,
        np.array([values.min(axis=1) - margin, values.max(axis=1) + margin]),
        fluxes if len(parts.watched) else None,
        darcy,
    )


def values_of(model: FiniteElementModel, snapshots: Snapshots) -> Floats:
    """(functionals, samples)."""
    parts, draw = model.discretisation, model.on_mesh.inputs.draw(snapshots.y)
    return parts.readout.values(parts.outputs @ snapshots.states.T, draw.values)


def candidates(
    model: FiniteElementModel, reduction: Reduction, held_out: Snapshots, *, is_whole: bool
) -> Iterator[Candidate]:
    """Leading parts of a reduction; if it `is_whole`, only those with all its vectors."""
    readout, draw, largest = (
        model.discretisation.readout,
        model.on_mesh.inputs.draw(held_out.y),
        len(reduction.operators),
    )
    truth, (features, positions) = values_of(model, held_out), features_for(model, reduction)
    theta = reduction.coefficients(features.of(draw)[positions])
    flow_cost = getattr(features.flow, "cost", 0.0)
    for m in _rungs(len(reduction.features)):
        systems = reduction.operators[..., : m + 1] @ theta[: m + 1]
        for n in [largest] if is_whole else _rungs(largest):
            coordinates = solve_small(systems[:n, [*range(n), largest]])[:, : len(draw)]
            with np.errstate(all="ignore"):
                outputs = reduction.values(coordinates, theta[: m + 1], slice(len(readout.rows)))
                errors = readout.values(outputs, draw.values) - truth
            cost = flow_cost + nominal_cost(model, n, m, len(reduction.offset))
            yield Candidate(n, m, np.nan_to_num(errors, nan=1e100).clip(-1e100, 1e100), cost)


def _rungs(largest: int) -> list[int]:
    return [size for size in _LADDER if size < largest] + [largest]


def _basis(solutions: Floats, snapshots: Snapshots, most: int) -> Floats:
    """The mean solution and the mean adjoints, then the principal directions of the rest."""
    own = [snapshots.adjoints[snapshots.functionals == k] for k in np.unique(snapshots.functionals)]
    families = [
        rows * len(rows) ** 0.5 / (np.linalg.norm(rows) + 1e-300) for rows in (solutions, *own)
    ]
    means = np.array([rows.mean(axis=0) for rows in families])
    leading = orthonormal(np.vstack([means[0], principal_directions(means[1:], _MEAN_ADJOINTS)]))
    # The adjoints together weigh as much as the solutions.
    rest = np.vstack(
        [families[0], *(rows / np.sqrt(snapshots.functionals.shape[1]) for rows in families[1:])]
    )
    rest -= rest @ leading.T @ leading
    return np.ascontiguousarray(
        orthonormal(np.vstack([leading, principal_directions(rest, most)])[:most]).T
    )
