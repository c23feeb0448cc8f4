"""Finds a proposal for the posterior. Ranks share the work, and the checkpoint keeps it.

A *score* is an input written as a standard normal variable. A *witness* is the best fit to
randomly perturbed data from a random start, as in randomised maximum likelihood. It lies where a
sample of the posterior might, so a good proposal must be able to reach it.

1. The measurements are fitted from the prior's centre, and for many witnesses (fitting.py).
2. The first component comes from the centre's fit. If the residuals are linear in the scores, that
   is the posterior exactly, which is kriging.
3. *Pilots* of a few hundred samples choose how hard each sample is fitted, and adapt the map.
4. A witness that the map would almost never reach shows too crude a fit, or a missed mode or
   bend. If no harder fit reaches it, it gets a component.
5. No slope leads into a condition such as `load > 3`, so each is fitted from within. If the
   measurements make it likelier than the map does, it gets a component too.
6. If the weights still vary much, the samples are tempered.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from qmc_dolfinx.core.arrays import Floats, fingerprint
from qmc_dolfinx.core.errors import RunError, SampleError
from qmc_dolfinx.core.lattice.points import Stream
from qmc_dolfinx.core.models.observed import Observed
from qmc_dolfinx.core.models.with_mesh import Record
from qmc_dolfinx.uq.posterior import tuning
from qmc_dolfinx.uq.posterior.component import Component, FitRule
from qmc_dolfinx.uq.posterior.fitting import fit, linearised_at, residuals_at
from qmc_dolfinx.uq.posterior.misfit import unexplained
from qmc_dolfinx.uq.posterior.proposal import OWN_SCORES, Mapped, Proposal, log_likelihoods
from qmc_dolfinx.uq.sampling.sampler import Sampler, Stopped
from qmc_dolfinx.uq.sampling.weights import effective_share, is_heavy_tailed

# The first fit starts so far off the centre, where a symmetric model would have no slope.
_OFF_CENTRE = 1e-3


@dataclass(frozen=True)
class Pilot:
    """A few samples of a proposal, as in `Mapped` but with the likelihood in their weights."""

    proposal: Proposal
    z: Floats  # the samples' scores, (n, scores)
    log_weights: Floats  # (n,)
    spreads: Floats  # their offsets along each component's informed directions, side by side
    log_parts: Floats  # each component's part of the mixture's density over the prior's

    @property
    def weights(self) -> Floats:
        """The weights, which add up to 1."""
        logs = np.maximum(self.log_weights, -1e300)
        weights = np.exp(logs - logs.max())
        return np.asarray(weights / weights.sum())

    @property
    def share(self) -> float:
        """The effective share of the samples. A heavy tail overstates it, so then it is cut."""
        if not np.isfinite(self.log_weights).any():
            return 1 / len(self.z) ** 2
        return effective_share(self.weights) / (4 if is_heavy_tailed(self.weights) else 1)

    @property
    def scaled(self) -> Proposal:
        """The proposal with the mean weight that this pilot shows."""
        log_scale = logsumexp(np.maximum(self.log_weights, -1e300)) - np.log(len(self.z))
        return replace(self.proposal, log_scale=float(log_scale))


@dataclass(frozen=True)
class Found:
    """What the search ends with."""

    pilot: Pilot
    is_exact: bool
    is_covered: bool  # whether the proposal reaches every witness


class Search:
    """The search for one observed model. Its methods are collective."""

    def __init__(self, sampler: Sampler, observed: Observed) -> None:
        self._sampler = sampler
        self._observed = observed
        self._dimension = observed.model.dimension
        self._stream = Stream(sampler.sampling.seed, "posterior")

    def run(self) -> Found:
        fits = self._fits()
        witnesses = np.array([each["z"] for each in fits])
        in_events = self._fits_in_events()
        first = self._component(witnesses[0], fits, in_events)
        proposal = Proposal((first,), np.ones(1))
        if np.abs(witnesses).max(axis=1).min() > tuning.LARGEST_SCORE - 0.5:
            for warning in unexplained(first, self._observed.data.names):
                self._sampler.remark(warning)
            raise Stopped(
                "only inputs far outside their laws fit the observations. Check the observations "
                "and their units, or widen the laws."
            )
        if not first.freedom:  # a component without Student's tails is that of a linear model
            return Found(self._pilot(proposal), is_exact=True, is_covered=True)
        pilot = self._fitted(proposal)
        while (uncovered := self._uncovered(pilot, pilot.proposal, witnesses)) is not None:
            proposal = pilot.proposal
            harder = (replace(proposal, rule=r) for r in self._rules(proposal)[1:])
            mended = next((p for p in harder if self._uncovered(pilot, p, witnesses) is None), None)
            if mended is None:
                if len(proposal.components) == tuning.MOST_COMPONENTS:
                    break
                mended = _with_component(proposal, self._component(uncovered, []))
            pilot = self._fitted(mended)
        is_covered = uncovered is None
        for each in in_events:
            if (
                self._uncovered(pilot, pilot.proposal, each["z"][None], tuning.UNCOVERED_EVENT)
                is None
            ):
                continue
            if len(pilot.proposal.components) == tuning.MOST_COMPONENTS:
                is_covered = False
                break
            component = self._component(each["z"], [], anchor=each["anchor"])
            pilot = self._fitted(_with_component(pilot.proposal, component))
        for temperatures in tuning.TEMPERATURES:
            if pilot.share < tuning.POOR_SHARE:
                pilot = self._pilot(replace(pilot.scaled, temperatures=temperatures))
        return Found(pilot, is_exact=False, is_covered=is_covered)

    def _fits(self) -> list[Record]:
        """Return the fit from the centre, and then the witnesses."""
        observed = self._observed
        seconds = self._effort_of_fit * observed.cost
        count = int(np.clip(tuning.WITNESS_SECONDS / seconds, *tuning.WITNESSES))
        source = self._stream.uniform(0, 0)
        # A Latin hypercube spreads the starts evenly along every score.
        strata = source.permuted(np.tile(np.arange(count), (self._dimension, 1)), axis=1).T
        anchors = ndtri((strata + source.uniform(0.05, 0.95, strata.shape)) / count)
        noises = source.standard_normal((count, len(observed.columns)))
        anchors = np.vstack([np.full(self._dimension, _OFF_CENTRE), anchors])
        noises = np.vstack([np.zeros(noises.shape[1]), noises])
        return self._fitted_from("fit", anchors, noises)

    def _fits_in_events(self) -> list[Record]:
        """Return fits from within each event that few random starts would meet."""
        events = self._observed.model.events()
        rare = [e.scores for e in events if e.scores is not None and e.probability < tuning.RARE]
        if not rare:
            return []
        anchors = np.clip(np.vstack(rare), -tuning.LARGEST_SCORE, tuning.LARGEST_SCORE)
        anchors = np.pad(anchors, ((0, 0), (0, self._dimension - anchors.shape[1])))
        noises = np.zeros((len(anchors), len(self._observed.columns)))
        return self._fitted_from("fit in an event", anchors, noises)

    @property
    def _effort_of_fit(self) -> float:
        """The predictions that a fit usually takes."""
        return tuning.MOST_ITERATIONS / 4 * (self._observed.effort(self._dimension) + 2)

    def _fitted_from(self, name: str, anchors: Floats, noises: Floats) -> list[Record]:
        """Return the fit from each anchor, without those at which the model fails."""
        observed = self._observed

        def compute(i: int) -> Record:
            try:
                found = fit(observed, anchors[i], noises[i])
            except SampleError as error:
                if np.abs(anchors[i]).max() <= _OFF_CENTRE:
                    raise RunError(f"fitting the observations: {error.cause}") from None
                return {}
            at_anchor = residuals_at(observed, anchors[[i]])[0]
            return found._asdict() | {"anchor": anchors[i], "at_anchor": at_anchor}

        effort = int(self._effort_of_fit)
        fits = self._gathered("fitting the observations", name, len(anchors), effort, compute)
        fits = [each for each in fits if "z" in each]
        self._sampler.count(observed.solves * sum(each["effort"] for each in fits), 0.0)
        return fits

    def _component(
        self,
        z: Floats,
        fits: list[Record],
        in_events: Sequence[Record] = (),
        anchor: Floats | None = None,
    ) -> Component:
        """Return the component about z. It is exact if all these fits show linear residuals."""

        def make() -> Record:
            if self._observed.data.is_limit.any():
                return vars(Component.with_limits(self._observed, z, anchor))
            residuals, slopes = linearised_at(self._observed, z)
            gaps = [
                np.abs(each[values] - residuals - slopes @ (each[place] - z)).max()
                for each in (*fits, *in_events)
                for place, values in (("z", "residuals"), ("anchor", "at_anchor"))
            ]
            is_linear = bool(gaps) and bool(np.max(gaps) < tuning.LINEAR)
            return vars(Component.about(z, residuals, slopes, is_linear, anchor))

        name = f"component {fingerprint(z, *(each['z'] for each in in_events))}"
        return Component(**self._sampler.stored(self._key(name), make))

    def _rules(self, proposal: Proposal) -> Sequence[FitRule]:
        """Return the proposal's own rule, and those that fit harder."""
        rules = tuning.FITS[tuning.FITS.index(proposal.rule) :]
        return rules if any(each.stiff for each in proposal.components) else rules[:1]

    def _fitted(self, proposal: Proposal) -> Pilot:
        """Return the pilot of the rule that gives the most effective samples for its work."""

        def worth(share: float, proposal: Proposal) -> float:
            # Uneven weights spoil the lattice's rate and the error bar too, so the share counts
            # twice.
            return share**2 / self._cost(proposal)

        best, *harder = (replace(proposal, rule=rule) for rule in self._rules(proposal))
        pilot = self._pilot(best)
        for trial in harder:
            if pilot.share >= tuning.GOOD_SHARE:
                break
            other = self._pilot(trial)
            is_better = worth(other.share, trial) > worth(pilot.share, pilot.proposal)
            if is_better or pilot.share < min(other.share, 2 * tuning.POOR_SHARE):
                pilot = other
            elif pilot.share >= 2 * tuning.POOR_SHARE:
                break
        return self._adapted(pilot)

    def _adapted(self, pilot: Pilot) -> Pilot:
        """Return a better pilot, with the moments and shares that this one shows."""
        components = pilot.proposal.components
        ends = np.cumsum([len(each.shift) for each in components])[:-1]
        for _ in range(tuning.ADAPTATIONS):
            if pilot.share > tuning.AMPLE_SHARE:
                break
            weights = pilot.weights * softmax(pilot.log_parts, axis=1).T
            spreads = np.split(pilot.spreads, ends, axis=1)
            moved = tuple(map(_with_moments, pilot.proposal.components, spreads, weights))
            shares = np.maximum(weights.sum(axis=1), tuning.LEAST_SHARE / len(components))
            trial = self._pilot(
                replace(pilot.proposal, components=moved, shares=shares / shares.sum())
            )
            if trial.share <= pilot.share:
                break
            pilot = trial
        return pilot

    def _uncovered(
        self, pilot: Pilot, proposal: Proposal, witnesses: Floats, factor: float = tuning.UNCOVERED
    ) -> Floats | None:
        """Return the witness that a proposal reaches worst, if it outweighs the pilot so far."""
        observed = self._observed

        def compute(i: int) -> Record:
            z = witnesses[[i]]
            return {"logs": log_likelihoods(observed, z) - proposal.log_density(observed, z)}

        effort = proposal.effort(observed) + 1
        name = f"witness for {proposal.key}"
        if factor != tuning.UNCOVERED:  # then the points are an event's, and not the witnesses
            name += f" at {fingerprint(witnesses)}"
        tasks = self._gathered("trying a map", name, len(witnesses), effort, compute)
        self._sampler.count(observed.solves * effort * len(tasks), 0.0)
        logs = np.concatenate([task["logs"] for task in tasks])
        is_covered = logs.max() < pilot.log_weights.max() + np.log(factor)
        return None if is_covered else witnesses[logs.argmax()]

    def _pilot(self, proposal: Proposal) -> Pilot:
        observed = self._observed
        name = f"pilot {proposal.key}"

        def compute(task: int) -> Record:
            source = Stream(self._stream.seed, name).uniform(0, task)
            scores = source.standard_normal((tuning.PILOT_POINTS, OWN_SCORES + self._dimension))
            mapped = proposal.sample(observed, scores)
            logs = mapped.log_weights + log_likelihoods(observed, mapped.z)
            return mapped._replace(log_weights=logs)._asdict()

        effort = tuning.PILOT_POINTS * (proposal.effort(observed) + 1)
        tasks = self._gathered("trying a map", name, tuning.PILOT_TASKS, effort, compute)
        self._sampler.count(observed.solves * effort * len(tasks), 0.0)
        return Pilot(proposal, *(np.concatenate([t[key] for t in tasks]) for key in Mapped._fields))

    def _cost(self, proposal: Proposal) -> float:
        return self._observed.model.cost + proposal.effort(self._observed) * self._observed.cost

    def _key(self, name: str) -> str:
        return f"posterior | {self._observed.model.key} | {name}"

    def _gathered(
        self, label: str, name: str, count: int, effort: int, compute: Any
    ) -> list[Record]:
        """Share out tasks of about so many predictions each, and return their records."""
        sampler = self._sampler
        keys = [self._key(f"{name} | {i}") for i in range(count)]
        sampler.gather(label, keys, self._observed, max(effort, 1), compute)
        records = sampler.team.on_root(lambda: [sampler.ledger.products[key] for key in keys])
        sampler.count(0, sum(record["seconds"] for record in records))
        return records


