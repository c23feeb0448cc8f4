"""Chooses the estimator for a request, and turns what it has reached into a result."""

import json
from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.estimators.budget import error_budget, refinements
from qmc_dolfinx.estimators.engines import first_terms
from qmc_dolfinx.estimators.multilevel import multilevel
from qmc_dolfinx.estimators.risk import RiskEstimator, distributions_of, risk_so_far
from qmc_dolfinx.estimators.sensitivity import estimate_sensitivity
from qmc_dolfinx.estimators.single_level import fixed_points, to_tolerance, within_limits
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.models.hierarchy import MeshModel, with_mesh
from qmc_dolfinx.result.estimates import Fields
from qmc_dolfinx.result.result import Result
from qmc_dolfinx.result.risk import Risk
from qmc_dolfinx.sampling.ledger import Ledger
from qmc_dolfinx.sampling.options import Sampling
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.sampling.samples import tallied
from qmc_dolfinx.sampling.statistics import field_moments
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.files import remarks_on_files


def remarks_on(model: Model, sampling: Sampling, ledger: Ledger) -> list[str]:
    """What the user should know before the run."""
    if not isinstance(model, MeshModel) or sampling.total_tol:
        return remarks_on_files() + model.remarks()
    if (key := f"warnings | {model.key}") not in ledger.products:  # they may take a solve
        ledger.products[key] = {"json": json.dumps(model.mesh_warnings())}
    return [*remarks_on_files(), *json.loads(ledger.products[key]["json"]), *model.remarks()]


def run_request(sampler: Sampler, model: Model) -> None:
    """Collective. Raises Stopped if it ends early."""
    sampling = sampler.sampling
    if sampling.fields:
        full = with_mesh(model, "fields")
        # Two moments at each vertex for each shift and segment, and their copies in a checkpoint
        segments = 16 if sampling.is_adaptive or sampling.engine != "direct" else 1
        sums = 64 * full.unknowns * sampling.shifts * sampling.repeats * segments
        sampler.team.on_all(lambda: full.check_memory("use fewer shifts, or no fields", extra=sums))
        model, first = full.variant(with_field=True), len(model.names)
        end = first + len(full.picture()[0])
        sampler.needed_maps = [(first, end, level) for level in sampling.field_exceed]
        sampler.maps = sampler.needed_maps or [(first, end, level) for level in model.field_levels]
    sampler.questions, sampler.point_sets.has_jumps = model.questions, bool(model.questions)
    if sampling.total_tol:
        terms = multilevel(sampler, with_mesh(model, "total_tol"), sampling.total_tol)
    else:
        terms = _on_one_mesh(sampler, model)
    if sampling.sensitivity:
        estimate_sensitivity(sampler, model, terms)
        sampler.answer(terms)  # with those solves counted


def _on_one_mesh(sampler: Sampler, model: Model) -> list[Term]:
    sampling, risk = sampler.sampling, RiskEstimator(sampler)
    if sampling.error_budget:
        full = with_mesh(model, "error_budget")
        sampler.team.on_all(lambda: refinements(full))  # refuses now what would fail at the end
    if sampling.is_adaptive:
        terms = to_tolerance(sampler, within_limits(sampler, first_terms(sampler, model, "model")))
        while (grown := risk.settle(terms, lambda p: float(sampling.target(np.array(p))))) != terms:
            if (terms := to_tolerance(sampler, grown)) == grown:
                break
    else:
        terms = risk.settle(fixed_points(sampler, model), None)
    if sampling.error_budget:
        with sampler.uncounted():
            error_budget(sampler, full, terms, risk)
        sampler.answer(terms)
    return terms


def result_so_far(sampler: Sampler, model: Model, stop_reason: str | None) -> Result:
    """On rank 0 alone."""
    reached, fields, risk, curves = sampler.so_far(), None, Risk(), []
    if reached:
        estimate, terms = reached[-1]
        risk = risk_so_far(sampler, terms, estimate, is_finished=stop_reason is None)
        curves = distributions_of(sampler, terms, estimate)
        fields = (
            _fields(sampler, with_mesh(model, "fields"), terms) if sampler.sampling.fields else None
        )
    return Result(
        functionals=list(model.names),
        estimates=[estimate for estimate, _ in reached],
        converged=stop_reason is None,
        stop_reason=stop_reason,
        error_budget=sampler.error_budget,
        fields=fields,
        mesh=sampler.finest_mesh() if sampler.finest_mesh else None,
        remarks=list(sampler.remarks),
        request=sampler.sampling.request(),
        probabilities=risk.probabilities,
        quantiles=risk.quantiles,
        sensitivity=sampler.sensitivity,
        distributions=curves,
    )


def _fields(sampler: Sampler, model: MeshModel, terms: Sequence[Term]) -> Fields:
    """The maps are the first term's alone: a few corrections would only add speckle."""
    shares = {t: tallied(sampler.ledger, terms[0], first, t) for first, _, t in sampler.maps}
    maps = {level: own.mean(axis=0) for level, own in shares.items() if own is not None}
    mean, deviation = field_moments(sampler.ledger, terms)
    exceedance = np.array([*maps.values()]).reshape(len(maps), len(mean))
    return Fields(*model.picture(), mean, deviation, np.array([*maps], dtype=float), exceedance)
