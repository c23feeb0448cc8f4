"""One sample solved with two degrees on the same mesh, and the maps between the two spaces."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import basix
import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.sample import CellEquations, Extent, SteadySample
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.expressions.formula import Values


@dataclass(frozen=True)
class Solution:
    """One sample on one discretisation, whose solver still holds its factors."""

    discrete: Discretisation
    values: Floats  # (functionals,)
    outputs: Floats  # those of the readout, which are linear in u
    u: Floats  # (nodes,)
    flow: Floats | None  # (the flow's size, 1), or None if there is only a given velocity
    # The cells' own equations, one below the other: (cells · local nodes, nodes), and their loads
    matrix: sparse.csr_array
    load: Floats
    parameters: Values  # with the functionals of the head and the field among them

    @classmethod
    def of(cls, discrete: Discretisation, draw: Draw) -> "Solution":
        """Solve the one sample in `draw`."""
        sample = cast(SteadySample, next(discrete.samples(draw, Extent(with_cells=True))))
        cells = cast(CellEquations, sample.cells)
        outputs = discrete.outputs @ sample.state
        parameters = draw.values | discrete.flow_readout.values(draw, sample.flow)
        values = discrete.readout.values(outputs[:, None], parameters)[:, 0]
        return cls(
            discrete,
            values,
            outputs,
            sample.state[: sample.nodes],
            sample.flow,
            cells.matrix,
            cells.loads[0],
            Draw(parameters, draw.factors).row(0),
        )

    @property
    def dofs(self) -> Integers:
        """Each cell's nodes, (cells, local nodes)."""
        return np.asarray(self.discrete.lagrange.space.dofmap.list)

    def cell_residuals(self, u: Floats) -> Floats:
        """Return L − A u for any nodal values u, cell by cell: (cells, local nodes)."""
        return np.asarray(self.load - self.matrix @ u).reshape(self.dofs.shape)

    def largest_at_nodes(self, values: Floats) -> Floats:
        """Return at each node the largest of its cells' values, which must not be negative."""
        largest = np.zeros(len(self.u))
        np.maximum.at(largest, self.dofs, values[:, None])
        return largest

    def assembled(self, by_cell: Floats) -> Floats:
        """Return the sum at each node of values (cells, local nodes)."""
        return np.bincount(self.dofs.ravel(), by_cell.ravel())


class Transfers:
    """Matrices between the nodal values of two degrees on one mesh."""

    def __init__(self, low: LagrangeSpace, high: LagrangeSpace) -> None:
        self._low = low
        self._high = high
        self.low_basis = _basis_at(low, high)  # (high's local nodes, low's local nodes)
        self.inclusion = _by_cells(high, self.low_basis, low.space.dofmap.list)
        self.interpolation = _by_cells(low, _basis_at(high, low), high.space.dofmap.list)

    def surplus(self, nodal: Floats) -> Floats:
        """Return the part of a function of the higher degree that the lower one cannot hold."""
        return np.asarray(nodal - self.inclusion @ (self.interpolation @ nodal))

    @cached_property
    def from_top_degrees(self) -> Floats:
        """The matrix that removes from a cell's nodal values their fit by low polynomials.

        It acts on the higher degree's nodes, and leaves the parts of the two top degrees.
        """
        cell = self._high.domain.mesh.basix_cell()
        kind = basix.PolynomialType.legendre
        points = self._high.shares[:, 1:].copy()
        lower = basix.tabulate_polynomials(kind, cell, self._low.degree - 1, points)
        return np.eye(len(points)) - np.linalg.pinv(lower) @ lower

    @cached_property
    def low_hats(self) -> sparse.csr_array:
        """The vertices' hat functions at the nodes, (nodes, vertices): a partition of unity."""
        return _by_cells(self._low, self._low.shares, self._low.domain.cells)

    @cached_property
    def high_hats(self) -> sparse.csr_array:
        return _by_cells(self._high, self._high.shares, self._high.domain.cells)


def _basis_at(source: LagrangeSpace, lagrange: LagrangeSpace) -> Floats:
    """Return the basis functions of `source` at the local nodes of another space."""
    basis = source.space.element.basix_element.tabulate(0, lagrange.shares[:, 1:].copy())[
        0, :, :, 0
    ]
    return np.where(np.abs(basis) < 1e-13, 0.0, basis)


def _by_cells(lagrange: LagrangeSpace, local: Floats, columns: Integers) -> sparse.csr_array:
    """Return the matrix that applies `local` in each cell, with a row for each of the space's
    nodes.
    """
    places = np.empty(len(lagrange.nodes), dtype=int)
    places[lagrange.space.dofmap.list.ravel()] = np.arange(lagrange.space.dofmap.list.size)
    cells, rows = np.divmod(places, len(local))
    starts = np.arange(len(places) + 1) * local.shape[1]
    return sparse.csr_array((local[rows].ravel(), columns[cells].ravel(), starts))
