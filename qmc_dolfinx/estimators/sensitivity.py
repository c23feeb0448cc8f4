"""Sobol' indices, from the same terms as the mean, with each model inside a pick-and-freeze one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy.special import stdtrit

from qmc_dolfinx.estimators.single_level import check_affordable, with_term_doubled
from qmc_dolfinx.lattice.points import RULES
from qmc_dolfinx.lattice.weights import Weights
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.result.estimates import Estimate
from qmc_dolfinx.result.risk import Sensitivity
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.sampling.unseen import unseen_in_tail
from qmc_dolfinx.support.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.support.events import Event

_MOST_INPUTS, _LEADING = 12, 6
_ROUNDING = 1e-9
_FIRST_POINTS, _FIRST_SHIFTS = 16, 4


class PickFreeze(Model):
    """y holds two samples A and B, with their coordinates in turn. With f less a constant, and
    f_i at A with input i taken from B, the values for each functional have the expectations

        f,  f²,  f(B) (f_i − f(A)) = V_i (Saltelli),  (f_i − f(A))²/2 = the total V_i (Jansen).
    """

    def __init__(self, model: Model, groups: Sequence[Integers], centre: Floats) -> None:
        self._model, self._groups, self._centre = model, groups, centre
        self.dimension, evaluations = 2 * model.dimension, len(groups) + 2
        self.names = tuple(map(str, range(len(centre) * (2 + 2 * len(groups)))))
        self.cost, self.solves = evaluations * model.cost, evaluations * model.solves
        self.key = f"{model.key}, picked and frozen {fingerprint(centre, *groups)}"

    def evaluate(self, y: Floats) -> Floats:
        points = np.repeat(y[None, :, ::2], len(self._groups) + 2, axis=0)
        points[1] = y[:, 1::2]
        for mixed, group in zip(points[2:], self._groups, strict=True):
            mixed[:, group] = points[1][:, group]
        a, b, *others = (
            self._model.evaluate(own)[:, : len(self._centre)] - self._centre for own in points
        )
        changes = np.array(others) - a
        return np.hstack([(a + b) / 2, (a * a + b * b) / 2, *(b * changes), *(changes**2 / 2)])

    def build(self) -> None:
        self._model.build()

    def events(self) -> list[Event]:
        """The model's own, in A and in B."""
        events = []
        for event, first in product(self._model.events(), (0, 1)):
            other = np.random.default_rng(1).random(event.points.shape[1:]) - 0.5
            points = np.tile(other.repeat(2, axis=1), (3, 1, 1))
            points[..., first::2] = event.points
            events.append(replace(event, points=points))
        return events

    def weights(self, rule: str) -> Weights:
        own = self._model.weights("tent")
        return Weights(
            own.log_product.repeat(2), smoothness=min(own.smoothness, RULES[rule].smoothness)
        )


def input_groups(model: Model, dimension: int) -> dict[str, Integers]:
    """Each parameter, and the field; with no parameter, the leading terms and the rest."""
    if count := len(model.parameters):
        groups = {name: np.array([j]) for j, name in enumerate(model.parameters)}
        return groups | ({"field": np.arange(count, dimension)} if dimension > count else {})
    importance = np.pad(model.importance(), (0, dimension))[:dimension]
    order = np.argsort(-importance, kind="stable")
    leading, rest = np.split(order, [dimension if dimension <= _MOST_INPUTS else _LEADING])
    groups = {f"y{j + 1}": np.array([j]) for j in sorted(leading)}
    return groups | ({"other terms": np.sort(rest)} if len(rest) else {})


