"""Functionals as users state them: the quantities whose statistics a run estimates.

The settings here identify a stored study: see problem/identity.py before you add or rename one.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import date
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, cast
from unicodedata import category

import ufl
from ufl.algorithms.check_arities import ArityMismatch

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.models.limits import Limit, Method, on_one_rank
from qmc_dolfinx.core.records.observations import PLACE_KEYS, Observation, origin_of
from qmc_dolfinx.core.records.questions import as_levels, as_thresholds
from qmc_dolfinx.core.tables.calendar import is_date
from qmc_dolfinx.core.values import choice, number
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.physics.keys import Effect, Key, Place, parts_of, read_keys
from qmc_dolfinx.problem.clock import OF_CURVE
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace, Role
from qmc_dolfinx.space.coefficients.selection import located, select_facets
from qmc_dolfinx.space.compiled.ffcx_forms import assemble
from qmc_dolfinx.space.expressions.formula import Formula, symbol_of, varies
from qmc_dolfinx.space.expressions.inputs import (
    Coefficient,
    CoefficientLike,
    Point,
    Selector,
    SelectorLike,
    as_coefficient,
    as_point,
    as_selector,
    set_frozen,
)
from qmc_dolfinx.space.expressions.separation import separate

EXTREMES = ("max", "min")
KINDS = ("average", "integral", "flux", *EXTREMES)
WEIGHT = Key("weight", Place.OUTPUT, Effect.NONE, role=Role.WEIGHT)
OF_HEAD_OR_FIELD = (
    Limit("a functional of the head or the field", Method.REDUCED, "it gives only u"),
    on_one_rank("a functional of the head or the field"),
)
OF_EXTREMES = Limit("a measured max or min", Method.ADJOINT, "that is not linear in u")


@dataclass(frozen=True, eq=False)
class Functional:
    """A quantity of interest. Give it a `point`, a `kind`, an `expression` or a `form`.

    Parameters
    ----------
    name : str
        Its name in results, and in other functionals' expressions.
    point : list, optional
        It is the value of u at these coordinates.
    kind : {"integral", "average", "flux", "max", "min"}, optional
        It is ∫ w u, ∫ w u / ∫ w, the diffusive outflow −∫ w K∇u·n, or an extreme of u.
    region, boundary : str, int, callable or list, optional
        Where a kind is taken. By default that is the whole domain, or a flux's whole boundary.
    weight : coefficient, optional
        The weight w, by default 1.
    form : ufl.Form or callable, optional
        A linear form, or a function that makes one from a test function.
    expression : str, optional
        A formula in the other functionals and the parameters.
    exceed : list of float, optional
        Thresholds t, for the probabilities P(G > t).
    quantiles : list of float, optional
        The levels of quantiles, between 0 and 1.
    of : {"u", "head", "field"}, optional
        It is taken of u by default, or else of the Darcy flow's head or of the field a.
    time : float or {"peak", "peak_time", "integral", "arrival"}, optional
        In a transient problem: when it is taken, by default at the end, or what is taken from
        its curve.
    level : float, optional
        The value whose first arrival is asked for.

    Examples
    --------
    >>> well = Functional("well", point=[0.7, 0.5], exceed=[0.01])
    >>> river = Functional("river", kind="average", boundary="right")
    >>> ratio = Functional("ratio", expression="well / river")
    """

    name: str
    _: KW_ONLY
    point: Point | None = None
    kind: str | None = None
    region: SelectorLike | None = None
    boundary: SelectorLike | None = None
    weight: Annotated[CoefficientLike | None, WEIGHT] = None
    form: Callable[..., object] | None = None
    expression: str | Formula | None = None
    exceed: Sequence[float] = ()
    quantiles: Sequence[float] = ()
    of: str | None = None
    time: float | str | date | None = None
    level: float | None = None

    def __post_init__(self) -> None:
        name = str(self.name).strip()
        if not 0 < len(name) <= 200 or any(category(c) in ("Cc", "Cs", "Zl") for c in name):
            raise InputError(f"name {quoted(name)} must be 1 to 200 characters on a line", "name")
        set_frozen(self, name=name)
        definitions = self.point, self.kind, self.form, self.expression
        if sum(value is not None for value in definitions) != 1:
            raise InputError(
                f"give the functional {name!r} either a point, or a kind ({', '.join(KINDS)}), "
                "or an expression",
                "name",
            )
        set_frozen(
            self,
            exceed=as_thresholds("exceed", self.exceed),
            quantiles=as_levels("quantiles", self.quantiles),
        )
        if self.expression is not None:
            set_frozen(self, expression=as_coefficient("expression", self.expression))
            if not isinstance(self.expression, Formula) or not self.expression.is_uniform:
                raise InputError(
                    f"the expression of {name!r} must be text that names other functionals and "
                    "parameters, but not x, y or z",
                    "expression",
                )
        if self.kind is not None:
            set_frozen(self, kind=choice("kind", self.kind, KINDS))
        if self.point is not None:
            set_frozen(self, point=as_point(self.point))
        if self.form is not None and not callable(self.form):  # UFL forms are callable
            raise InputError("form must be a UFL form or a function of v, in Python", "form")
        for key in ("region", "boundary", "weight"):
            if getattr(self, key) is not None and self.kind is None:
                raise InputError(f"{key} goes with a kind, not a point or an expression", key)
        for key in ("region", "boundary"):
            if getattr(self, key) is not None:
                set_frozen(self, **{key: as_selector(key, getattr(self, key))})
        read_keys(self)
        if self.kind in EXTREMES and self.weight is not None:
            raise InputError(f"a {self.kind} takes no weight: remove it", "weight")
        if varies(self.weight) and separate(self.weight).rest:
            raise InputError(
                f"parameters may scale the parts of a weight, as in speed * (1 - y^2), but not "
                f"move it as in {self.weight!r}: a functional's place is certain",
                "weight",
            )
        if self.region is not None and (self.boundary is not None or self.kind == "flux"):
            raise InputError(f"{name!r} is taken on a boundary: remove its region", "region")
        self._read_of()
        self._read_time()

    def _read_of(self) -> None:
        of = None if self.of is None else choice("of", self.of, ("u", "head", "field"))
        set_frozen(self, of=None if of == "u" else of)
        if self.of and (self.kind == "flux" or self.expression is not None):
            raise InputError(
                f"{self.name!r} is of the {self.of}, so give it a point, or the kind average, "
                "integral, max or min",
                "of",
            )

    def _read_time(self) -> None:
        if isinstance(self.time, str) and re.match(r"\s*[^\W\d]", self.time):
            # `choice` reads an underscore as a hyphen.
            words = tuple(word.replace("_", "-") for word in OF_CURVE)
            word = choice("time", self.time.strip().replace(" ", "-"), words)
            set_frozen(self, time=word.replace("-", "_"))
        elif self.time is not None and not is_date(self.time):  # the problem turns a date into t
            set_frozen(self, time=number("time", self.time))
        if self.time is not None and self.expression is not None:
            raise InputError(
                f"the expression {self.name!r} has no time of its own: give one to the functionals "
                "that it names",
                "time",
            )
        if self.of and self.time in OF_CURVE:
            raise InputError(
                f"the {self.of} is steady, so it has no {self.time}: remove it", "time"
            )
        if (self.time == "arrival") != (self.level is not None):
            raise InputError(
                f'time = "arrival" and a level go together: give {self.name!r} both or neither',
                "time" if self.level is None else "level",
            )
        if self.level is not None:
            set_frozen(self, level=number("level", self.level))

    @property
    def is_searched(self) -> bool:
        """Whether its curve is searched for a peak or an arrival, and so matters at all times."""
        return self.time in ("peak", "peak_time", "arrival")

    @property
    def has_curve(self) -> bool:
        """Whether it is linear in u, so that a transient run reports it at all times."""
        return not self.of and self.expression is None and self.kind not in EXTREMES


def point_of(functional: Functional, domain: Domain, epsilon: float) -> Floats:
    """Return the functional's point, (d,), or raise InputError if it is not in the domain."""
    return located(functional.point or (), f"the functional {functional.name!r}", domain, epsilon)


