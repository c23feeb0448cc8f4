"""The largest or the least value of u in a region or on a boundary."""

import basix
import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.formula import Values
from qmc_dolfinx.expressions.data import formula_datum
from qmc_dolfinx.expressions.inputs import Selector
from qmc_dolfinx.expressions.selection import select_region
from qmc_dolfinx.mesh.domain import barycentric, simplex_type
from qmc_dolfinx.problem.functionals import Functional, facets_of
from qmc_dolfinx.problem.reading import Reading
from qmc_dolfinx.problem.rows import Rows, empty_region, evaluation_matrix
from qmc_dolfinx.support.arrays import Floats, Integers

_SEARCHED = 8  # cells or facets, those with the highest nodes
_HALVINGS = 30


class Extreme(Reading):
    """Outputs are u at the nodes of the simplices that lie wholly inside, and then at points of
    the cells that the region cuts. Above degree 1 the peak is sought between the nodes too.
    """

    is_linear = False

    def __init__(self, target: Coefficients, functional: Functional) -> None:
        domain, self._sign = target.domain, 1.0 if functional.kind == "max" else -1.0
        dofs, points = target.space.dofmap.list, np.zeros((0, domain.dimension))
        if functional.boundary is None:
            cells, points = _split(target, functional.region or ("all",))
            self._sides = np.zeros(len(cells), dtype=int)
            lattices = [_lattice(domain.dimension, target.degree)]
        else:
            facets = facets_of(functional, domain, float(target.epsilon.value))
            cells, self._sides = domain.cells_at(facets)
            on_facet = _lattice(domain.dimension - 1, target.degree)
            lattices = [np.insert(on_facet, i, 0.0, axis=1) for i in range(domain.dimension + 1)]
        if not len(cells) + len(points):
            raise empty_region(functional, domain)
        element = target.space.element.basix_element
        self._tables = np.array(
            [element.tabulate(0, s[:, 1:].copy())[0, :, :, 0] for s in lattices]
        )
        self._is_own = np.abs(self._tables).max(axis=1)[self._sides] > 1e-9
        nodes = np.unique(dofs[cells][self._is_own])
        self._local = np.where(self._is_own, np.searchsorted(nodes, dofs[cells]), 0)
        self._is_searched = target.degree > 1 and len(cells) > 0
        at_nodes = sparse.eye_array(len(target.nodes), format="csr")[nodes]
        at_points = [evaluation_matrix(target, points)] if len(points) else []
        self.rows = Rows.of(sparse.vstack([at_nodes, *at_points], format="csr"))

    def values(self, outputs: Floats, parameters: Values) -> Floats:
        signed = self._sign * outputs
        highest = signed.max(axis=0)
        if self._is_searched:
            highest = np.maximum(highest, [self._between_nodes(each)[1].max() for each in signed.T])
        return self._sign * highest

    def slope(self, outputs: Floats | None, parameters: Values) -> Floats:
        if outputs is None:
            return np.full(len(self.rows), 1 / len(self.rows))
        signed, slope = self._sign * outputs, np.zeros(len(outputs))
        if self._is_searched and (found := self._between_nodes(signed))[1].max() > signed.max():
            row, point = np.unravel_index(found[1].argmax(), found[1].shape)
            cell = found[0][row]
            np.add.at(slope, self._local[cell], self._tables[self._sides[cell], point])
        else:
            slope[signed.argmax()] = 1.0
        return slope

    def excess(self, u: Floats, reach: Floats) -> Floats:
        """For each output, how far it would pass the present extreme if the nodal values u were off
        by `reach`; zero where it would not.
        """
        signed = self._sign * (self.rows.on_u @ u)
        return np.maximum(signed + np.abs(self.rows.on_u @ reach) - signed.max(), 0.0)

    def _between_nodes(self, signed: Floats) -> tuple[Integers, Floats]:
        """Some simplices, and the values on their lattices."""
        local = signed[self._local]
        heights = np.where(self._is_own, local, -np.inf).max(axis=1)
        best = np.argsort(-heights, kind="stable")[:_SEARCHED]
        return best, np.einsum("spn,sn->sp", self._tables[self._sides[best]], local[best])


def _lattice(dimension: int, degree: int, fineness: int = 8) -> Floats:
    """Barycentric points. They differ from degree to degree, so comparing two shows their error."""
    order = (fineness * degree + 1) // (2 if dimension == 3 else 1) + 1
    return barycentric(
        basix.create_lattice(simplex_type(dimension), order, basix.LatticeType.equispaced, True)
    )


def _split(target: Coefficients, region: Selector) -> tuple[Integers, Floats]:
    """The cells wholly inside; and in those that it cuts, points inside and on its edge."""
    domain, (named, conditions) = target.domain, select_region(target.domain, region)
    corners, is_whole = domain.vertices[domain.cells], np.isin(np.arange(len(domain.cells)), named)
    points = [np.zeros((0, domain.dimension))]
    for condition in conditions:
        datum = target.datum(condition) or formula_datum(
            condition, domain.dimension, float(target.epsilon.value), domain.length
        )
        is_cut = datum.examine(corners)[0] > 0
        is_whole |= ~is_cut & (datum.at(corners.mean(axis=1)) != 0)
        shares = _lattice(domain.dimension, target.degree, 2)
        places, (first, second) = shares @ corners[is_cut], _neighbours(shares)
        is_inside = datum.at(places) != 0
        cells, pairs = np.nonzero(is_inside[:, first] & ~is_inside[:, second])
        inner, outer = places[cells, first[pairs]], places[cells, second[pairs]]
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            holds = (datum.at(middle) != 0)[:, None]
            inner, outer = np.where(holds, middle, inner), np.where(holds, outer, middle)
        points += [places[is_inside], inner]
    return np.flatnonzero(is_whole), np.unique(np.vstack(points), axis=0)


def _neighbours(shares: Floats) -> tuple[Integers, ...]:
    distances = np.abs(shares[:, None] - shares).sum(axis=2)
    return np.nonzero(np.isclose(distances, distances[distances > 1e-12].min()))
