"""Data as a polynomial in each cell, with the moments of a peak or a jump inside it."""

from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np

from qmc_dolfinx.expressions.data import AtPoints, Datum
from qmc_dolfinx.expressions.subcells import project_datum, quadrature
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.support.arrays import Floats

_CHUNK = 1 << 13  # cells at a time, since every step of an expression is kept


@dataclass(frozen=True)
class Projection:
    element: Any
    values: Floats  # (cells, nodes)
    unseen: Floats  # the mass that each cell may still hide

    def at(self, reference: Floats) -> Floats:
        """(points, cells)."""
        return self.element.basix_element.tabulate(0, reference)[0, :, :, 0] @ self.values.T

    def mass(self, domain: Domain) -> float:
        """About the integral of its size."""
        return float(np.abs(self.values).mean(axis=1) @ domain.volumes)


def project(datum: Datum, domain: Domain, degree: int) -> Projection:
    """With the moments of all that an expression holds."""
    element, corners = _element(domain, degree), domain.vertices[domain.cells]
    return Projection(element, *project_datum(datum, corners, element.basix_element))


def project_values(at: AtPoints, domain: Domain, degree: int) -> Projection:
    """From a function's values at quadrature points."""
    element, corners = _element(domain, degree), domain.vertices[domain.cells]
    shares, fit = _fit(element, domain.dimension, 2 * degree + 3)
    return Projection(element, at(shares @ corners) @ fit, np.zeros(len(corners)))


def project_medium(datum: Datum, domain: Domain, degree: int) -> Projection:
    """From the values at quadrature points, with each cell on one side of a jump.

    The moments of a conductive sliver would make its whole cell conductive.
    """
    element, corners = _element(domain, degree), domain.vertices[domain.cells]
    shares, fit = _fit(element, domain.dimension, 2 * degree + 6)
    chunks = np.array_split(corners, len(corners) // _CHUNK + 1)
    values = np.vstack([datum.in_cells(chunk, shares @ chunk) @ fit for chunk in chunks])
    return Projection(element, values, np.zeros(len(corners)))


def _element(domain: Domain, degree: int) -> Any:
    return basix.ufl.element("Lagrange", domain.mesh.basix_cell(), degree, discontinuous=True)


def _fit(element: Any, dimension: int, degree: int) -> tuple[Floats, Floats]:
    """A rule's barycentric points, and the map from values there to the element's nodes."""
    shares, weights = quadrature(dimension, degree)
    table = element.basix_element.tabulate(0, shares[:, 1:].copy())[0, :, :, 0]
    return shares, np.linalg.solve(table.T * weights @ table, table.T * weights).T
