"""The largest or the least value of u in a region or on a boundary."""

from copy import copy
from typing import cast

import basix
import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.functionals.rows import (
    DiscreteFunctional,
    Rows,
    empty_region,
    evaluation_matrix,
)
from qmc_dolfinx.mesh.domain import barycentric, simplex_type
from qmc_dolfinx.problem.functionals import Functional, facets_of, region_of
from qmc_dolfinx.space.coefficients.datum import formula_datum
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.selection import select_region
from qmc_dolfinx.space.expressions.formula import Formula, Values
from qmc_dolfinx.space.expressions.inputs import Selector

# The peak between nodes is sought in so many cells or facets: enough for all around one vertex.
_SEARCHED = 8
# Bisections that find a region's edge, to a billionth of a cell.
_HALVINGS = 30


class Extreme(DiscreteFunctional):
    """A functional of the kind "max" or "min".

    Its outputs are u at the nodes of the cells or facets that lie wholly inside, and then at points
    of the cells that the region cuts. Above degree 1 the peak is also sought between the nodes, on
    a fine lattice of points.
    """

    is_linear = False

    def __init__(self, lagrange: LagrangeSpace, functional: Functional) -> None:
        domain = lagrange.domain
        self.sign = 1.0 if functional.kind == "max" else -1.0
        dofs = lagrange.space.dofmap.list
        points = np.zeros((0, domain.dimension))
        if functional.boundary is None:
            cells, points = _split(lagrange, region_of(functional) or ("all",))
            self._sides = np.zeros(len(cells), dtype=int)
            lattices = [_lattice(domain.dimension, lagrange.degree)]
        else:
            facets = facets_of(functional, domain, float(lagrange.epsilon.value))
            cells, self._sides = domain.cells_at(facets)
            on_facet = _lattice(domain.dimension - 1, lagrange.degree)
            lattices = [np.insert(on_facet, i, 0.0, axis=1) for i in range(domain.dimension + 1)]
        if not len(cells) + len(points):
            raise empty_region(functional, domain)
        element = lagrange.space.element.basix_element
        self._tables = np.array(
            [element.tabulate(0, s[:, 1:].copy())[0, :, :, 0] for s in lattices]
        )
        self._is_own = np.abs(self._tables).max(axis=1)[self._sides] > 1e-9
        nodes = np.unique(dofs[cells][self._is_own])
        self._local = np.where(self._is_own, np.searchsorted(nodes, dofs[cells]), 0)
        self._is_searched = lagrange.degree > 1 and len(cells) > 0
        at_nodes = sparse.eye_array(len(lagrange.nodes), format="csr")[nodes]
        at_points = [evaluation_matrix(lagrange, points)] if len(points) else []
        self.rows = Rows.of(sparse.vstack([at_nodes, *at_points], format="csr"))
        self._nodes = nodes
        outside = np.delete(dofs, cells, axis=0)
        self._is_on_edge = np.isin(nodes, outside) | (functional.boundary is not None)

    def is_on_edge_or_at(self, is_marked: np.ndarray) -> np.ndarray:
        """Say for each output whether it borders on the rest of the mesh, or is a marked node's."""
        in_cut_cells = np.ones(len(self.rows) - len(self._nodes), dtype=bool)
        return np.append(self._is_on_edge | is_marked[self._nodes], in_cut_cells)

    def narrowed(self, is_kept: np.ndarray) -> "Extreme":
        """Return the extreme of only some of the outputs, and of the simplices between those."""
        other = copy(self)
        other.rows = Rows.of(self.rows.on_u[np.flatnonzero(is_kept)])
        is_whole = (is_kept[self._local] | ~self._is_own).all(axis=1)
        other._sides = self._sides[is_whole]
        other._is_own = self._is_own[is_whole]
        other._local = np.maximum(is_kept.cumsum() - 1, 0)[self._local[is_whole]]
        other._is_searched = self._is_searched and bool(is_whole.any())
        return other

    def values(self, outputs: Floats, parameters: Values) -> Floats:
        signed = self.sign * outputs
        highest = signed.max(axis=0)
        if self._is_searched:
            highest = np.maximum(highest, [self._between_nodes(each)[1].max() for each in signed.T])
        return self.sign * highest

    def slope(self, outputs: Floats | None, parameters: Values) -> Floats:
        if outputs is None:
            return np.full(len(self.rows), 1 / len(self.rows))
        signed = self.sign * outputs
        slope = np.zeros(len(outputs))
        if self._is_searched and (found := self._between_nodes(signed))[1].max() > signed.max():
            row, point = np.unravel_index(found[1].argmax(), found[1].shape)
            cell = found[0][row]
            np.add.at(slope, self._local[cell], self._tables[self._sides[cell], point])
        else:
            slope[signed.argmax()] = 1.0
        return slope

    def excess(self, u: Floats, reach: Floats) -> Floats:
        """Return how far each output could pass the present extreme, or 0 where it could not.

        `u` are the nodal values, and `reach` is how far each of them may be off.
        """
        signed = self.sign * (self.rows.on_u @ u)
        return np.maximum(signed + np.abs(self.rows.on_u @ reach) - signed.max(), 0.0)

    def _between_nodes(self, signed: Floats) -> tuple[Integers, Floats]:
        """Return the simplices with the highest nodes, and u on their lattices of points."""
        local = signed[self._local]
        heights = np.where(self._is_own, local, -np.inf).max(axis=1)
        best = np.argsort(-heights, kind="stable")[:_SEARCHED]
        return best, np.einsum("spn,sn->sp", self._tables[self._sides[best]], local[best])