def _with_component(proposal: Proposal, component: Component) -> Proposal:
    """Return the proposal with one more component, and with even shares."""
    components = *proposal.components, component
    even = np.full(len(components), 1 / len(components))
    return replace(proposal, components=components, shares=even)


def _with_moments(component: Component, spreads: Floats, weights: Floats) -> Component:
    """Return the component moved towards the weighted mean and covariance of its spreads.

    It moves only as far as the effective samples bear out the numbers that are fitted.
    """
    count = len(component.shift)
    if not count or weights.sum() < 1e-100:
        return component
    weights = weights / weights.sum()
    effective = 1 / (weights @ weights)

    def trust(numbers: float) -> float:
        return float(effective / (effective + tuning.SAMPLES_PER_NUMBER * (numbers + 2)))

    shift = component.shift + trust(count) * (weights @ spreads - component.shift)
    seen = (spreads - shift).T * weights @ (spreads - shift)
    covariance = component.scatter @ component.scatter.T
    stretch = np.sqrt(1 + trust(count) * (np.diag(seen) / np.diag(covariance) - 1))
    covariance = covariance * np.outer(stretch, stretch)
    covariance += trust(count**2) * (seen - covariance)
    return replace(component, shift=shift, scatter=np.linalg.cholesky(covariance))
