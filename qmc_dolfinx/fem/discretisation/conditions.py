"""The boundary conditions on one Lagrange space: Dirichlet nodes, and integrals over facets."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.physics.stages import Condition, Integrand, Stage, Stated, Term
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import AtNodes, evaluated
from qmc_dolfinx.space.expressions.formula import varies
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.products import Product


@dataclass(frozen=True)
class BoundaryIntegral:
    """A term over some facets. Its coefficient is the product of the `factors`."""

    integrand: Integrand
    facets: Integers
    factors: Product

    @classmethod
    def of(
        cls, term: Term[Stated], facets: Integers, weight: Coefficient | None = None
    ) -> "BoundaryIntegral":
        stated = term.coefficient
        factors = Product.of(stated.key.name, *stated.factors, *stated.components, weight)
        return cls(cast(Integrand, term.integrand), facets, factors)


class VaryingValue(NamedTuple):
    """A Dirichlet value that parameters or time change, with its nodes and facets."""

    value: Coefficient
    dofs: Integers
    facets: Integers


class Conditions:
    """Where u has a value, and the integrals that the other conditions add.

    Attributes:
        is_fixed: Whether each node has a Dirichlet value, (nodes,).
        fixed_facets: The facets with such a value.
        values: The values that no parameter changes, and 0 at all other nodes.
        varying: The values that parameters change.
        natural: Each condition that has terms in place of a value, after its facets.

    With `switches_on`, every value other than 0 counts as varying, since it starts at t = 0.
    """

    def __init__(self, lagrange: LagrangeSpace, stage: Stage, *, switches_on: bool = False) -> None:
        self.values = np.zeros(len(lagrange.nodes))
        owners = np.full(len(lagrange.nodes), -1)
        self.fixed_facets: Integers = np.zeros(0, dtype=np.int32)
        self.natural: list[tuple[Integers, Condition]] = []
        conditions = stage.conditions_on(lagrange.domain, float(lagrange.epsilon.value))
        for i, (facets, condition) in enumerate(conditions):
            if condition.value is None:
                self.natural.append((facets, condition))
            else:
                owners[lagrange.on_facets(facets)] = i
                self.fixed_facets = np.union1d(self.fixed_facets, facets)
        self.is_fixed = owners >= 0
        self.varying: list[VaryingValue] = []
        for i in np.unique(owners[self.is_fixed]):
            dofs = np.flatnonzero(owners == i)
            value = cast(Coefficient, conditions[i][1].value)
            if varies(value) or (switches_on and str(value) != "0"):
                self.varying.append(VaryingValue(value, dofs, conditions[i][0]))
            else:
                self.values[dofs] = evaluated(lagrange, value, AtNodes("value", dofs)).fixed

    def integrals(self, weight: Coefficient | None = None) -> list[BoundaryIntegral]:
        """Return the terms of the natural conditions, each times the weight."""
        return [
            BoundaryIntegral.of(term, facets, weight)
            for facets, condition in self.natural
            for term in condition.terms
        ]

    def restricted(
        self, nodes: Integers, own_facets: Callable[[Integers], Integers]
    ) -> "Conditions":
        """Return the conditions on a part of the mesh, as far as assembly needs them.

        `nodes` are the part's nodes in the whole mesh, and `own_facets` maps facets into the part.
        """
        part = copy(self)
        numbers = np.full(len(self.values), -1)
        numbers[nodes] = np.arange(len(nodes))
        part.values = self.values[nodes]
        part.is_fixed = self.is_fixed[nodes]
        natural = [(own_facets(facets), condition) for facets, condition in self.natural]
        part.natural = [(facets, condition) for facets, condition in natural if len(facets)]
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
        """The nodes that are unknowns of the system. Those with a varying value are among them."""
        return np.union1d(np.flatnonzero(~self.is_fixed), self.varying_nodes)

    @property
    def facets(self) -> Integers:
        """All facets that have a condition."""
        return np.concatenate([self.fixed_facets, *(facets for facets, _ in self.natural)])