def _lattice(dimension: int, degree: int, fineness: int = 8) -> Floats:
    """Return evenly spaced barycentric points of a simplex.

    They differ from degree to degree, so that comparing two degrees shows their error too.
    """
    order = (fineness * degree + 1) // (2 if dimension == 3 else 1) + 1
    return barycentric(
        basix.create_lattice(simplex_type(dimension), order, basix.LatticeType.equispaced, True)
    )


def _split(lagrange: LagrangeSpace, region: Selector) -> tuple[Integers, Floats]:
    """Return the cells wholly inside a region, and points of the region in the cells that it cuts.

    Those are lattice points, and points on the region's edge between neighbouring lattice points.
    """
    domain = lagrange.domain
    named, conditions = select_region(lagrange.domain, region)
    corners = domain.vertices[domain.cells]
    is_whole = np.isin(np.arange(len(domain.cells)), named)
    points = [np.zeros((0, domain.dimension))]
    for condition in conditions:
        datum = lagrange.datum(condition) or formula_datum(
            cast(Formula, condition), domain.dimension, float(lagrange.epsilon.value), domain.length
        )
        is_cut = datum.examine(corners)[0] > 0
        is_whole |= ~is_cut & (datum.at(corners.mean(axis=1)) != 0)
        shares = _lattice(domain.dimension, lagrange.degree, 2)
        places = shares @ corners[is_cut]
        first, second = _neighbours(shares)
        is_inside = datum.at(places) != 0
        cells, pairs = np.nonzero(is_inside[:, first] & ~is_inside[:, second])
        inner = places[cells, first[pairs]]
        outer = places[cells, second[pairs]]
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            holds = (datum.at(middle) != 0)[:, None]
            inner = np.where(holds, middle, inner)
            outer = np.where(holds, outer, middle)
        points += [places[is_inside], inner]
    return np.flatnonzero(is_whole), np.unique(np.vstack(points), axis=0)


def _neighbours(shares: Floats) -> tuple[Integers, ...]:
    """Return the pairs of lattice points that are next to each other, as two arrays of numbers."""
    distances = np.abs(shares[:, None] - shares).sum(axis=2)
    return np.nonzero(np.isclose(distances, distances[distances > 1e-12].min()))
