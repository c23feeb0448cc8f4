"""Trains the reduced model: full solves on all ranks, and then the projection on rank 0.

Training goes in rounds of ever more solves, for as long as another round would cost less than the
corrections that it saves. Of each round's projection, the part is kept that makes the whole run
cheapest. All costs are counted and not timed.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats, in_pairs
from qmc_dolfinx.core.errors import RunError, SampleError
from qmc_dolfinx.core.lattice.points import Stream
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.with_mesh import MeshModel
from qmc_dolfinx.core.mpi.memory import ranks_on_node
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.fem.reduced import tuning
from qmc_dolfinx.fem.reduced.model import ReducedModel, Reduction
from qmc_dolfinx.fem.reduced.projection import candidates, project, values_of
from qmc_dolfinx.fem.reduced.snapshots import Snapshots, is_rough, take_snapshots, training_points
from qmc_dolfinx.uq.sampling.sampler import Sampler

_PAIR = 2  # solves in one task


@dataclass(frozen=True)
class Aim:
    """What a reduced model is for, which decides how accurate it must be.

    Either full solves will correct it and `half_widths` are to be met, or nothing will, and it may
    `miss` only a share of the standard deviation.
    """

    # Tells a stored model that was trained for this aim from others.
    name: str
    # Gives the half-width wanted for each functional, from the means and the standard deviations.
    half_widths: Callable[[Floats, Floats], Floats] | None = None
    miss: float = 0.0
    # Corrections of a mean come in pairs ±y, in which the odd part of an error cancels.
    is_only_means: bool = False
    # The whole run takes so many times the samples that the means take.
    uses: int = 1


class Trained(NamedTuple):
    """A reduced model, with what its training has shown."""

    model: ReducedModel
    miss: float  # its RMS error on held-out samples, over the standard deviation
    corrections: int | None  # about the full solves that it will need; None if of release 0.1.0


def training_cost(model: MeshModel, solves: int = tuning.FEWEST_SOLVES) -> float:
    """Return the nominal seconds of training with so many solves. The factors are measured."""
    size = _full(model).size
    affine = _affine_samples(_full(model), solves) * (0.4 if size.stabilized else 0.05)
    return (
        (1.4 * solves + tuning.FEWEST_CORRECTIONS + affine) * model.cost
        + 0.15
        + 4e-5 * size.unknowns
    )


def expected_cost(model: MeshModel, *, is_hard: bool) -> float:
    """Return the nominal seconds of the shortest training, or of the longest if it `is_hard`."""
    return training_cost(model, tuning.MOST_SOLVES if is_hard else tuning.FEWEST_SOLVES)


def fewest_solves(repeats: int) -> int:
    """Return the full solves that the shortest training and its corrections take."""
    return tuning.FEWEST_SOLVES + tuning.FEWEST_CORRECTIONS * repeats


def convergence_power(model: MeshModel) -> float:
    """Return about the p for which a lattice needs samples in proportion to error^−p."""
    own = _full(model)
    return 1.0 if own.on_mesh.inputs.is_unbounded or own.size.stabilized else 0.55


def train(sampler: Sampler, model: Model, aim: Aim) -> Trained:
    """Return a reduced model for this aim, from the ledger or newly trained. This is collective."""
    full = _full(model)
    team = sampler.team
    products = sampler.ledger.products
    vectors = sampler.sampling.basis or 0
    stem = f"reduction | {model.key} | "
    key = stem + (f"{vectors} vectors" if vectors else aim.name)
    # The second key is that under which release 0.1.0 stored its model.
    stored = team.on_root(
        lambda: products.get(key) or (None if vectors else products.get(f"{stem}goal 2e-05"))
    )
    if stored is None:
        team.on_all(lambda: _check_memory(full))
        training = _Training(sampler, full, aim)
        products[key] = stored = training.run(vectors)
        training.forget_snapshots()
    sampler.count(stored["solves"], stored["seconds"])
    return Trained(
        ReducedModel(full, Reduction.from_record(stored["reduction"])),
        stored["miss"],
        stored.get("corrections"),
    )


class _Training:
    """One training. Its snapshots stay in the ledger until it ends, so that it can be resumed."""

    def __init__(self, sampler: Sampler, model: FiniteElementModel, aim: Aim) -> None:
        self._sampler = sampler
        self._model = model
        self._aim = aim
        self._products = sampler.ledger.products
        self._stream = Stream(sampler.sampling.seed, "training")
        self._prefix = f"training | {model.key} | "

    def run(self, vectors: int) -> dict[str, Any]:
        """Train in rounds, and return the record that the ledger stores."""
        sampler = self._sampler
        model = self._model
        start = time.monotonic()
        last_miss = np.inf
        most = max((sampler.sampling.max_solves or np.inf) / 2, tuning.FEWEST_SOLVES)
        rounds = [solves for solves in tuning.ROUNDS if solves <= most]
        if len(rounds) > 1 and is_rough(model):
            rounds = rounds[1:]
        for solves, later in zip(rounds, [*rounds[1:], 0], strict=True):
            self._solve(solves)
            found = sampler.team.on_root(partial(self._reduce, solves, vectors))
            if self._aim.half_widths:
                is_worth_more = found["corrections"] * model.cost > 2 * training_cost(model, later)
            else:
                is_worth_more = found["miss"] > 10 * self._aim.miss
            if (
                vectors
                or not is_worth_more
                or not found["miss"] < min(last_miss / tuning.LEAST_GAIN, 1.0)
            ):
                break
            last_miss = found["miss"]
        return {**found, "solves": solves, "seconds": time.monotonic() - start}

    def forget_snapshots(self) -> None:
        for key in [key for key in self._products if key.startswith(self._prefix)]:
            del self._products[key]

    def _keys(self, solves: int) -> list[str]:
        return [f"{self._prefix}with adjoints {i}" for i in range(solves // _PAIR)]

    def _solve(self, solves: int) -> None:
        """Have the ledger hold so many snapshots. Those that are held out come in pairs ±y."""

        def compute(pair: int) -> dict[str, Any]:
            y = training_points(self._model, self._stream.uniform(0, pair), _PAIR)
            if pair % tuning.HELD_OUT == 0:
                # `training_points` moves one of the two rows, so the pairs take each kind in turn.
                y = in_pairs(y[[pair // tuning.HELD_OUT % 2]])
            try:
                return vars(take_snapshots(self._model, y, _PAIR * pair))
            except SampleError as error:
                number = _PAIR * pair + error.row + 1
                raise RunError(f"training sample {number}: {error.cause}") from None

        self._sampler.gather("training", self._keys(solves), self._model, _PAIR, compute)

    def _reduce(self, solves: int, vectors: int) -> dict[str, Any]:
        """Project on the snapshots, and keep the leading part that makes the run cheapest.

        Return the record that the ledger stores. `vectors` is the user's size of basis, or 0.
        """
        model = self._model
        aim = self._aim
        is_held_out = np.arange(solves) // _PAIR % tuning.HELD_OUT == 0
        snapshots = Snapshots.joined([self._products[key] for key in self._keys(solves)])
        values = values_of(model, snapshots)
        spreads = np.maximum(values.std(axis=1), 1e-9 * np.abs(values).max(axis=1) + 1e-300)
        wanted = aim.half_widths(values.mean(axis=1), spreads) if aim.half_widths else spreads
        wanted = np.maximum(wanted, 1e-9 * spreads)
        largest = self._project(snapshots[~is_held_out], solves, vectors, wanted / wanted.max())
        keeps_all_vectors = bool(vectors or model.with_field)
        options = list(
            candidates(model, largest, snapshots[is_held_out], keeps_all_vectors=keeps_all_vectors)
        )
        errors = np.array([option.errors for option in options])
        costs = np.array([option.cost for option in options])
        misses = _worst_rms(errors, spreads)
        if aim.half_widths:
            corrections = self._corrections_needed(errors, wanted)
            full_solves = tuning.CAUTION**2 * corrections + tuning.SOLVES_OF_A_MISS * misses.clip(
                0, 1e9
            )
            work = self._samples_needed(spreads, wanted) * costs + full_solves * model.cost
        else:
            corrections = np.zeros(len(options))
            is_good = misses <= max(aim.miss, 1.25 * misses.min())  # or nearly the best there is
            work = np.where(is_good, costs, np.inf)
        best = int(work.argmin())
        chosen = options[best]
        return {
            "reduction": largest.truncated(chosen.vectors, chosen.affine).as_record(),
            "miss": float(misses[best]),
            "corrections": int(min(corrections[best], 1e12)),
        }

    def _project(
        self, snapshots: Snapshots, solves: int, vectors: int, scales: Floats
    ) -> Reduction:
        """Return the largest reduction that this round supports."""
        model = self._model
        is_stabilized = model.size.stabilized
        # Affine coefficients need no solve, so their interpolation is trained on many more samples.
        # They have a stream of their own, and `project` doubles them into pairs ±y.
        y = training_points(model, self._stream.uniform(1, 0), _affine_samples(model, solves) // 2)
        odd_weight = tuning.ODD_WEIGHT if self._aim.is_only_means and not is_stabilized else 1.0
        first = tuning.FIRST_STABILIZED_VECTORS if is_stabilized else tuning.FIRST_VECTORS
        most = vectors or (tuning.MOST_VECTORS if solves > tuning.FEWEST_SOLVES else first)
        return project(model, snapshots, y, scales, most, odd_weight)

    def _corrections_needed(self, errors: Floats, half_widths: Floats) -> Floats:
        """Return for each candidate the full solves that it takes to correct its errors."""
        if self._aim.is_only_means:  # then only the part that is even in y remains
            errors = (errors[..., ::2] + errors[..., 1::2]) / np.sqrt(2)
        excess = _worst_rms(errors, half_widths).clip(0, 1e9)
        return (2 * excess / tuning.CORRECTIONS_SHARE) ** 2

    def _samples_needed(self, deviations: Floats, half_widths: Floats) -> float:
        """Return about how many reduced samples the run will take."""
        power = convergence_power(self._model) if self._aim.is_only_means else 1.0
        samples = np.clip(16 * (deviations / half_widths).max() ** power, 1024, 1e7)
        return float(self._aim.uses * samples)


def _worst_rms(errors: Floats, scales: Floats) -> Floats:
    """From errors (candidates, functionals, samples), return the worst RMS error over its scale."""
    return (np.sqrt(np.mean(errors**2, axis=2)) / scales).max(axis=1)


def _affine_samples(model: FiniteElementModel, solves: int) -> int:
    """Return how many samples train the interpolation. It can choose a quarter as many."""
    if is_rough(model):
        return 2048
    return 640 if solves > tuning.FEWEST_SOLVES else 384 if model.size.stabilized else 512


def _full(model: Model) -> FiniteElementModel:
    """Return the model, which is a finite element one since no limit rules its reduction out."""
    return cast(FiniteElementModel, model)


def training_bytes(model: MeshModel) -> float:
    """Return the most memory that the snapshots and the sampled systems take, all on rank 0."""
    full = _full(model)
    size = full.size
    system = size.entries / 2 if size.stabilized else size.unknowns
    affine = _affine_samples(full, tuning.MOST_SOLVES) + tuning.MOST_INTERPOLATED
    return 8 * (10 * tuning.MOST_SOLVES * size.unknowns + affine * system)


def _check_memory(model: FiniteElementModel) -> None:
    share = training_bytes(model) / ranks_on_node()  # the node holds it once
    model.size.check("use --engine direct or a coarser mesh", extra=share)
