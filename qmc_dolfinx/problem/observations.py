"""Turns observations into functionals, so that one solve gives the predictions with the answers."""

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.records.observations import PLACE_KEYS, Observation, origin_of
from qmc_dolfinx.problem.functionals import Functional

MEASURED = "measured: "  # starts the names of these functionals


def functional_of(observation: Observation) -> Functional:
    """Return the functional that was measured. Its name cannot be in an expression."""
    keys = {key: getattr(observation, key) for key in PLACE_KEYS}
    try:
        return Functional(f"{MEASURED}{observation.name}", **keys)
    except InputError as error:
        raise InputError(f"{origin_of(observation)}{error}", error.key) from None
