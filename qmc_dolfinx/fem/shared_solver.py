"""PETSc's parallel solver on the sum of the ranks' systems, with the same bits every time.

Parallel MUMPS adds its messages in the order in which they arrive. So its solution is refined, with
residuals in twice the precision, to the exact one rounded to 2⁻⁵² of the largest value.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qmc_dolfinx.expressions.native import routine
from qmc_dolfinx.fem.solver import Solver, largest_of
from qmc_dolfinx.fem.solver_options import default_options, has_factors
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.support.arrays import Floats, Integers

_RESIDUAL = Path(__file__).with_name("exact_residual.c")
_SETTLED = 1e6  # roundings; after a smaller correction, what is left cannot change one


class SharedSolver(Solver):
    """A system is this rank's part, whose unknowns have these `numbers`; a vector is whole."""

    def __init__(
        self,
        first: sparse.csr_array,
        numbers: Integers,
        counts: Integers,
        comm: MPI.Intracomm,
        domain: Domain,
        options: Mapping[str, Any],
    ) -> None:
        self._entries, self._numbers, self._counts, self._comm = (
            first.data.copy(),
            numbers,
            counts,
            comm,
        )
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
        grid = np.ldexp(1.0, np.frexp(1.137 * largest_of(solution))[1] - 53)
        for _ in range(4 if self._is_direct and grid else 0):
            solution = np.rint(solution / grid) * grid
            steps = np.rint(self._apply(self._exact_residual(system, solution)) / grid)
            solution += steps * grid
            if largest_of(steps) < _SETTLED:
                break
        return solution

    def _exact_residual(self, system: Floats, solution: Floats) -> Floats:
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
        own = (
            self._is_new(system),
            np.nan_to_num(largest_of(self._entries), nan=np.inf, posinf=np.inf),
        )
        self._comm.Allreduce(MPI.IN_PLACE, found := np.array(own, dtype=float), MPI.MAX)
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
    """In the order of the ranks, whatever nodes they are on."""
    found = zip(*comm.allgather((places, values)), strict=True)
    return np.bincount(np.concatenate(next(found)), np.concatenate(next(found)), size).astype(float)
