"""PETSc's parallel solver for the sum of the ranks' systems, with the same bits every time.

Parallel MUMPS adds its messages in the order in which they arrive, so its last digits vary. Its
solution is therefore refined, with residuals in twice the precision, until it is the exact solution
rounded to a grid with the spacing 2⁻⁵² of the largest value. That does not depend on the order.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.space.compiled.native import routine
from qmc_dolfinx.space.solvers.options import default_options, has_factors
from qmc_dolfinx.space.solvers.sparse import Solver, largest_of

_RESIDUAL = Path(__file__).with_name("exact_residual.c")
# Refinement stops after a correction of fewer grid spacings than this. The solver is good to about
# nine digits, so that correction's own error is far below one spacing.
_REFINEMENT_STOP_ULPS = 1e6


class SharedSolver(Solver):
    """A solver for all ranks of `comm`, whose methods are collective.

    Each rank passes the system of its own part of the mesh, and gets the whole solution back.
    `numbers` are the global numbers of that part's unknowns, and `counts` the rows that each rank
    owns.
    """

    def __init__(
        self,
        first: sparse.csr_array,
        numbers: Integers,
        counts: Integers,
        comm: MPI.Intracomm,
        domain: Domain,
        options: Mapping[str, Any],
    ) -> None:
        self._entries = first.data.copy()
        self._numbers = numbers
        self._counts = counts
        self._comm = comm
        self._pattern = first.indptr.astype(np.int32), first.indices.astype(np.int32)
        self._is_direct = has_factors(options)
        self._own = slice(counts[: comm.rank].sum(), counts[: comm.rank + 1].sum())
        self._mat = PETSc.Mat().create(comm)
        self._mat.setSizes([(counts[comm.rank], counts.sum())] * 2)
        self._mat.setType("aij")
        self._mat.setPreallocationCOO(numbers.repeat(np.diff(first.indptr)), numbers[first.indices])
        self._mat.setValuesCOO(self._entries)
        self._start(default_options(False, domain, options), options)

    def solve(self, system: Floats) -> Floats:
        solution = super().solve(system)
        # The factor keeps a largest value such as 1 from lying where the exponent changes.
        spacing = np.ldexp(1.0, np.frexp(1.137 * largest_of(solution))[1] - 53)
        for _ in range(4 if self._is_direct and spacing else 0):
            solution = np.rint(solution / spacing) * spacing
            steps = np.rint(self._apply(self._exact_residual(system, solution)) / spacing)
            solution += steps * spacing
            if largest_of(steps) < _REFINEMENT_STOP_ULPS:
                break
        return solution

    def _exact_residual(self, system: Floats, solution: Floats) -> Floats:
        """Return the whole residual, summed as pairs of doubles by Knuth's two-sum."""
        high, low = own = np.zeros((2, len(self._numbers)))
        high[:] = system[len(self._entries) :]
        routine(_RESIDUAL)(
            len(high), *self._pattern, self._entries, solution[self._numbers], high, low
        )
        total, lost = np.zeros((2, len(solution)))
        for numbers, (high, low) in self._comm.allgather((self._numbers, own)):
            before = total[numbers]
            total[numbers] = after = before + high
            share = after - before
            lost[numbers] += (before - (after - share)) + (high - share) + low
        return np.asarray(total + lost)

    def _take(self, system: Floats) -> tuple[Floats, float]:
        is_new = self._is_new(system)
        largest = np.nan_to_num(largest_of(self._entries), nan=np.inf, posinf=np.inf)
        found = np.array([is_new, largest], dtype=float)
        self._comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        if found[0]:
            self._mat.setValuesCOO(self._entries)
        rhs = summed(
            self._comm, self._numbers, system[len(self._entries) :], int(self._counts.sum())
        )
        return rhs, float(found[1])

    def _put(self, vector: Any, values: Floats) -> None:
        super()._put(vector, values[self._own])

    def _values_of(self, vector: Any) -> Floats:
        whole = np.empty(self._counts.sum())
        self._comm.Allgatherv(super()._values_of(vector), (whole, self._counts.tolist()))
        return whole


def summed(comm: MPI.Intracomm, places: Integers, values: Floats, size: int) -> Floats:
    """Return an array with every rank's values added at their places, in the order of the ranks."""
    all_places, all_values = zip(*comm.allgather((places, values)), strict=True)
    return np.bincount(np.concatenate(all_places), np.concatenate(all_values), size).astype(float)
