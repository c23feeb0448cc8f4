"""The whole map from a lattice's point to a sample near the posterior, and the sample's weight.

A proposal is a mixture of components, one for each mode or bend of the posterior. A sample's weight
is the likelihood times the prior over the mixture's density, so weighted means are the posterior's.

If the weights still vary too much, each sample is also *tempered*. It makes some Markov moves while
its target changes from the mixture to the posterior, and gathers its weight on the way (annealed
importance sampling; Neal, 2001). The samples stay independent, so their error bars hold as before.
"""

import zlib
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr

from qmc_dolfinx.core.arrays import Floats, fingerprint
from qmc_dolfinx.core.models.observed import Observed
from qmc_dolfinx.uq.posterior import tuning
from qmc_dolfinx.uq.posterior.component import Component, FitRule
from qmc_dolfinx.uq.posterior.fitting import residuals_at

# Before the model's own scores, one chooses the component and one the size for Student's law.
OWN_SCORES = 2


class Mapped(NamedTuple):
    """Some samples of a proposal."""

    z: Floats
    log_weights: Floats  # without the samples' own likelihood
    # Before any tempering: each component's spread, side by side, and the logarithm of each one's
    # part of the mixture's density over the prior's, (n, components)
    spreads: Floats
    log_parts: Floats


@dataclass(frozen=True)
class Proposal:
    components: tuple[Component, ...]
    shares: Floats  # the probability of each component
    rule: FitRule = ()
    temperatures: int = 0
    # The logarithm of about the mean weight. Weights are divided by it, to keep them near 1.
    log_scale: float = -np.inf

    @cached_property
    def key(self) -> str:
        arrays = [array for each in self.components for array in (each.centre, each.scatter)]
        settings = repr((self.rule, self.temperatures, self.log_scale))
        return fingerprint(settings, self.shares, *arrays)

    def effort(self, observed: Observed) -> int:
        """Return the predictions that a sample takes, besides the model's own evaluation."""
        stiff = [each.stiff for each in self.components if each.stiff]
        of_map = sum(observed.effort(k) if is_fresh else 1 for k in stiff for is_fresh in self.rule)
        return of_map + (self.temperatures and 1 + self.temperatures * (of_map + 1))

    def sample(self, observed: Observed, scores: Floats) -> Mapped:
        """Return the samples for standard normal `scores`, (n, OWN_SCORES + s).

        A sample too far out to matter is replaced by a harmless one with no weight.
        """
        mapped = self._mapped(observed, scores)
        if not self.temperatures:
            return mapped
        z, log_weights = self._tempered(observed, scores, mapped.z, mapped.log_weights)
        return mapped._replace(z=z, log_weights=log_weights)

    def log_density(self, observed: Observed, z: Floats) -> Floats:
        """Return the logarithm of the mixture's density over the prior's, at each z."""
        logs = [each.backward(observed, self.rule, z)[1] for each in self.components]
        return np.asarray(logsumexp(logs, axis=0, b=self.shares[:, None]))

    def _mapped(self, observed: Observed, scores: Floats) -> Mapped:
        chosen = np.searchsorted(self.shares.cumsum()[:-1], ndtr(scores[:, 0]))
        z = np.empty((len(scores), scores.shape[1] - OWN_SCORES))
        logs = np.empty((len(scores), len(self.components)))
        spreads = [np.empty((len(scores), len(each.shift))) for each in self.components]
        for j, component in enumerate(self.components):
            if (own := chosen == j).any():
                found = component.forward(
                    observed, self.rule, scores[own, OWN_SCORES:], scores[own, 1]
                )
                z[own], spreads[j][own], logs[own, j] = found
        for j, component in enumerate(self.components):
            if (others := chosen != j).any():
                spreads[j][others], logs[others, j] = component.backward(
                    observed, self.rule, z[others]
                )
        logs += np.log(self.shares)
        log_weights = -logsumexp(logs, axis=1)
        # The likelihood is at most 1, so this bounds the weight without a solve.
        is_negligible = ~(log_weights > self.log_scale + tuning.NEGLIGIBLE)
        is_negligible |= np.abs(z).max(axis=1) > tuning.LARGEST_SCORE + 1
        z[is_negligible] = 0.0
        log_weights[is_negligible] = -np.inf
        return Mapped(z, log_weights, np.hstack(spreads), logs)

    def _tempered(
        self, observed: Observed, scores: Floats, z: Floats, log_weights: Floats
    ) -> tuple[Floats, Floats]:
        """Move the samples by preconditioned Crank–Nicolson steps in the scores before the map.

        At the temperature β, their target is the normal law times the weight to the power β.
        """
        # The moves are seeded by the point itself, so that a model stays a function of its inputs.
        seeds = [zlib.crc32(row[: OWN_SCORES + 1].tobytes()) for row in scores]
        shape = 1 + scores.shape[1], self.temperatures
        noises = np.array(
            [np.random.default_rng(s).standard_normal(shape, np.float32) for s in seeds]
        )
        likelihoods = log_likelihoods(observed, z)
        whole = log_weights + likelihoods
        gathered = np.zeros(len(z))
        powers = np.linspace(0, 1, self.temperatures + 1) ** 2
        for step, (before, power) in enumerate(pairwise(powers)):
            gathered += (power - before) * whole
            noise = noises[..., step].astype(float)
            slack = -log_ndtr(
                noise[:, 0]
            )  # exponential, as minus the logarithm of a uniform number
            length = tuning.MOVES[step % len(tuning.MOVES)]
            trial = np.sqrt(1 - length**2) * scores + length * noise[:, 1:]
            trial_z, trial_logs, *_ = self._mapped(observed, trial)
            trial_likelihoods = log_likelihoods(observed, trial_z)
            trial_whole = trial_logs + trial_likelihoods
            is_taken = trial_whole > whole - slack / power
            scores = np.where(is_taken[:, None], trial, scores)
            z = np.where(is_taken[:, None], trial_z, z)
            whole = np.where(is_taken, trial_whole, whole)
            likelihoods = np.where(is_taken, trial_likelihoods, likelihoods)
        return z, np.where(np.isfinite(gathered), gathered - np.nan_to_num(likelihoods), -np.inf)


def log_likelihoods(observed: Observed, z: Floats) -> Floats:
    """Return −|r|²/2 at each z, or −∞ where the model fails."""
    logs = -(residuals_at(observed, z) ** 2).sum(axis=1) / 2
    return np.where(np.isnan(logs), -np.inf, logs)
