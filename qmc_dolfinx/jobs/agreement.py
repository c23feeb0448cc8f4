"""Checks that all ranks of a job hold the same model and options.

Each rank builds its own model. If they differed, their samples would be blended without a word.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.mpi.team import Team
from qmc_dolfinx.jobs.checkpoint import differences
from qmc_dolfinx.uq.sampling.options import Sampling


def check_agreement(team: Team, model: Model, sampling: Sampling, output: Path | None) -> None:
    """Raise InputError on all ranks if any differs from rank 0. This is collective."""
    if team.size == 1:
        return

    def request() -> tuple[Any, Floats]:
        settings, values = model.identity()
        settings |= {"sampling": sampling.identity(model.dimension) | sampling.request()}
        # JSON turns tuples into lists, as in a stored file.
        return json.loads(json.dumps(settings | {"output": output and str(output)})), values

    settings, values = team.on_all(request)
    first_settings, first_values = team.broadcast((settings, values))

    def compare() -> None:
        changes = [f"{key} is {a} and {b}" for key, a, b in differences(first_settings, settings)]
        # The model is evaluated again, since one with noise of its own cannot repeat its values.
        if not _are_alike(values, first_values) and _are_alike(values, model.identity()[1]):
            changes.append("the function's values")
        if changes:
            raise InputError(
                f"ranks 0 and {team.rank} hold different models or options "
                f"({'; '.join(changes[:4])}): give all the same, or for a separate estimate on "
                "each pass comm=MPI.COMM_SELF"
            )

    team.on_all(compare)


def _are_alike(a: Floats, b: Floats) -> bool:
    """Say whether two arrays agree but for the rounding in which processors differ."""
    slack = 1e-9 * np.abs(a[np.isfinite(a)]).max(initial=0.0)
    return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=slack, equal_nan=True)
