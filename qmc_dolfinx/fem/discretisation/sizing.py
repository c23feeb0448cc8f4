"""Projects the time and the memory of a solve from the mesh's size, before anything is allocated.

The factors in the formulas are fitted to benchmarks/scaling.py, which also checks the memory. Times
are *nominal*: they weigh one piece of work against another, and are the same on every machine.
They also size the blocks of samples, so a new fit changes the last bits of the sums.
"""

from dataclasses import dataclass, replace
from math import comb, factorial, log2
from typing import cast

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.mpi.memory import format_bytes, memory_per_rank, ranks_on_node
from qmc_dolfinx.fem.assembly.system import MAX_TENSOR_SIZE
from qmc_dolfinx.physics.keys import coefficients_of
from qmc_dolfinx.physics.stages import Solve, Stage
from qmc_dolfinx.problem.statement import Problem
from qmc_dolfinx.space.expressions.formula import varies
from qmc_dolfinx.space.solvers.multigrid import LARGE

# Bytes that the libraries take in a rank, and the part of them that a node's ranks share
_LIBRARIES = 170e6
_SHARED_CODE = 90e6
# The vectors of the Krylov space that a transient sample with sharp fronts holds
_USUAL_VECTORS = 128
ITERATIVE = "--petsc ksp_type=bcgs --petsc pc_type=bjacobi"
_MAX_ENTRIES = 2**31 - 1  # of element matrices, which are indexed with 32 bits
# The points in a cell of the rule of order 2k, by dimension and for the degrees k = 1, 2, …
_QUADRATURE_POINTS = {2: (3, 6, 12, 16), 3: (4, 14, 24, 45)}


