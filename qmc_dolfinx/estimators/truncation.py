"""What the terms of the field beyond the truncation would add.

The same samples are solved with more terms. For given modes those are all of them. Otherwise they
are four times as many, which may still hold little of a rough field's variance. The effect of
omitted terms on a mean is of second order, so it is carried on in proportion to the variance that
is still left out. Modes that the mesh does not resolve show too little of their effect, so where
they hold much variance, it is carried on from earlier modes too.
"""

from dataclasses import dataclass
from itertools import chain, count

import numpy as np

from qmc_dolfinx.lattice.weights import Weights
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.models.hierarchy import AdaptedHierarchy, MeshModel
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.sampling.samples import kept_samples
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats

_FIRST_TERMS, _MOST_TERMS = 16, 1024
_UNKNOWNS_PER_TERM = 16  # on a coarser mesh the modes in question would not show
# Variance that was not tried counts twice: small eddies, for one, do more than large ones.
_SAFETY = 2.0
_MUCH = 0.05  # of the field's variance; less cannot hide a tolerance of a few per cent
_MOST_SAMPLES = 256  # where noise, carried on like this, would decide
# Terms stop growing if even the most would leave this many times the error that is aimed at.
_HOPELESS = 16.0


@dataclass(frozen=True)
class Truncation:
    """The errors of keeping so many terms. Arrays are (functionals,)."""

    terms: int
    of_means: Floats
    of_quantiles: Floats  # beyond that of the means, as the omitted variance widens the law
    deviations: Floats  # the functionals' standard deviations, where `of_quantiles` was asked for
    solves: int = 0
    seconds: float = 0.0


class MirroredTail(Model):
    """(G(y, t) + G(y, −t))/2, where t are the parameters after the first `head`.

    It has G's expectation. But its difference from G(y, 0) lacks the terms odd in t, which
    average to zero and would drown the truncation error in noise.
    """

    solves = 2

    def __init__(self, model: Model, head: int) -> None:
        self._model, self._head = model, head
        self.dimension, self.names, self.cost = model.dimension, model.names, 2 * model.cost
        self.key = f"{model.key}, mirrored after {head}"

    def evaluate(self, y: Floats) -> Floats:
        mirrored = y.copy()
        mirrored[:, self._head :] *= -1
        return (self._model.evaluate(y) + self._model.evaluate(mirrored)) / 2

    def build(self) -> None:
        self._model.build()

    def weights(self, rule: str) -> Weights:
        return self._model.weights(rule)


def truncation_of(
    sampler: Sampler, model: MeshModel, aim: float = np.inf, *, embedded: bool = True
) -> Truncation:
    """Collective. It samples longer if only noise puts the error above the `aim`.

    Points that are not `embedded` in a sequence save building its long vector.
    """
    zeros = np.zeros(len(model.names))
    if model.terms_to_compare <= model.terms:
        return Truncation(model.terms, zeros, zeros, zeros + 1)
    head = model.variant(with_field=False)
    longer = head.variant(terms=model.terms_to_compare)
    sampler.team.on_all(lambda: longer.check_memory("use fewer terms or a coarser mesh"))
    gain = 1 + _SAFETY * sampler.team.on_root(lambda: longer.variance_missed(model.terms))
    tail = MirroredTail(longer, model.dimension)
    term = Term("truncation", tail, head, 4, 8, embedded=embedded, auxiliary=True)
    while True:
        found = sampler.measure([term])
        error = gain * np.hypot(found.mean, found.standard_error)
        is_noise = (error > aim) & (found.standard_error > np.abs(found.mean) / 2)
        if gain < _SAFETY or term.samples >= _MOST_SAMPLES or not is_noise.any():
            break
        term = term.doubled(full_shifts=_MOST_SAMPLES)
    solves, seconds = found.solves, found.seconds
    if share := sampler.team.on_root(lambda: _share_to_carry_on(longer, model.terms)):
        earlier = truncation_of(
            sampler, model.variant(terms=model.terms // 4), aim / share, embedded=embedded
        )
        error = np.maximum(error, share * earlier.of_means)
        solves += earlier.solves
        seconds += earlier.seconds
    widening, deviations = (
        _widening(sampler, longer, head) if sampler.questions else (zeros, zeros + 1)
    )
    return Truncation(model.terms, error, gain * widening, deviations, solves, seconds)


def _share_to_carry_on(longer: MeshModel, terms: int) -> float:
    """The variance beyond the terms, over that beyond a quarter of them. It is 0 if the terms of
    the longer model can be trusted to show their own effect.
    """
    left = longer.variance_beyond(terms)
    if terms < 4 or left <= _MUCH * longer.variance_beyond(0) or longer.resolves_terms(terms):
        return 0.0
    return left / longer.variance_beyond(terms // 4)


def choose_terms(
    sampler: Sampler, hierarchy: AdaptedHierarchy, cheaper: list[MeshModel], aim: float
) -> Truncation:
    """Collective: double the terms until their error is below the aim, or cannot be brought there.

    The error of a probability counts too.
    """
    coarsest, asked = hierarchy.level(0), [index for index, _ in sampler.questions.exceed]
    most = min(_MOST_TERMS, coarsest.available_terms)
    if coarsest.variance_beyond(coarsest.available_terms):  # some must be left to compare with
        most = min(most, coarsest.available_terms // 2)
    terms = min(_FIRST_TERMS, most)
    while True:
        meshes = chain(cheaper, map(hierarchy.level, count()))
        model = coarsest.variant(terms=terms)
        if model.terms_to_compare > terms:
            mesh = next(m for m in meshes if m.unknowns >= _UNKNOWNS_PER_TERM * terms)
            model = mesh.variant(terms=terms)
        found = truncation_of(sampler, model, aim, embedded=False)
        sampler.other_solves += found.solves
        sampler.other_seconds += found.seconds
        of_probabilities = 0.5 * (found.of_means + found.of_quantiles) / found.deviations
        worst = np.append(found.of_means, of_probabilities[asked]).max()
        left = model.variance_beyond(most) / (model.variance_beyond(terms) + 1e-300)
        if worst <= aim or terms >= most or worst * left > _HOPELESS * aim:
            return found
        terms = min((4 if worst > 8 * aim else 2) * terms, most)


def _widening(sampler: Sampler, longer: MeshModel, head: MeshModel) -> tuple[Floats, Floats]:
    """About how far the further terms move a quantile, and the standard deviation σ.

    The variance s² that they add leaves the mean alone, but adds 3 s²/(2σ) at three σ.
    """
    term = Term("variance of the tail", longer, head, 4, 8, embedded=False, auxiliary=True)
    sampler.measure([term])
    values = sampler.team.on_root(lambda: kept_samples(sampler.ledger, term)[0])
    deviation = values[:, 0].std(axis=(0, 1)) + 1e-9 * np.abs(values).max(axis=(0, 1, 2)) + 1e-300
    return 1.5 * (values[:, 0] - values[:, 1]).var(axis=(0, 1)) / deviation, deviation
