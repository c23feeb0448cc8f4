"""One sample solved with two degrees on the same mesh, and the maps between the two spaces."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.support.arrays import Floats, Integers


@dataclass(frozen=True)
class Solution:
    """One sample on one discretisation, whose solver still holds its factors."""

    parts: Discretisation
    values: Floats  # (functionals,)
    outputs: Floats  # those of the readout, which are linear in u
    u: Floats  # (nodes,)
    flow: Floats | None  # (the flow's size, 1), or None if there is only a given velocity
    # The cells' own equations, one below the other: (cells · local nodes, nodes), and their loads
    matrix: sparse.csr_array
    load: Floats

    @classmethod
    def of(cls, parts: Discretisation, draw: Draw) -> "Solution":
        features = parts.features(draw.factors.shape[1])
        flow = features.flows(draw)
        with np.errstate(invalid="ignore", over="ignore"):  # the solver reports an overflow
            system, matrix, load = parts.system.with_cells(features.of(draw, flow)[:, 0])
        if flow is None and (steady := parts.flows.random(0)):  # it is among no sample's features
            flow = steady.at(draw)
        state = parts.solve(system)
        outputs = parts.outputs @ state
        values = parts.readout.values(outputs[:, None], draw.values)[:, 0]
        return cls(parts, values, outputs, state[: matrix.shape[1]], flow, matrix, load)

    @property
    def dofs(self) -> Integers:
        """Each cell's nodes, (cells, local nodes)."""
        return np.asarray(self.parts.target.space.dofmap.list)

    def cell_residuals(self, u: Floats) -> Floats:
        """L − A u for any nodal values, cell by cell: (cells, local nodes)."""
        return np.asarray(self.load - self.matrix @ u).reshape(self.dofs.shape)

    def largest_at_nodes(self, values: Floats) -> Floats:
        """At each node, the largest of its cells' values, which must not be negative."""
        largest = np.zeros(len(self.u))
        np.maximum.at(largest, self.dofs, values[:, None])
        return largest

    def assembled(self, by_cell: Floats) -> Floats:
        """The sum at each node of values (cells, local nodes)."""
        return np.bincount(self.dofs.ravel(), by_cell.ravel())


class Transfers:
    """Matrices between the nodal values of two degrees on one mesh."""

    def __init__(self, low: Coefficients, high: Coefficients) -> None:
        self._low, self._high = low, high
        self.low_basis = _basis_at(low, high)  # (high's local nodes, low's local nodes)
        self.inclusion = _by_cells(high, self.low_basis, low.space.dofmap.list)
        self.interpolation = _by_cells(low, _basis_at(high, low), high.space.dofmap.list)

    def surplus(self, nodal: Floats) -> Floats:
        """The part of a function of the higher degree that the lower cannot hold."""
        return np.asarray(nodal - self.inclusion @ (self.interpolation @ nodal))

    @cached_property
    def from_top_degrees(self) -> Floats:
        """On a cell's nodes of the higher degree: what no polynomial below the lower one fits."""
        cell, kind = self._high.domain.mesh.basix_cell(), basix.PolynomialType.legendre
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


def _basis_at(source: Coefficients, target: Coefficients) -> Floats:
    """One space's basis functions at the nodes of another, in any cell."""
    basis = source.space.element.basix_element.tabulate(0, target.shares[:, 1:].copy())[0, :, :, 0]
    return np.where(np.abs(basis) < 1e-13, 0.0, basis)


def _by_cells(target: Coefficients, local: Floats, columns: Integers) -> sparse.csr_array:
    """The matrix with a row for each of the target's nodes, from the same matrix in each cell."""
    places = np.empty(len(target.nodes), dtype=int)
    places[target.space.dofmap.list.ravel()] = np.arange(target.space.dofmap.list.size)
    cells, rows = np.divmod(places, len(local))
    starts = np.arange(len(places) + 1) * local.shape[1]
    return sparse.csr_array((local[rows].ravel(), columns[cells].ravel(), starts))
