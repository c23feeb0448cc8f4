"""Solves a model at single points of a summand, and keeps the values in the ledger.

Probabilities use this to check a cheap model's samples that lie near a threshold.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.layout import Output
from qmc_dolfinx.uq.sampling.ledger import Retention
from qmc_dolfinx.uq.sampling.sampler import Sampler
from qmc_dolfinx.uq.sampling.summands import Summand


def solved_singly(sampler: Sampler, summand: Summand, model: Model, chosen: Integers) -> Floats:
    """Return the model's functionals, (points, functionals), at the chosen points.

    `chosen` has rows (shift, point), where shifts are numbered through all repeats. This is
    collective, and solves only the points that the ledger lacks.
    """
    point_set = sampler.point_sets.of(summand)
    products = sampler.ledger.products
    key = f"single solves | {summand.stream} | {model.key}"
    width = len(model.names)
    places = [(*divmod(shift, summand.shifts), point) for shift, point in chosen.tolist()]

    def known() -> dict[tuple[int, ...], Floats]:
        found = products.get(key, {"places": np.zeros((0, 3), int), "values": []})
        return dict(zip(map(tuple, found["places"].tolist()), found["values"], strict=True))

    def plan() -> tuple[Iterable[tuple[int, int, int]], int, int, float]:
        missing = sorted(set(places) - known().keys())
        return missing, len(missing), len(missing), len(missing) * model.cost

    def compute(place: tuple[int, int, int]) -> Floats:
        alone = replace(summand, fine=model, coarse=None)
        moments = alone.compute(point_set, (*place, place[2] + 1), Retention()).moments
        return moments[0, :1, model.outputs[Output.FUNCTIONALS]]

    def accept(place: tuple[int, int, int], values: Floats, seconds: float) -> None:
        found = products.setdefault(
            key, {"places": np.zeros((0, 3), int), "values": values[:0], "seconds": 0.0}
        )
        found["places"] = np.vstack([found["places"], place])
        found["values"] = np.vstack([found["values"], values])
        found["seconds"] += seconds
        sampler.supervisor.advance(1, model.cost)

    def gathered() -> tuple[Floats, float]:
        found = known()
        values = np.array([found[place] for place in places]).reshape(-1, width)
        return values, products[key]["seconds"] / len(found) if found else 0.0

    sampler.run("near a threshold", [model], plan, compute, accept)
    values, seconds = sampler.team.on_root(gathered)
    sampler.count_once({(key, *place) for place in chosen.tolist()}, model.solves, seconds)
    return values
