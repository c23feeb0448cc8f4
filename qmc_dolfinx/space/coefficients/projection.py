"""Projects a coefficient in L² onto a polynomial in each cell.

The three functions differ in how they integrate it, and so in what they keep of a feature that is
smaller than a cell.
"""

from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.space.coefficients.datum import Datum, PointValues
from qmc_dolfinx.space.coefficients.measures import data_quadrature
from qmc_dolfinx.space.coefficients.subcells import project_datum, quadrature

_CHUNK = 1 << 13  # cells at a time, since every step of an expression is kept


@dataclass(frozen=True)
class Projection:
    """A coefficient as a function of a discontinuous `element`."""

    element: Any
    values: Floats  # (cells, nodes)
    # A bound on the mass that each cell may still hide. It is 0 unless cells were subdivided.
    unseen: Floats

    def at(self, reference: Floats) -> Floats:
        """Return the values at reference points, (points, cells)."""
        return self.element.basix_element.tabulate(0, reference)[0, :, :, 0] @ self.values.T

    def mass(self, domain: Domain) -> float:
        """Return about the integral of its absolute value."""
        return float(np.abs(self.values).mean(axis=1) @ domain.volumes)


def project(datum: Datum, domain: Domain, degree: int) -> Projection:
    """Project with subdivided cells, which keeps the moments of any peak or jump."""
    element = _element(domain, degree)
    corners = domain.vertices[domain.cells]
    return Projection(element, *project_datum(datum, corners, element.basix_element))


def project_values(at: PointValues, domain: Domain, degree: int) -> Projection:
    """Project a function from its values at quadrature points alone."""
    element = _element(domain, degree)
    corners = domain.vertices[domain.cells]
    # A file's values jump between its own cells, so a higher rule would gain nothing.
    shares, fit = _fit(element, domain.dimension, 2 * degree + 3)
    return Projection(element, at(shares @ corners) @ fit, np.zeros(len(corners)))


def project_medium(datum: Datum, domain: Domain, degree: int) -> Projection:
    """Project from the values at quadrature points, with each cell on one side of any jump.

    The true moments of a conductive sliver would make its whole cell conductive.
    """
    element = _element(domain, degree)
    corners = domain.vertices[domain.cells]
    shares, fit = _fit(element, domain.dimension, data_quadrature(degree)["quadrature_degree"])
    chunks = np.array_split(corners, len(corners) // _CHUNK + 1)
    values = np.vstack([datum.in_cells(chunk, shares @ chunk) @ fit for chunk in chunks])
    return Projection(element, values, np.zeros(len(corners)))


def _element(domain: Domain, degree: int) -> Any:
    return basix.ufl.element("Lagrange", domain.mesh.basix_cell(), degree, discontinuous=True)


def _fit(element: Any, dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Return a rule's barycentric points, and the map from values there to the element's nodes."""
    shares, weights = quadrature(dimension, degree)
    table = element.basix_element.tabulate(0, shares[:, 1:].copy())[0, :, :, 0]
    return shares, np.linalg.solve(table.T * weights @ table, table.T * weights).T
