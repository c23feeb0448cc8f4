"""The measures that users' expressions are integrated with."""

from collections.abc import Sequence

import numpy as np
import ufl

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.mesh.domain import Domain


def data_quadrature(degree: int) -> dict[str, int]:
    """Return the rule for users' expressions. UFL's own estimate has no bound, as for x**1000."""
    return {"quadrature_degree": 2 * degree + 6}


def boundary_measure(domain: Domain, facets: Sequence[Integers], degree: int) -> ufl.Measure:
    """Return a measure ds in which ds(i) covers facets[i].

    An inner facet is taken from one side.
    """
    domain.mesh.topology.create_connectivity(domain.dimension, domain.dimension - 1)
    parts = [
        (i, np.column_stack(domain.cells_at(part)).astype(np.int32).ravel())
        for i, part in enumerate(facets)
    ]
    return ufl.Measure("ds", domain.mesh, subdomain_data=parts, metadata=data_quadrature(degree))
