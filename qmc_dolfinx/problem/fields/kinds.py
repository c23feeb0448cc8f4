"""The random field as its user states it, and the kinds of expansion that there are.

The settings here identify a stored study: see problem/identity.py before you add or rename one.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.models.limits import Limit, Method, on_one_rank
from qmc_dolfinx.core.values import DefaultText, choice, is_named, number, whole
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.physics.keys import Effect, Key, Place, parts_of, read_keys
from qmc_dolfinx.problem.fields import covariance
from qmc_dolfinx.problem.fields.correlation import Correlation, axes_of
from qmc_dolfinx.problem.fields.expansion import MAX_TERMS, Expansion, SineModes
from qmc_dolfinx.problem.fields.given_modes import CoefficientModes, NodalModes
from qmc_dolfinx.problem.fields.mode_cache import cached_modes
from qmc_dolfinx.problem.fields.whole import WAVES
from qmc_dolfinx.space.coefficients.misfit import Scale
from qmc_dolfinx.space.expressions.formula import DefaultFormula
from qmc_dolfinx.space.expressions.inputs import (
    Coefficient,
    CoefficientLike,
    Selector,
    SelectorLike,
    as_coefficient,
    as_selector,
    set_frozen,
)

DEFAULT_TERMS = 200


def _as_modes(key: str, value: object) -> object:
    if isinstance(value, list | tuple):
        return tuple(as_coefficient(key, mode) for mode in value)
    if not isinstance(value, str | os.PathLike | np.ndarray):
        raise InputError("modes must be a file, an array or a list of expressions", key)
    return value


MEAN = Key("mean", Place.CELLS, Effect.GROUND, scale=Scale.LOGARITHM)
MODES = Key("modes", Place.CELLS, Effect.GROUND, read=_as_modes, scale=Scale.LOGARITHM)
OF_WALLS = (on_one_rank("walls"),)
OF_WHOLE_FIELDS = (
    Limit('terms = "all"', Method.REDUCED, "such a field varies in too many ways"),
    on_one_rank('terms = "all"'),
)
_NO_MEAN = DefaultFormula("mean", "0.0")
CHOICES = {"distribution": ("uniform", "normal"), "potential": ("scalar", "vector")}


@dataclass(frozen=True)
class Kind:
    """One kind of field: the keys that it takes, and the function that makes its modes."""

    defaults: dict[str, Any]  # None where the mesh or the user decides
    expand: Callable[[Domain, dict[str, Any]], Expansion]
    is_dear: bool = False  # whether one rank expands it for all


def correlation_of(keys: dict[str, Any]) -> Correlation:
    return Correlation(
        np.array(keys["correlation_length"]),
        0.5 if keys["kind"] == "exponential" else keys["nu"],
        None if keys["angle"] is None else axes_of(keys["angle"]),
        keys["kind"] == "spherical",
    )


def _of_covariance(domain: Domain, keys: dict[str, Any]) -> Expansion:
    correlation = correlation_of(keys)
    # The squared height of the modes, over the variance of their factors
    scale = keys["variance"] * (1 if keys["distribution"] == "normal" else 12)
    count = -(-keys["terms"] // (3 if keys["potential"] == "vector" else 1))
    expand = partial(covariance.expand_covariance, domain, correlation, scale, count)
    settings = [keys[key] for key in ("kind", "nu", "correlation_length", "angle")]
    return cached_modes(domain, correlation, repr([*settings, scale, count]), expand)


def _given(domain: Domain, keys: dict[str, Any]) -> Expansion:
    modes = keys["modes"]
    return CoefficientModes(modes) if isinstance(modes, tuple) else NodalModes(domain, modes)


_COVARIANCE = {"variance": 1.0, "correlation_length": None, "angle": None, "nugget": None}
KINDS = {
    "sine": Kind({"nu": 5.0}, lambda domain, keys: SineModes(domain, keys["nu"])),
    "matern": Kind({"nu": 2.5, **_COVARIANCE}, _of_covariance, is_dear=True),
    "gaussian": Kind(_COVARIANCE, _of_covariance, is_dear=True),
    "exponential": Kind(_COVARIANCE, _of_covariance, is_dear=True),
    "spherical": Kind(_COVARIANCE, _of_covariance, is_dear=True),
    "file": Kind({"modes": None}, _given),
    "none": Kind({}, lambda domain, keys: CoefficientModes(())),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Field:
    """The random field a = mean + Σ y_j ψ_j.

    exp(a) is the stream function of the random flow, or with `Darcy` the conductivity.

    Parameters
    ----------
    kind : {"sine", "matern", "gaussian", "exponential", "spherical", "file", "none"}, optional
        The paper's sine modes by default. The next four are covariances.
    nu : float, optional
        The decay of the sine modes (default 5), or the Matérn smoothness (default 2.5).
    terms : int or "all", optional
        The number of modes: by default 200, or all of `modes`. "all" gives a covariance's whole
        variance, and makes the field normal.
    mean : coefficient, optional
        The mean of a.
    variance : float, optional
        The variance of a at a point, for a covariance (default 1).
    correlation_length : float or list of float, optional
        One for all axes, or one for each. By default it is a quarter of the diameter.
    angle : float or list of float, optional
        Turns the correlation lengths anticlockwise, in degrees. In 3D there are three angles.
    nugget : float, optional
        With terms "all": more variance, which is not correlated between neighbouring points.
    modes : path, ndarray or list of coefficients, optional
        The modes of the kind "file". An array has the shape (nodes, terms).
    distribution : {"uniform", "normal"}, optional
        The y_j are uniform on [−½, ½] by default, or else standard normal.
    walls : str, int, callable or list, optional
        Facets that the random flow does not cross.
    potential : {"scalar", "vector"}, optional
        In 3D, "vector" gives three independent components.

    Examples
    --------
    >>> field = Field(kind="matern", distribution="normal", correlation_length=[300, 150], terms=50)
    """

    kind: str | None = None
    nu: float | None = None
    terms: int | str | None = None
    mean: Annotated[CoefficientLike, MEAN] = _NO_MEAN
    variance: float | None = None
    correlation_length: float | Sequence[float] | None = None
    modes: Annotated[str | os.PathLike[str] | Floats | Sequence[CoefficientLike] | None, MODES] = (
        None
    )
    distribution: str | None = None
    walls: SelectorLike | None = None
    potential: str | None = None
    angle: float | Sequence[float] | None = None
    nugget: float | None = None

    def __post_init__(self) -> None:
        implied = "sine" if self.modes is None else "file"
        kind = implied if self.kind is None else str(self.kind).lower().replace("é", "e")
        kind = choice("kind", kind, tuple(KINDS))
        for key in ("nu", "variance", "correlation_length", "modes", "angle", "nugget"):
            if getattr(self, key) is not None and key not in KINDS[kind].defaults:
                raise InputError(f"a field of kind {kind!r} has no {key}: remove it", key)
        if kind == "file" and self.modes is None:
            raise InputError('a field of kind "file" needs modes = "FILE"', "kind")
        if (self.kind is None or not is_named(self.kind)) and kind == "sine":
            kind = DefaultText(kind)
        set_frozen(self, kind=kind)
        read_keys(self)
        for key in ("terms", "distribution", "potential") if kind == "none" else ():
            if getattr(self, key) is not None:
                raise InputError(f'a field of kind "none" has no {key}: remove it', key)
        for key, options in CHOICES.items():
            if getattr(self, key) is not None:
                set_frozen(self, **{key: choice(key, getattr(self, key), options)})
        if self.walls is not None:
            set_frozen(self, walls=as_selector("walls", self.walls))
        if self.correlation_length is not None:
            set_frozen(self, correlation_length=_lengths(self.correlation_length))
        for key, most in (("nu", 100), ("variance", 1e4)):
            if getattr(self, key) is not None:
                set_frozen(self, **{key: number(key, getattr(self, key), above=0, most=most)})
        self._read_terms()
        if isinstance(self.angle, list | tuple | np.ndarray):
            set_frozen(self, angle=tuple(number("angle", each) for each in self.angle))
        elif self.angle is not None:
            set_frozen(self, angle=number("angle", self.angle))

    def _read_terms(self) -> None:
        """Check `terms`, and the keys that depend on whether they are "all"."""
        is_all = str(self.terms).strip().lower() == "all"
        if self.nugget is not None:
            nugget = number("nugget", self.nugget, most=1e4)
            if nugget < 0 or (nugget and not is_all):
                remedy = "must not be negative" if nugget < 0 else 'has no modes: add terms = "all"'
                raise InputError(f"a nugget {remedy}", "nugget")
            set_frozen(self, nugget=nugget or None)
        if not is_all:
            if self.terms is not None:
                set_frozen(self, terms=whole("terms", self.terms, 1, MAX_TERMS))
            return
        if self.kind == "file":  # for which all of its modes are the default
            set_frozen(self, terms=None)
            return
        if not KINDS[str(self.kind)].is_dear:
            raise InputError(
                'terms = "all" is for a covariance, such as kind = "exponential"', "terms"
            )
        for key, other in (("distribution", "uniform"), ("potential", "vector")):
            if getattr(self, key) == other:
                raise InputError(f'terms = "all" makes one normal field: remove the {key}', key)
        set_frozen(self, terms="all", distribution="normal")

    @property
    def is_whole(self) -> bool:
        """Whether it has all of a covariance's variance, and so is drawn by FFT."""
        return self.terms == "all"

    @property
    def nominal_terms(self) -> int:
        """About the number of terms, before the mesh and any file of modes are read."""
        if self.is_whole:
            return WAVES + 1
        return int(self.terms or DEFAULT_TERMS * (self.kind != "none"))


def mean_of(field: Field) -> Coefficient:
    return parts_of(field, MEAN)[0]


def walls_of(field: Field) -> Selector:
    return as_selector("walls", field.walls) if field.walls else ()


def _lengths(value: Any) -> float | tuple[float, ...]:
    def read(length: Any) -> float:
        return number("correlation_length", length, above=0, most=1e100)

    return tuple(map(read, value)) if isinstance(value, list | tuple | np.ndarray) else read(value)
