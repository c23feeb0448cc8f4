"""From full solutions to a reduced model: a POD basis and a Galerkin projection onto it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qmc_dolfinx.fem.darcy import DarcyFlow
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.reduced.darcy import reduce_flow
from qmc_dolfinx.reduced.interpolation import interpolate_features
from qmc_dolfinx.reduced.model import Reduction, features_for, nominal_cost, with_reduced_flow
from qmc_dolfinx.reduced.pod import principal_directions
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
    return model.discretisation.grid.stabilization == "supg-paper"


def training_points(model: FiniteElementModel, source: np.random.Generator, count: int) -> Floats:
    y = source.random((count, model.dimension)) - 0.5
    if is_rough(model):
        # τ b is a direction, which swings round in the thin layer where the leading mode
        # vanishes. Uniform samples would hardly see that layer.
        y[::2, -max(model.terms, 1)] *= 10 ** (-3 * source.random(len(y[::2])))
    return y


def project(
    model: FiniteElementModel, solutions: Floats, y: Floats, flows: Floats | None = None
) -> Reduction:
    """The largest reduction that some states, with their Darcy flows, support.

    Features are sampled at y.
    """
    parts, draw = model.discretisation, model.on_mesh.inputs.draw(y)
    system, features, darcy = parts.system, parts.features(model.terms), None
    if isinstance(features.flow, DarcyFlow) and flows is not None:
        darcy = vars(reduce_flow(features.flow, flows, draw))
    features = with_reduced_flow(features, darcy)
    on_watched = parts.on_watched[
        : np.flatnonzero(np.diff(parts.on_watched.indptr)).max(initial=-1) + 1
    ]
    basis, mean_solution = _basis(model, solutions[:, system.free])

    def projected(entries: Floats) -> Floats:
        """The reduced system, above the rows that the fluxes take from the residual."""
        (matrix, rhs), (rows, loads) = system.split(entries), system.split_watched(entries)
        return np.vstack([
            basis.T @ np.column_stack([matrix @ basis, rhs]),
            on_watched @ np.column_stack([rows @ basis, loads]),
        ])  # fmt: skip

    chosen, centre, mixing, fields = interpolate_features(
        parts, features, draw, basis, mean_solution
    )
    operators = np.stack([projected(system.random(field)) for field in fields], axis=-1)
    operators[..., 0] += projected(system.fixed)
    operators, fluxes = np.split(operators, [basis.shape[1]])

    values = model.outputs @ solutions.T
    margin = 3 * np.ptp(values, axis=1)
    limits = np.array([values.min(axis=1) - margin, values.max(axis=1) + margin])
    outputs, offset = model.outputs[:, system.free] @ basis, model.outputs @ parts.rest
    return Reduction(
        chosen,
        centre,
        mixing,
        operators,
        outputs,
        offset,
        limits,
        fluxes if len(parts.watched) else None,
        darcy,
    )


def candidates(
    model: FiniteElementModel, reduction: Reduction, y: Floats, solutions: Floats, vectors: int
) -> Iterator[Candidate]:
    """Leading parts of a reduction, judged on held-out solutions; `vectors` fixes their size."""
    parts, draw, largest = (
        model.discretisation,
        model.on_mesh.inputs.draw(y),
        len(reduction.operators),
    )
    count, truth = (
        len(parts.readout.rows),
        parts.readout.values(parts.outputs @ solutions.T, draw.values),
    )
    spread = np.maximum(truth.std(axis=1), 1e-9 * np.abs(truth).max(axis=1) + 1e-300)
    features, positions = features_for(model, reduction)
    theta = reduction.coefficients(features.of(draw)[positions])
    flow_cost = getattr(features.flow, "cost", 0.0)
    for m in _rungs(len(reduction.features)):
        systems = (reduction.operators[..., : m + 1] @ theta[: m + 1, : len(y)]).transpose(2, 0, 1)
        for n in [min(vectors, largest)] if vectors else _rungs(largest):
            try:
                coordinates = np.linalg.solve(systems[:, :n, :n], systems[:, :n, -1:])[..., 0]
            except np.linalg.LinAlgError:
                continue
            outputs = reduction.values(coordinates.T, theta[: m + 1], slice(count))
            values = parts.readout.values(outputs, draw.values)
            miss = float((np.sqrt(np.mean((values - truth) ** 2, axis=1)) / spread).max())
            yield Candidate(
                n,
                m,
                np.nan_to_num(miss, nan=np.inf),
                flow_cost + nominal_cost(model, n, m, len(reduction.offset)),
            )


def _rungs(largest: int) -> list[int]:
    return [size for size in _LADDER if size < largest] + [largest]


def _basis(model: FiniteElementModel, snapshots: Floats) -> tuple[Floats, Floats]:
    """The mean solution, the adjoints at y = 0, then POD vectors; orthonormal.

    A functional's error is the product of the solution's and the adjoint's, so the adjoints
    gain a digit or two for one vector each.
    """
    parts, mean = model.discretisation, snapshots.mean(axis=0)
    parts.solve(at_mean := parts.central_system)
    loads = parts.adjoint_loads(at_mean, parts.rows).toarray()
    loads /= np.maximum(np.linalg.norm(loads, axis=1, keepdims=True), 1e-300)
    adjoints = map(parts.solver.solve_transposed, principal_directions(loads, _MAX_ADJOINTS))
    vectors = [mean, *adjoints, *principal_directions(snapshots - mean, MAX_VECTORS)]
    return linalg.qr(np.array(vectors[:MAX_VECTORS]).T, mode="economic")[0], mean
