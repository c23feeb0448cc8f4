"""Lists a problem's coefficients by where they act, for the adaptation to examine.

There are three kinds: those that are integrated over cells, such as a source; those of the medium,
which make the flow and the diffusion; and those on facets.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.physics.keys import Key, Place, coefficients_of
from qmc_dolfinx.problem.functionals import boundary_of, facets_of, region_of, weight_of
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.statement import Problem, flow_selections
from qmc_dolfinx.space.coefficients.datum import ROUGH, Datum
from qmc_dolfinx.space.coefficients.misfit import Scale
from qmc_dolfinx.space.coefficients.on_facets import projected_part, projection
from qmc_dolfinx.space.coefficients.selection import conditions_in, select_region
from qmc_dolfinx.space.expressions.formula import Formula, Values, is_uniform, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient, Selector
from qmc_dolfinx.space.expressions.separation import moving_part, separate


def integrated(on_mesh: ProblemOnMesh) -> list[tuple[Key, Coefficient]]:
    """Return the coefficients whose mass in the cells counts, such as a source's."""
    in_domain = [(key, value) for key, value in on_mesh.coefficients if key.place is Place.CELLS]
    return [(key, value) for key, value in in_domain if key.role.may_hide_mass]


class Integrated(NamedTuple):
    """A shape that is integrated over cells."""

    name: str  # for the user
    value: Coefficient
    is_density: bool = False


def in_cells(discrete: Discretisation) -> Iterator[Integrated]:
    """Yield the shapes of each source, reaction, region and weight in the cells."""
    for key, value in integrated(discrete.on_mesh):
        yield from (Integrated(f"the {key}", part, key.is_density) for part in _parts(value))
    for functional in discrete.on_mesh.functionals:
        for condition in select_region(discrete.domain, region_of(functional))[1]:
            yield Integrated(f"the region of {functional.name!r}", condition)
        if functional.kind != "flux" and not functional.boundary:
            for part in _parts(weight_of(functional)):
                yield Integrated(f"the weight of {functional.name!r}", part)


class OfMedium(NamedTuple):
    """A coefficient of the medium, with the scale on which two of its values are compared."""

    value: Coefficient
    scale: Scale
    is_on_flow: bool


def of_medium(problem: Problem, modes: int | None = None) -> list[OfMedium]:
    """Return the coefficients that make the flow and the diffusion, and that vary in space.

    Of the modes that the user gave as expressions, the first `modes` count, or all if it is 0.
    """
    unused = problem.field.modes[modes:] if modes and isinstance(problem.field.modes, tuple) else ()
    return [
        OfMedium(value, key.scale, key.effect.is_on_flow)
        for key, value in coefficients_of(problem)
        if key.scale and not is_uniform(value) and not any(value is mode for mode in unused)
    ]


def fixed_parts(value: Coefficient | None) -> Sequence[Coefficient]:
    """Return the shapes in a coefficient that parameters can only scale, and not move."""
    if not varies(value):
        return [] if value is None else [value]
    return separate(value).shapes


def _parts(value: Coefficient | None) -> list[Coefficient]:
    return [*fixed_parts(value), *filter(None, [moving_part(value)])]


class OnFacet(Enum):
    """What a datum on facets is. The last three belong to a functional."""

    VALUE = "value"
    FLUX = "flux"
    WHERE = "the selection of a condition on u"
    FLOW = "a condition of the flow, or its selection"
    WEIGHT = "a weight"
    BOUNDARY = "the selection of a functional"
    POROSITY = "the porosity, by which a flux is divided"


@dataclass(frozen=True)
class RoughFacets:
    """The facets on which one datum has a peak or a jump, with its variation on each."""

    role: OnFacet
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
    value: Coefficient | None
    for role, value, facets, owner in _boundary_data(discrete):
        corners = domain.vertices[domain.facet_vertices(facets)]
        if rest := projected_part(lagrange, value, corners):
            # A sample's projection has the mass of what moves, as far as subdividing finds it.
            sample = values or lagrange.typical[0]
            unseen = projection(lagrange, rest, sample, corners)[1] / domain.facet_areas(facets)
            moving = cast(Datum, lagrange.datum(rest, sample))
            # A projected datum counts as just `ROUGH`: its facets are refined, with no warning.
            yield from _rough(role, moving, facets, owner, unseen, np.full(len(facets), ROUGH))
            value = separate(cast(Formula, value)).without_rest()
        if value is not None and (datum := lagrange.datum(value, values)):
            if role in (OnFacet.WHERE, OnFacet.FLOW, OnFacet.BOUNDARY):
                # A selection that ends at a vertex cuts nothing.
                corners += 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)
            elif role is OnFacet.POROSITY:  # it divides at the nodes, so there too it cuts
                corners -= 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)
            yield from _rough(role, datum, facets, owner, *datum.examine(corners))


def _boundary_data(
    discrete: Discretisation,
) -> Iterator[tuple[OnFacet, Coefficient, Integers, int | None]]:
    """Yield each datum on facets, between its role and its facets, and then its functional."""
    domain = discrete.domain
    stage = discrete.stage
    epsilon = discrete.problem.epsilon

    def selecting(where: Selector) -> list[tuple[Coefficient, Integers]]:
        return [(condition, domain.boundary) for condition in conditions_in(domain, where)]

    for facets, condition in stage.conditions_on(domain, epsilon):
        role = OnFacet.FLUX if condition.value is None else OnFacet.VALUE
        if not condition.has_uptake:
            yield from ((role, value, facets, None) for value in condition.coefficients)
    if any(condition.has_uptake for condition in stage.conditions):
        for integral in discrete.conditions.integrals():
            factors = [*integral.factors.deterministic, *filter(None, [integral.factors.varying])]
            yield from ((OnFacet.FLUX, factor, integral.facets, None) for factor in factors)
    for _, where in flow_selections(discrete.problem):
        yield from ((OnFacet.FLOW, *each, None) for each in selecting(where))
    for facets, condition in discrete.on_mesh.flow.conditions_on(domain, epsilon):
        yield from ((OnFacet.FLOW, value, facets, None) for value in condition.coefficients)
    for condition in stage.conditions:
        yield from ((OnFacet.WHERE, *each, None) for each in selecting(condition.where))
    for i, functional in enumerate(discrete.on_mesh.functionals):
        yield from ((OnFacet.BOUNDARY, *each, i) for each in selecting(boundary_of(functional)))
        weight = weight_of(functional)
        if weight is not None and (functional.boundary or functional.kind == "flux"):
            yield OnFacet.WEIGHT, weight, facets_of(functional, domain, epsilon), i
        if functional.kind == "flux" and stage.weight is not None:
            yield OnFacet.POROSITY, stage.weight, facets_of(functional, domain, epsilon), i


def _rough(
    role: OnFacet,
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
