"""The data of a problem, each with the part of the mesh on which it acts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from qmc_dolfinx.expressions.data import ROUGH, Datum
from qmc_dolfinx.expressions.formula import Formula, Values, varies
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.misfit import Scale
from qmc_dolfinx.expressions.on_facets import projected_part, projection
from qmc_dolfinx.expressions.selection import conditions_in, select_region
from qmc_dolfinx.expressions.separation import moving_part, separate
from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.problem.boundaries import facets_by_condition
from qmc_dolfinx.problem.darcy import darcy_conditions
from qmc_dolfinx.problem.functionals import facets_of
from qmc_dolfinx.problem.statement import Problem, coefficients_of, flow_selections
from qmc_dolfinx.support.arrays import Floats, Integers


def in_cells(parts: Discretisation) -> Iterator[tuple[str, Coefficient]]:
    """What is integrated over cells, with its name for the user."""
    for key in ("source", "reaction"):
        yield from ((f"the {key}", part) for part in _parts(getattr(parts.problem, key)))
    for functional in parts.on_mesh.functionals:
        if functional.region is not None:
            for condition in select_region(parts.domain, functional.region)[1]:
                yield f"the region of {functional.name!r}", condition
        if functional.weight is not None and functional.kind != "flux" and not functional.boundary:
            yield from (
                (f"the weight of {functional.name!r}", w) for w in _parts(functional.weight)
            )


class OfMedium(NamedTuple):
    key: str
    value: Coefficient
    scale: Scale


_SCALES = {
    "mean": Scale.LOGARITHM,
    "modes": Scale.LOGARITHM,
    "diffusivity": Scale.POSITIVE,
    "porosity": Scale.POSITIVE,
    "velocity": Scale.SIGNED,
    "dispersivity": Scale.SIGNED,
}


def of_medium(problem: Problem, modes: int | None = None) -> list[OfMedium]:
    """The coefficients that make the flow and the diffusion and vary in space; of the given modes,
    so many or all.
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
    """The shapes in a coefficient that parameters can only scale."""
    if not varies(value):
        return [] if value is None else [value]
    return separate(value).shapes


def _parts(value: Coefficient | None) -> list[Coefficient]:
    return [*fixed_parts(value), *filter(None, [moving_part(value)])]


@dataclass(frozen=True)
class RoughFacets:
    """The facets on which one datum has a peak or a jump, with its variation on each."""

    # "value", "flux", "where", "flow", or of a functional "weight", "boundary" and "porosity"
    role: str
    datum: Datum
    facets: Integers
    variation: Floats
    roughness: Floats
    functional: int | None


def on_facets(parts: Discretisation, values: Values | None = None) -> Iterator[RoughFacets]:
    """For these values of the parameters, or else for typical ones."""
    domain, epsilon = parts.domain, parts.problem.epsilon
    data: list[tuple[str, Coefficient, Integers, int | None]] = []
    for facets, given in facets_by_condition(domain, parts.problem.boundaries, epsilon):
        role = "value" if given.flux is None else "flux"
        if given.transfer is None:
            data.append((role, getattr(given, role), facets, None))
    for term in (
        parts.conditions.terms
        if any(b.transfer is not None for b in parts.problem.boundaries)
        else ()
    ):
        data += [
            ("flux", part, term.facets, None)
            for part in (*term.certain, term.varying)
            if part is not None
        ]
    for _, where in flow_selections(parts.problem):
        data += [("flow", c, domain.boundary, None) for c in conditions_in(domain, where)]
    for facets, own in (
        darcy_conditions(darcy, domain, epsilon) if (darcy := parts.problem.darcy) else ()
    ):
        data.append(("flow", own.inflow if own.head is None else own.head, facets, None))
    for given in parts.problem.boundaries:
        data += [("where", c, domain.boundary, None) for c in conditions_in(domain, given.where)]
    for i, functional in enumerate(parts.on_mesh.functionals):
        conditions = conditions_in(domain, functional.boundary or ())
        data += [("boundary", condition, domain.boundary, i) for condition in conditions]
        if functional.weight is not None and (functional.boundary or functional.kind == "flux"):
            data.append(("weight", functional.weight, facets_of(functional, domain, epsilon), i))
        if functional.kind == "flux" and (porosity := parts.on_mesh.porosity_weight):
            data.append(("porosity", porosity, facets_of(functional, domain, epsilon), i))
    for role, value, facets, owner in data:
        corners = domain.vertices[domain.facet_vertices(facets)]
        if rest := projected_part(parts.target, value, corners):
            # A sample's projection has the mass of what moves, as far as subdividing finds it.
            sample = values or parts.target.typical[0]
            unseen = projection(parts.target, rest, sample, corners)[1] / domain.facet_areas(facets)
            moving = cast(Datum, parts.target.datum(rest, sample))
            yield from _rough(role, moving, facets, owner, unseen, np.full(len(facets), ROUGH))
            value = separate(value).without_rest()
        if value is not None and (datum := parts.target.datum(value, values)):
            if role in ("where", "flow", "boundary"):  # one that ends at a vertex cuts nothing
                corners += 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)
            elif role == "porosity":  # a flux is divided by it at the nodes, so there too it cuts
                corners -= 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)
            yield from _rough(role, datum, facets, owner, *datum.examine(corners))


def _rough(
    role: str,
    datum: Datum,
    facets: Integers,
    functional: int | None,
    variation: Floats,
    roughness: Floats,
) -> Iterator[RoughFacets]:
    if (rough := (roughness > 2) & (variation > 0)).any():
        yield RoughFacets(
            role, datum, facets[rough], variation[rough], roughness[rough], functional
        )
