"""The paper's tables, computed with its rule and weights and set beside the printed values."""

from dataclasses import replace

from qmc_dolfinx.cli.paper.printed_tables import POINTS, Column
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.problem.fields.kinds import Field
from qmc_dolfinx.problem.statement import Problem
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.results.summary import format_rate
from qmc_dolfinx.results.tables import Table
from qmc_dolfinx.uq.estimators.request import Request
from qmc_dolfinx.uq.sampling.summands import Summand
from qmc_dolfinx.uq.training import Aim, train

# The share of the standard deviation that the reduced model may miss. A standard error needs
# far less accuracy than a mean.
GOAL = 2e-3


def model_of(column: Column) -> FiniteElementModel:
    field = Field(nu=column.nu)
    return FiniteElementModel(
        Problem(epsilon=column.epsilon, stabilization=column.stabilization, field=field)
    )


def reduced_model_alone(request: Request) -> None:
    """Estimate with the reduced model and no correction, in place of `Request.run`.

    Its means are biased, but its standard errors stand in well for the full model's.
    """
    sampler = request.sampler
    sampling = sampler.sampling
    reduced, miss, _ = train(sampler, request.model, Aim(f"goal {GOAL:g}", miss=GOAL))
    sampler.remark(
        f"These figures are the reduced model's alone, without a correction: {reduced.vectors} "
        f"vectors, missing {100 * miss:.2g}% of the standard deviation."
    )
    summand = Summand(
        "reduced model",
        reduced,
        None,
        0,
        sampling.shifts,
        sampling.repeats,
        embedded=False,
        keeps_samples=False,
    )
    sampler.answer(*([replace(summand, points=points)] for points in sampling.points))


def printed_errors(column: Column, points: int) -> list[float] | None:
    return [errors[POINTS.index(points)] for errors in column.errors] if points in POINTS else None


def comparison(column: Column, result: Result) -> Table:
    """Return a table of our standard errors and rates, beside the printed ones."""
    rows = []
    for estimate in result.estimates:
        row = [str(estimate.points)]
        printed = printed_errors(column, estimate.points)
        for i, error in enumerate(estimate.standard_error):
            beside = [f"{printed[i]:.2e}", f"{error / printed[i]:.2f}"] if printed else ["", ""]
            row += [f"{error:.2e}", *beside]
        rows.append(row)
    if result.rates is not None:
        rows.append(["rate [90%]"])
        for own, theirs in zip(result.rates, column.rates, strict=True):
            rows[-1] += [format_rate(*own), format_rate(*theirs), ""]
    return Table(column.title, ["N", "e1", "paper", "ratio", "e2", "paper", "ratio"], rows)
