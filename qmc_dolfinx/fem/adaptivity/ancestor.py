"""Chooses the mesh from which all adapted meshes are refined."""

from collections.abc import Iterator
from contextlib import suppress
from math import factorial

import numpy as np

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.fem.adaptivity import tuning
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.mesh.domain import Domain, box_domain
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.statement import files_of, selections_of
from qmc_dolfinx.space.coefficients.selection import select_facets


def first_ancestor(own: Discretisation, seconds: float | None) -> Domain:
    """Return a coarse box if nothing is tied to the user's mesh, or else theirs.

    A rectangle's cells are the user's choice, which only a limit on the `seconds` overrides.
    """
    on_mesh = own.on_mesh
    problem = own.problem
    # A file is a `Path`, so text names a shape.
    is_generated = isinstance(problem.mesh, str)
    # Modes that are no tuple of coefficients are values at the nodes of the user's mesh.
    is_tied = files_of(problem) or not isinstance(problem.field.modes, tuple | None)
    if is_tied or not (on_mesh.is_box or (is_generated and seconds)):
        return on_mesh.domain
    for coarse in [_coarse_unit_box(on_mesh)] if on_mesh.is_box else _coarse_rectangles(on_mesh):
        with suppress(InputError):  # a selection falls between the coarse facets' midpoints
            for _, where in selections_of(problem):
                select_facets(coarse, "where", where, problem.epsilon)
            return coarse
    return on_mesh.domain


def _coarse_unit_box(on_mesh: ProblemOnMesh) -> Domain:
    cells = on_mesh.resolution
    while cells > tuning.COARSEST_BOX[on_mesh.domain.dimension]:
        cells = -(-cells // 2)
    # Thin strata get cells as flat as they are, which bisection then keeps.
    lengths = np.minimum(on_mesh.problem.field.correlation_length or 1.0, 1.0)
    if lengths.min() < 1 / cells and lengths.max() > tuning.STRATIFIED * lengths.min():
        sizes = np.minimum(lengths / lengths.min(), tuning.FLATTEST)
        counts = np.ceil(cells * np.prod(sizes) ** (1 / len(sizes)) / sizes).clip(min=2)
        return box_domain(len(sizes), counts.astype(int).tolist())
    return on_mesh.domain_at(cells)


def _coarse_rectangles(on_mesh: ProblemOnMesh) -> Iterator[Domain]:
    """Yield the user's rectangle with ever more cells, from a cheap number up to half its own."""
    dimension = on_mesh.domain.dimension
    counts = [np.broadcast_to(on_mesh.cells, dimension)]
    while factorial(dimension) * counts[-1].prod() > tuning.QUICK_CELLS[dimension]:
        counts.append(-(-counts[-1] // 2))
    for each in counts[:0:-1]:
        yield box_domain(dimension, each.tolist(), on_mesh.problem.bounds)
