"""The boundary conditions on one Lagrange space: Dirichlet nodes, and integrals over facets."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.problem.boundaries import Boundary, facets_by_condition
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import AtNodes, evaluated
from qmc_dolfinx.space.expressions.formula import Formula, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.products import Product


@dataclass(frozen=True)
class BoundaryIntegral:
    """The term ∫ c u v of the kind "transfer", or ∫ c v of the kind "flux", over some facets.

    The coefficient c is the product of the `deterministic` factors and the `varying` one.
    """

    kind: str
    facets: Integers
    deterministic: tuple[Coefficient, ...]
    varying: Formula | None

    @classmethod
    def of(cls, kind: str, facets: Integers, *factors: Coefficient) -> "BoundaryIntegral":
        return cls(kind, facets, *Product.of(kind, *factors))

    def times(self, factor: Coefficient | None) -> "BoundaryIntegral":
        if factor is None:
            return self
        return self.of(self.kind, self.facets, *self.deterministic, self.varying, factor)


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
        natural: Each condition with a flux or a transfer, after its facets.
        integrals: The terms that those add to the weak form.
    """

    def __init__(
        self, lagrange: LagrangeSpace, boundaries: Sequence[Boundary], *, is_transient: bool = False
    ) -> None:
        self.is_transient = is_transient
        self.values = np.zeros(len(lagrange.nodes))
        owners = np.full(len(lagrange.nodes), -1)
        self.fixed_facets: Integers = np.zeros(0, dtype=np.int32)
        self.natural: list[tuple[Integers, Boundary]] = []
        self.integrals: list[BoundaryIntegral] = []
        conditions = facets_by_condition(lagrange.domain, boundaries, float(lagrange.epsilon.value))
        for i, (facets, given) in enumerate(conditions):
            if given.transfer is not None:
                self.integrals.append(BoundaryIntegral.of("transfer", facets, given.transfer))
                self.integrals.append(
                    BoundaryIntegral.of("flux", facets, given.transfer, given.value)
                )
            elif given.flux is not None:
                self.integrals.append(BoundaryIntegral.of("flux", facets, given.flux))
            else:
                owners[lagrange.on_facets(facets)] = i
                self.fixed_facets = np.union1d(self.fixed_facets, facets)
                continue
            self.natural.append((facets, given))
        self.is_fixed = owners >= 0
        self.varying: list[VaryingValue] = []
        for i in np.unique(owners[self.is_fixed]):
            dofs = np.flatnonzero(owners == i)
            value = conditions[i][1].value
            # In time, a value other than 0 is switched on at t = 0, so it varies too.
            if varies(value) or (is_transient and str(value) != "0"):
                self.varying.append(VaryingValue(value, dofs, conditions[i][0]))
            else:
                self.values[dofs] = evaluated(lagrange, value, AtNodes("value", dofs)).fixed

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
        integrals = [
            replace(integral, facets=own_facets(integral.facets)) for integral in self.integrals
        ]
        part.integrals = [integral for integral in integrals if len(integral.facets)]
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
