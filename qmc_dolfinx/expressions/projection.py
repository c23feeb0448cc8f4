"""Data as a polynomial in each cell, with the moments of a peak or a jump inside it."""

from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np

from qmc_dolfinx.expressions.data import Datum
from qmc_dolfinx.expressions.file_data import FileData
from qmc_dolfinx.expressions.subcells import project_datum, quadrature
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.support.arrays import Floats


@dataclass(frozen=True)
class Projection:
    element: Any
    values: Floats  # (cells, nodes)
    unseen: Floats  # the mass that each cell may still hide

    def at(self, reference: Floats) -> Floats:
        """(points, cells)."""
        return self.element.basix_element.tabulate(0, reference)[0, :, :, 0] @ self.values.T


def project(data: Datum | FileData, domain: Domain, degree: int) -> Projection:
    element = basix.ufl.element("Lagrange", domain.mesh.basix_cell(), degree, discontinuous=True)
    basis, corners = element.basix_element, domain.vertices[domain.cells]
    if isinstance(data, Datum):
        return Projection(element, *project_datum(data, corners, basis))
    shares, weights = quadrature(domain.dimension, 2 * degree + 3)
    table = basis.tabulate(0, shares[:, 1:].copy())[0, :, :, 0]
    values = (
        data.at(shares @ corners) @ np.linalg.solve(table.T * weights @ table, table.T * weights).T
    )
    return Projection(element, values, data.unseen(domain, basis, values))
