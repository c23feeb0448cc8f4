"""Lists a problem's coefficients by where they act, for the adaptation to examine.

There are three kinds: those that are integrated over cells, such as a source; those of the medium,
which make the flow and the diffusion; and those on facets.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.problem.boundaries import facets_by_condition
from qmc_dolfinx.problem.functionals import facets_of
from qmc_dolfinx.problem.statement import Problem, coefficients_of, flow_selections
from qmc_dolfinx.space.coefficients.datum import ROUGH, Datum
from qmc_dolfinx.space.coefficients.misfit import Scale
from qmc_dolfinx.space.coefficients.on_facets import projected_part, projection
from qmc_dolfinx.space.coefficients.selection import conditions_in, select_region
from qmc_dolfinx.space.expressions.formula import Formula, Values, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.separation import moving_part, separate

# The keys that are integrated over cells, with their names for the user
IN_CELLS = {
    "source": "source",
    "reaction": "reaction",
    "initial": "initial value",
    "recharge": "recharge",
    "recharge_value": "recharge's value",
}


def in_cells(discrete: Discretisation) -> Iterator[tuple[str, Coefficient]]:
    """Yield each source, reaction, region and weight in the cells, after its name for the user."""
    for key, value in coefficients_of(discrete.problem):
        if key in IN_CELLS:
            yield from ((f"the {IN_CELLS[key]}", part) for part in _parts(value))
    for functional in discrete.on_mesh.functionals:
        if functional.region is not None:
            for condition in select_region(discrete.domain, functional.region)[1]:
                yield f"the region of {functional.name!r}", condition
        if functional.weight is not None and functional.kind != "flux" and not functional.boundary:
            yield from (
                (f"the weight of {functional.name!r}", w) for w in _parts(functional.weight)
            )


class OfMedium(NamedTuple):
    """A coefficient of the medium, with the scale on which two of its values are compared."""

    key: str
    value: Coefficient
    scale: Scale


_SCALES = {
    "mean": Scale.LOGARITHM,
    "modes": Scale.LOGARITHM,
    "diffusivity": Scale.POSITIVE,
    "porosity": Scale.POSITIVE,
    "thickness": Scale.POSITIVE,
    "retardation": Scale.POSITIVE,
    "velocity": Scale.SIGNED,
    "dispersivity": Scale.SIGNED,
}


def of_medium(problem: Problem, modes: int | None = None) -> list[OfMedium]:
    """Return the coefficients that make the flow and the diffusion, and that vary in space.

    Of the modes that the user gave as expressions, the first `modes` count, or all.
    """
    unused = problem.field.modes[modes:] if modes and isinstance(problem.field.modes, tuple) else ()
    return [
        OfMedium(key, value, _SCALES[key])
        for key, value in coefficients_of(problem)
        if key in _SCALES
        and not (isinstance(value, Formula) and value.is_uniform)
        and not any(value is mode for mode in unused)
    ]


def fixed_parts(value: Coefficient | None) -> list[Coefficient]:
    """Return the shapes in a coefficient that parameters can only scale, and not move."""
    if not varies(value):
        return [] if value is None else [value]
    return separate(value).shapes


def _parts(value: Coefficient | None) -> list[Coefficient]:
    return [*fixed_parts(value), *filter(None, [moving_part(value)])]


@dataclass(frozen=True)
class RoughFacets:
    """The facets on which one datum has a peak or a jump, with its variation on each."""

    # What the datum is: a boundary's "value", "flux" or selection ("where"), a condition of the
    # "flow", or a functional's "weight", "boundary" or "porosity".
    role: str
    datum: Datum
    facets: Integers
    variation: Floats
    roughness: Floats
    # The number of the functional that it belongs to, if any.
    functional: int | None


def on_facets(discrete: Discretisation, values: Values | None = None) -> Iterator[RoughFacets]:
    """Yield the facets on which boundary data are rough, for one sample's or typical `values`."""
    domain = discrete.domain
    lagrange = discrete.lagrange
    for role, value, facets, owner in _boundary_data(discrete):
        corners = domain.vertices[domain.facet_vertices(facets)]
        if rest := projected_part(lagrange, value, corners):
            # A sample's projection has the mass of what moves, as far as subdividing finds it.
            sample = values or lagrange.typical[0]
            unseen = projection(lagrange, rest, sample, corners)[1] / domain.facet_areas(facets)
            moving = cast(Datum, lagrange.datum(rest, sample))
            yield from _rough(role, moving, facets, owner, unseen, np.full(len(facets), ROUGH))
            value = separate(value).without_rest()
        if value is not None and (datum := lagrange.datum(value, values)):
            if role in ("where", "flow", "boundary"):  # one that ends at a vertex cuts nothing
                corners += 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)
            elif role == "porosity":  # a flux is divided by it at the nodes, so there too it cuts
                corners -= 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)
            yield from _rough(role, datum, facets, owner, *datum.examine(corners))


def _boundary_data(
    discrete: Discretisation,
) -> Iterator[tuple[str, Coefficient, Integers, int | None]]:
    """Yield each datum on facets, between its role and its facets, and then its functional."""
    domain = discrete.domain
    problem = discrete.problem
    epsilon = problem.epsilon
    for facets, given in facets_by_condition(domain, problem.boundaries, epsilon):
        role = "value" if given.flux is None else "flux"
        if given.transfer is None:
            yield role, getattr(given, role), facets, None
    if any(given.transfer is not None for given in problem.boundaries):
        for integral in discrete.conditions.integrals:
            factors = [*integral.deterministic, *filter(None, [integral.varying])]
            yield from (("flux", factor, integral.facets, None) for factor in factors)
    for _, where in flow_selections(problem):
        yield from (("flow", c, domain.boundary, None) for c in conditions_in(domain, where))
    yield from (("flow", value, facets, None) for value, facets in discrete.flow.boundary_data())
    for given in problem.boundaries:
        yield from (("where", c, domain.boundary, None) for c in conditions_in(domain, given.where))
    for i, functional in enumerate(discrete.on_mesh.functionals):
        for condition in conditions_in(domain, functional.boundary or ()):
            yield "boundary", condition, domain.boundary, i
        if functional.weight is not None and (functional.boundary or functional.kind == "flux"):
            yield "weight", functional.weight, facets_of(functional, domain, epsilon), i
        if functional.kind == "flux" and (porosity := discrete.on_mesh.porosity_weight):
            yield "porosity", porosity, facets_of(functional, domain, epsilon), i


def _rough(
    role: str,
    datum: Datum,
    facets: Integers,
    functional: int | None,
    variation: Floats,
    roughness: Floats,
) -> Iterator[RoughFacets]:
    """Yield the facets on which the datum is rough, if there are any."""
    if (rough := (roughness > 2) & (variation > 0)).any():
        yield RoughFacets(
            role, datum, facets[rough], variation[rough], roughness[rough], functional
        )
