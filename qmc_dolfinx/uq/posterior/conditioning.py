"""Conditions one run on its measurements: finds the posterior model, judges it, and sums it up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.layout import Output
from qmc_dolfinx.core.models.limits import Method
from qmc_dolfinx.core.models.observed import Observed, inputs_of
from qmc_dolfinx.core.models.with_mesh import MeshModel, Record
from qmc_dolfinx.results.posterior import FieldSpread, Posterior, Prediction, UpdatedParameter
from qmc_dolfinx.uq.posterior import tuning
from qmc_dolfinx.uq.posterior.misfit import REMEDY, unexplained
from qmc_dolfinx.uq.posterior.model import PosteriorModel, PosteriorOnMesh
from qmc_dolfinx.uq.posterior.search import Found, Search
from qmc_dolfinx.uq.sampling.sampler import Sampler, Stopped
from qmc_dolfinx.uq.sampling.samples import kept_weights, traced, weighted_quantiles
from qmc_dolfinx.uq.sampling.statistics import log_mean_weight, mean_and_deviation
from qmc_dolfinx.uq.sampling.summands import Summand
from qmc_dolfinx.uq.sampling.weights import effective_share, is_heavy_tailed

_BINS = 24  # of a parameter's histogram


class Conditioning:
    """The posterior of one run. Its methods are collective unless they say otherwise.

    Creating it makes the search. `adapts` says whether the run will solve on other meshes too.
    """

    def __init__(self, sampler: Sampler, observed: Observed, *, adapts: bool) -> None:
        self._sampler = sampler
        model = observed.model
        searched = observed
        if isinstance(model, MeshModel):
            plain = model.variant(with_field=False)
            if sampler.sampling.is_total:
                plain = plain.adapted(sampler, np.ones(len(model.names))).level(0)
            searched = observed.on(plain)
        sampler.may_use(Method.ADJOINT, searched.limits())
        self._found = found = Search(sampler, searched).run()
        self._searched = searched
        self._observed = observed
        proposal = found.pilot.scaled
        if adapts and not (found.is_exact or proposal.rule):
            # Each mesh predicts a little differently, so each sample must be fitted on its own.
            proposal = replace(proposal, rule=tuning.FITS[1])
        self.model = PosteriorModel(observed, found, proposal)
        if isinstance(model, MeshModel):
            gains = self._gains() if adapts else np.zeros((observed.count, len(observed.columns)))
            self.model = PosteriorOnMesh(observed, found, proposal, gains)
        main = proposal.components[int(proposal.shares.argmax())]
        for remark in (_method(found), *unexplained(main, observed.data.names)):
            sampler.remark(remark)
        prior = Summand(
            "prior", searched.model, None, *tuning.PRIOR_SAMPLES, embedded=False, auxiliary=True
        )
        self._prior = sampler.measure([prior])
        self._field = sampler.stored(self._key("field"), self._field_spread)

    @property
    def is_hopeless(self) -> bool:
        """Whether the search has shown that more samples would not make the answer trustworthy."""
        found = self._found
        return not found.is_covered or found.pilot.share < tuning.POOR_SHARE / 4

    def model_for_check(self) -> MeshModel:
        """Return the model with the gains by which a mesh check weighs the predictions' errors."""
        return PosteriorOnMesh(self._observed, self._found, self.model.proposal, self._gains())

    def check(self, summands: Sequence[Summand]) -> None:
        """Raise Stopped if the weights of the answer cannot be trusted."""
        if why := self._sampler.team.on_root(lambda: self._why_not_trusted(summands)):
            raise Stopped(why)

    def summary(self, summands: Sequence[Summand]) -> Posterior:
        """Return what the result says of the posterior. Only rank 0 may call this."""
        ledger = self._sampler.ledger
        model = self._searched.model
        data = self._searched.data
        means, deviations = mean_and_deviation(ledger, summands, Output.PARAMETERS)
        values, weights = traced(ledger, summands[0], Output.PARAMETERS)
        # The middles of a thousand equally likely parts of each parameter's prior
        prior = model.inputs(np.tile(np.linspace(-0.5, 0.5, 2001)[1::2, None], model.dimension))
        parameters = [
            _updated(name, means[j], deviations[j], values[0, :, j], weights[0], prior[:, j])
            for j, name in enumerate(model.parameters)
        ]
        sides = [{0: None, 1: "above", -1: "below"}[side] for side in data.sides]
        predicted = mean_and_deviation(ledger, summands, Output.PREDICTIONS)
        predictions = map(Prediction, data.names, data.values, predicted[0], predicted[1], sides)
        own = slice(self._searched.count)
        log_scale = self.model.proposal.log_scale + data.log_peak
        return Posterior(
            effective_share=effective_share(kept_weights(ledger, summands[0])[:, 0]),
            log_evidence=log_scale + log_mean_weight(ledger, summands),
            parameters=parameters,
            observations=list(predictions),
            prior_mean=self._prior.mean[own],
            prior_std=np.sqrt(self._prior.variance[own]),
            field=FieldSpread(**self._field) if "std" in self._field else None,
        )

    def _why_not_trusted(self, summands: Sequence[Summand]) -> str | None:
        if not self._found.is_covered:
            return f"the posterior has more modes or bends than the map can follow. {REMEDY}"
        if self.is_hopeless:
            return f"a few samples carry all the weight, even after tempering. {REMEDY}"
        for summand in summands:
            for weights in kept_weights(self._sampler.ledger, summand).swapaxes(0, 1):
                share = effective_share(weights)
                if is_heavy_tailed(weights):
                    return (
                        "the weights have a heavy tail, so a part of the posterior may be missed. "
                        f"Try more samples, or another seed. {REMEDY}"
                    )
                fewest = tuning.FEWEST_EFFECTIVE / (4 if summand.coarse else 1)
                if share < tuning.GOOD_SHARE and share * weights.size < fewest:
                    return (
                        f"only about {share * weights.size:.0f} samples of {summand.label!r} carry "
                        "the weight. Use more points, or a tighter tolerance."
                    )
        return None

    def _gains(self) -> Floats:
        """Return how far an error in each prediction moves each posterior mean.

        An error e in the prediction i multiplies the weights by about 1 − e r_i r_i′, where r_i is
        its residual. So it moves the mean of G by −e Cov(G, r_i r_i′).
        """
        observed = self._searched
        pilot = self._found.pilot
        parts = np.array_split(inputs_of(pilot.z), tuning.PILOT_TASKS)
        keys = [self._key(f"values of the pilot | {i}") for i in range(len(parts))]
        sampler = self._sampler

        def compute(task: int) -> Record:
            return {"values": observed.model.functionals(parts[task])}

        sampler.gather("trying a map", keys, observed.model, tuning.PILOT_POINTS, compute)
        sampler.count(len(pilot.z), 0.0)
        products = sampler.ledger.products
        values = sampler.team.on_root(lambda: np.vstack([products[key]["values"] for key in keys]))
        predicted = values[:, observed.columns]
        pulls = observed.data.residuals(predicted) * observed.data.slopes(predicted)
        own = values[:, : observed.count]
        return np.asarray(-(own - pilot.weights @ own).T * pilot.weights @ pulls)

    def _field_spread(self) -> Record:
        """Return the field's mean and deviation at the vertices, from the pilot's samples."""
        model = self._searched.model
        pilot = self._found.pilot
        if not isinstance(model, MeshModel):
            return {"none": True}
        samples = model.mesh.field_at(inputs_of(pilot.z))
        if samples is None:
            return {"none": True}
        mean = pilot.weights @ samples
        vertices, cells = model.mesh.picture()
        std = np.sqrt(pilot.weights @ (samples - mean) ** 2)
        points = model.mesh.observed_points()
        return {"vertices": vertices, "cells": cells, "mean": mean, "std": std, "points": points}

    def _key(self, name: str) -> str:
        return f"posterior | {self._searched.model.key} | {self._found.pilot.proposal.key} | {name}"


