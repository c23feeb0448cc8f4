"""Checks the coefficients and selections that users give, and brings each into one form.

Every function takes the setting's `key`, which its error names.
"""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeGuard

import numpy as np
import ufl

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.values import number
from qmc_dolfinx.space.expressions.file_data import DataFile, FileData
from qmc_dolfinx.space.expressions.formula import Formula, UflExpression, varies
from qmc_dolfinx.space.expressions.time_series import TimeSeries

# A NumPy function of points (3, n)
type PointFunction = Callable[[Floats], Floats]
# A coefficient as the package holds it, and as a user may give it. A mapping names a file.
type Coefficient = Formula | FileData | UflExpression | PointFunction
type CoefficientLike = Coefficient | float | str | Mapping[str, object]
type ComponentsLike = Sequence[CoefficientLike] | UflExpression | Mapping[str, object]
# One part of a selection is a physical name, a tag, or a condition as text or as a function.
type Criterion = Formula | PointFunction
type SelectorPart = str | Criterion
type Selector = tuple[SelectorPart, ...]
type SelectorLike = SelectorPart | int | Sequence[SelectorPart | int]
# Coordinates, which are numbers or constant expressions
type Point = Sequence[CoefficientLike]

MAX_ITEMS = 1_000


def is_coefficient(value: object) -> TypeGuard[Coefficient]:
    return isinstance(value, Formula | FileData) or callable(value)  # UFL expressions are callable


def as_coefficient(key: str, value: Any) -> Coefficient:
    """Return numbers and text as a `Formula`, a file's table as `FileData`, and the rest as
    it is.
    """
    if isinstance(value, str):
        return Formula(key, value)
    if isinstance(value, ufl.core.expr.Expr) and value.ufl_shape:
        raise InputError(f"{key} must be scalar, but has the shape {value.ufl_shape}", key)
    if isinstance(value, Mapping) and "series" in (str(name).strip().lower() for name in value):
        return TimeSeries.inline(key, value)
    if isinstance(value, Mapping):
        return FileData(DataFile.inline(key, value))
    if is_coefficient(value):
        return value
    return Formula(key, repr(number(key, value)))


def as_components(key: str, value: Any) -> tuple[Coefficient, ...]:
    """Return a vector's components. A file's vector has three, of which a 2D mesh takes two."""
    if isinstance(value, Mapping):
        source = DataFile.inline(key, value)
        return tuple(FileData(source, component) for component in range(3))
    if isinstance(value, ufl.core.expr.Expr) and len(value.ufl_shape) == 1:
        value = [value[i] for i in range(value.ufl_shape[0])]
    if not isinstance(value, list | tuple | np.ndarray) or len(value) not in (2, 3):
        raise InputError(
            f"{key} must be a list of 2 or 3 components such as [0.5, 0.25], with a point as "
            f"the decimal mark, not {quoted(value)}",
            key,
        )
    return tuple(as_coefficient(key, component) for component in value)


def as_selector(key: str, value: Any) -> Selector:
    """Return a selection as a tuple of parts, with tags as text."""
    parts = value if isinstance(value, list | tuple) else [value]
    if not parts or not all(isinstance(p, str | Integral | Formula) or callable(p) for p in parts):
        raise InputError(
            f'{key} must be a physical name, a tag, a condition such as "x == 0", or a list '
            f"of these, not {quoted(value)}",
            key,
        )
    return tuple(str(part).strip() if isinstance(part, str | Integral) else part for part in parts)


def set_frozen(instance: object, **values: Any) -> None:
    """Set attributes of a frozen dataclass, as its `__post_init__` must."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def as_list(key: str, items: Any, kind: type) -> tuple[Any, ...]:
    if not isinstance(items, list | tuple) or not all(isinstance(item, kind) for item in items):
        raise InputError(f"{key} must be a list of {kind.__name__}(...)", key)
    if len(items) > MAX_ITEMS:
        raise InputError(f"more than {MAX_ITEMS:,} {key}: split the study", key)
    return tuple(items)


def as_uniform(key: str, value: Any) -> Formula:
    """Return a coefficient that must be the same everywhere, such as the rate of a well."""
    coefficient = as_coefficient(key, value)
    if not (isinstance(coefficient, Formula) and coefficient.is_uniform):
        raise InputError(f"{key} must be a number, or text that does not name x, y or z", key)
    return coefficient


def as_point(value: object) -> tuple[Coefficient, ...]:
    """Return a point's coordinates, which are numbers or constant expressions."""
    point = as_components("point", value)
    for part in filter(varies, point):
        part.check_names((), ". A point cannot name a parameter; a source in an expression can")
    return point
