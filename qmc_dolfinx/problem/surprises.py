"""Warns where a study probably does not mean what it says.

The defaults are those of the paper's test problem, and older studies rely on them. So a default
that would surprise a study of a real site keeps its meaning, and gets a warning that names the key
to write. So do a key that has no effect, and a flux that is 0 by definition.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.core.values import is_named
from qmc_dolfinx.mesh.domain import Domain, rough_point
from qmc_dolfinx.problem.boundaries import Boundary, facets_by_condition
from qmc_dolfinx.problem.darcy import DarcyBoundary, darcy_conditions
from qmc_dolfinx.problem.functionals import facets_of, functional_of
from qmc_dolfinx.problem.ranges import range_of
from qmc_dolfinx.problem.statement import (
    Problem,
    coefficients_of,
    has_code,
    has_own_sources,
    selections_of,
)
from qmc_dolfinx.space.expressions.formula import is_uniform


def surprises(problem: Problem, domain: Domain) -> list[str]:
    found = [*_of_the_flow(problem), *_without_effect(problem, domain)]
    taken = [*problem.functionals, *map(functional_of, problem.observations)]
    if not taken or any(not each.of and each.expression is None for each in taken):
        found += [*_of_the_equation(problem), *_of_boundaries(problem, domain)]
    return [f"Warning: {text}" for text in found]


def _has_own_shape(problem: Problem) -> bool:
    return bool(problem.bounds) or not isinstance(problem.mesh, str)


def _is_aquifer(problem: Problem) -> bool:
    """Say whether a Darcy flow is that of a site, and not a test problem on the unit square."""
    darcy = problem.darcy
    return darcy is not None and (
        _has_own_shape(problem) or darcy.has_sources or darcy.thickness is not None
    )


def _of_the_flow(problem: Problem) -> Iterator[str]:
    field = problem.field
    if _is_aquifer(problem) and not is_named(field.mean):
        yield (
            "[field] has no mean, so the conductivity is about 1. Give its logarithm, as in "
            'mean = "log(10)".'
        )
    is_implied = not is_named(field.kind) and field.nu is None and field.terms is None
    is_site = _is_aquifer(problem) or problem.bounds or problem.dispersivity
    if is_implied and is_site:
        effect = "vary the conductivity" if problem.darcy else "add a random flow"
        yield (
            f"[field] has no kind, so the paper's sine modes {effect}. For no random field, write "
            'kind = "none".'
        )


def _of_the_equation(problem: Problem) -> Iterator[str]:
    has_initial = problem.time is not None and str(problem.time.initial) != "0"
    if problem.source is None and not has_own_sources(problem) and (problem.bounds or has_initial):
        yield (
            "[equation] has no source, so the default acts everywhere: a large sine wave, from the "
            "paper's test problem. For no source, write source = 0."
        )
    is_default = problem.diffusivity is None and problem.epsilon == Problem.epsilon
    if is_default and problem.dispersivity is not None:
        yield (
            f"[equation] has no diffusivity, so {problem.epsilon:g} is added to the dispersion. "
            "Give yours, in your units: molecules in water have about 1e-9 m²/s."
        )
    has_speed = problem.time or problem.reaction is not None
    if (
        problem.darcy
        and _is_aquifer(problem)
        and has_speed
        and not is_named(problem.darcy.porosity)
    ):
        yield "[darcy] has no porosity, so it is 1, and the solute moves slowly. Give yours."


def _of_boundaries(problem: Problem, domain: Domain) -> Iterator[str]:
    conditions = facets_by_condition(domain, problem.boundaries, problem.epsilon)
    unlisted, first = conditions[0]
    is_site = _is_aquifer(problem) or problem.dispersivity is not None
    is_site = is_site or (problem.darcy is not None and has_own_sources(problem))
    is_partial = bool(problem.boundaries and problem.bounds)
    if first not in problem.boundaries and (is_site or is_partial):
        yield (
            f"no [[boundary]] lists {_place_of(unlisted, domain)}, so u = 0 there, which absorbs "
            'the solute. For walls and outlets, start with where = "all" and flux = 0. If u = 0 '
            "is meant, list that."
        )
    closed = [facets for facets, given in conditions if str(given.flux) == "0"]
    for functional in problem.functionals if closed else ():
        is_flux = functional.kind == "flux"
        if (
            is_flux
            and np.isin(
                facets_of(functional, domain, problem.epsilon), np.concatenate(closed)
            ).all()
        ):
            yield (
                f"{functional.name!r} is 0 by definition: a flux is the diffusive one, and its "
                "boundary has flux = 0. For what the water carries out, multiply the boundary's "
                "average by the water's discharge, or read the outflow in the mass balance."
            )


def _place_of(facets: Integers, domain: Domain) -> str:
    names = [name for name, own in domain.facet_groups.items() if np.isin(own, facets).all()]
    names = [name for name in names if not name.isdigit()] or names
    if names:
        return ", ".join(map(repr, names[:6]))
    return f"the boundary near {rough_point(domain.midpoints(facets)[len(facets) // 2])}"


def _without_effect(problem: Problem, domain: Domain) -> Iterator[str]:
    field = problem.field
    darcy = problem.darcy
    if problem.retardation is not None and not problem.time:
        yield "retardation has no effect on a steady problem: add [time], or remove it."
    is_level = field.kind == "none" and is_uniform(field.mean) and not darcy
    is_read = any(each.of for each in problem.functionals) or problem.observations
    if is_level and str(field.mean) != "0" and not is_read:
        yield "the field's mean has no effect without [darcy]: add that, or give a velocity."
    if is_level and problem.dispersivity is not None and problem.velocity is None:
        yield "dispersivity has no effect, since nothing flows: give a velocity or [darcy]."
    if field.angle is not None and np.ptp(field.correlation_length or 1.0) == 0:
        yield "the field's angle has no effect: give a correlation_length for each axis."
    if problem.epsilon != Problem.epsilon and not _uses_epsilon(problem):
        yield "epsilon has no effect, since a diffusivity replaces it: keep one of them."
    conditions = facets_by_condition(domain, problem.boundaries, problem.epsilon)
    yield from _overridden("boundary", problem.boundaries, [given for _, given in conditions])
    if darcy is None:
        return
    kept = [given for _, given in darcy_conditions(darcy, domain, problem.epsilon)]
    yield from _overridden("darcy.boundary", darcy.boundaries, kept)
    if darcy.recharge_value is not None and range_of(darcy.recharge, problem, domain)[1] <= 0:
        yield (
            "recharge_value has no effect, since the recharge is nowhere positive. Water that "
            "leaves takes the local u with it; to leave the solute behind, add a negative reaction."
        )
    for number, well in enumerate(darcy.wells, 1):
        if str(well.value) != "0" and range_of(well.rate, problem, domain)[1] <= 0:
            yield f"the value of well {number} has no effect: it pumps. A positive rate injects."


def _overridden[T: (Boundary, DarcyBoundary)](
    table: str, given: Sequence[T], kept: Sequence[T]
) -> Iterator[str]:
    for number, boundary in enumerate(given, 1):
        # An entry for all facets is a default, which the others may well cover.
        if boundary not in kept and not (number == 1 and list(map(str, boundary.where)) == ["all"]):
            yield (
                f"[[{table}]] {number} has no effect, since later entries override it. Put the "
                "general ones first."
            )


def _uses_epsilon(problem: Problem) -> bool:
    is_default_source = problem.source is None and not has_own_sources(problem)
    if problem.diffusivity is None or is_default_source or problem.stabilization == "supg-paper":
        return True
    wells = problem.darcy.wells if problem.darcy else ()
    placed = [*problem.functionals, *problem.observations, *problem.sources, *wells]
    texts = [*coefficients_of(problem), *selections_of(problem), *map(vars, placed)]
    return has_code(problem) or bool(re.search("epsilon|ε", repr(texts), re.IGNORECASE))
