"""Chooses the estimator for a request, and turns what it has reached into a result."""

from qmc_dolfinx.estimation.engines import as_finite_element
from qmc_dolfinx.estimation.estimators import fixed_points, to_tolerance
from qmc_dolfinx.estimation.result import Fields, Result
from qmc_dolfinx.estimation.sampler import Sampler
from qmc_dolfinx.estimation.statistics import field_moments
from qmc_dolfinx.models.base import Model


def run_request(sampler: Sampler, model: Model) -> None:
    """Collective. Raises Stopped if it ends early."""
    sampling = sampler.sampling
    if sampling.fields:
        full = as_finite_element(model, "fields")
        # Two moments at each vertex for each shift and segment, and their copies in a checkpoint
        segments = 16 if sampling.is_adaptive or sampling.engine != "direct" else 1
        sums = 64 * full.size.unknowns * sampling.shifts * sampling.repeats * segments
        sampler.team.on_all(lambda: full.size.check("use fewer shifts, or no fields", extra=sums))
        model = full.variant(with_field=True)
    # The mesh estimators need DOLFINx, which a function model does not.
    if sampling.total_tol:
        full = as_finite_element(model, "total_tol")
        from qmc_dolfinx.estimation.multilevel import multilevel

        multilevel(sampler, full, sampling.total_tol)
        return
    if sampling.error_budget:
        full = as_finite_element(model, "error_budget")
        from qmc_dolfinx.estimation.budget import error_budget, refinements

        sampler.team.on_all(lambda: refinements(full))  # refuses now what would fail at the end
    answer = (to_tolerance if sampling.is_adaptive else fixed_points)(sampler, model)
    if sampling.error_budget:
        sampler.error_budget = error_budget(sampler, full, answer)


def result_so_far(sampler: Sampler, model: Model, stop_reason: str | None) -> Result:
    """On rank 0 alone."""
    reached, fields = sampler.so_far(), None
    if reached and sampler.sampling.fields:
        mesh = as_finite_element(model, "fields").instance.picture
        moments = field_moments(sampler.ledger, reached[-1][1])
        fields = Fields(mesh.vertices.copy(), mesh.cells.copy(), *moments)
    return Result(
        functionals=list(model.names),
        estimates=[estimate for estimate, _ in reached],
        converged=stop_reason is None,
        stop_reason=stop_reason,
        error_budget=sampler.error_budget,
        fields=fields,
        remarks=list(sampler.remarks),
        request=sampler.sampling.request(),
    )
