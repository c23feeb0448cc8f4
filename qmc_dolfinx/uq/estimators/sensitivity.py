"""Sobol' indices, by the pick-and-freeze method.

An index is the share of a functional's variance that one input explains, alone (first order) or
with its interactions (total). Each of those variances is a mean of a `PickFreeze` model. So the
indices take the summands of the mean with every model wrapped, and work with every engine.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy.special import stdtrit

from qmc_dolfinx.core.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.core.lattice.points import RULES
from qmc_dolfinx.core.lattice.weights import Weights
from qmc_dolfinx.core.models.base import Model, Wrapper
from qmc_dolfinx.core.models.layout import Input, Output, Outputs, coordinates_of
from qmc_dolfinx.core.records.events import Event
from qmc_dolfinx.results.estimates import Estimate
from qmc_dolfinx.results.risk import Sensitivity
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.estimators.single_level import check_affordable, with_summand_doubled
from qmc_dolfinx.uq.sampling.options import Sampling
from qmc_dolfinx.uq.sampling.point_sets import STAGES
from qmc_dolfinx.uq.sampling.sampler import Sampler
from qmc_dolfinx.uq.sampling.summands import Summand
from qmc_dolfinx.uq.sampling.unseen import unseen_in_tail

# It is added to each half-width, so that an index of exactly 0 is covered.
_ROUNDING = 1e-9


class PickFreeze(Wrapper):
    """A model whose means are the variances that Sobol' indices are made of.

    Its y holds two samples A and B, with their coordinates in turn. Let f be a functional less its
    `centre`, and f_i its value at A with the inputs of group i taken from B. The values are, each
    for all functionals:

        f and f², averaged over A and B;
        f(B) (f_i − f(A)) for each i, whose mean is the first-order variance (Saltelli);
        (f_i − f(A))²/2 for each i, whose mean is the total variance (Jansen).
    """

    def __init__(self, model: Model, groups: Sequence[Integers], centre: Floats) -> None:
        super().__init__(model)
        self._groups = groups
        self._centre = centre
        self.dimension = 2 * model.dimension
        evaluations = len(groups) + 2
        self.names = tuple(map(str, range(len(centre) * (2 + 2 * len(groups)))))
        self.cost = evaluations * model.cost
        self.solves = evaluations * model.solves
        self.key = f"{model.key}, picked and frozen {fingerprint(centre, *groups)}"

    def evaluate(self, y: Floats) -> Floats:
        points = np.repeat(y[None, :, ::2], len(self._groups) + 2, axis=0)
        points[1] = y[:, 1::2]
        for mixed, group in zip(points[2:], self._groups, strict=True):
            mixed[:, group] = points[1][:, group]
        columns = self.inner.outputs[Output.FUNCTIONALS]
        a, b, *others = (self.inner.evaluate(own)[:, columns] - self._centre for own in points)
        changes = np.array(others) - a
        return np.hstack([(a + b) / 2, (a * a + b * b) / 2, *(b * changes), *(changes**2 / 2)])

    @property
    def outputs(self) -> Outputs:
        return Outputs({Output.FUNCTIONALS: len(self.names)})

    def input_blocks(self) -> list[Input]:
        return [Input("two samples in turn", self.dimension)]

    def ladders(self) -> None:
        """The mean's own samples are probed, and the indices allow for what those show."""

    def events(self) -> list[Event]:
        """Return each event of the model twice: as it occurs in A, and as it occurs in B."""
        events = []
        for event, first in product(self.inner.events(), (0, 1)):
            other = np.random.default_rng(1).random(event.points.shape[1:]) - 0.5
            points = np.tile(other.repeat(2, axis=1), (3, 1, 1))
            points[..., first::2] = event.points
            events.append(replace(event, points=points))
        return events

    def weights(self, rule: str) -> Weights:
        own = self.inner.weights("tent")
        return Weights(
            own.log_product.repeat(2), smoothness=min(own.smoothness, RULES[rule].smoothness)
        )


def input_groups(model: Model, dimension: int) -> dict[str, Integers]:
    """Return the coordinates of y that get an index together, by the name of that index.

    Those are each parameter, and the whole field. With no parameter, they are the leading inputs
    one by one, and the rest together.
    """
    if model.parameters:  # then the field's block comes last, and its size may have changed
        *parameters, field = model.input_blocks()
        return coordinates_of([*parameters, field._replace(size=dimension - len(parameters))])
    importance = np.pad(model.importance(), (0, dimension))[:dimension]
    order = np.argsort(-importance, kind="stable")
    leading, rest = np.split(
        order, [dimension if dimension <= tuning.MOST_INPUTS else tuning.LEADING_INPUTS]
    )
    groups = {f"y{j + 1}": np.array([j]) for j in sorted(leading)}
    return groups | ({"other terms": np.sort(rest)} if len(rest) else {})


