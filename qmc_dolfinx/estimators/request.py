"""Chooses the estimator for a request, and turns what it has reached into a result."""

import json

from qmc_dolfinx.estimators.budget import error_budget, refinements
from qmc_dolfinx.estimators.multilevel import multilevel
from qmc_dolfinx.estimators.single_level import fixed_points, to_tolerance
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.models.hierarchy import MeshModel, with_mesh
from qmc_dolfinx.result.estimates import Fields
from qmc_dolfinx.result.result import Result
from qmc_dolfinx.sampling.ledger import Ledger
from qmc_dolfinx.sampling.options import Sampling
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.sampling.statistics import field_moments
from qmc_dolfinx.support.files import encoding_remarks


def remarks_on(model: Model, sampling: Sampling, ledger: Ledger) -> list[str]:
    """What the user should know before the run."""
    if not isinstance(model, MeshModel) or sampling.total_tol:
        return encoding_remarks() + model.remarks()
    if (key := f"warnings | {model.key}") not in ledger.products:  # they may take a solve
        ledger.products[key] = {"json": json.dumps(model.mesh_warnings())}
    return [*encoding_remarks(), *json.loads(ledger.products[key]["json"]), *model.remarks()]


def run_request(sampler: Sampler, model: Model) -> None:
    """Collective. Raises Stopped if it ends early."""
    sampling = sampler.sampling
    if sampling.fields:
        full = with_mesh(model, "fields")
        # Two moments at each vertex for each shift and segment, and their copies in a checkpoint
        segments = 16 if sampling.is_adaptive or sampling.engine != "direct" else 1
        sums = 64 * full.unknowns * sampling.shifts * sampling.repeats * segments
        sampler.team.on_all(lambda: full.check_memory("use fewer shifts, or no fields", extra=sums))
        model = full.variant(with_field=True)
    if sampling.total_tol:
        multilevel(sampler, with_mesh(model, "total_tol"), sampling.total_tol)
        return
    if sampling.error_budget:
        full = with_mesh(model, "error_budget")
        sampler.team.on_all(lambda: refinements(full))  # refuses now what would fail at the end
    answer = (to_tolerance if sampling.is_adaptive else fixed_points)(sampler, model)
    if sampling.error_budget:
        sampler.error_budget = error_budget(sampler, full, answer)


def result_so_far(sampler: Sampler, model: Model, stop_reason: str | None) -> Result:
    """On rank 0 alone."""
    reached, fields = sampler.so_far(), None
    if reached and sampler.sampling.fields:
        moments = field_moments(sampler.ledger, reached[-1][1])
        fields = Fields(*with_mesh(model, "fields").picture(), *moments)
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
    )
