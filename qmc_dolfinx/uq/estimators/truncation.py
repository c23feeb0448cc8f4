"""Estimates the error of truncating the field's series, and chooses how many terms to keep.

The same samples are solved with more terms. For modes that the user gives, those are all of them.
Otherwise they are four times as many, which may still hold little of a rough field's variance. The
effect of omitted terms on a mean is of second order, so it is extrapolated in proportion to the
variance that is still left out. Modes that the mesh does not resolve show too little of their
effect. Where they hold much variance, the effect of earlier modes is extrapolated too.
"""

from dataclasses import dataclass
from functools import partial
from itertools import chain, count

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.base import Model, Wrapper
from qmc_dolfinx.core.models.layout import Output
from qmc_dolfinx.core.models.with_mesh import AdaptedHierarchy, MeshModel, Record
from qmc_dolfinx.core.records.events import Event
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.sampling.ledger import CHEAP
from qmc_dolfinx.uq.sampling.sampler import Sampler
from qmc_dolfinx.uq.sampling.samples import kept_samples
from qmc_dolfinx.uq.sampling.summands import Summand


@dataclass(frozen=True)
class Truncation:
    """The errors of keeping so many terms. Arrays are (functionals,)."""

    terms: int
    of_means: Floats
    of_quantiles: Floats  # beyond that of the means, as the omitted variance widens the law
    deviations: Floats  # the functionals' standard deviations, where `of_quantiles` was asked for
    solves: int = 0
    seconds: float = 0.0


class MirroredTail(Wrapper):
    """(G(y, t) + G(y, −t))/2, where t are the parameters after the first `head`.

    It has G's expectation. But its difference from G(y, 0) lacks the terms odd in t, which
    average to zero and would drown the truncation error in noise.
    """

    def __init__(self, model: Model, head: int) -> None:
        super().__init__(model)
        self._head = head
        self.solves = 2 * max(model.solves, 1)
        self.cost = 2 * model.cost
        self.key = f"{model.key}, mirrored after {head}"

    def evaluate(self, y: Floats) -> Floats:
        mirrored = y.copy()
        mirrored[:, self._head :] *= -1
        first, second = self.inner.evaluate(y), self.inner.evaluate(mirrored)
        mean = (first + second) / 2
        if self.is_weighted:
            column = self.outputs[Output.WEIGHT]
            weight = mean[:, column]
            mean = first + second[:, column] / (2 * weight + 1e-300) * (second - first)
            mean[:, column] = weight
        return mean

    def events(self) -> list[Event]:
        """Both sides of the difference jump alike at the parameters' events, so none counts."""
        return []


def grid_error(sampler: Sampler, model: MeshModel) -> Floats:
    """Return what a whole field's grid may do to each functional. This is collective."""
    plain = model.variant(with_field=False)
    key = f"{CHEAP} | grid | {plain.key}"
    found = sampler.stored(key, lambda: {"error": plain.series.grid_error()})
    return np.asarray(found["error"][model.outputs[Output.FUNCTIONALS]])


def on_fine_grid(sampler: Sampler, model: MeshModel, count: int) -> MeshModel:
    """Return the model with its whole field's grid as fine as the total tolerance needs, or can be.

    Only the first `count` functionals matter. This is collective.
    """
    while (error := grid_error(sampler, model)[:count]).any():
        # budget.py stores the same record under this key.
        key = f"value at 0 | {model.key}"
        values = sampler.stored(key, partial(_at_median, model))["values"]
        aim = tuning.GRID_SHARE * sampler.sampling.total_target(np.abs(values[:count]))
        finer = None if (error <= aim).all() else sampler.team.on_all(model.on_finer_grid)
        if finer is None:
            break
        finer.prepare(sampler.team.on_root)
        if not (grid_error(sampler, finer)[:count] < tuning.DECAY * error)[error > aim].any():
            break
        model = finer
    return model


def _at_median(model: MeshModel) -> Record:
    return {"values": model.functionals(np.zeros(model.dimension))}