def sobol_indices(sampler: Sampler, model: Model, summands: list[Summand]) -> Iterator[Sensitivity]:
    """Yield ever better indices, until they meet the tolerance if there is one. It is collective.

    `summands` are those of the mean. The indices use their models, so the same engine and meshes.
    """
    first = summands[0].fine
    groups = input_groups(model, first.dimension)
    # Subtracting a typical value keeps the squares from cancelling. The value at y = 0 may be
    # special, so a point beside it is taken.
    near_the_middle = np.full(first.dimension, 0.0123)
    centre = sampler.stored(
        f"centre | {first.key}", lambda: {"values": first.functionals(near_the_middle)}
    )["values"]
    frozen = partial(PickFreeze, groups=list(groups.values()), centre=centre)
    own = [_for_indices(summand, frozen, sampler.sampling) for summand in summands]
    spent = sum(summand.solves for summand in summands)
    check_affordable(sampler, own, more=spent)
    estimate = None
    try:
        while True:
            estimate = sampler.measure(own)
            # Each sample here holds two of the model's, whose tail the mean's samples show.
            samples = 2 * own[0].samples
            in_tail = partial(unseen_in_tail, sampler.ledger, summands[0], samples, power=2)
            tail = sampler.team.on_root(in_tail)
            values, half_widths, variances = _indices(estimate, centre, len(groups), tail)
            yield Sensitivity(list(groups), *values, *half_widths)
            best = _worth_doubling(own, half_widths, variances, sampler.sampling)
            if best is None:
                return
            own = with_summand_doubled(sampler, own, best, more=spent)
    finally:
        if estimate:
            sampler.count(estimate.solves, estimate.seconds)


def _for_indices(summand: Summand, frozen: Callable[[Model], Model], sampling: Sampling) -> Summand:
    """Return the first summand of the indices that corresponds to one of the mean."""
    own = replace(
        summand,
        label=f"sensitivity, {summand.label}",
        fine=frozen(summand.fine),
        coarse=frozen(summand.coarse) if summand.coarse else None,
        keeps_samples=False,
    )
    if summand.coarse:
        shifts = min(tuning.FIRST_SHIFTS, summand.shifts)
        return replace(own, points=2, shifts=shifts, auxiliary=True)
    points = tuning.FIRST_POINTS if summand.embedded else 1 << (summand.points - 1).bit_length()
    # The user's vector is too short for twice the inputs, so then one is built.
    is_auxiliary = sampling.vector is not None
    return replace(own, points=min(points, STAGES[-1]), embedded=True, auxiliary=is_auxiliary)


def _worth_doubling(
    summands: list[Summand], half_widths: Floats, variances: Floats, sampling: Sampling
) -> int | None:
    """Return the summand with the most variance for its work in the indices that are too wide."""
    is_wide = half_widths > sampling.index_target
    shares = (variances / (variances.sum(axis=0) + 1e-300))[:, is_wide].max(axis=1, initial=0.0)
    work = np.array([summand.samples * summand.sample_cost for summand in summands])
    if not sampling.is_adaptive:
        # The points are given, so only a correction grows, while it dominates and is cheap.
        most_work = max(work[0], tuning.CHEAP_INDEX_SAMPLES * summands[-1].sample_cost)
        shares[0] = 0.0
        shares[(shares < tuning.DOMINANT_SHARE) | (work > most_work)] = 0.0
    return int(np.argmax(shares / work)) if shares.any() else None


def _indices(
    estimate: Estimate, centre: Floats, inputs: int, tail: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the indices, their half-widths, and each summand's part of their variance.

    The first two have the shape (2, functionals, inputs), for the first-order and the total
    indices. The last has one more axis in front, for the summands.

    An index is a ratio of means, so its error follows from the shifts by the delta method. It is at
    least what the summands' unseen errors make, and the variance that a heavy `tail` may hide.
    """
    shape = 2 + 2 * inputs, len(centre)
    mean, square, *parts = estimate.mean.reshape(shape)
    variance = square - mean**2
    variance = np.where(variance > 1e-24 * (centre + mean) ** 2 + 1e-300, variance, np.nan)
    indices = np.array(parts) / variance
    variances = []
    freedoms = []
    for summand in estimate.terms:
        means = summand.shift_means.reshape(-1, *shape)
        influence = means[:, 2:] - indices * (means[:, 1] - 2 * mean * means[:, 0])[:, None]
        unseen = np.zeros(shape) if summand.unseen is None else summand.unseen.reshape(shape)
        hidden = (
            unseen[2:] + np.abs(indices) * unseen[1] + tail / 2 * (summand is estimate.terms[0])
        )
        scatter = influence.var(axis=0, ddof=1) / len(means)
        variances.append(np.maximum(scatter, hidden**2) / variance**2)
        freedoms.append(len(means) - 1)
    total = np.sum(variances, axis=0) + 1e-300
    shares = (np.array(variances) / total + 1e-12) ** 2 / np.reshape(freedoms, (-1, 1, 1))
    half_widths = stdtrit(1 / shares.sum(axis=0), 0.975) * np.sqrt(total) + _ROUNDING

    def arranged(values: Floats) -> Floats:
        return values.reshape(*values.shape[:-2], 2, inputs, -1).swapaxes(-1, -2)

    return arranged(indices), arranged(half_widths), arranged(np.array(variances))
