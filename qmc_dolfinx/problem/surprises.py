"""Warns where a study probably does not mean what it says.

The defaults are those of the paper's test problem, and older studies rely on them. So a default
that would surprise a study of a real site keeps its meaning, and gets a warning that names the key
to write. So do a key that has no effect, and a flux that is 0 by definition.
"""

import re
from collections.abc import Iterator
from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.core.values import is_named
from qmc_dolfinx.mesh.domain import Domain, rough_point
from qmc_dolfinx.physics.keys import Key, coefficients_of, parts_of
from qmc_dolfinx.physics.stages import Stage
from qmc_dolfinx.physics.water import RECHARGE, WELL_RATE
from qmc_dolfinx.problem.fields.kinds import mean_of
from qmc_dolfinx.problem.functionals import facets_of, functional_of
from qmc_dolfinx.problem.ranges import range_of
from qmc_dolfinx.problem.statement import (
    Problem,
    has_code,
    has_own_sources,
    selections_of,
)
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import AtPoints, evaluated
from qmc_dolfinx.space.expressions.file_data import FileData
from qmc_dolfinx.space.expressions.formula import Formula, is_uniform, varies

# A positive log-conductivity whose largest value is outside this range would mean a conductivity
# within 5% of 1 everywhere, or one above three million.
_PLAUSIBLE = 0.05, 15.0
_CONDUCTIVITY = re.compile(r"h?k|k_?(x+|y+|h|11|sat|f)|(hydraulic.)?cond(uctivity)?|perm\w*", re.I)


def surprises(problem: Problem, transport: Stage, linear: LagrangeSpace) -> list[str]:
    domain = linear.domain
    found = [*_of_the_mean(problem, linear), *_of_the_flow(problem)]
    found += _without_effect(problem, transport, domain)
    taken = [*problem.functionals, *map(functional_of, problem.observations)]
    if not taken or any(not each.of and each.expression is None for each in taken):
        found += [*_of_the_equation(problem), *_of_boundaries(problem, transport, domain)]
    return [f"Warning: {text}" for text in found]


def _of_the_mean(problem: Problem, linear: LagrangeSpace) -> Iterator[str]:
    """Warn if the field's mean looks like a conductivity, and not like its logarithm."""
    mean = mean_of(problem.field)
    if not problem.darcy or not isinstance(mean, Formula | FileData) or varies(mean):
        return
    values = evaluated(linear, mean, AtPoints(linear.domain.midpoints())).fixed
    array = mean if isinstance(mean, FileData) else mean.arrays.get(str(mean))
    name = array.source.array(linear.domain.dimension).name if array else ""
    is_named_so = _CONDUCTIVITY.fullmatch(name) or (array and _CONDUCTIVITY.fullmatch(str(mean)))
    if values.min() <= 0 or (_PLAUSIBLE[0] < values.max() < _PLAUSIBLE[1] and not is_named_so):
        return
    yield (
        f"the field's mean lies between {values.min():.3g} and {values.max():.3g}, which "
        'looks like a conductivity. But the mean is its natural logarithm: write mean = "log(k)", '
        "where k is a number or the name of a [[data]]."
    )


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


def _of_boundaries(problem: Problem, transport: Stage, domain: Domain) -> Iterator[str]:
    conditions = transport.conditions_on(domain, problem.epsilon)
    # The default, u = 0, comes first if it keeps any facet.
    unlisted, first = conditions[0]
    is_site = _is_aquifer(problem) or problem.dispersivity is not None
    is_site = is_site or (problem.darcy is not None and has_own_sources(problem))
    is_partial = bool(problem.boundaries and problem.bounds)
    if first is transport.conditions[0] and (is_site or is_partial):
        yield (
            f"no [[boundary]] lists {_place_of(unlisted, domain)}, so u = 0 there, which absorbs "
            'the solute. For walls and outlets, start with where = "all" and flux = 0. If u = 0 '
            "is meant, list that."
        )
    closed = [facets for facets, given in conditions if given.is_closed]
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


def _without_effect(problem: Problem, transport: Stage, domain: Domain) -> Iterator[str]:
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
    if len(problem.dispersivity or ()) > domain.dimension:
        yield (
            "the third dispersivity has no effect in 2D, where the second acts across the flow. "
            "For a vertical section, give the vertical one as the second."
        )
    if field.angle is not None and np.ptp(field.correlation_length or 1.0) == 0:
        yield "the field's angle has no effect: give a correlation_length for each axis."
    if problem.epsilon != Problem.epsilon and not _uses_epsilon(problem):
        yield "epsilon has no effect, since a diffusivity replaces it: keep one of them."
    yield from _overridden("boundary", transport, len(problem.boundaries), domain, problem.epsilon)
    if darcy is None:
        return
    flow = cast(Stage, transport.reads)
    yield from _overridden("darcy.boundary", flow, len(darcy.boundaries), domain, problem.epsilon)

    def is_never_positive(settings: object, key: Key) -> bool:
        return range_of(parts_of(settings, key)[0], problem, domain)[1] <= 0

    if darcy.recharge_value is not None and is_never_positive(darcy, RECHARGE):
        yield (
            "recharge_value has no effect, since the recharge is nowhere positive. Water that "
            "leaves takes the local u with it; to leave the solute behind, add a negative reaction."
        )
    for number, well in enumerate(darcy.wells, 1):
        if str(well.value) != "0" and is_never_positive(well, WELL_RATE):
            yield f"the value of well {number} has no effect: it pumps. A positive rate injects."


def _overridden(
    table: str, stage: Stage, count: int, domain: Domain, epsilon: float
) -> Iterator[str]:
    """Warn of those among the stage's last conditions, the user's own, that keep no facet."""
    kept = [condition for _, condition in stage.conditions_on(domain, epsilon)]
    for number, boundary in enumerate(stage.conditions[len(stage.conditions) - count :], 1):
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
    texts = [
        *(value for _, value in coefficients_of(problem)),
        *selections_of(problem),
        *map(vars, placed),
    ]
    return has_code(problem) or bool(re.search("epsilon|ε", repr(texts), re.IGNORECASE))
