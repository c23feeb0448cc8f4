"""The data of a problem, each with the part of the mesh on which it acts."""

from collections.abc import Iterator
from dataclasses import dataclass

from qmc_dolfinx.expressions.data import Datum
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.selection import conditions_in, select_region
from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.problem.boundaries import facets_by_condition
from qmc_dolfinx.problem.functionals import facets_of
from qmc_dolfinx.support.arrays import Floats, Integers


def in_cells(parts: Discretisation) -> Iterator[tuple[str, Coefficient]]:
    """What is integrated over cells, with its name for the user."""
    if parts.problem.source is not None:
        yield "the source", parts.problem.source
    if parts.problem.reaction is not None:
        yield "the reaction", parts.problem.reaction
    for functional in parts.on_mesh.functionals:
        if functional.region is not None:
            for condition in select_region(parts.domain, functional.region)[1]:
                yield f"the region of {functional.name!r}", condition
        if functional.weight is not None and functional.kind != "flux" and not functional.boundary:
            yield f"the weight of {functional.name!r}", functional.weight


def of_flow(parts: Discretisation) -> list[Coefficient]:
    field = parts.problem.field
    modes = field.modes if isinstance(field.modes, tuple) else ()
    return [field.mean, *modes, *(parts.problem.velocity or ())]


@dataclass(frozen=True)
class RoughFacets:
    """The facets on which one datum has a peak or a jump, with its variation on each."""

    role: str  # "value", "flux", "where", or of a functional "weight" and "boundary"
    datum: Datum
    facets: Integers
    variation: Floats
    roughness: Floats
    functional: int | None


def on_facets(parts: Discretisation) -> Iterator[RoughFacets]:
    domain, epsilon = parts.domain, parts.problem.epsilon
    data: list[tuple[str, Coefficient, Integers, int | None]] = []
    for facets, given in facets_by_condition(domain, parts.problem.boundaries, epsilon):
        role = "value" if given.flux is None else "flux"
        data.append((role, getattr(given, role), facets, None))
    for given in parts.problem.boundaries:
        data += [("where", c, domain.boundary, None) for c in conditions_in(domain, given.where)]
    for i, functional in enumerate(parts.on_mesh.functionals):
        conditions = conditions_in(domain, functional.boundary or ())
        data += [("boundary", condition, domain.boundary, i) for condition in conditions]
        if functional.weight is not None and (functional.boundary or functional.kind == "flux"):
            data.append(("weight", functional.weight, facets_of(functional, domain, epsilon), i))
    for role, value, facets, owner in data:
        if datum := parts.target.datum(value):
            corners = domain.vertices[domain.facet_vertices(facets)]
            if role in ("where", "boundary"):  # a selection that ends at a vertex cuts nothing
                corners += 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)
            variation, roughness = datum.examine(corners)
            if (rough := (roughness > 2) & (variation > 0)).any():
                yield RoughFacets(
                    role, datum, facets[rough], variation[rough], roughness[rough], owner
                )
