"""A solved sample, which `Discretisation.samples` yields, steady or transient.

Estimates, pictures, adjoints, residuals and the mass balance all start from one. An `Extent` says
beforehand what will be asked of it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers

# The change of a curve, over its peak, at which the integration in time stops. The error is then
# about a fifth of it, which is below that of any mesh that a user would choose by hand.
DEFAULT_TIME_TOLERANCE = 3e-4


@dataclass(frozen=True)
class Extent:
    """What is wanted of each sample besides its functionals, and how accurately in time."""

    with_field: bool = False  # whether u is wanted at the vertices
    field_times: tuple[float, ...] = ()  # the times at which it is, in a transient problem
    time_tolerance: float = DEFAULT_TIME_TOLERANCE
    # Whether a curve that levels off peaks as early as its noise allows, and not at the end. The
    # gap between the two is what the integration in time leaves open.
    peaks_early: bool = False
    # The arrivals, by their numbers among the functionals, that give their curve's peak instead
    as_peaks: tuple[int, ...] = ()
    with_cells: bool = False  # whether the cells' own equations are wanted, and the flow always


class CellEquations(NamedTuple):
    """The cells' own equations, one below the other. Rows are (cells · local nodes)."""

    dofs: Integers  # (cells, local nodes)
    matrix: sparse.csr_array  # (rows, nodes)
    # (loads, rows). In time there is one for each of a few times, and last the initial value's.
    loads: Floats
    mass: sparse.csr_array  # the same as the matrix for the storage, and empty if there is none

    def totals(self, u: Floats, load: Floats, supplied: float, **stores: float) -> "Totals":
        residuals = np.bincount(self.dofs.ravel(), load - self.matrix @ u)
        return Totals(u, residuals, supplied, stores, float((abs(self.matrix) @ np.abs(u)).sum()))


class Totals(NamedTuple):
    """A sample's solution and equations, integrated over time if there is any."""

    u: Floats  # (nodes,)
    residuals: Floats  # (nodes,): L − A u − M ∂u/∂t, which is the diffusive outflow at a value
    supplied: float  # the sum of the load
    stores: dict[str, float]  # the "initial" and the "final" mass, if mass is stored
    size: float  # the sum of the sizes of all terms in A u, which the rounding is relative to


@dataclass(frozen=True)
class Sample(ABC):
    """One solved sample. Until the next is asked for, the solver still holds its factors."""

    flow: Floats | None  # the flow's unknowns (size, 1), unless no sample changes them
    cells: CellEquations | None  # if the extent asked for them

    @abstractmethod
    def at_nodes(self, times: Floats) -> Floats:
        """Return u at the nodes, (times, nodes). A steady sample always has one row."""

    @abstractmethod
    def totals(self) -> Totals:
        """Return what the mass balance needs. That takes the cells' equations."""


@dataclass(frozen=True)
class SteadySample(Sample):
    state: Floats  # u at the `nodes`, and then the residuals that fluxes need
    nodes: int
    system: Floats  # in the flat form of assembly/system.py

    def at_nodes(self, times: Floats) -> Floats:
        return self.state[None, : self.nodes]

    def totals(self) -> Totals:
        cells = cast(CellEquations, self.cells)
        (load,) = cells.loads
        return cells.totals(self.state[: self.nodes], load, float(load.sum()))
