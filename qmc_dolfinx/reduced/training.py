"""Training the reduced model: full solves on all ranks, then the projection on rank 0."""

import time
from typing import Any

import numpy as np

from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.lattice.points import Stream
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.reduced.interpolation import MAX_FEATURES
from qmc_dolfinx.reduced.model import ReducedModel, Reduction
from qmc_dolfinx.reduced.projection import candidates, is_rough, project, training_points
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError, RunError, SampleError

FEWEST_SOLVES = 96
_MOST_SOLVES = 384
_PAIR = 2  # solves in a task


def train(sampler: Sampler, model: Model, goal: float) -> tuple[ReducedModel, float]:
    """Collective: the cheapest reduced model that misses at most `goal` of the standard
    deviation on held-out samples, or nearly the best there is; and what it misses.
    """
    if not isinstance(model, FiniteElementModel):
        raise InputError("the reduced engine needs a FiniteElementModel: use the direct one")
    team, products = sampler.team, sampler.ledger.products
    vectors = sampler.sampling.basis or 0
    key = f"reduction | {model.key} | " + (f"{vectors} vectors" if vectors else f"goal {goal:g}")
    stored = team.on_root(lambda: products.get(key))
    if stored is None:
        team.on_all(lambda: _check_memory(model))
        training = _Training(sampler, model)
        stored = training.run(goal, vectors)
        products[key] = stored
        training.forget_solutions()
    sampler.other_solves += stored["solves"]
    sampler.other_seconds += stored["seconds"]
    return ReducedModel(model, Reduction(**stored["reduction"])), stored["miss"]


class _Training:
    def __init__(self, sampler: Sampler, model: FiniteElementModel) -> None:
        self._sampler, self._model, self._products = sampler, model, sampler.ledger.products
        self._stream = Stream(sampler.sampling.seed, "training")
        self._prefix = f"training | {model.key} | "

    def run(self, goal: float, vectors: int) -> dict[str, Any]:
        sampler, start, last_miss = self._sampler, time.monotonic(), np.inf
        solves = FEWEST_SOLVES * (2 if is_rough(self._model) else 1)
        most = min(_MOST_SOLVES, (sampler.sampling.max_solves or np.inf) / 2)
        solves = solves if solves <= most else FEWEST_SOLVES
        while True:
            self._solve(solves)
            found = sampler.team.on_root(lambda: self._reduce(solves, goal, vectors))  # noqa: B023
            worth_more = 30 * goal < found["miss"] < last_miss / 2 and not is_rough(self._model)
            if vectors or not worth_more or 2 * solves > most:
                return {**found, "solves": solves, "seconds": time.monotonic() - start}
            solves, last_miss = 2 * solves, found["miss"]

    def forget_solutions(self) -> None:
        for key in [key for key in self._products if key.startswith(self._prefix)]:
            del self._products[key]

    def _points(self, pair: int) -> Floats:
        return training_points(self._model, self._stream.uniform(0, pair), _PAIR)

    def _solve(self, solves: int) -> None:
        model = self._model

        def compute(pair: int) -> dict[str, Floats]:
            try:
                draw = model.on_mesh.inputs.draw(self._points(pair))
                states, flows = zip(*model.discretisation.solutions_with_flows(draw), strict=True)
            except SampleError as error:
                number = _PAIR * pair + error.row + 1
                raise RunError(f"training sample {number}: {error.cause}") from None
            is_kept = model.on_mesh.problem.darcy and flows[0] is not None
            return {"solutions": np.array(states)} | (
                {"flows": np.hstack(flows).T} if is_kept else {}
            )

        keys = [f"{self._prefix}{i}" for i in range(solves // _PAIR)]
        self._sampler.gather("training", keys, model, _PAIR, compute)

    def _reduce(self, solves: int, goal: float, vectors: int) -> dict[str, Any]:
        model, pairs, held_out = self._model, range(solves // _PAIR), solves // 3
        y = np.vstack([self._points(pair) for pair in pairs])
        stored = [self._products[f"{self._prefix}{i}"] for i in pairs]
        solutions = np.vstack([pair["solutions"] for pair in stored])
        flows = (
            np.vstack([pair["flows"] for pair in stored])[held_out:]
            if "flows" in stored[0]
            else None
        )
        # Features need no solve, so their interpolation is trained on many more samples.
        count = 4096 if is_rough(model) else 4 * solves
        feature_points = training_points(model, self._stream.uniform(1, 0), count)
        largest = project(model, solutions[held_out:], feature_points, flows)
        options = list(candidates(model, largest, y[:held_out], solutions[:held_out], vectors))
        good_enough = max(goal, 1.25 * min(option.miss for option in options))
        chosen = min((o for o in options if o.miss <= good_enough), key=lambda o: o.cost)
        reduction = largest.truncated(chosen.vectors, chosen.features)
        return {"reduction": vars(reduction), "miss": chosen.miss}


def _check_memory(model: FiniteElementModel) -> None:
    size = model.size
    features = size.unknowns + size.stabilized * size.entries * size.dimension / 2
    extra = 8 * (4 * _MOST_SOLVES * size.unknowns + 2 * MAX_FEATURES * features)
    size.check("use --engine direct or a coarser mesh", extra=extra)
