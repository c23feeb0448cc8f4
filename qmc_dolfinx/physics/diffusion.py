"""Diffusion and dispersion, which add up to the tensor K in the term (K ∇u, ∇v)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import isqrt
from typing import Any

import numpy as np
import ufl

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.physics.keys import Effect, Key, Place, Rule, Sign, parts_of
from qmc_dolfinx.physics.stages import (
    Diffusion,
    Stated,
    Term,
    diffusion,
    quadratic_form,
    tensor_entries,
)
from qmc_dolfinx.space.coefficients.lagrange import Role
from qmc_dolfinx.space.coefficients.misfit import Scale
from qmc_dolfinx.space.expressions.formula import DefaultFormula
from qmc_dolfinx.space.expressions.inputs import Coefficient, as_coefficient

# It stands in for a speed of 0 in a divisor, whose dividend is then 0 too.
_STILL = 1e-300
# A tensor that was turned by a product of matrices is symmetric only to rounding.
_ROUNDING = 1e-12
_VERTICAL = 2  # the axis z
_LIST = list | tuple | np.ndarray


def _as_diffusivity(key: str, value: Any) -> object:
    """Return one coefficient, or a tensor as a tuple of rows."""
    if isinstance(value, ufl.core.expr.Expr) and len(value.ufl_shape) == 2:
        height, width = value.ufl_shape
        value = [[value[i, j] for j in range(width)] for i in range(height)]
    is_quoted = isinstance(value, str) and value.lstrip().startswith("[")
    if not (isinstance(value, _LIST) or is_quoted):
        return as_coefficient(key, value)
    is_square = all(isinstance(row, _LIST) and len(row) == len(value) for row in value)
    if len(value) not in (2, 3) or not is_square:
        raise InputError(
            f"{key} must be one value, or a tensor as a list of 2 or 3 rows, as [[2, 0], [0, 3]], "
            "with no quotes around the list",
            key,
        )
    return tuple(tuple(as_coefficient(key, entry) for entry in row) for row in value)


def _tensors(parts: Sequence[Floats]) -> Floats:
    """Return an array (…, d, d) from a tensor's entries, row by row."""
    entries = np.stack(np.broadcast_arrays(*parts), axis=-1)
    size = isqrt(len(parts))
    return entries.reshape(*entries.shape[:-1], size, size)


def _is_symmetric(parts: Sequence[Floats]) -> np.ndarray:
    tensors = _tensors(parts)
    gaps = np.abs(tensors - tensors.mT).max(axis=(-2, -1))
    return ~(gaps > _ROUNDING * np.abs(tensors).max(axis=(-2, -1)))


def _least_eigenvalue(parts: Sequence[Floats]) -> Floats:
    """Return it for a tensor's entries, row by row. Where one is not finite, it is NaN."""
    if len(parts) == 1:
        return parts[0]
    tensors = _tensors(parts)
    is_finite = np.isfinite(tensors).all(axis=(-2, -1))
    least = np.linalg.eigvalsh(np.where(is_finite[..., None, None], tensors, 0.0))[..., 0]
    return np.where(is_finite, least, np.nan)


def _is_off_diagonal(place: int, parts: int) -> bool:
    row, column = divmod(place, isqrt(parts))
    return row != column


def _as_dispersivities(key: str, value: object) -> tuple[Coefficient, ...]:
    if not isinstance(value, _LIST) or len(value) not in (2, 3):
        raise InputError(
            f"{key} must be a list [along the flow, across it], as [0.1, 0.01]. In 3D, a third "
            "may follow for the vertical",
            key,
        )
    return tuple(as_coefficient(key, part) for part in value)


DIFFUSIVITY = Key(
    "diffusivity",
    Place.CELLS,
    Effect.MEDIUM,
    read=_as_diffusivity,
    role=Role.DIFFUSIVITY,
    scale=Scale.POSITIVE,
    is_signed_part=_is_off_diagonal,
    sign=Sign.POSITIVE,
    least=_least_eigenvalue,
    least_is="eigenvalue",
    remedy="In a tensor, Kxy² must stay below Kxx·Kyy, and likewise for the other pairs of axes",
    rule=Rule(_is_symmetric, "be symmetric: give each row the entries of its column"),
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
    if len(given) == 1:
        yield Term(diffusion, _Isotropic(DIFFUSIVITY, given), None)
    elif len(given) == dimension**2:
        distinct = tuple(given[i * dimension + j] for i, j in tensor_entries(dimension))
        yield Term(diffusion, _Tensor(DIFFUSIVITY, distinct), None)
    else:
        message = f"the mesh is {dimension}D: give diffusivity {dimension} rows, or one value"
        raise InputError(message, "diffusivity")
    if lengths := parts_of(equation, DISPERSIVITY):
        yield Term(diffusion, _Dispersion(lengths[:dimension]), None)  # 2D has no vertical


class _Isotropic(Stated, Diffusion):
    """κ I, for one diffusivity κ."""

    is_isotropic = True

    def entries(self, values: Sequence[Floats], b: Sequence[Floats]) -> list[Floats]:
        return [values[0]]

    def along_flow(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        return values[0]

    def least(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        return values[0]


class _Tensor(Stated, Diffusion):
    """A symmetric tensor, whose components are its distinct entries."""

    is_isotropic = False

    def entries(self, values: Sequence[Floats], b: Sequence[Floats]) -> list[Floats]:
        return list(values)

    def along_flow(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        speed = _speed(b)
        along = quadratic_form(values, [part / np.maximum(speed, _STILL) for part in b])
        # Still water has no direction, and any positive diffusivity gives it a Péclet number of 0.
        return np.where(speed > 0, along, values[0])

    def least(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        entry = dict(zip(tensor_entries(len(b)), values, strict=True))
        axes = range(len(b))
        return _least_eigenvalue([entry[min(i, j), max(i, j)] for i in axes for j in axes])


@dataclass(frozen=True)
class _Dispersion(Diffusion):
    """α_T |b| I + (α_L − α_T) b⊗b/|b|, for the dispersivities α_L along the flow and α_T across.

    A third component α_V takes the place of α_T between the vertical and the horizontal axes. This
    is the tensor of Burnett and Frind (1987), which MT3DMS uses too.
    """

    components: tuple[Coefficient, ...]
    is_isotropic = False

    def entries(self, values: Sequence[Floats], b: Sequence[Floats]) -> list[Floats]:
        along, across, *vertical = values
        speed = _speed(b)
        divisor = np.maximum(speed, _STILL)
        excess = (along - across) / divisor
        isotropic = across * speed
        pairs = tensor_entries(len(b))
        entry = {(i, j): b[i] * b[j] * excess + isotropic * (i == j) for i, j in pairs}
        if vertical:
            # Each plane of z and a horizontal axis gains (α_V − α_T) m⊗m/|b|, where m is b's part
            # in that plane, turned by a right angle.
            z = _VERTICAL
            gain = (vertical[0] - across) / divisor
            for i in range(z):
                entry[i, i] = entry[i, i] + b[z] * b[z] * gain
                entry[i, z] = entry[i, z] - b[i] * b[z] * gain
                entry[z, z] = entry[z, z] + b[i] * b[i] * gain
        return list(entry.values())

    def along_flow(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        return values[0] * _speed(b)

    def least(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        return np.minimum(values[1], values[-1]) * _speed(b)


def _speed(b: Sequence[Floats]) -> Floats:
    return np.sqrt(sum(part * part for part in b))
