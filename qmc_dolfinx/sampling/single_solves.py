"""Solves at chosen points of a term, kept in the ledger like any other work."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qmc_dolfinx.models.base import Model
from qmc_dolfinx.sampling.ledger import Keeping
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats, Integers


def solved_singly(sampler: Sampler, term: Term, model: Model, chosen: Integers) -> Floats:
    """A model's functionals at some of a term's points, given as rows (shift, point)."""
    point_set, products = sampler.point_sets.of(term), sampler.ledger.products
    key, width = f"single solves | {term.stream} | {model.key}", len(model.names)
    places = [(*divmod(shift, term.shifts), point) for shift, point in chosen.tolist()]

    def known() -> dict[tuple[int, ...], Floats]:
        found = products.get(key, {"places": np.zeros((0, 3), int), "values": []})
        return dict(zip(map(tuple, found["places"].tolist()), found["values"], strict=True))

    def plan() -> tuple[Iterable[tuple[int, int, int]], int, int, float]:
        missing = sorted(set(places) - known().keys())
        return missing, len(missing), len(missing), len(missing) * model.cost

    def compute(place: tuple[int, int, int]) -> Floats:
        alone = replace(term, fine=model, coarse=None)
        return alone.compute(point_set, (*place, place[2] + 1), Keeping()).moments[0, :1, :width]

    def accept(place: tuple[int, int, int], values: Floats, seconds: float) -> None:
        found = products.setdefault(
            key, {"places": np.zeros((0, 3), int), "values": values[:0], "seconds": 0.0}
        )
        found["places"], found["values"] = (
            np.vstack([found["places"], place]),
            np.vstack([found["values"], values]),
        )
        found["seconds"] += seconds
        sampler.supervisor.advance(1, model.cost)

    def gathered() -> tuple[Floats, float]:
        found = known()
        values = np.array([found[place] for place in places]).reshape(-1, width)
        return values, products[key]["seconds"] / len(found) if found else 0.0

    sampler.run("near a threshold", [model], plan, compute, accept)
    values, seconds = sampler.team.on_root(gathered)
    new = {(key, shift, point) for shift, point in chosen.tolist()} - sampler.counted_singly
    sampler.counted_singly |= new
    sampler.other_solves += len(new) * model.solves
    sampler.other_seconds += len(new) * seconds
    return values
