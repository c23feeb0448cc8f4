"""Boundary conditions: as users state them, and on the facets and nodes of a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as default

from mpi4py import MPI  # noqa: F401

import dolfinx.fem
import numpy as np

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.inputs import (
    Coefficient,
    Selector,
    as_coefficient,
    as_selector,
    set_frozen,
)
from qmc_dolfinx.expressions.selection import select_facets
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.support.arrays import Integers
from qmc_dolfinx.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Boundary:
    """On the facets `where`, either u = value or ε ∂u/∂n = flux (positive into the domain)."""

    where: Selector
    value: Coefficient = default(default=None, kw_only=True)
    flux: Coefficient = default(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (self.value is None) == (self.flux is None):
            raise InputError("give a boundary exactly one of value and flux", "where")
        key = "flux" if self.value is None else "value"
        set_frozen(self, where=as_selector("where", self.where))
        set_frozen(self, **{key: as_coefficient(key, getattr(self, key))})


def facets_by_condition(
    domain: Domain, boundaries: Sequence[Boundary], epsilon: float
) -> list[tuple[Integers, Boundary]]:
    """The facets that each condition holds on in the end, after those with the default u = 0."""
    conditions = [Boundary("all", value=0), *boundaries]
    selections = [
        domain.boundary,
        *(select_facets(domain, "where", b.where, epsilon) for b in boundaries),
    ]
    facets = np.unique(np.concatenate(selections))
    owner = np.zeros(len(facets), dtype=int)
    for i, selected in enumerate(selections):
        owner[np.isin(facets, selected)] = i
    return [(facets[owner == i], conditions[i]) for i in np.unique(owner)]


class Conditions:
    """The Dirichlet values, the nodes and facets that have one, and the given fluxes."""

    def __init__(self, target: Coefficients, boundaries: Sequence[Boundary]) -> None:
        self.values = np.zeros(len(target.nodes))
        self.is_fixed = np.zeros(len(target.nodes), dtype=bool)
        self.fixed_facets: Integers = np.zeros(0, dtype=np.int32)
        self.fluxes: list[tuple[Integers, Coefficient]] = []
        epsilon = float(target.epsilon.value)
        for facets, given in facets_by_condition(target.domain, boundaries, epsilon):
            if given.flux is not None:
                self.fluxes.append((facets, given.flux))
                continue
            dofs = dolfinx.fem.locate_dofs_topological(
                target.space, target.domain.dimension - 1, facets
            )
            self.is_fixed[dofs], self.values[dofs] = (
                True,
                target.at_nodes("value", given.value, dofs),
            )
            self.fixed_facets = np.union1d(self.fixed_facets, facets)
