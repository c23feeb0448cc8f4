"""Diffusion and dispersion, which add up to the tensor K in the term (K ∇u, ∇v)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.physics.keys import Effect, Key, Place, Sign, parts_of
from qmc_dolfinx.physics.stages import Diffusion, Stated, Term, diffusion, tensor_entries
from qmc_dolfinx.space.coefficients.lagrange import Role
from qmc_dolfinx.space.coefficients.misfit import Scale
from qmc_dolfinx.space.expressions.formula import DefaultFormula
from qmc_dolfinx.space.expressions.inputs import Coefficient, as_coefficient

# It stands in for a speed of 0 in a divisor, whose dividend is then 0 too.
_STILL = 1e-300


def _as_dispersivities(key: str, value: object) -> tuple[Coefficient, ...]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise InputError(f"{key} must be a list [along the flow, across it], as [0.1, 0.01]", key)
    return tuple(as_coefficient(key, part) for part in value)


DIFFUSIVITY = Key(
    "diffusivity",
    Place.CELLS,
    Effect.MEDIUM,
    role=Role.DIFFUSIVITY,
    scale=Scale.POSITIVE,
    sign=Sign.POSITIVE,
    may_vanish_at_walls=True,
)
DISPERSIVITY = Key(
    "dispersivity",
    Place.CELLS,
    Effect.MEDIUM,
    read=_as_dispersivities,
    scale=Scale.SIGNED,
    sign=Sign.NOT_NEGATIVE,
)


def diffusion_terms(equation: object, dimension: int) -> Iterator[Term[Diffusion]]:
    """Yield the terms of the diffusivity, which is `epsilon` by default, and of the dispersion."""
    given = parts_of(equation, DIFFUSIVITY) or (DefaultFormula("diffusivity", "epsilon"),)
    yield Term(diffusion, _Isotropic(DIFFUSIVITY, given), None)
    if lengths := parts_of(equation, DISPERSIVITY):
        yield Term(diffusion, _Dispersion(lengths), None)


class _Isotropic(Stated, Diffusion):
    """κ I, for one diffusivity κ."""

    is_isotropic = True

    def entries(self, values: Sequence[Floats], b: Sequence[Floats]) -> list[Floats]:
        return [values[0]]

    def along_flow(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        return values[0]

    def least(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        return values[0]


@dataclass(frozen=True)
class _Dispersion(Diffusion):
    """α_T |b| I + (α_L − α_T) b⊗b/|b|, for the dispersivities α_L along the flow and α_T across."""

    components: tuple[Coefficient, ...]
    is_isotropic = False

    def entries(self, values: Sequence[Floats], b: Sequence[Floats]) -> list[Floats]:
        along, across = values
        speed = _speed(b)
        excess = (along - across) / np.maximum(speed, _STILL)
        isotropic = across * speed
        return [b[i] * b[j] * excess + isotropic * (i == j) for i, j in tensor_entries(len(b))]

    def along_flow(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        return values[0] * _speed(b)

    def least(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        return values[1] * _speed(b)


def _speed(b: Sequence[Floats]) -> Floats:
    return np.sqrt(sum(part * part for part in b))