def estimate_sensitivity(sampler: Sampler, model: Model, terms: list[Term]) -> None:
    """Collective. With a tolerance it samples until the indices meet it, within limits."""
    sampling, first = sampler.sampling, terms[0].fine
    groups = input_groups(model, first.dimension)
    near_the_middle = np.full(first.dimension, 0.0123)
    centre = sampler.stored(
        f"centre | {first.key}", lambda: {"values": first(near_the_middle)[: len(first.names)]}
    )["values"]
    frozen = partial(PickFreeze, groups=list(groups.values()), centre=centre)

    def wrapped(term: Term) -> Term:
        fine, coarse = frozen(term.fine), term.coarse and frozen(term.coarse)
        own = replace(
            term, label=f"sensitivity, {term.label}", fine=fine, coarse=coarse, keeps_samples=False
        )
        if term.coarse:
            return replace(own, points=2, shifts=min(_FIRST_SHIFTS, term.shifts), auxiliary=True)
        points = _FIRST_POINTS if term.embedded else 1 << (term.points - 1).bit_length()
        return replace(own, points=points, embedded=True, auxiliary=sampling.vector is not None)

    own, spent = list(map(wrapped, terms)), sum(term.solves for term in terms)
    check_affordable(sampler, own, more=spent)
    try:
        while True:
            estimate = sampler.measure(own)
            # An indices' sample holds two of the model's, whose tail the mean's samples show.
            in_tail = partial(unseen_in_tail, sampler.ledger, terms[0], 2 * own[0].samples, power=2)
            tail = sampler.team.on_root(in_tail)
            values, half_widths, variances = _indices(estimate, centre, len(groups), tail)
            sampler.sensitivity = Sensitivity(list(groups), *values, *half_widths)
            wide = half_widths > sampling.index_target
            shares = (variances / (variances.sum(axis=0) + 1e-300))[:, wide].max(
                axis=1, initial=0.0
            )
            work = np.array([term.samples * term.sample_cost for term in own])
            if (
                not sampling.is_adaptive
            ):  # only corrections grow, while they dominate and cost less than the rest
                (
                    shares[0],
                    shares[(shares < 0.5) | (work > max(work[0], 64 * own[-1].sample_cost))],
                ) = 0.0, 0.0
            if not shares.any():
                return
            own = with_term_doubled(sampler, own, int(np.argmax(shares / work)), more=spent)
    finally:
        if sampler.sensitivity:
            sampler.other_solves += estimate.solves
            sampler.other_seconds += estimate.seconds


def _indices(
    estimate: Estimate, centre: Floats, inputs: int, tail: Floats
) -> tuple[Floats, Floats, Floats]:
    """The indices and their half-widths, each (2, functionals, inputs); and each term's variance.

    They are ratios of means, whose errors follow from the shifts by the delta method. They are
    at least what the terms' unseen errors make, and the variance that a heavy `tail` may hide.
    """
    shape = 2 + 2 * inputs, len(centre)
    mean, square, *parts = estimate.mean.reshape(shape)
    variance = square - mean**2
    variance = np.where(variance > 1e-24 * (centre + mean) ** 2 + 1e-300, variance, np.nan)
    indices, variances, freedoms = np.array(parts) / variance, [], []
    for term in estimate.terms:
        means = term.shift_means.reshape(-1, *shape)
        influence = means[:, 2:] - indices * (means[:, 1] - 2 * mean * means[:, 0])[:, None]
        unseen = np.zeros(shape) if term.unseen is None else term.unseen.reshape(shape)
        hidden = unseen[2:] + np.abs(indices) * unseen[1] + tail / 2 * (term is estimate.terms[0])
        scatter = influence.var(axis=0, ddof=1) / len(means)
        variances.append(np.maximum(scatter, hidden**2) / variance**2)
        freedoms.append(len(means) - 1)
    total = np.sum(variances, axis=0) + 1e-300
    shares = (np.array(variances) / total + 1e-12) ** 2 / np.reshape(freedoms, (-1, 1, 1))
    half_widths = stdtrit(1 / shares.sum(axis=0), 0.975) * np.sqrt(total) + _ROUNDING

    def arranged(values: Floats) -> Floats:
        return values.reshape(*values.shape[:-2], 2, inputs, -1).swapaxes(-1, -2)

    return arranged(indices), arranged(half_widths), arranged(np.array(variances))
