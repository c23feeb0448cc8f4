"""Boundary conditions: as users state them, and on the facets and nodes of a mesh."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from dataclasses import field as default
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.formula import Formula, varies
from qmc_dolfinx.expressions.inputs import (
    Coefficient,
    Selector,
    as_coefficient,
    as_selector,
    set_frozen,
)
from qmc_dolfinx.expressions.products import Product
from qmc_dolfinx.expressions.selection import select_facets
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.support.arrays import Integers
from qmc_dolfinx.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Boundary:
    """On the facets `where`, either u = value, or a diffusive flux into the domain: `flux`, or
    with a value `transfer` · (value − u).
    """

    where: Selector
    value: Coefficient = default(default=None, kw_only=True)
    flux: Coefficient = default(default=None, kw_only=True)
    transfer: Coefficient = default(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.transfer is not None:
            if self.value is None:
                raise InputError("transfer needs a value, that of the surroundings", "transfer")
            set_frozen(self, transfer=as_coefficient("transfer", self.transfer))
        if (self.value is None) == (self.flux is None):
            raise InputError("give a boundary exactly one of value and flux", "where")
        key = "flux" if self.value is None else "value"
        set_frozen(self, where=as_selector("where", self.where))
        set_frozen(self, **{key: as_coefficient(key, getattr(self, key))})


def by_last_selection[T](
    domain: Domain, conditions: Sequence[T], wheres: Iterable[Selector], epsilon: float
) -> list[tuple[Integers, T]]:
    """The facets that each condition holds on in the end, since later ones override."""
    selections = [select_facets(domain, "where", where, epsilon) for where in wheres]
    facets = np.unique(np.concatenate(selections))
    owner = np.zeros(len(facets), dtype=int)
    for i, selected in enumerate(selections):
        owner[np.isin(facets, selected)] = i
    return [(facets[owner == i], conditions[i]) for i in np.unique(owner)]


def facets_by_condition(
    domain: Domain, boundaries: Sequence[Boundary], epsilon: float
) -> list[tuple[Integers, Boundary]]:
    """After those with the default u = 0."""
    conditions = [Boundary(lambda x: np.ones(x.shape[1]), value=0), *boundaries]
    return by_last_selection(domain, conditions, (c.where for c in conditions), epsilon)


@dataclass(frozen=True)
class BoundaryTerm:
    """∫ c u v for a "transfer", or ∫ c v for a "flux", where c is a product."""

    kind: str
    facets: Integers
    certain: tuple[Coefficient, ...]
    varying: Formula | None

    @classmethod
    def of(cls, kind: str, facets: Integers, *factors: Coefficient) -> "BoundaryTerm":
        return cls(kind, facets, *Product.of(kind, *factors))

    def times(self, factor: Coefficient | None) -> "BoundaryTerm":
        if factor is None:
            return self
        return self.of(self.kind, self.facets, *self.certain, self.varying, factor)


class VaryingValue(NamedTuple):
    """A Dirichlet value that parameters change, with its nodes and facets."""

    value: Formula
    dofs: Integers
    facets: Integers


class Conditions:
    """The nodes and facets with a Dirichlet value, and the terms that the others add.

    `values` holds those that no parameter changes; the others are `varying`, with their nodes.
    """

    def __init__(self, target: Coefficients, boundaries: Sequence[Boundary]) -> None:
        self.values, owners = np.zeros(len(target.nodes)), np.full(len(target.nodes), -1)
        self.fixed_facets: Integers = np.zeros(0, dtype=np.int32)
        self.natural: list[tuple[Integers, Boundary]] = []
        self.terms: list[BoundaryTerm] = []
        conditions = facets_by_condition(target.domain, boundaries, float(target.epsilon.value))
        for i, (facets, given) in enumerate(conditions):
            if given.transfer is not None:
                self.terms.append(BoundaryTerm.of("transfer", facets, given.transfer))
                self.terms.append(BoundaryTerm.of("flux", facets, given.transfer, given.value))
            elif given.flux is not None:
                self.terms.append(BoundaryTerm.of("flux", facets, given.flux))
            else:
                owners[target.on_facets(facets)] = i
                self.fixed_facets = np.union1d(self.fixed_facets, facets)
                continue
            self.natural.append((facets, given))
        self.is_fixed, self.varying = owners >= 0, list[VaryingValue]()
        for i in np.unique(owners[self.is_fixed]):
            dofs, value = np.flatnonzero(owners == i), conditions[i][1].value
            if varies(value):
                self.varying.append(VaryingValue(value, dofs, conditions[i][0]))
            else:
                self.values[dofs] = target.at_nodes("value", value, dofs)

    def restricted(
        self, nodes: Integers, own_facets: Callable[[Integers], Integers]
    ) -> "Conditions":
        """On a part of the mesh, with these nodes. It has all that a system is assembled from."""
        part, numbers = copy(self), np.full(len(self.values), -1)
        numbers[nodes] = np.arange(len(nodes))
        part.values, part.is_fixed = self.values[nodes], self.is_fixed[nodes]
        terms = [replace(term, facets=own_facets(term.facets)) for term in self.terms]
        part.terms = [term for term in terms if len(term.facets)]
        varying = [
            VaryingValue(value, numbers[dofs][numbers[dofs] >= 0], own_facets(facets))
            for value, dofs, facets in self.varying
        ]
        part.varying = [each for each in varying if len(each.dofs)]
        return part

    @property
    def varying_nodes(self) -> Integers:
        return np.concatenate([np.zeros(0, int), *(each.dofs for each in self.varying)])

    @property
    def free(self) -> Integers:
        """The nodes whose values a solve finds."""
        return np.union1d(np.flatnonzero(~self.is_fixed), self.varying_nodes)

    @property
    def facets(self) -> Integers:
        """All that have a condition."""
        return np.concatenate([self.fixed_facets, *(facets for facets, _ in self.natural)])
