"""A problem as data: stages, each a sum of terms.

A *stage* is one thing that a sample computes, such as its flow or its u. Its weak form is the sum
of its *terms*, and each of those is an integrand with a coefficient. With the flow b and the
diffusion tensor K, the stage of u is: find u such that for all v

    (R ∂u/∂t, v) + (K ∇u, ∇v) + (b·∇u, v) + (c u, v) + (α u, v)_∂ = (f, v) + (g, v)_∂.

Every integrand is linear in its coefficient, so the direct engine can tabulate it and the reduced
one can project it. Where the porosity θ varies in space, every term is weighted by it. supg.py adds
the stabilization.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from itertools import combinations_with_replacement
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
import ufl
from ufl import dot, grad

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.models.limits import Limit
from qmc_dolfinx.core.values import is_named
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.physics.keys import Key
from qmc_dolfinx.space.coefficients.selection import by_last_selection
from qmc_dolfinx.space.expressions.formula import Expr, Formula, is_uniform
from qmc_dolfinx.space.expressions.inputs import Coefficient, Selector

C_co = TypeVar("C_co", covariant=True)

# From the coefficient's components, the unknown u and the test function v to a UFL integrand
type Integrand = Callable[[Sequence[Expr], Expr, Expr], Expr]


def diffusion(entries: Sequence[Expr], u: Expr, v: Expr) -> Expr:
    """Return K∇u·∇v, given the distinct entries of K, or one for a multiple of the identity."""
    if len(entries) == 1:
        return entries[0] * dot(grad(u), grad(v))
    return dot(symmetric(entries, ufl.grad(u).ufl_shape[0]) * grad(u), grad(v))


def advection(b: Sequence[Expr], u: Expr, v: Expr) -> Expr:
    return dot(ufl.as_vector(b), grad(u)) * v


def uptake(rate: Sequence[Expr], u: Expr, v: Expr) -> Expr:
    return rate[0] * u * v


def supply(rate: Sequence[Expr], u: Expr, v: Expr) -> Expr:
    return rate[0] * v


def tensor_entries(dimension: int) -> list[tuple[int, int]]:
    """Return the distinct entries (i, j) of a symmetric tensor, in the order that is stored."""
    return list(combinations_with_replacement(range(dimension), 2))


def symmetric(entries: Sequence[Expr], dimension: int) -> Expr:
    """Return the UFL tensor with these distinct entries, or one entry times the identity."""
    if len(entries) == 1:
        return entries[0] * ufl.Identity(dimension)
    entry = dict(zip(tensor_entries(dimension), entries, strict=True))
    axes = range(dimension)
    return ufl.as_matrix([[entry[min(i, j), max(i, j)] for j in axes] for i in axes])


def quadratic_form(entries: Sequence[Floats], n: Sequence[Floats]) -> Floats:
    """Return n·Kn for a unit vector n, given the entries of K as `symmetric` takes them."""
    if len(entries) == 1:
        return entries[0]
    pairs = zip(entries, tensor_entries(len(n)), strict=True)
    return np.asarray(sum((1 + (i != j)) * entry * n[i] * n[j] for entry, (i, j) in pairs))


class Entry(Enum):
    """A term's part in the mass balance."""

    SUPPLIED = "supplied"
    # What crosses facets is told apart into the inflow and the outflow.
    CROSSING = "crossing"
    WITHDRAWN = "withdrawn"
    DECAYED = "decayed"
    STORED = "stored"

    @property
    def is_sink(self) -> bool:
        """Whether its terms take mass from the cells, in proportion to u."""
        return self not in (Entry.SUPPLIED, Entry.CROSSING, Entry.STORED)


@dataclass(frozen=True, eq=False)
class Term(Generic[C_co]):  # noqa: UP046, since that syntax infers no covariance for a dataclass
    """One summand of a weak form. The type of its coefficient says how samples get its values."""

    # None for what the equation's advective form leaves out, but the mass balance must count
    integrand: Integrand | None
    coefficient: C_co
    entry: Entry | None  # None where it only moves mass within the domain, or moves water
    limits: tuple[Limit, ...] = ()  # the methods that cannot serve a stage with this term


@dataclass(frozen=True, eq=False)
class Stated:
    """A coefficient that the user states: its `components`, each times all the `factors`.

    A steady term in the cells of u has no factors, and its part in SUPG takes none.
    """

    key: Key
    components: tuple[Coefficient, ...]
    factors: tuple[Coefficient, ...] = ()

    @property
    def is_default(self) -> bool:
        """Whether the user left it out, so that it is a plain constant."""
        return not any(map(is_named, self.components))


