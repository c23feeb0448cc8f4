"""The data of a problem, each with the part of the mesh on which it acts."""

from collections.abc import Iterator
from dataclasses import dataclass

from qmc_dolfinx.expressions.data import Datum
from qmc_dolfinx.expressions.formula import Values, varies
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.selection import conditions_in, select_region
from qmc_dolfinx.expressions.separation import separate
from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.problem.boundaries import facets_by_condition
from qmc_dolfinx.problem.darcy import darcy_conditions
from qmc_dolfinx.problem.functionals import facets_of
from qmc_dolfinx.problem.statement import coefficients_of, flow_selections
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


def of_flow(parts: Discretisation) -> list[Coefficient]:
    keys = ("mean", "modes", "velocity", "diffusivity", "dispersivity", "porosity")
    given = [value for key, value in coefficients_of(parts.problem) if key in keys]
    return [part for value in given for part in _parts(value)]


def moves(value: Coefficient) -> bool:
    """Whether parameters change its shape, so that no one mesh can be fitted to it."""
    return varies(value) and separate(value).rest is not None


def _parts(value: Coefficient | None) -> list[Coefficient]:
    if not varies(value):
        return [] if value is None else [value]
    found = separate(value)
    return [*found.shapes, *filter(None, [found.rest])]


@dataclass(frozen=True)
class RoughFacets:
    """The facets on which one datum has a peak or a jump, with its variation on each."""

    role: str  # "value", "flux", "where", "flow", or of a functional "weight" and "boundary"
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
    for role, value, facets, owner in data:
        if datum := parts.target.datum(value, values):
            corners = domain.vertices[domain.facet_vertices(facets)]
            if role in (
                "where",
                "flow",
                "boundary",
            ):  # a selection that ends at a vertex cuts nothing
                corners += 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)
            variation, roughness = datum.examine(corners)
            if (rough := (roughness > 2) & (variation > 0)).any():
                yield RoughFacets(
                    role, datum, facets[rough], variation[rough], roughness[rough], owner
                )
