"""Names the corrections of the method since a release, and finds the stored results that they hit.

Where a correction changes the samples, its text is part of the keys of stored work. So work from
before it is never blended with new samples. Other corrections change only what a run claims.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

type Settings = dict[str, Any]  # a study as JSON holds it

WEIGHTED_BY_POROSITY = "the equation weighted by the porosity"
FITTED_TO_JUMPS = "cells fitted to jumps"
FLUX_FROM_RESIDUAL = "flux from the residual"
TAU_FROM_SHAPE = "tau from the shape of stretched cells"
# Work on adapted meshes may lack these in its keys, and still be right.
OF_THE_USERS_MESH = FITTED_TO_JUMPS, FLUX_FROM_RESIDUAL, TAU_FROM_SHAPE
CLEAN_INFLOW = "clean water from heads inside the mesh"
EXTREMES_IN_TIME = "extremes followed through all times"
POINTS_OF_WHOLE_FIELDS = "the exact covariance at a whole field's points"
SOLVES_CHECKED_IN_TIME = "iterative solves checked in time"
DIFFUSIVITY_AT_CORNERS = "the given diffusivity in a flux at corners"
EPSILON_ONCE = "epsilon counted once in SUPG beside a dispersion"
# These two concern adapted meshes only.
MOVING_DATA_APART = "moving sources and recharge kept apart"
FINE_BESIDE_SOURCES = "fine cells between sources and functionals"
# It marks the meshes of a mesh check, on which no estimate rests.
QUICK = "for a check of"

# A mass balance closes to rounding, or to the tolerance in time. This much means a wrong solution.
LARGEST_DISCREPANCY = 0.01

LOSES_MASS = (
    "Warning: an earlier release computed this result with an equation that does not conserve mass "
    "where the porosity varies, so it is wrong. Run the study again."
)


def revisions_of(settings: Settings, *, is_adapted: bool) -> list[str]:
    """Return those corrections of the samples that a study's settings alone show to apply."""
    taken = [*settings.get("functional", ()), *settings.get("observation", ())]
    darcy = settings.get("darcy", {})
    revisions = []
    if any(f.get("kind") in ("max", "min") and isinstance(f.get("time"), str) for f in taken):
        revisions.append(EXTREMES_IN_TIME)
    if _is_whole(settings) and any(f.get("of") == "field" and "point" in f for f in taken):
        revisions.append(POINTS_OF_WHOLE_FIELDS)
    if "time" in settings and settings.get("petsc", {}).get("ksp_type", "preonly") != "preonly":
        revisions.append(SOLVES_CHECKED_IN_TIME)
    supplies = [settings.get("equation", {}).get("source")]
    supplies += [darcy.get("recharge"), darcy.get("recharge_value")]
    if is_adapted and sum(_joins(settings, each, "[xyz]") for each in supplies) > 1:
        revisions.append(MOVING_DATA_APART)
    return revisions


def doubts_about(result: Any, keys: Iterable[str], version: int) -> list[str]:
    """Return warnings on a stored result, given its ledger's keys and its file's format version."""
    keys = list(keys)
    warnings = [LOSES_MASS] if _loses_mass(result.settings, keys) else []
    if version <= 3 and (reasons := list(_lacked_in_version_3(result, keys))):
        warnings.append(
            f"Warning: an earlier release computed this result without {' and '.join(reasons)}, "
            "so it may be wrong. Run the study again."
        )
    return warnings


def _lacked_in_version_3(result: Any, keys: list[str]) -> Iterator[str]:
    settings = result.settings
    is_adapted = "total_tol" in result.request
    yield from revisions_of(settings, is_adapted=is_adapted)
    if abs(result.mass_balance.get("discrepancy", 0.0)) > LARGEST_DISCREPANCY:
        yield "a mass balance that closes"
    # uq/sampling/unseen.py stores the solves at rare events under such keys.
    if result.posterior and any(key.startswith("event ") for key in keys):
        yield "a search of the posterior within the parameters' conditions"
    if any(_joins(settings, text, "t") for text in _texts_in(settings)):
        yield "a search for rare times of release"
    if result.error_budget is None:
        return
    darcy = settings.get("darcy")
    if any(f.get("time") == "peak_time" for f in settings["functional"]):
        yield "the error of a flat peak's time"
    if darcy and _is_whole(settings):
        yield "the error of a whole field's grid"
    if not is_adapted and (result.probabilities or (darcy and "well" in darcy)):
        yield "an error budget that holds near wells and thresholds"


def _loses_mass(settings: Settings, keys: Iterable[str]) -> bool:
    """Say whether stored work has a porosity that varies in space, and was not weighted by it."""
    porosity = settings.get("darcy", {}).get("porosity", "1")
    # The settings give code as "UFL <hash>" or "function <hash>", and a file as a table.
    is_uniform = isinstance(porosity, str) and not re.search(
        r"\b[xyz]\b|^UFL |^function ", porosity
    )
    return not is_uniform and not any(WEIGHTED_BY_POROSITY in key for key in keys)


def _is_whole(settings: Settings) -> bool:
    return bool(settings.get("field", {}).get("terms") == "all")


def _joins(settings: Settings, text: Any, pattern: str) -> bool:
    """Say whether a call or a comparison in an expression has a parameter and this name in it."""
    names = "|".join(re.escape(each["name"]) for each in settings.get("parameter", ()))
    if not (names and isinstance(text, str)):
        return False
    parts = re.findall(r"\(([^()]*)\)", text) + re.findall(r"[^()]*[<>][^()]*", text)
    return any(
        all(re.search(rf"\b({name})\b", part, re.IGNORECASE) for name in (names, pattern))
        for part in parts
    )


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts_in(item)
