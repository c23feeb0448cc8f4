"""Resolves a user's selection of facets or cells on a mesh.

A selection is a list whose parts are joined. A part is the name or tag of one of the mesh's groups,
or a condition on the coordinates, as text or as a function.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers, in_space
from qmc_dolfinx.core.errors import InputError, quoted, suggestion
from qmc_dolfinx.mesh.domain import Domain, format_point
from qmc_dolfinx.space.expressions.formula import ROUNDING, Formula, arrays_in
from qmc_dolfinx.space.expressions.inputs import Criterion, Point, Selector, SelectorPart

_NO_PARAMETERS = ". A selection cannot name a parameter"


def select_facets(
    domain: Domain, key: str, where: Selector, epsilon: float, *, exactly: bool = False
) -> Integers:
    """Return the facets in the named groups, and boundary facets whose midpoints meet a condition.

    A condition allows for the rounding in the mesh's file, and a part that selects nothing is
    refused. With `exactly`, neither is so.
    """
    length = domain.length if exactly else max(domain.length, domain.rounding / ROUNDING)
    groups = {"all": domain.boundary, **domain.facet_groups}
    chosen = []
    for part in where:
        found = _resolve(domain, key, part, groups, "boundary")
        if isinstance(found, np.ndarray):
            facets = found
        else:
            midpoints = domain.midpoints(domain.boundary)
            facets = domain.boundary[_holds(found, midpoints, epsilon, length)]
        if len(facets) == 0 and not exactly:
            raise InputError(
                f"{key} = {quoted(part)} is empty: no facet of the boundary is in it; "
                f"{extent_of(domain)}",
                key,
            )
        chosen.append(facets)
    return np.unique(np.concatenate(chosen)).astype(np.int32)


def conditions_in(domain: Domain, where: Selector) -> list[Criterion]:
    """Return the parts of a selection of facets that are conditions, and not groups."""
    groups = {"all": domain.boundary, **domain.facet_groups}
    parts = [_resolve(domain, "where", part, groups, "boundary") for part in where]
    return [part for part in parts if not isinstance(part, np.ndarray)]


def select_region(domain: Domain, where: Selector) -> tuple[Integers, list[Criterion]]:
    """Return a region as whole cells and as conditions that may cut cells. It is their union."""
    groups = {"all": np.arange(len(domain.cells)), **domain.cell_groups}
    cells = [np.zeros(0, dtype=int)]
    formulas = []
    functions: list[Criterion] = []
    for part in where:
        found = _resolve(domain, "region", part, groups, "region")
        if isinstance(found, Formula):
            formulas.append(found)
        elif isinstance(found, np.ndarray):
            cells.append(found)
        elif domain.is_adapted:
            functions.append(found)
        else:
            cells.append(np.flatnonzero(found(in_space(domain.midpoints()).T)))
    text = " or ".join(f"({formula})" for formula in formulas)
    union = [Formula("region", text, arrays_in(*formulas))] if formulas else []
    return np.unique(np.concatenate(cells)), [*union, *functions]


def extent_of(domain: Domain) -> str:
    """Return the mesh's bounding box in words, for a message."""
    ranges = zip("xyz", domain.lower, domain.upper, strict=False)
    return "the mesh spans " + ", ".join(f"{low:g} ≤ {x} ≤ {high:g}" for x, low, high in ranges)


def _resolve(
    domain: Domain, key: str, part: SelectorPart, groups: dict[str, Integers], what: str
) -> Integers | Criterion:
    """Return one part of a selection as a group's members, or as a condition."""
    if callable(part):
        return part
    if isinstance(part, Formula):  # one that names data
        part.check_names((), _NO_PARAMETERS)
        return part
    for label, why in domain.unusable[what].items():
        if label == part or (label.casefold() == part.casefold() and part not in groups):
            raise InputError(f"{key} = {quoted(part)} cannot be used: {why}", key)
    alike = [label for label in groups if label.casefold() == part.casefold()]
    if part in groups or len(alike) == 1:
        return groups[part if part in groups else alike[0]]
    if not re.search(r"[<>=]", part):
        # Each tag is also known with its set's name, which matters only where sets share it.
        known = [
            label for label in groups if ":" not in label or label.rpartition(":")[2] not in groups
        ]
        hint = f". {domain.hint}" if domain.hint and what == "boundary" else ""
        raise InputError(
            f"unknown {what} name or tag {quoted(part)}: {suggestion(part, known[:60])}, "
            f'or give a condition such as "x <= 0.5"{hint}',
            key,
        )
    condition = Formula(key, part)
    condition.check_names((), _NO_PARAMETERS)
    if not condition.is_condition:
        raise InputError(f'{key} = {quoted(part)} must be a condition such as "x <= 0.5"', key)
    return condition


def _holds(condition: Criterion, points: Floats, epsilon: float, length: float) -> Integers:
    """Return the numbers of the points at which a condition holds."""
    if isinstance(condition, Formula):
        return np.flatnonzero(condition.at(points, epsilon, length))
    return np.flatnonzero(condition(in_space(points).T))


def by_last_selection[T](
    domain: Domain, conditions: Sequence[T], wheres: Iterable[Selector], epsilon: float
) -> list[tuple[Integers, T]]:
    """Return each condition with the facets that it keeps, where later ones override earlier."""
    selections = [select_facets(domain, "where", where, epsilon) for where in wheres]
    facets = np.unique(np.concatenate(selections))
    owner = np.zeros(len(facets), dtype=int)
    for i, selected in enumerate(selections):
        owner[np.isin(facets, selected)] = i
    return [(facets[owner == i], conditions[i]) for i in np.unique(owner)]


def located(point: Point, what: str, domain: Domain, epsilon: float) -> Floats:
    """Return the coordinates (d,) of the point of `what`, or refuse a point outside the domain."""
    formulas = [coordinate for coordinate in point if isinstance(coordinate, Formula)]
    if len(formulas) != len(point):
        raise InputError(f"the point of {what} must be numbers or text", "point")
    place = np.concatenate([coordinate.at(np.zeros((1, 0)), epsilon) for coordinate in formulas])
    if len(place) == 3 and domain.dimension == 2 and place[2] == 0:
        place = place[:2]
    if len(place) != domain.dimension:
        raise InputError(
            f"the point of {what} has {len(place)} coordinates, but the mesh is "
            f"{domain.dimension}D: give it {domain.dimension}",
            "point",
        )
    if not np.isfinite(place).all() or domain.locate(place[None])[0][0] < 0:
        raise InputError(
            f"the point {format_point(place)} of {what} is outside the mesh: move it inside; "
            f"{extent_of(domain)}",
            "point",
        )
    return place
