"""What a problem's functionals can be, before any estimate: their values, and their sizes.

By the maximum principle, u stays between 0 and the values that the data give it, unless a source
drives it further or a reaction makes it grow.
"""

from dataclasses import replace

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.physics.keys import Effect, Sign
from qmc_dolfinx.physics.stages import Stated, supply
from qmc_dolfinx.problem.functionals import Functional, weight_of
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.problem.ranges import ANYTHING, Ends, range_of

# A functional counts as zero below this share of what it would be with u at its largest all over.
# That is a microgram in a litre, beside a source of a gram.
_FAINT = 1e-6
# The same for a time, as a share of the end, and for a head, as one of the heads' range
_AT_ONCE = 1e-4
_AT_DATUM = 1e-3
# The times at which u is looked at for its size, which need only be right to a factor
_INSTANTS = 9


def value_range(on_mesh: ProblemOnMesh) -> Floats:
    of_u = _range_of_u(on_mesh)
    return np.transpose([_range_of_functional(each, of_u, on_mesh) for each in on_mesh.functionals])


def size_range(discrete: Discretisation, terms: int) -> Floats:
    """Return the least and the most size (2, functionals), by the median sample."""
    median = discrete.on_mesh.inputs.median(terms)
    discrete = discrete.for_sample(median.row(0))
    functionals = discrete.on_mesh.functionals
    faint = _FAINT * _largest(discrete, median)
    is_time = [f.time in ("peak_time", "arrival") for f in functionals]
    faint[is_time] = _AT_ONCE * discrete.on_mesh.clock.end
    most = np.full(len(functionals), np.inf)
    # A head's datum is arbitrary, so only its differences have a size.
    if any(is_head := [f.of == "head" and f.kind != "integral" for f in functionals]):
        flows = discrete.affine(terms).flows(median)
        heads = discrete.flow_readout.at_nodes("head", median, flows)
        if np.ptp(heads) > _FAINT * np.abs(heads).max():
            faint[is_head] = _AT_DATUM * np.ptp(heads)
            most[is_head] = np.ptp(heads)
    return np.array([faint, most])


def _range_of_u(on_mesh: ProblemOnMesh) -> Ends:
    low = high = 0.0
    # The stage has the default source, and the statement has the values that water brings.
    sources = [term.coefficient for term in on_mesh.transport.terms_with(Stated, supply)]
    defaults = [(each.key, part) for each in sources for part in each.components]
    for key, value in [*defaults, *on_mesh.coefficients]:
        may_grow = key.effect is Effect.REACTION and key.sign is Sign.ANY
        if key.effect not in (Effect.VALUE, Effect.SUPPLY) and not may_grow:
            continue
        least, most = range_of(value, on_mesh.problem, on_mesh.domain)
        if key.effect is Effect.VALUE:
            low = min(low, least)
            high = max(high, most)
        elif key.effect is Effect.SUPPLY:
            low = -np.inf if least < 0 else low
            high = np.inf if most > 0 else high
        elif least < 0:
            return ANYTHING
    return low, high


def _range_of_functional(functional: Functional, of_u: Ends, on_mesh: ProblemOnMesh) -> Ends:
    # With no point and no kind, it is a form or an expression.
    is_of_u = functional.point is not None or functional.kind not in (None, "flux")
    if functional.of or not is_of_u or functional.time in ("peak_time", "arrival"):
        return ANYTHING
    weight = weight_of(functional)
    if weight is not None and range_of(weight, on_mesh.problem, on_mesh.domain)[0] < 0:
        return ANYTHING
    if "integral" in (functional.kind, functional.time):  # then only the sign is known
        return -np.inf if of_u[0] < 0 else 0.0, np.inf if of_u[1] > 0 else 0.0
    return of_u


def _largest(discrete: Discretisation, median: Draw) -> Floats:
    """Return each functional's size if u were everywhere as large as in the median sample."""
    functionals = discrete.on_mesh.functionals
    sizes = np.asarray(abs(discrete.rows.on_u).sum(axis=1))
    sizes[[each.expression is not None for each in functionals]] = 0.0
    sample = next(discrete.samples(median, replace(discrete.extent, with_field=True)))
    sizes *= np.abs(sample.at_nodes(discrete.instants(_INSTANTS))).max()
    sizes[[each.time == "integral" for each in functionals]] *= discrete.on_mesh.clock.end
    return sizes
