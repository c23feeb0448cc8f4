"""Names the corrections of the method since a release.

Their texts are part of the keys of stored work. So work from before a correction is never blended
with new samples.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

WEIGHTED_BY_POROSITY = "the equation weighted by the porosity"
FITTED_TO_JUMPS = "cells fitted to jumps"

LOSES_MASS = (
    "Warning: an earlier release computed this result with an equation that does not conserve mass "
    "where the porosity varies, so it is wrong. Run the study again."
)


def loses_mass(settings: Mapping[str, Any], keys: Iterable[str]) -> bool:
    """Say whether stored work has a porosity that varies in space, and was not weighted by it."""
    porosity = settings.get("darcy", {}).get("porosity", "1")
    is_uniform = isinstance(porosity, str) and not re.search(
        r"\b[xyz]\b|^UFL |^function ", porosity
    )
    return not is_uniform and not any(WEIGHTED_BY_POROSITY in key for key in keys)
