"""Time and memory projected from a mesh's size, before anything is allocated.

The constants are fitted to benchmarks/scaling.py. Times are nominal: they weigh one piece of
work against another, the same on every machine.
"""

from dataclasses import dataclass
from math import comb, factorial, log2

from qmc_dolfinx.expressions.formula import varies
from qmc_dolfinx.mpi.launcher import ranks_on_node
from qmc_dolfinx.mpi.memory import format_bytes, memory_per_rank
from qmc_dolfinx.problem.statement import Problem, coefficients_of
from qmc_dolfinx.support.errors import InputError

_LIBRARIES, _SHARED_CODE = 170e6, 90e6  # bytes; a node's ranks share the second part of the first
_MAX_ENTRIES = 2**31 - 1  # of element matrices, which are indexed with 32 bits


@dataclass(frozen=True)
class Size:
    dimension: int
    cells: int
    degree: int
    terms: int
    stabilized: bool  # or has other features in the cells
    has_darcy: bool = False
    is_factorised_once: bool = False

    @property
    def unknowns(self) -> float:
        return max(self.cells * self.degree**self.dimension / factorial(self.dimension), 2.0)

    @property
    def entries(self) -> int:
        return self.cells * comb(self.degree + self.dimension, self.degree) ** 2

    @property
    def seconds(self) -> float:
        """For one sample."""
        scale, power = (2.4e-3, 1.4) if self.dimension == 2 else (1.5e-2, 1.8)
        factorisation = scale * (self.unknowns / 4096) ** power
        assembly = self.entries * (1e-8 if self.stabilized else 2e-9)
        factorisation *= 0.15 if self.is_factorised_once else 1
        flow = self.has_darcy * (5e-4 + self._darcy_share * factorisation + 6e-6 * self.cells)
        return 8e-5 + factorisation + assembly + flow + self.unknowns * self.terms * 5e-11

    @property
    def _darcy_share(self) -> float:
        """The heads' system, against that of u."""
        return {2: (3.0, 2.0), 3: (12.0, 5.0)}[self.dimension][self.degree > 1]

    @property
    def bytes(self) -> float:
        """At a rank's peak."""
        n = self.unknowns
        fill = 8 * log2(n) if self.dimension == 2 else 22 * n ** (1 / 3)
        assembly = self.entries * (160 if self.stabilized else 110) + self.cells * 300
        own = 14 * n * fill + assembly + 8 * n * self.terms
        return _LIBRARIES + own * (1 + self.has_darcy * self._darcy_share / 2)

    @property
    def own_bytes(self) -> float:
        return self.bytes - _LIBRARIES

    def check(self, remedy: str, *, factor: float = 1.0, extra: float = 0.0) -> None:
        """Refuse a size that a rank cannot hold."""
        ranks, available = ranks_on_node(), memory_per_rank()
        needed = _LIBRARIES - _SHARED_CODE * (1 - 1 / ranks)
        needed += factor * self.own_bytes + extra
        if needed > available:
            holder = f"each of this node's {ranks} ranks has" if ranks > 1 else "there is"
            raise InputError(
                f"a mesh with about {self.unknowns:,.0f} unknowns needs about "
                f"{format_bytes(needed)} of memory, but {holder} only {format_bytes(available)}: "
                f"{remedy}" + (", or fewer ranks on a node" if ranks > 1 else "")
            )
        if self.entries > _MAX_ENTRIES / 2:
            raise InputError(f"{self.cells:,} cells are more than one rank can index: {remedy}")


def size_for(
    problem: Problem, dimension: int, cells: int, degree: int, terms: int, stabilization: str
) -> Size:
    changing = {key for key, value in coefficients_of(problem) if varies(value)}
    is_fixed = not terms and changing <= {"source", "value", "flux", "weight"}
    in_cells = stabilization != "none" or bool(problem.darcy or problem.dispersivity)
    return Size(
        dimension,
        cells,
        degree,
        terms,
        in_cells and not is_fixed,
        bool(problem.darcy) and not is_fixed,
        is_fixed,
    )
