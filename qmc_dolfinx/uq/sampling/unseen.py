"""The sampling error that the shifts' scatter cannot show, because no sample has been there.

Shifts agree on too low a mean when all of them miss a heavy tail or a rare event. An event is a
condition on the parameters, such as `load > 40`, across which the values may jump. Shifts also
agree by chance on where such a jump lies. So a summand's standard error is never taken below what
these may hide. tests/uq/estimators/test_blind_spots.py and benchmarks/rare_events.py judge the
constants.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import RunError, SampleError
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.records.events import Event
from qmc_dolfinx.results.estimates import Estimate, variance_of_mean
from qmc_dolfinx.uq.sampling.ledger import Ledger
from qmc_dolfinx.uq.sampling.samples import kept_contributions
from qmc_dolfinx.uq.sampling.summands import Summand

# An event that at least so many samples are expected to meet shows in the shifts' scatter.
FEW = 16
# With fewer samples, a tail would be fitted to under a dozen values.
_FEWEST_FOR_A_TAIL = 64
# From so many samples on, a fitted tail is trusted to say that a tolerance is out of reach.
_ENOUGH_TO_EXTRAPOLATE = 1 << 14
# A tail is heavy if σ over the normal score of the last sample is above this. That is about 0.2 for
# a normal law, and less for a bounded one, so a smooth integrand keeps its fast rate.
_HEAVY = 0.3
_LARGEST_SIGMA = 4.0  # keeps the error finite, though at this σ it hardly falls
# With 2, the lognormal of benchmarks/rare_events.py has an RMS error of about half its tolerance.
_TAIL_SAFETY = 2.0


class Effect(NamedTuple):
    """What an event does to a summand's values. Both arrays are sizes, (functionals,)."""

    text: str
    probability: float
    change: Floats  # from just outside to a typical point of the event
    jump: Floats  # from just outside to just inside

    def unseen(self, samples: int) -> Floats:
        """Return the error that the event may hide from so many samples, (functionals,).

        That is its whole share of the mean until samples meet it, and then one sample's worth of
        its jump.
        """
        expected = self.probability * samples
        of_few = self.probability * self.change / np.sqrt(1 + expected) * (expected < FEW)
        return np.maximum(of_few, self.jump * min(self.probability, 1 / samples))


def effect_key(index: int, model_key: str) -> str:
    """Return the ledger's key for a model's values at the points of one event."""
    return f"event {index} | {model_key}"


def values_at(model: Model, events: Sequence[Event], index: int) -> dict[str, Floats]:
    """Return the functionals at one event's points, as a record with (3, points, functionals).

    The three kinds of point are typical ones, ones just inside the event, and ones just outside.
    """
    try:
        return {"values": model.functionals(events[index].points[..., : model.dimension])}
    except SampleError as error:
        raise RunError(f"at {events[index].text}: {error.cause}") from None


def effects_on(ledger: Ledger, summand: Summand) -> list[Effect]:
    """Return the effect of each event at which the ledger has solved the summand's models."""
    effects = []
    for i, event in enumerate(summand.fine.events()):
        solved = [ledger.products.get(effect_key(i, model.key)) for model in summand.models]
        if all(solved):
            fine, *coarse = (each["values"] for each in solved if each)
            typical, within, beyond = fine - sum(coarse)
            change, jump = (np.sqrt(np.mean((v - beyond) ** 2, axis=0)) for v in (typical, within))
            effects.append(Effect(event.text, event.probability, change, jump))
    return effects


def unseen_by_events(ledger: Ledger, summand: Summand, samples: int) -> Floats:
    """Return the error (functionals,) that all events together may hide from so many samples."""
    errors = [effect.unseen(samples) for effect in effects_on(ledger, summand)]
    return np.sum([np.zeros(len(summand.fine.names)), *errors], axis=0)


