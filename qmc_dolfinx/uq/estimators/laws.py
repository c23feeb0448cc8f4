"""Laws that an answer must obey, and whose breach needs no estimate of its error to be seen.

Mass is conserved, and a value lies in the range that the data allow. The third law, that a solve's
residual is small, is enforced by every solve itself.
"""

import json
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.layout import Output
from qmc_dolfinx.core.models.with_mesh import MeshModel
from qmc_dolfinx.core.revisions import LARGEST_DISCREPANCY
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.sampling.ledger import CHEAP
from qmc_dolfinx.uq.sampling.sampler import Sampler


class Breach(NamedTuple):
    """A broken law in words for the user, and whether it casts doubt on each functional."""

    text: str
    is_affected: np.ndarray


def size_range(sampler: Sampler, model: MeshModel) -> Floats:
    plain = model.variant(with_field=False)
    key = f"{CHEAP} | sizes | {plain.key}"
    found = sampler.stored(key, lambda: {"sizes": plain.mesh.size_range()})
    return np.asarray(found["sizes"][:, model.outputs[Output.FUNCTIONALS]])


def mass_balance(sampler: Sampler, model: MeshModel) -> dict[str, float]:
    key = f"{CHEAP} | mass balance | {model.key}"
    found = sampler.stored(key, lambda: {"json": json.dumps(model.mesh.mass_balance())})
    return dict(json.loads(found["json"]))


def breaches(sampler: Sampler, model: MeshModel, means: Floats, errors: Floats) -> list[Breach]:
    """Return the laws that these means break by more than their `errors`. This is collective.

    The model is the finest that they rest on.
    """
    found = []
    discrepancy = abs(mass_balance(sampler, model).get("discrepancy", 0.0))
    if discrepancy > LARGEST_DISCREPANCY and model.mesh.conserves_mass():
        text = f"the mass balance is off by {discrepancy:.0%}, so the solution cannot be trusted"
        found.append(Breach(text, np.ones(len(means), dtype=bool)))
    low, high = sampler.team.on_root(model.mesh.value_range)[:, model.outputs[Output.FUNCTIONALS]]
    excess = np.maximum(low - means, means - high) - errors - tuning.OUT_OF_RANGE * np.abs(means)
    if (excess > 0).any() and (is_outside := excess > size_range(sampler, model)[0]).any():
        i = int(is_outside.argmax())
        limit = f"below {low[i]:.3g}" if means[i] < low[i] else f"above {high[i]:.3g}"
        text = f"E[{model.names[i]}] is {means[i]:.3g}, though the data allow nothing {limit}"
        found.append(Breach(text, is_outside))
    return found