def limits_of(functional: Functional) -> tuple[Limit, ...]:
    return OF_HEAD_OR_FIELD if functional.of else ()


def weight_of(functional: Functional) -> Coefficient | None:
    return next(iter(parts_of(functional, WEIGHT)), None)


def expression_of(functional: Functional) -> Formula | None:
    return cast(Formula | None, functional.expression)


def region_of(functional: Functional) -> Selector:
    return as_selector("region", functional.region) if functional.region else ()


def boundary_of(functional: Functional) -> Selector:
    return as_selector("boundary", functional.boundary) if functional.boundary else ()


def facets_of(functional: Functional, domain: Domain, epsilon: float) -> Integers:
    return select_facets(domain, "boundary", boundary_of(functional) or ("all",), epsilon)


def evaluation_order(functionals: Sequence[Functional]) -> list[int]:
    """Return the functionals' numbers, with each expression after the functionals that it names."""
    symbols = [symbol_of(functional.name) for functional in functionals]
    needs = {}
    for i, functional in enumerate(functionals):
        names = expression.names if (expression := expression_of(functional)) else ()
        needs[i] = [symbols.index(name) for name in names if name in symbols]
        for name in (name for name in names if symbols.count(name) > 1):
            raise InputError(f"two functionals are named {name!r} but for letter case: rename one")
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = " → ".join(functionals[i].name for i in error.args[1])
        raise InputError(
            f"expressions depend on themselves ({circle}): break that circle"
        ) from None


def own_form(lagrange: LagrangeSpace, functional: Functional) -> Floats:
    """Return the row (nodes,) of a functional that the user gave as a UFL form."""
    v = ufl.TestFunction(lagrange.space)
    form: Any = functional.form
    if not isinstance(form, ufl.Form):
        form = form(v)
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise InputError(f"{functional.name!r} must be a linear form, such as v * ufl.dx", "form")
    if form.ufl_domains() != (lagrange.domain.mesh.ufl_domain(),):
        raise InputError(
            f"the form of {functional.name!r} belongs to another mesh. Pass that mesh to the "
            "Problem; for refined meshes give a function of v that takes its mesh from v, such "
            "as lambda v: ufl.SpatialCoordinate(v.ufl_function_space().mesh)[0] * v * ufl.dx",
            "form",
        )
    try:
        return assemble(ufl.replace(form, {form.arguments()[0]: v}))
    except ArityMismatch:  # which is no Exception, so that nothing else would catch it
        raise InputError(
            f"the form of {functional.name!r} must be linear in its argument, as v * ufl.dx is. "
            "For a power or a product of functionals, use an expression",
            "form",
        ) from None


MEASURED = "measured: "  # starts the names of these functionals


def functional_of(observation: Observation) -> Functional:
    """Return the functional that was measured. Its name cannot be in an expression."""
    keys = {key: getattr(observation, key) for key in PLACE_KEYS}
    try:
        return Functional(f"{MEASURED}{observation.name}", **keys)
    except InputError as error:
        raise InputError(f"{origin_of(observation)}{error}", error.key) from None