def rare_event_warnings(
    ledger: Ledger, summands: Sequence[Summand], estimate: Estimate
) -> Iterator[tuple[str, str]]:
    """Yield the text of each rare event that outweighs the shifts' scatter, with a warning."""
    scatter = np.sqrt(sum(variance_of_mean(summand.shift_means) for summand in estimate.terms))
    floor = 2 * scatter + 1e-9 * np.abs(estimate.mean)
    for summand in summands[:1]:  # in a difference, the event moves only that difference
        for effect in effects_on(ledger, summand):
            shares = effect.probability * effect.change
            if effect.probability * summand.samples < FEW and (shares > floor).any():
                i = int(np.argmax(shares > floor))
                warning = (
                    f"Warning: {effect.text} has a probability of about "
                    f"{effect.probability:.1g}. Few samples meet it, yet it moves the mean of "
                    f"{summand.fine.names[i]!r} by about {shares[i]:.1g}. The interval allows "
                    f"for that, until there are some {FEW / effect.probability:.0e} samples."
                )
                yield effect.text, warning


def out_of_reach(ledger: Ledger, summand: Summand, most_samples: int, target: Floats) -> str | None:
    """Return what would keep the unseen error above the target even with the most samples.

    The result is None if nothing would.
    """
    for effect in effects_on(ledger, summand):
        if (effect.unseen(most_samples) > target).any():
            return f"{effect.text} is too rare, or changes too much, to be sampled"
    is_known = summand.samples >= _ENOUGH_TO_EXTRAPOLATE
    if is_known and (unseen_in_tail(ledger, summand, most_samples) > target).any():
        return "the values have so heavy a tail that their mean, if it exists, cannot be sampled"
    return None


def unseen_in_tail(ledger: Ledger, summand: Summand, samples: int, power: int = 1) -> Floats:
    """Return the part of E|G − median|^power, (functionals,), that so many samples do not reach."""
    values = kept_contributions(ledger, summand)
    values = values[:, 0] - values[:, 1:].sum(axis=1)
    values = values.reshape(-1, values.shape[2]).T
    if values.shape[1] < _FEWEST_FOR_A_TAIL:
        return np.zeros(len(values))
    medians = np.median(values[:, :: 1 + values.shape[1] // 4099], axis=1, keepdims=True)
    return np.array([beyond_reach(own, samples) for own in np.abs(values - medians) ** power])


def beyond_reach(deviations: Floats, samples: int) -> float:
    """Return what a heavy tail adds to the mean of positive values, beyond the largest of M.

    The largest values are fitted with exp(σZ), by the mean excess of their logarithms as in Hill's
    estimator. That hardly changes if the few very largest happen to be missing, which is just when
    the scatter misleads. With Q the fit's value at the probability 1/M, the result is E[(G − Q)₊].

    >>> lognormal = np.exp(2 * ndtri((np.arange(4096) + 0.5) / 4096) - 2)
    >>> round(beyond_reach(lognormal, 4096) / _TAIL_SAFETY, 2)  # the exact value is 0.033
    0.03
    >>> beyond_reach(np.abs(ndtri((np.arange(4096) + 0.5) / 4096)), 4096)
    0.0
    """
    kept = len(deviations)
    count = int(min(kept / 5, 3 * np.sqrt(kept)))  # as in Pareto smoothed importance sampling
    threshold, *largest = np.partition(deviations, -count - 1)[-count - 1 :]
    if not threshold > 1e-12 * max(largest):  # most values are equal, and the rest is an event
        return 0.0
    start, reach = -ndtri([count / kept, 1 / samples])
    mean_excess = np.exp(-(start**2) / 2) / np.sqrt(2 * np.pi) * kept / count - start  # of Z
    sigma = min(np.mean(np.log(np.divide(largest, threshold))) / mean_excess, _LARGEST_SIGMA)
    if sigma < _HEAVY * reach:
        return 0.0
    whole_tail = np.exp(sigma**2 / 2) * ndtr(sigma - reach)
    excess = threshold * np.exp(-sigma * start) * (whole_tail - np.exp(sigma * reach) / samples)
    return float(_TAIL_SAFETY * excess)
