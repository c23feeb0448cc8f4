"""A functional on a mesh: sparse rows that act on the nodal values of u, and a function of those.

A functional may be nonlinear, as a maximum is, or depend on parameters. So it is split in two:
*outputs* that are linear in u and that no sample changes, and a cheap function of those outputs.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import dolfinx.fem
import numpy as np
import ufl
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.functionals import Functional, facets_of, region_of
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace, Role
from qmc_dolfinx.space.coefficients.measures import boundary_measure, data_quadrature
from qmc_dolfinx.space.coefficients.point_sources import point_densities
from qmc_dolfinx.space.coefficients.selection import extent_of, select_region
from qmc_dolfinx.space.coefficients.subcells import quadrature
from qmc_dolfinx.space.compiled.ffcx_forms import assemble
from qmc_dolfinx.space.expressions.formula import Values
from qmc_dolfinx.space.expressions.inputs import Coefficient


def evaluation_matrix(lagrange: LagrangeSpace, points: Floats) -> sparse.csr_array:
    """Return the matrix from nodal values to the values at points (n, d) of the domain."""
    cells, reference = lagrange.domain.locate(points)
    values = lagrange.space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    starts = np.arange(len(points) + 1) * values.shape[1]
    dofs = lagrange.space.dofmap.list[cells]
    return sparse.csr_array(
        (values.ravel(), dofs.ravel(), starts), (len(points), len(lagrange.nodes))
    )


def well_row(lagrange: LagrangeSpace, point: Floats) -> Floats:
    """Return the row (nodes,) of u's average over the cells from which a well takes its water."""
    domain = lagrange.domain
    of_cells = point_densities(domain, point[None]).toarray()[:, 0] * domain.volumes
    shares, weights = quadrature(domain.dimension, lagrange.degree)
    basis = lagrange.space.element.basix_element.tabulate(0, shares[:, 1:].copy())[0, :, :, 0]
    of_nodes = np.outer(of_cells, weights @ basis)
    return np.bincount(lagrange.space.dofmap.list.ravel(), of_nodes.ravel(), len(lagrange.nodes))


@dataclass(frozen=True)
class Rows:
    """Functionals of the form on_u @ u + on_residual @ (L − A u) + constant.

    Both matrices are (rows, nodes). L − A u is the residual of the equations before the Dirichlet
    values are eliminated, which only fluxes use.
    """

    on_u: sparse.csr_array
    on_residual: sparse.csr_array
    constant: Floats

    @classmethod
    def of(cls, on_u: Floats | sparse.csr_array, constant: Floats | float = 0.0) -> "Rows":
        """Return rows that take nothing from the residual."""
        rows = sparse.csr_array(np.atleast_2d(on_u) if isinstance(on_u, np.ndarray) else on_u)
        return cls(rows, sparse.csr_array(rows.shape), np.zeros(rows.shape[0]) + constant)

    @classmethod
    def stacked(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(
            sparse.vstack([part.on_u for part in parts], format="csr"),
            sparse.vstack([part.on_residual for part in parts], format="csr"),
            np.concatenate([part.constant for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.constant)

    def dense(self, index: int) -> tuple[Floats, Floats]:
        """Return one row's weights on u and on the residual, each (nodes,)."""
        return self.on_u[[index]].toarray()[0], self.on_residual[[index]].toarray()[0]

    def combined(self, weights: sparse.csr_array) -> "Rows":
        """Return the linear combinations of these rows that the rows of `weights` give."""
        return Rows(weights @ self.on_u, weights @ self.on_residual, weights @ self.constant)


def integral_row(
    lagrange: LagrangeSpace, functional: Functional, given: Coefficient | None
) -> Floats:
    """Return the row (nodes,) of ∫ w u over the functional's region or boundary, for w `given`."""
    domain = lagrange.domain
    v = ufl.TestFunction(lagrange.space)
    degree = lagrange.degree
    role = Role.WEIGHT if functional.boundary is None else None
    weight = 1 if given is None else lagrange.to_ufl(given, role)
    if functional.boundary is not None:
        facets = facets_of(functional, domain, float(lagrange.epsilon.value))
        measure = boundary_measure(domain, [facets], degree)(0)
    else:
        measure = ufl.dx(domain.mesh, metadata=data_quadrature(degree))
        if functional.region is not None:
            inside = _indicator(lagrange, functional)
            if not assemble(inside * v * measure).any():
                raise empty_region(functional, domain)
            weight = weight * inside
    return assemble(weight * v * measure)


def _indicator(lagrange: LagrangeSpace, functional: Functional) -> ufl.core.expr.Expr:
    """Return the UFL function that is 1 in the functional's region and 0 elsewhere."""
    cells, conditions = select_region(lagrange.domain, region_of(functional))
    space = dolfinx.fem.functionspace(lagrange.domain.mesh, ("DG", 0))
    in_cells = dolfinx.fem.Function(space)
    in_cells.x.array[space.dofmap.list[cells, 0]] = 1.0
    inside = in_cells
    for condition in conditions:
        inside += (1 - inside) * lagrange.to_ufl(condition, Role.WEIGHT)
    return inside


def empty_region(functional: Functional, domain: Domain) -> InputError:
    region = quoted(region_of(functional)[0])
    return InputError(
        f"the region {region} of {functional.name!r} is empty, or too small "
        f"for the mesh to see: enlarge it, or use --total-tol; {extent_of(domain)}",
        "region",
    )


class DiscreteFunctional(ABC):
    """One functional, as a function of the outputs that its `rows` give."""

    rows: Rows
    is_linear = True
    is_plain = False  # whether it has one output, which is its value

    @abstractmethod
    def values(self, outputs: Floats, parameters: Values) -> Floats:
        """Return the values (samples,), from the outputs (rows, samples)."""

    @abstractmethod
    def slope(self, outputs: Floats | None, parameters: Values) -> Floats:
        """Return the derivative by the outputs, (rows,), at one sample's or else at typical
        ones.
        """