def _updated(
    name: str, mean: float, std: float, values: Floats, weights: Floats, prior: Floats
) -> UpdatedParameter:
    """Return one parameter's record, from weighted samples and from even quantiles of its prior."""
    low, high, *ends = weighted_quantiles(values, weights, [0.025, 0.975, 0.001, 0.999])
    edges = np.linspace(ends[0], max(ends[1], np.nextafter(ends[0], np.inf) + 1e-12), _BINS + 1)
    density = np.histogram(values, edges, weights=weights)[0] / (weights.sum() * np.diff(edges))
    interval = np.array([low, high])
    return UpdatedParameter(
        name,
        mean,
        std,
        interval,
        edges,
        density,
        prior[5::10].copy(),  # a hundred of the quantiles
        float(prior.mean()),
        float(prior.std()),
    )


def _method(found: Found) -> str:
    """Return the remark on how the posterior is sampled."""
    proposal = found.pilot.proposal
    if found.is_exact:
        return "The observations are linear in normal inputs, so kriging honours them exactly."
    parts = f" in {len(proposal.components)} parts" * (len(proposal.components) > 1)
    tempered = f", tempered in {proposal.temperatures} steps" * bool(proposal.temperatures)
    return f"The samples are mapped towards the posterior{parts}{tempered}, and weighted."
