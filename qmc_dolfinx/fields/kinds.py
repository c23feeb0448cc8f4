"""The random field as its user states it, and the kinds that there are."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmc_dolfinx.expressions.inputs import Coefficient, as_coefficient, set_frozen
from qmc_dolfinx.fields import covariance
from qmc_dolfinx.fields.expansion import MAX_TERMS, Expansion, SineModes
from qmc_dolfinx.fields.given_modes import CoefficientModes, NodalModes
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.support.errors import InputError
from qmc_dolfinx.support.values import choice, number, whole

DEFAULT_TERMS = 200


@dataclass(frozen=True)
class Kind:
    defaults: dict[str, Any]  # of the keys that it takes; None where the mesh or the user decides
    expand: Callable[[Domain, dict[str, Any]], Expansion]
    is_dear: bool = False  # whether one rank expands it for all


def _of_covariance(domain: Domain, keys: dict[str, Any]) -> Expansion:
    correlation = covariance.Correlation(keys["correlation_length"], keys["nu"])
    return covariance.expand_covariance(domain, correlation, keys["variance"], keys["terms"])


def _given(domain: Domain, keys: dict[str, Any]) -> Expansion:
    modes = keys["modes"]
    return CoefficientModes(modes) if isinstance(modes, tuple) else NodalModes(domain, modes)


_COVARIANCE = {"variance": 1.0, "correlation_length": None}
KINDS = {
    "sine": Kind({"nu": 5.0}, lambda domain, keys: SineModes(domain, keys["nu"])),
    "matern": Kind({"nu": 2.5, **_COVARIANCE}, _of_covariance, is_dear=True),
    "gaussian": Kind(_COVARIANCE, _of_covariance, is_dear=True),
    "file": Kind({"modes": None}, _given),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Field:
    """The random field a = mean + Σ_{j ≤ terms} y_j ψ_j; the stream function is exp(a).

    Attributes:
        kind: "sine", "matern", "gaussian" or "file".
        nu: The decay of sine modes (default 5), or the Matérn smoothness (default 2.5).
        terms: The number of modes: by default 200, or all of `modes`.
        mean: The mean of a.
        variance: Of a at a point, for the two covariances (default 1).
        correlation_length: For the two covariances (default: a quarter of the diameter).
        modes: For "file": a path, an array (nodes, terms), or a list of coefficients.
    """

    kind: str | None = None
    nu: float | None = None
    terms: int | None = None
    mean: Coefficient = 0.0
    variance: float | None = None
    correlation_length: float | None = None
    modes: Any = None

    def __post_init__(self) -> None:
        implied = "sine" if self.modes is None else "file"
        kind = implied if self.kind is None else str(self.kind).lower().replace("é", "e")
        kind = choice("kind", kind, tuple(KINDS))
        for key in ("nu", "variance", "correlation_length", "modes"):
            if getattr(self, key) is not None and key not in KINDS[kind].defaults:
                raise InputError(f"a field of kind {kind!r} has no {key}: remove it", key)
        if kind == "file" and self.modes is None:
            raise InputError('a field of kind "file" needs modes = "FILE"', "kind")
        set_frozen(self, kind=kind, mean=as_coefficient("mean", self.mean))
        for key, most in (("nu", 100), ("variance", 1e4), ("correlation_length", 1e100)):
            if getattr(self, key) is not None:
                set_frozen(self, **{key: number(key, getattr(self, key), above=0, most=most)})
        if self.terms is not None:
            set_frozen(self, terms=whole("terms", self.terms, 1, MAX_TERMS))
        if isinstance(self.modes, list | tuple):
            set_frozen(self, modes=tuple(as_coefficient("modes", mode) for mode in self.modes))
        elif not isinstance(self.modes, str | os.PathLike | np.ndarray | None):
            raise InputError("modes must be a file, an array or a list of expressions", "modes")


class RandomField:
    """A field on a domain: its keys with the defaults filled in, and its modes."""

    def __init__(self, field: Field, domain: Domain) -> None:
        self._kind, self._domain = KINDS[str(field.kind)], domain
        given = {key: value for key, value in vars(field).items() if value is not None}
        self.keys = vars(field) | self._kind.defaults | given
        if "correlation_length" in self._kind.defaults and not field.correlation_length:
            self.keys["correlation_length"] = float(f"{domain.diameter / 4:.3g}")
        self._expansion = None if self._kind.is_dear else self._expand()
        most = self._expansion.available if self._expansion else covariance.MAX_TERMS
        self.terms = self.keys["terms"] = field.terms or (
            DEFAULT_TERMS if field.modes is None else most
        )
        if not 0 < self.terms <= most:
            raise InputError(
                f"this field has {most} modes, so terms cannot be {self.terms}", "terms"
            )

    def expansion(self, share: Callable[[Callable[[], Any]], Any] | None = None) -> Expansion:
        """The modes. `share` runs a function on one rank and gives its result to all."""
        if self._expansion is None:
            self._expansion = share(self._expand) if share else self._expand()
        return self._expansion

    def _expand(self) -> Expansion:
        return self._kind.expand(self._domain, self.keys)