class Diffusion(ABC):
    """One part of the diffusion tensor K, as a function of its `components` and the velocity b.

    Its methods take the `values` of those components, and the components of b. All are arrays
    (points, cells, samples), in which an axis along which nothing varies may have length 1.

    A part that does not depend on b must also be `Stated`, and is then assembled as it stands. Any
    other counts as dispersion, which each sample computes anew.
    """

    components: tuple[Coefficient, ...]

    @property
    @abstractmethod
    def is_isotropic(self) -> bool:
        """Whether it is a multiple of the identity, whatever b is."""

    @abstractmethod
    def entries(self, values: Sequence[Floats], b: Sequence[Floats]) -> list[Floats]:
        """Return its entries in the order of `tensor_entries`, or just one if it is isotropic."""

    @abstractmethod
    def along_flow(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        """Return n·Kn for the direction n of the flow."""

    @abstractmethod
    def least(self, values: Sequence[Floats], b: Sequence[Floats]) -> Floats:
        """Return the least n·Kn among the directions across the flow, or a bound below that."""


class Spot(NamedTuple):
    """A point at which something enters or leaves."""

    name: str  # for messages
    point: tuple[Coefficient, ...]
    has_water: bool  # if so, u at this very point means that of the mixed water


class Spread(NamedTuple):
    """Water that enters all over the domain, and perhaps the u that it brings."""

    water: Coefficient
    # 1 counts only the water that enters, −1 only what leaves, and 0 both with their signs.
    side: int
    value: Coefficient | None = None


@dataclass(frozen=True)
class Density:
    """Water or mass in a unit of the mesh's volume and of time, which the porosity does not weigh.

    It is taken at the same few points of a cell as the flow is. So the flow and the transport agree
    on it exactly, and mass is conserved.
    """

    at_spots: tuple[tuple[Spot, Formula], ...] = ()  # each with its rate
    spread: tuple[Spread, ...] = ()


class OfFlow(Enum):
    """A coefficient that the stage of the flow gives."""

    VELOCITY = "its velocity"
    INNER_INFLOW = "the water that enters at facets inside the mesh, unless u has a value there"


@dataclass(frozen=True, eq=False)
class Condition:
    """What holds on some facets: the unknown has a `value`, or else there are `terms`."""

    where: Selector
    text: str  # for pictures
    value: Coefficient | None = None
    terms: tuple[Term[Stated], ...] = ()

    @property
    def has_uptake(self) -> bool:
        return any(term.integrand is uptake for term in self.terms)

    @property
    def sets_value(self) -> bool:
        """Whether it fixes the unknown, or draws it towards a value."""
        return self.value is not None or self.has_uptake

    @property
    def coefficients(self) -> list[Coefficient]:
        """Its value, or else the components of its terms."""
        if self.value is not None:
            return [self.value]
        return [part for term in self.terms for part in term.coefficient.components]

    @property
    def is_closed(self) -> bool:
        """Whether nothing diffuses through its facets."""
        return not self.sets_value and all(str(part) == "0" for part in self.coefficients)


class Solve(Enum):
    """How a stage gets its unknowns."""

    NOTHING = "it has none"
    CURL = "they are the field's exponential, which is a stream function"
    DARCY = "by a solve for the heads, with the field's exponential as the conductivity"
    STEADY = "by one linear solve"
    IN_TIME = "by an integration in time"


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """One step of a sample: a weak form, and the stage whose result it `reads`."""

    solve: Solve
    terms: tuple[Term[object], ...] = ()
    # Later ones override earlier ones.
    conditions: tuple[Condition, ...] = ()
    # The terms that multiply ∂u/∂t, and those that make u's moments at t = 0
    storage: tuple[Term[Stated], ...] = ()
    initial: Coefficient | None = None
    # The water in a unit of the mesh's volume, by which the flow's unknowns are divided
    porosity: Coefficient | None = None
    reads: "Stage | None" = None

    @property
    def limits(self) -> list[Limit]:
        """What keeps any method from serving this stage, or the one that it reads."""
        own = [limit for term in (*self.terms, *self.storage) for limit in term.limits]
        return own + (self.reads.limits if self.reads else [])

    @property
    def weight(self) -> Coefficient | None:
        """The `porosity` if it varies in space, and else None.

        Mass is conserved only if the whole equation is weighted by it. A uniform factor cancels.
        """
        return None if is_uniform(self.porosity) else self.porosity

    @property
    def divisor(self) -> Coefficient | None:
        """The `porosity` if it is uniform, since the equation has then been divided by it."""
        return self.porosity if is_uniform(self.porosity) else None

    def terms_with[C](self, kind: Callable[..., C], *integrands: Integrand) -> list[Term[C]]:
        """Return the terms whose coefficient is of this class, with these integrands or any."""
        return [
            cast(Term[C], term)
            for term in self.terms
            if isinstance(term.coefficient, cast(type, kind))
            and (not integrands or term.integrand in integrands)
        ]

    def components_of(self, integrand: Integrand) -> list[Coefficient]:
        """Return the components that the user states for the terms with this integrand."""
        terms = self.terms_with(Stated, integrand)
        return [part for term in terms for part in term.coefficient.components]

    @property
    def is_dispersive(self) -> bool:
        """Whether a part of K follows the flow."""
        laws = [term.coefficient for term in self.terms_with(Diffusion)]
        return not all(isinstance(law, Stated) for law in laws)

    @property
    def has_default_diffusion(self) -> bool:
        """Whether K is nothing but the constant `epsilon`."""
        laws = [term.coefficient for term in self.terms_with(Diffusion)]
        return all(isinstance(law, Stated) and law.is_default for law in laws)

    @property
    def has_balance(self) -> bool:
        """Whether runs report its mass balance. Those of the paper's kind of problem do not."""
        return self.porosity is not None or bool(self.storage or self.spots)

    @property
    def spots(self) -> list[Spot]:
        densities = [term.coefficient for term in self.terms_with(Density)]
        return list(dict.fromkeys(spot for each in densities for spot, _ in each.at_spots))

    def conditions_on(self, domain: Domain, epsilon: float) -> list[tuple[Integers, Condition]]:
        """Return each condition that holds somewhere, after the facets that it keeps."""
        wheres = [condition.where for condition in self.conditions]
        return by_last_selection(domain, self.conditions, wheres, epsilon) if wheres else []


def summed(terms: Iterable[Term[Density]]) -> list[Term[Density]]:
    """Return the terms with those added up that differ only in their densities."""
    sums: dict[tuple[Integrand | None, Entry | None], Term[Density]] = {}
    for term in terms:
        if (before := sums.get((term.integrand, term.entry))) is not None:
            first = before.coefficient
            own = term.coefficient
            both = Density(first.at_spots + own.at_spots, first.spread + own.spread)
            term = replace(term, coefficient=both, limits=before.limits + term.limits)
        sums[term.integrand, term.entry] = term
    return list(sums.values())