def truncation_of(
    sampler: Sampler, model: MeshModel, aim: Floats | float = np.inf, *, embedded: bool = True
) -> Truncation:
    """Return the errors of the model's own truncation. This is collective.

    It samples longer if only noise puts the error above the `aim`. Points that are not `embedded`
    in a sequence save building the sequence's long vector.
    """
    zeros = np.zeros(len(model.names))
    if model.series.terms_to_compare <= model.terms:
        return Truncation(model.terms, grid_error(sampler, model), zeros, zeros + 1)
    head = model.variant(with_field=False)
    longer = head.variant(terms=model.series.terms_to_compare)
    sampler.team.on_all(lambda: longer.mesh.check_memory("use fewer terms or a coarser mesh"))
    untried = sampler.team.on_root(lambda: longer.series.variance_missed(model.terms))
    gain = 1 + tuning.UNTRIED_SAFETY * untried
    tail = MirroredTail(longer, model.dimension)
    summand = Summand(
        "truncation", tail, head, 4, 8, embedded=embedded, auxiliary=True, is_traced=False
    )
    summand = summand.with_effective_samples()
    while True:
        found = sampler.measure([summand])
        error = gain * np.hypot(found.mean, found.standard_error)
        is_noise = (error > aim) & (found.standard_error > np.abs(found.mean) / 2)
        is_extrapolated = gain >= tuning.UNTRIED_SAFETY  # only then is noise much magnified
        is_spent = summand.samples >= tuning.MOST_TRUNCATION_SAMPLES
        if is_spent or not (is_extrapolated and is_noise.any()):
            break
        summand = summand.doubled(full_shifts=tuning.MOST_TRUNCATION_SAMPLES)
    solves = found.solves
    seconds = found.seconds
    if share := sampler.team.on_root(lambda: _share_to_carry_on(longer, model.terms)):
        earlier = truncation_of(
            sampler, model.variant(terms=model.terms // 4), aim / share, embedded=embedded
        )
        error = np.maximum(error, share * earlier.of_means)
        solves += earlier.solves
        seconds += earlier.seconds
    widening, deviations = (
        _widening(sampler, longer, head) if sampler.wanted.questions else (zeros, zeros + 1)
    )
    return Truncation(model.terms, error, gain * widening, deviations, solves, seconds)


def _share_to_carry_on(longer: MeshModel, terms: int) -> float:
    """Return the variance beyond so many terms, over that beyond a quarter as many.

    Return 0 if the terms of the longer model can be trusted to show their own effect.
    """
    left = longer.series.variance_beyond(terms)
    if (
        terms < 4
        or left <= tuning.MUCH_VARIANCE * longer.series.variance_beyond(0)
        or longer.series.resolves_terms(terms)
    ):
        return 0.0
    return left / longer.series.variance_beyond(terms // 4)


def choose_terms(
    sampler: Sampler,
    hierarchy: AdaptedHierarchy,
    cheaper: list[MeshModel],
    aim: Floats,
    aim_of_chances: float,
) -> Truncation:
    """Add terms until their error is below the aim, or cannot be brought there. It is collective.

    The error of a probability counts too. Each trial uses the cheapest mesh that can show its
    modes.
    """
    coarsest = hierarchy.level(0)
    asked = [index for index, _ in sampler.wanted.questions.exceed]
    most = min(tuning.MOST_TERMS, coarsest.series.available_terms)
    if coarsest.series.variance_beyond(
        coarsest.series.available_terms
    ):  # some must be left to compare with
        most = min(most, coarsest.series.available_terms // 2)
    terms = max(
        min(tuning.FIRST_TERMS, most), min(coarsest.least_terms, coarsest.series.available_terms)
    )
    while True:
        meshes = chain(cheaper, map(hierarchy.level, count()))
        model = coarsest.variant(terms=terms)
        if model.series.terms_to_compare > terms and not model.is_weighted:
            mesh = next(m for m in meshes if m.mesh.unknowns >= tuning.UNKNOWNS_PER_TERM * terms)
            model = mesh.variant(terms=terms)
        found = truncation_of(sampler, model, aim, embedded=False)
        sampler.count(found.solves, found.seconds)
        # A normal density is at most 0.4 over its deviation, which turns a shift into a chance.
        of_probabilities = 0.5 * (found.of_means + found.of_quantiles) / found.deviations
        worst = np.append(found.of_means / aim, of_probabilities[asked] / aim_of_chances).max()
        left = model.series.variance_beyond(most) / (model.series.variance_beyond(terms) + 1e-300)
        if worst <= 1 or terms >= most or worst * left > tuning.HOPELESS:
            return found
        terms = min((4 if worst > 8 else 2) * terms, most)


def _widening(sampler: Sampler, longer: MeshModel, head: MeshModel) -> tuple[Floats, Floats]:
    """Return about how far the further terms move a quantile, and the standard deviation σ.

    The variance s² that they add leaves the mean alone, but moves a quantile at 3σ by 3 s²/(2σ).
    """
    summand = Summand("variance of the tail", longer, head, 4, 8, embedded=False, auxiliary=True)
    sampler.measure([summand])
    values = sampler.team.on_root(lambda: kept_samples(sampler.ledger, summand)[0])
    deviation = values[:, 0].std(axis=(0, 1)) + 1e-9 * np.abs(values).max(axis=(0, 1, 2)) + 1e-300
    return 1.5 * (values[:, 0] - values[:, 1]).var(axis=(0, 1)) / deviation, deviation
