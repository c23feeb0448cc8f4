"""Linear functionals as rows that act on the nodal values of u."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import dolfinx.fem
import numpy as np
import ufl
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.compilation import assemble
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.measures import boundary_measure, data_quadrature
from qmc_dolfinx.expressions.selection import extent_of, select_region
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.functionals import Functional, facets_of
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError, quoted


def evaluation_matrix(target: Coefficients, points: Floats) -> sparse.csr_array:
    """The values at points of the domain."""
    cells, reference = target.domain.locate(points)
    values = target.space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    starts = np.arange(len(points) + 1) * values.shape[1]
    dofs = target.space.dofmap.list[cells]
    return sparse.csr_array(
        (values.ravel(), dofs.ravel(), starts), (len(points), len(target.nodes))
    )


@dataclass(frozen=True)
class Rows:
    """The functionals are on_u · u + on_residual · (L − A u) + constant, over all nodes."""

    on_u: sparse.csr_array
    on_residual: sparse.csr_array
    constant: Floats

    @classmethod
    def of(cls, on_u: Floats | sparse.csr_array, constant: Floats | float = 0.0) -> "Rows":
        """That take nothing from the residual."""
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
        """One functional's weights on u and on the residual, each (nodes,)."""
        return self.on_u[[index]].toarray()[0], self.on_residual[[index]].toarray()[0]

    def combined(self, weights: sparse.csr_array) -> "Rows":
        return Rows(weights @ self.on_u, weights @ self.on_residual, weights @ self.constant)


def integral_row(target: Coefficients, functional: Functional, given: Coefficient | None) -> Floats:
    """∫ w u over the functional's place, with the weight `given`."""
    domain, v = target.domain, ufl.TestFunction(target.space)
    degree = target.degree
    as_ufl = target.in_integral if functional.boundary is None else target.to_ufl
    weight = 1 if given is None else as_ufl(given)
    if functional.boundary is not None:
        facets = facets_of(functional, domain, float(target.epsilon.value))
        measure = boundary_measure(domain, [facets], degree)(0)
    else:
        measure = ufl.dx(domain.mesh, metadata=data_quadrature(degree))
        if functional.region is not None:
            inside = _indicator(target, functional)
            if not assemble(inside * v * measure).any():
                raise empty_region(functional, domain)
            weight = weight * inside
    return assemble(weight * v * measure)


def _indicator(target: Coefficients, functional: Functional) -> ufl.core.expr.Expr:
    cells, conditions = select_region(target.domain, functional.region)
    space = dolfinx.fem.functionspace(target.domain.mesh, ("DG", 0))
    in_cells = dolfinx.fem.Function(space)
    in_cells.x.array[space.dofmap.list[cells, 0]] = 1.0
    inside = in_cells
    for condition in conditions:
        inside += (1 - inside) * target.in_integral(condition)
    return inside


def own_form(target: Coefficients, functional: Functional) -> Floats:
    v, form = ufl.TestFunction(target.space), functional.form
    if not isinstance(form, ufl.Form):
        form = form(v)
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise InputError(f"{functional.name!r} must be a linear form, such as v * ufl.dx", "form")
    if form.ufl_domains() != (target.domain.mesh.ufl_domain(),):
        raise InputError(
            f"the form of {functional.name!r} belongs to another mesh. Pass that mesh to the "
            "Problem; for refined meshes give a function of v that takes its mesh from v, such "
            "as lambda v: ufl.SpatialCoordinate(v.ufl_function_space().mesh)[0] * v * ufl.dx",
            "form",
        )
    return assemble(ufl.replace(form, {form.arguments()[0]: v}))


def empty_region(functional: Functional, domain: Domain) -> InputError:
    return InputError(
        f"the region {quoted(functional.region[0])} of {functional.name!r} is empty, or too small "
        f"for the mesh to see: enlarge it, or use --total-tol; {extent_of(domain)}",
        "region",
    )
