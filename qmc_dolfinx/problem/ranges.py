"""Bounds a coefficient over the domain, the time and all values of the parameters."""

import numpy as np

from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.statement import Problem, clock_of
from qmc_dolfinx.space.expressions import pointwise
from qmc_dolfinx.space.expressions.file_data import FileData
from qmc_dolfinx.space.expressions.formula import Formula
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.intervals import Range, enclose

type Ends = tuple[float, float]

ANYTHING = -np.inf, np.inf
# It stands in for infinity, whose product with 0 would be NaN. Its root is taken as infinite again.
_HUGE = 1e100


def range_of(value: Coefficient, problem: Problem, domain: Domain) -> Ends:
    """Return bounds on a coefficient. Those of a Python function or of UFL are not known."""
    places = np.vstack([domain.vertices, domain.midpoints()])
    if isinstance(value, FileData):
        return float(np.nanmin(value.at(places))), float(np.nanmax(value.at(places)))
    if not isinstance(value, Formula):
        return ANYTHING
    named = {parameter.symbol: parameter.support for parameter in problem.parameters}
    named |= clock_of(problem).ranges
    ends = [(float(values.min()), float(values.max())) for values in value.fields_at(places)]
    count = len(ends)
    ends += [named[name] for name in value.names]
    symbols = pointwise.symbols(len(ends))
    closed = value.given(dict(zip(value.names, symbols[count:], strict=True)))
    ranges = [Range(*np.clip(pair, -_HUGE, _HUGE)[:, None]) for pair in ends]
    expression = closed.to_ufl(symbols[:count], problem.epsilon, domain.length)
    found = enclose(expression, dict(zip(symbols, ranges, strict=True)))
    low = float(np.min(found.low))
    high = float(np.max(found.high))
    return low if low > -np.sqrt(_HUGE) else -np.inf, high if high < np.sqrt(_HUGE) else np.inf
