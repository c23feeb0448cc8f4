"""A field on one mesh: its keys with their defaults, and its modes, which are made at first use."""

from collections.abc import Callable
from typing import Any, cast
from weakref import WeakValueDictionary

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.models.limits import Limit
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.fields import covariance
from qmc_dolfinx.problem.fields.expansion import Expansion
from qmc_dolfinx.problem.fields.given_modes import NodalModes
from qmc_dolfinx.problem.fields.kinds import (
    CHOICES,
    DEFAULT_TERMS,
    KINDS,
    OF_WALLS,
    OF_WHOLE_FIELDS,
    Field,
    correlation_of,
)
from qmc_dolfinx.problem.fields.whole import WholeField
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace

# A field with less of its variance gets a warning: a truncated one, and one that claims all of it.
# Either would then be off by more than a user expects of it.
_ENOUGH_VARIANCE = 0.95
_ENOUGH_OF_WHOLE = 0.99


class RandomField:
    """A field on a domain: its keys with the defaults filled in, and its modes.

    A *term* is one random y_j. For a scalar field that is one mode, but a vector potential takes
    each mode for its three components in turn.
    """

    def __init__(
        self,
        field: Field,
        domain: Domain,
        measured: Floats | None = None,
        asked: Floats | None = None,
        fineness: int = 1,
    ) -> None:
        """The field is observed at the `measured` points, (n, d), and read at the `asked` ones.

        `fineness` is that of a whole field's grid.
        """
        self._measured = np.zeros((0, domain.dimension)) if measured is None else measured
        self._asked = self._measured[:0] if asked is None else asked
        self._field = field
        self.fineness = fineness
        self.is_whole = field.is_whole
        self.seeds = int(field.is_whole)  # the last term seeds what a whole field's modes leave out
        self._kind = KINDS[str(field.kind)]
        self._domain = domain
        given = {key: value for key, value in vars(field).items() if value is not None}
        self.keys = vars(field) | self._kind.defaults | given
        self.keys |= {key: None for key, options in CHOICES.items() if self.keys[key] == options[0]}
        self._modes = WeakValueDictionary[tuple[LagrangeSpace, int], Floats]()
        self.is_normal = field.distribution == "normal"
        self.components = 3 if field.potential == "vector" else 1
        if self.components > domain.dimension:
            raise InputError(
                'in 2D the stream function is a scalar: remove potential = "vector"', "potential"
            )
        if "correlation_length" in self._kind.defaults and not field.correlation_length:
            self.keys["correlation_length"] = float(f"{domain.diameter / 4:.3g}")
        if np.shape(field.correlation_length or 1.0) not in ((), (domain.dimension,)):
            raise InputError(
                f"the mesh is {domain.dimension}D: give one correlation_length, or "
                f"{domain.dimension}",
                "correlation_length",
            )
        if field.angle is not None and np.size(field.angle) != (1, 3)[domain.dimension - 2]:
            wanted = "one angle" if domain.dimension == 2 else "three angles, as in [30, 0, 0]"
            raise InputError(f"the mesh is {domain.dimension}D: give {wanted}", "angle")
        self._expansion = None if self._kind.is_dear else self._expand()
        if self.is_whole:
            self.terms = field.nominal_terms + len(self._measured)
            return
        most = self.available if self._expansion else self.components * covariance.MAX_TERMS
        usual = self.components * self.modes_for(DEFAULT_TERMS)
        self.terms = int(field.terms or 0) or (most if field.kind in ("file", "none") else usual)
        self.keys["terms"] = self.terms or None
        if not (field.kind == "none" or 0 < self.terms <= most):
            raise InputError(
                f"this field has {most} modes, so terms cannot be {self.terms}", "terms"
            )

    @property
    def available(self) -> int:
        return self.components * self.expansion().available

    @property
    def limits(self) -> list[Limit]:
        of_walls = OF_WALLS if self._field.walls else ()
        return [*of_walls, *(OF_WHOLE_FIELDS if self.is_whole else ())]

    @property
    def least_terms(self) -> int:
        """The fewest terms that make this field. A whole one cannot be cut short."""
        return self.terms if self.is_whole else 0

    @property
    def reach(self) -> Floats:
        """Along each axis, the distance over which a wall calms the field."""
        lengths = self.keys["correlation_length"]
        sides = self._domain.upper - self._domain.lower
        return np.zeros_like(sides) + (np.array(lengths) / 2 if lengths else sides.min() / 8)

    def modes_for(self, terms: int) -> int:
        """Return how many modes so many terms need."""
        return -(-terms // self.components)

    def remarks_on_variance(self, terms: int) -> list[str]:
        """Return how much of a covariance's variance the field has with so many terms."""
        captured = self.expansion().variance_captured(terms // self.components)
        if captured is None:
            return []
        if not self.is_whole:
            share = f"{terms} terms capture {captured:.2%} of the variance."
            if captured < _ENOUGH_VARIANCE:
                return [f'Warning: the {share} For all of it, write terms = "all".']
            return [f"The {share}"]
        if captured < _ENOUGH_OF_WHOLE:
            return [
                "Warning: the correlation length is too long for a periodic grid, so the "
                f"covariance is off by up to {1 - captured:.0%}. Give a number of terms instead."
            ]
        return ["The field has all of its variance."]

    def modes(self, lagrange: LagrangeSpace, count: int) -> Floats:
        """Return the first modes, (count, nodes). The array is reused while anything holds it."""
        if (found := self._modes.get((lagrange, count))) is None:
            found = self.expansion().modes(lagrange, count).reshape(count, len(lagrange.nodes))
            self._modes[lagrange, count] = found
        return found

    def heights(self, linear: LagrangeSpace, terms: int) -> Floats:
        """Return ‖ψ_j‖∞ for each term."""
        if not self._kind.is_dear:
            return self.bounds(linear, terms)[0]
        return (
            np.abs(self.modes(linear, self.modes_for(terms)))
            .max(axis=1)
            .repeat(self.components)[:terms]
        )

    def bounds(self, linear: LagrangeSpace, terms: int) -> tuple[Floats, Floats]:
        """Return the two arrays of `Expansion.bounds`, with an entry for each term."""
        found = (
            self.expansion().bounds(linear, self.modes_for(terms)) if terms else [np.zeros(0)] * 2
        )
        heights, slopes = (each.repeat(self.components)[:terms] for each in found)
        return heights, slopes

    def expansion(self, share: Callable[[Callable[[], Any]], Any] | None = None) -> Expansion:
        """Return the modes. `share` runs a function on one rank and gives its result to all."""
        if self._expansion is None:
            # A whole field is quicker to make than to send.
            self._expansion = share(self._expand) if share and not self.is_whole else self._expand()
        return self._expansion

    def remarks(self) -> list[str]:
        """Return what was taken from a table of modes."""
        given = self.expansion() if self.keys["kind"] == "file" else None
        return given.remarks if isinstance(given, NodalModes) else []

    def on_finer_grid(self) -> "RandomField | None":
        """Return a whole field with a grid that is twice as fine, or None if there is no such."""
        if not self.is_whole:
            return None
        finer = RandomField(
            self._field, self._domain, self._measured, self._asked, 2 * self.fineness
        )
        try:
            shapes = {cast(WholeField, each.expansion()).grid.shape for each in (self, finer)}
        except InputError:  # that grid would be too large
            return None
        return finer if len(shapes) > 1 else None

    def _expand(self) -> Expansion:
        keys = self.keys
        if self.is_whole:
            return WholeField(
                self._domain,
                correlation_of(keys),
                keys["variance"],
                keys["nugget"] or 0.0,
                self._measured,
                self._asked,
                self.fineness,
            )
        return self._kind.expand(self._domain, keys)