@dataclass(frozen=True)
class Size:
    """What decides the cost of a problem on one mesh."""

    dimension: int
    cells: int
    degree: int
    terms: int
    stabilized: bool  # whether the system takes products in the cells, as SUPG and dispersion do
    has_darcy: bool = False
    is_factorised_once: bool = False
    # False with an iterative solver.
    has_factors: bool = True
    ranks: int = 1  # that share a solve
    is_transient: bool = False
    has_fft: bool = False  # whether each sample draws a whole field
    is_remade: bool = False  # whether each sample cuts the mesh and sets up its forms anew

    @property
    def unknowns(self) -> float:
        return max(self.cells * self.degree**self.dimension / factorial(self.dimension), 2.0)

    @property
    def entries(self) -> int:
        """The number of entries in all element matrices."""
        return self.cells * comb(self.degree + self.dimension, self.degree) ** 2

    @property
    def seconds(self) -> float:
        """The nominal time of one sample."""
        scale, power = (2.4e-3, 1.4) if self.dimension == 2 else (1.5e-2, 1.8)
        factorisation = scale * (self.unknowns / 4096) ** power
        assembly = self.entries * (1e-8 if self.stabilized else 2e-9)
        if not self.has_factors:
            factorisation = 3e-7 * self.unknowns ** (1 + 1 / self.dimension)
        factorisation *= 0.15 if self.is_factorised_once else 1
        heads = 0.0 if self._is_darcy_iterative else self._darcy_share * factorisation
        flow = self.has_darcy * (5e-4 + heads + 6e-6 * self.cells)
        set_up = self.is_remade * (0.06 + 1e-4 * self.cells)
        in_time = self.is_transient * (2e-3 + assembly + 2e-6 * self.unknowns)
        return (
            in_time
            + self.has_fft * (1.5e-3 if self.dimension == 2 else 1e-2)
            + set_up
            + 8e-5
            + factorisation
            + assembly
            + flow
            + self.unknowns * self.terms * 5e-11
        )

    @property
    def _is_darcy_iterative(self) -> bool:
        d = self.dimension
        heads = self.cells * (d + 1) / 2 * comb(self.degree + d - 2, d - 1)
        return self.has_darcy and heads >= LARGE[d]

    @property
    def _darcy_share(self) -> float:
        """The cost of solving for the heads, in units of the solve for u."""
        return {2: (3.0, 2.0), 3: (12.0, 5.0)}[self.dimension][self.degree > 1]

    @property
    def bytes(self) -> float:
        """The peak memory of one rank."""
        n = self.unknowns
        fill = 8 * log2(n) if self.dimension == 2 else 22 * n ** (1 / 3)
        solver = 14 * n * fill if self.has_factors else 12 * self.entries + 500 * n
        assembly = self.entries * (105 if self.stabilized else 65) + self.cells * 100
        own = solver + assembly + 8 * n * self.terms
        if self._is_darcy_iterative:
            points = _QUADRATURE_POINTS[self.dimension][self.degree - 1] if self.degree > 1 else 1
            own += 120 * self.entries + 8 * self.cells * points * self.terms
        else:
            own *= 1 + self.has_darcy * self._darcy_share / 2
        own += self.is_transient * (assembly / 2 + 8 * _USUAL_VECTORS * n)
        mesh = self.cells * 130 * self.dimension
        own = own if self.ranks == 1 else 1.1 * (own + mesh) / self.ranks
        return _LIBRARIES + mesh + own + self._table_bytes

    @property
    def _table_bytes(self) -> float:
        """The memory for tabulating the forms, if they are, and for a batch of systems."""
        d = self.dimension
        entries = self.entries / self.ranks
        nodes = comb(self.degree + d, d)
        at_point = self.stabilized * d * (d + 3) / 2
        # With degree 1, some problems have their products at the centre alone.
        counts = [_QUADRATURE_POINTS[d][self.degree - 1]] + [1] * (self.degree == 1)
        sizes = (entries * (nodes + points * at_point) for points in counts)
        numbers = max((size for size in sizes if size <= MAX_TENSOR_SIZE), default=0)
        return numbers * (17 if self.degree == 1 else 36) + min(80 * entries, 50e6)

    @property
    def own_bytes(self) -> float:
        """The memory that stays taken for as long as this mesh is kept."""
        return self.bytes - _LIBRARIES - self._table_bytes

    def fewest_ranks(self, available: float) -> int | None:
        """Return how many ranks with so many bytes must share a solve; None if 4,096 are too
        few.
        """
        sizes = (replace(self, ranks=1 << power) for power in range(13))
        return next((size.ranks for size in sizes if size.bytes <= available), None)

    def check(self, remedy: str, *, factor: float = 1.0, extra: float = 0.0) -> None:
        """Raise InputError unless a rank can hold `factor` such meshes and `extra` bytes."""
        ranks = ranks_on_node()
        available = memory_per_rank()
        needed = _LIBRARIES - _SHARED_CODE * (1 - 1 / ranks)
        needed += factor * self.own_bytes + extra + self._table_bytes
        if needed > available:
            holder = f"each of this node's {ranks} ranks has" if ranks > 1 else "there is"
            sharing = self.fewest_ranks(available) or 0
            if (factor, extra) == (1, 0) and sharing > self.ranks:
                remedy = (
                    f"use --ranks-per-solve {sharing} on ranks with that much each, or {remedy}"
                )
            without_factors = replace(self, has_factors=False)
            if self.has_factors and without_factors.bytes <= available < self.bytes:
                remedy += f", or the iterative solver, {ITERATIVE}"
            raise InputError(
                f"a mesh with about {self.unknowns:,.0f} unknowns needs about "
                f"{format_bytes(needed)} of memory, but {holder} only {format_bytes(available)}: "
                f"{remedy}" + (", or fewer ranks on a node" if ranks > 1 else "")
            )
        if self.entries > self.ranks * _MAX_ENTRIES / 2:
            raise InputError(f"{self.cells:,} cells are more than one rank can index: {remedy}")


def size_for(
    problem: Problem,
    stage: Stage,
    dimension: int,
    cells: int,
    degree: int,
    terms: int,
    stabilization: str,
) -> Size:
    """Return the size of a problem with this `stage` of u, on a mesh of so many cells."""
    changing = [key for key, value in coefficients_of(problem) if varies(value)]
    is_fixed = not terms and not any(key.effect.is_on_matrix for key in changing)
    has_darcy = cast(Stage, stage.reads).solve is Solve.DARCY
    return Size(
        dimension,
        cells,
        degree,
        terms,
        (stabilization != "none" or has_darcy or stage.is_dispersive) and not is_fixed,
        has_darcy and not is_fixed,
        is_fixed,
        is_transient=stage.solve is Solve.IN_TIME,
        has_fft=problem.field.is_whole,
    )
