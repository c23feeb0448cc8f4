"""Training the reduced model: full solves on all ranks, then the projection on rank 0.

Its size and that of the model are those that make the whole run cheapest, by counted work.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.lattice.points import Stream
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.models.hierarchy import MeshModel
from qmc_dolfinx.mpi.memory import ranks_on_node
from qmc_dolfinx.reduced.interpolation import MAX_FEATURES
from qmc_dolfinx.reduced.model import ReducedModel, Reduction
from qmc_dolfinx.reduced.projection import MAX_VECTORS, candidates, project, values_of
from qmc_dolfinx.reduced.snapshots import Snapshots, is_rough, take_snapshots, training_points
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.support.arrays import Floats, in_pairs
from qmc_dolfinx.support.errors import InputError, RunError, SampleError

FEWEST_SOLVES, MOST_SOLVES = 48, 384
_ROUNDS = (FEWEST_SOLVES, 128, MOST_SOLVES)
_PAIR, _HELD_OUT = 2, 4  # solves in a task, and tasks of which one is held out
_ODD = 0.05
FEWEST_CORRECTIONS = 16
_CORRECTIONS_SHARE = 0.6  # of the half-width
_CAUTION = 2.5  # since few samples are held out, and the errors are skewed


@dataclass(frozen=True)
class Aim:
    """What the model is for: a half-width for each mean, or else a share of the standard
    deviation that it may miss where nothing corrects it.
    """

    name: str
    half_widths: Callable[[Floats, Floats], Floats] | None = None  # from means and deviations
    miss: float = 0.0
    # Corrections of a mean come in pairs ±y, in which the odd part of an error cancels.
    is_only_means: bool = False
    uses: int = 1  # times the samples that the means take


class Trained(NamedTuple):
    model: ReducedModel
    miss: float  # of the standard deviation, on held-out samples
    corrections: int | None  # about the full solves that it will need; None if of release 0.1.0


def training_cost(model: MeshModel, solves: int = FEWEST_SOLVES) -> float:
    """Nominal seconds of a round."""
    size = _checked(model).size
    features = _feature_samples(_checked(model), solves) * (0.4 if size.stabilized else 0.05)
    return (1.4 * solves + FEWEST_CORRECTIONS + features) * model.cost + 0.15 + 4e-5 * size.unknowns


def convergence_power(model: MeshModel) -> float:
    """About how the samples that a lattice needs grow with the inverse of its error."""
    own = _checked(model)
    return 1.0 if own.on_mesh.inputs.is_unbounded or own.size.stabilized else 0.55


def train(sampler: Sampler, model: Model, aim: Aim) -> Trained:
    """Collective."""
    full, team, products = _checked(model), sampler.team, sampler.ledger.products
    vectors, stem = sampler.sampling.basis or 0, f"reduction | {model.key} | "
    key = stem + (f"{vectors} vectors" if vectors else aim.name)
    stored = team.on_root(
        lambda: products.get(key) or (None if vectors else products.get(f"{stem}goal 2e-05"))
    )
    if stored is None:
        team.on_all(lambda: _check_memory(full))
        training = _Training(sampler, full, aim)
        products[key] = stored = training.run(vectors)
        training.forget_snapshots()
    sampler.other_solves += stored["solves"]
    sampler.other_seconds += stored["seconds"]
    return Trained(
        ReducedModel(full, Reduction(**stored["reduction"])),
        stored["miss"],
        stored.get("corrections"),
    )


class _Training:
    def __init__(self, sampler: Sampler, model: FiniteElementModel, aim: Aim) -> None:
        self._sampler, self._model, self._aim, self._products = (
            sampler,
            model,
            aim,
            sampler.ledger.products,
        )
        self._stream = Stream(sampler.sampling.seed, "training")
        self._prefix = f"training | {model.key} | "

    def run(self, vectors: int) -> dict[str, Any]:
        sampler, model, start, last_miss = self._sampler, self._model, time.monotonic(), np.inf
        most = max((sampler.sampling.max_solves or np.inf) / 2, FEWEST_SOLVES)
        rounds = [solves for solves in _ROUNDS if solves <= most]
        rounds = rounds[len(rounds) > 1 and is_rough(model) :]
        for solves, later in zip(rounds, [*rounds[1:], 0], strict=True):
            self._solve(solves)
            found = sampler.team.on_root(partial(self._reduce, solves, vectors))
            if self._aim.half_widths:
                is_worth_more = found["corrections"] * model.cost > 2 * training_cost(model, later)
            else:
                is_worth_more = found["miss"] > 10 * self._aim.miss
            if vectors or not is_worth_more or not found["miss"] < min(last_miss / 1.5, 1.0):
                break
            last_miss = found["miss"]
        return {**found, "solves": solves, "seconds": time.monotonic() - start}

    def forget_snapshots(self) -> None:
        for key in [key for key in self._products if key.startswith(self._prefix)]:
            del self._products[key]

    def _keys(self, solves: int) -> list[str]:
        return [f"{self._prefix}with adjoints {i}" for i in range(solves // _PAIR)]

    def _solve(self, solves: int) -> None:
        def compute(pair: int) -> dict[str, Any]:
            y = training_points(self._model, self._stream.uniform(0, pair), _PAIR)
            if pair % _HELD_OUT == 0:
                y = in_pairs(y[[pair // _HELD_OUT % 2]])
            try:
                return vars(take_snapshots(self._model, y, _PAIR * pair))
            except SampleError as error:
                number = _PAIR * pair + error.row + 1
                raise RunError(f"training sample {number}: {error.cause}") from None

        self._sampler.gather("training", self._keys(solves), self._model, _PAIR, compute)

    def _reduce(self, solves: int, vectors: int) -> dict[str, Any]:
        model, aim, held_out = self._model, self._aim, np.arange(solves) // _PAIR % _HELD_OUT == 0
        snapshots = Snapshots.joined([self._products[key] for key in self._keys(solves)])
        values = values_of(model, snapshots)
        spreads = np.maximum(values.std(axis=1), 1e-9 * np.abs(values).max(axis=1) + 1e-300)
        wanted = aim.half_widths(values.mean(axis=1), spreads) if aim.half_widths else spreads
        wanted = np.maximum(wanted, 1e-9 * spreads)
        # Features need no solve, so their interpolation is trained on many more samples.
        y = training_points(model, self._stream.uniform(1, 0), _feature_samples(model, solves) // 2)
        odd = _ODD if aim.is_only_means and not model.size.stabilized else 1.0
        most = vectors or (
            MAX_VECTORS if solves > FEWEST_SOLVES else 64 if model.size.stabilized else 36
        )
        largest = project(model, snapshots[~held_out], y, wanted / wanted.max(), most, odd)
        options = list(
            candidates(
                model, largest, snapshots[held_out], is_whole=bool(vectors or model.with_field)
            )
        )
        errors = np.array([option.errors for option in options])
        misses = (np.sqrt(np.mean(errors**2, axis=2)) / spreads).max(axis=1)
        if aim.is_only_means:
            errors = (errors[..., ::2] + errors[..., 1::2]) / np.sqrt(2)
        costs, corrections = np.array([option.cost for option in options]), np.zeros(len(options))
        if aim.half_widths:
            excess = (np.sqrt(np.mean(errors**2, axis=2)) / wanted).max(axis=1).clip(0, 1e9)
            corrections = (2 * excess / _CORRECTIONS_SHARE) ** 2
            samples = np.clip(
                16
                * (spreads / wanted).max()
                ** (convergence_power(model) if aim.is_only_means else 1.0),
                1024,
                1e7,
            )
            # A model that is cheap to run must still be worth correcting.
            work = (
                aim.uses * samples * costs
                + (_CAUTION**2 * corrections + 100 * misses.clip(0, 1e9)) * model.cost
            )
        else:
            work = np.where(misses <= max(aim.miss, 1.25 * misses.min()), costs, np.inf)
        chosen = options[best := int(work.argmin())]
        return {
            "reduction": vars(largest.truncated(chosen.vectors, chosen.features)),
            "miss": float(misses[best]),
            "corrections": int(min(corrections[best], 1e12)),
        }


def _feature_samples(model: FiniteElementModel, solves: int) -> int:
    if is_rough(model):
        return 2048
    return 640 if solves > FEWEST_SOLVES else 384 if model.size.stabilized else 512


def _checked(model: Model) -> FiniteElementModel:
    if not isinstance(model, FiniteElementModel):
        raise InputError("the reduced engine needs a FiniteElementModel: use the direct one")
    return model


def training_bytes(model: MeshModel) -> float:
    """The most memory that snapshots and sampled features take, all of it on rank 0."""
    full = _checked(model)
    size = full.size
    system = size.entries / 2 if size.stabilized else size.unknowns
    features = _feature_samples(full, MOST_SOLVES) + MAX_FEATURES
    return 8 * (10 * MOST_SOLVES * size.unknowns + features * system)


def _check_memory(model: FiniteElementModel) -> None:
    share = training_bytes(model) / ranks_on_node()  # the node holds it once
    model.size.check("use --engine direct or a coarser mesh", extra=share)
