"""What a problem's functionals can be, before any estimate: their range, and their faintest size.

By the maximum principle, u stays between 0 and the values that the data give it, unless a source
drives it further or a reaction makes it grow. Interval arithmetic bounds those data over the
domain, the time and all values of the parameters.
"""

import numpy as np

from qmc_dolfinx.discretisation.discretisation import Discretisation, Extent
from qmc_dolfinx.expressions import pointwise
from qmc_dolfinx.expressions.file_data import FileData
from qmc_dolfinx.expressions.formula import Formula
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.intervals import Range, enclose
from qmc_dolfinx.models.hierarchy import Limits
from qmc_dolfinx.problem.functionals import Functional
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.statement import coefficients_of
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.transient.discretisation import TransientDiscretisation

type Ends = tuple[float, float]

_ANYTHING = -np.inf, np.inf
_VALUES = ("value", "initial", "well value", "recharge_value")
_SUPPLIES = ("flux", "rate")
# A functional counts as zero below this share of what it would be with u at its largest all over.
# That is a microgram in a litre, beside a source of a gram.
_FAINT = 1e-6


def limits_of(discrete: Discretisation, terms: int) -> Limits:
    on_mesh = discrete.on_mesh
    of_u = _range_of_u(on_mesh)
    low, high = np.transpose([_range_of(each, of_u, on_mesh) for each in on_mesh.functionals])
    return Limits(low, high, _FAINT * _largest(discrete, terms))


def _range_of_u(on_mesh: ProblemOnMesh) -> Ends:
    low = high = 0.0
    for key, value in [("rate", on_mesh.source), *coefficients_of(on_mesh.problem)]:
        if key not in (*_VALUES, *_SUPPLIES, "reaction"):
            continue
        least, most = _enclosed(value, on_mesh)
        if key in _VALUES:
            low = min(low, least)
            high = max(high, most)
        elif key in _SUPPLIES:
            low = -np.inf if least < 0 else low
            high = np.inf if most > 0 else high
        elif least < 0:
            return _ANYTHING
    return low, high


def _range_of(functional: Functional, of_u: Ends, on_mesh: ProblemOnMesh) -> Ends:
    is_of_u = functional.point is not None or functional.kind not in (None, "flux")
    if functional.of or not is_of_u or functional.time in ("peak_time", "arrival"):
        return _ANYTHING
    if functional.weight is not None and _enclosed(functional.weight, on_mesh)[0] < 0:
        return _ANYTHING
    if "integral" in (functional.kind, functional.time):  # then only the sign is known
        return -np.inf if of_u[0] else 0.0, np.inf if of_u[1] else 0.0
    return of_u


def _enclosed(value: Coefficient, on_mesh: ProblemOnMesh) -> Ends:
    """Return bounds on a coefficient. Those of a Python function or of UFL are not known."""
    domain = on_mesh.domain
    places = np.vstack([domain.vertices, domain.midpoints()])
    if isinstance(value, FileData):
        return float(np.nanmin(value.at(places))), float(np.nanmax(value.at(places)))
    if not isinstance(value, Formula):
        return _ANYTHING
    named = {parameter.symbol: parameter.support for parameter in on_mesh.problem.parameters}
    if clock := on_mesh.clock:
        named["t"] = 0.0, clock.end
        named |= {name: (t.values.min(), t.values.max()) for name, t in clock.tables.items()}
    ends = [(float(values.min()), float(values.max())) for values in value.fields_at(places)]
    count = len(ends)
    ends += [named[name] for name in value.names]
    symbols = pointwise.symbols(len(ends))
    closed = value.given(dict(zip(value.names, symbols[count:], strict=True)))
    # A finite stand-in for infinity, whose product with 0 is 0
    ranges = [Range(*np.clip(pair, -1e100, 1e100)[:, None]) for pair in ends]
    expression = closed.to_ufl(symbols[:count], on_mesh.problem.epsilon, domain.length)
    found = enclose(expression, dict(zip(symbols, ranges, strict=True)))
    low, high = float(np.min(found.low)), float(np.max(found.high))
    return low if low > -1e50 else -np.inf, high if high < 1e50 else np.inf


def _largest(discrete: Discretisation, terms: int) -> Floats:
    """Return each functional's size if u were everywhere as large as in the median sample."""
    inputs = discrete.on_mesh.inputs
    median = inputs.draw(np.zeros((1, inputs.dimension(terms))))
    discrete = discrete.for_sample(median.row(0))
    functionals = discrete.on_mesh.functionals
    sizes = np.asarray(abs(discrete.rows.on_u).sum(axis=1))
    sizes[[each.expression is not None for each in functionals]] = 0.0
    if not isinstance(discrete, TransientDiscretisation):
        u = next(discrete.solutions(median))[: len(discrete.lagrange.nodes)]
        return sizes * np.abs(u).max()
    end = discrete.clock.end
    sample, evolution = next(discrete.evolved(median, Extent(True, (end,))))
    sizes *= np.abs(discrete.at_nodes(sample, evolution, end * np.linspace(0, 1, 9))).max()
    sizes[[each.time == "integral" for each in functionals]] *= end
    sizes[[each.time in ("peak_time", "arrival") for each in functionals]] = end
    return sizes
