"""One PETSc solver for all samples of a mesh, which reuses its ordering and symbolic factors.

Every solve checks its residual, and refines the solution or fails with advice.
"""

import weakref
from collections.abc import Mapping
from itertools import count
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError, RunError
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.space.solvers.options import default_options, has_factors

# Up to so many unknowns, by dimension, PETSc's own LU is faster than MUMPS.
_SMALL = {2: 5000, 3: 400}
# The same for adapted meshes, which mostly have degree 2. Other meshes keep the released limit,
# since a change of solver changes the last bits.
_SMALL_ADAPTED = {2: 14_000, 3: 400}
# The same if each factorisation serves dozens of solves, which MUMPS makes three times as slowly.
_SMALL_IN_TIME = {2: 200_000, 3: 2000}
# Backward errors. Above the first, which LU without pivoting can exceed, the solution is refined.
# Above the second, the solve has failed.
_GOOD = 1e-13
_ACCEPTABLE = 1e-9
# Factors whose first solve is this accurate serve the later ones unchecked, which saves a tenth of
# a transient sample. The integration in time drops anything smaller as rounding.
_TRUSTED = 1e-11
_prefixes = (f"qmc_dolfinx_{i}_" for i in count())


def is_small(domain: Domain, unknowns: int, reuses_factors: bool) -> bool:
    """Say whether PETSc's own LU is the faster solver for a system."""
    limits = _SMALL_ADAPTED if domain.is_adapted else _SMALL
    return unknowns <= (_SMALL_IN_TIME if reuses_factors else limits)[domain.dimension]


def elimination_order(
    domain: Domain, dofs: Integers, free: Integers, *, reuses_factors: bool = False
) -> Integers:
    """Return the free nodes in the order in which to eliminate them. `dofs` are the cells' nodes.

    For PETSc's own LU that is the multiple minimum degree order, which leaves less fill than any
    that every PETSc build has. MUMPS orders by itself.
    """
    if not len(free) or not is_small(domain, len(free), reuses_factors):
        return free
    starts = np.arange(len(dofs) + 1) * dofs.shape[1]
    incidence = sparse.csr_array((np.ones(dofs.size), dofs.ravel(), starts))[:, free]
    graph = sparse.csc_array(incidence.T @ incidence + sparse.eye_array(len(free)))
    factors = splu(graph, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return free[np.argsort(factors.perm_c)]


class Solver:
    """Solves systems that have the pattern of the matrix `first`.

    MUMPS's analysis looks at the values too. So `first` must be the same on every rank, and not
    whichever sample a rank happens to get first.

    A small matrix is factorised in the order of its unknowns. So those must be in the
    `elimination_order`, for the same `reuses_factors`, or the factors fill in. A subclass with an
    `__init__` of its own must set `_entries` and `_mat`, and then call `_start`.
    """

    def __init__(
        self,
        first: sparse.csr_array,
        domain: Domain,
        options: Mapping[str, Any],
        *,
        reuses_factors: bool = False,
    ) -> None:
        self._entries = first.data.copy()
        self._scale = largest_of(self._entries) if len(self._entries) else 0.0
        self._is_trusted = False
        self._mat = self._shared(first, self._entries)
        small = is_small(domain, first.shape[0], reuses_factors)
        self._start(default_options(small, domain, options), options)

    def solve(self, system: Floats) -> Floats:
        """Solve a system, which is its entries as in `first.data` and then its right-hand side."""
        rhs, self._scale = self._take(system)
        self._is_trusted = False
        if not len(rhs):  # every node has a value
            return rhs
        if not np.isfinite(self._scale + largest_of(rhs)):
            raise RunError(
                "exp(a) overflows, or a coefficient is not finite; lower the field's mean or "
                "variance, or bound the parameters"
            )
        return self._refined(rhs, _GOOD)

    def solve_again(self, rhs: Floats) -> Floats:
        """Solve with the last matrix. An iterative solver's residual is checked every time."""
        if self._is_trusted or not len(rhs):
            return self._apply(rhs)
        return self._refined(rhs, _TRUSTED if self._has_factors else _GOOD)

    def _refined(self, rhs: Floats, wanted: float) -> Floats:
        """Return the solution, refined towards this backward error, or raise RunError."""
        largest = largest_of(rhs)
        solution = self._apply(rhs)
        for attempt in count():
            self._mat.mult(self._x, self._b)
            residual = rhs - self._values_of(self._b)
            size = self._scale * largest_of(solution) + largest
            error = largest_of(residual) / size if size else 0.0
            if not attempt:
                self._is_trusted = self._has_factors and largest > 0 and error <= _TRUSTED
            if error <= wanted or attempt == 3:
                break
            solution += self._apply(residual)
            self._put(self._x, solution)
        if not error <= _ACCEPTABLE:
            raise self._failure(f"its relative residual is {error:.1e}")
        return solution

    def solve_transposed(self, rhs: Floats) -> Floats:
        """Solve with the transpose of the last matrix."""
        self._put(self._b, rhs)
        self._ksp.solveTranspose(self._b, self._x)
        # Factors have been checked by the solve that made them, but an iteration may fail anew.
        if not self._has_factors and self._ksp.getConvergedReason() < 0:
            raise self._failure("its adjoint does not converge")
        return self._values_of(self._x)

    @staticmethod
    def _shared(pattern: sparse.csr_array, entries: Floats) -> Any:
        """Return a PETSc matrix with this pattern, which shares the array of its entries."""
        arrays = (
            pattern.indptr.astype(PETSc.IntType),
            pattern.indices.astype(PETSc.IntType),
            entries,
        )
        return PETSc.Mat().createAIJWithArrays(pattern.shape, arrays, comm=MPI.COMM_SELF)

    def _prepare(self) -> None:
        """Give the solver whatever options cannot."""

    def _start(self, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> None:
        self._x, self._b = self._mat.createVecs()
        self._arrays = {id(vector): vector.array for vector in (self._x, self._b)}
        self._ksp = PETSc.KSP().create(self._mat.comm)
        self.close = weakref.finalize(self, _destroy, self._ksp, self._mat, self._x, self._b)
        self._ksp.setOperators(self._mat)
        self._configure(defaults, given)
        self._has_factors = has_factors({"pc_type": self._ksp.getPC().getType()})

    def _take(self, system: Floats) -> tuple[Floats, float]:
        """Make the system's matrix the solver's.

        Return the right-hand side and the largest entry.
        """
        if self._is_new(system):
            self._mat.stateIncrease()
            # Under PETSc 3.24, only this makes SOR forget the diagonal of the last matrix.
            if not self._has_factors:
                self._mat.assemble()
        return system[len(self._entries) :], largest_of(self._entries)

    def _is_new(self, system: Floats) -> bool:
        """Copy the matrix's entries and return True, unless they are those of the last solve.

        A sparse subset usually shows a change, and saves comparing them all.
        """
        entries = system[: len(self._entries)]
        if (entries[::97] == self._entries[::97]).all() and (entries == self._entries).all():
            return False
        self._entries[:] = entries
        return True

    def _put(self, vector: Any, values: Floats) -> None:
        self._arrays[id(vector)][:] = values
        vector.stateIncrease()

    def _values_of(self, vector: Any) -> Floats:
        return np.array(self._arrays[id(vector)])

    def _apply(self, rhs: Floats) -> Floats:
        self._put(self._b, rhs)
        try:
            self._ksp.solve(self._b, self._x)
        except PETSc.Error as error:
            raise self._failure(_petsc_message(error)) from None
        if (code := self._ksp.getConvergedReason()) < 0:  # PETSc itself raises nothing
            reasons = vars(PETSc.KSP.ConvergedReason)
            self._ksp.getPC().setFailedReason(0)
            raise self._failure(
                next((name for name in reasons if reasons[name] == code), str(code))
            )
        return self._values_of(self._x)

    def _failure(self, cause: str) -> RunError:
        """Return the error to raise, with the remedy for the solver that is in use."""
        preconditioner = self._ksp.getPC()
        if not self._has_factors:
            remedy = (
                "an iterative solver can fail where convection dominates, above all in 2D or "
                "without --stabilization supg. Leave out ksp_type and pc_type to use the direct "
                "solver, with --ranks-per-solve if its factors do not fit in memory"
            )
        elif preconditioner.getType() == "lu" and preconditioner.getFactorSolverType() == "petsc":
            remedy = (
                "check the coefficients, or try --stabilization supg, or pivoting with "
                "--petsc pc_factor_mat_solver_type=mumps"
            )
        else:
            remedy = "check the coefficients and PETSc options, or try --stabilization supg"
        return RunError(f"the linear solve failed ({cause}); {remedy}")

    def _configure(self, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> None:
        """Apply the options under a prefix of their own, and note those that PETSc did not use."""
        prefix = next(_prefixes)
        database = PETSc.Options(prefix)
        options = {**defaults, **given}
        self._ksp.setOptionsPrefix(prefix)
        self._mat.setOptionsPrefix(prefix)
        try:
            for name, value in options.items():
                database[name] = value
            self._prepare()
            self._ksp.setFromOptions()
            self._b.set(0.0)
            self._ksp.setUp()
            self._ksp.solve(self._b, self._x)  # some options are read only now
            self._ksp.getPC().setFailedReason(0)
            self.unused = [name for name in given if not database.used(prefix + name)]
        except PETSc.Error as error:
            raise InputError(
                f"PETSc cannot set up the solver with {options}: {_petsc_message(error)}. "
                "Correct the PETSc options"
            ) from None
        finally:
            for name in options:
                del database[name]


def largest_of(values: Floats) -> float:
    """Return the largest absolute value, or NaN if any value is NaN."""
    return float(np.abs(values).max(initial=0.0))


def _petsc_message(error: PETSc.Error) -> str:
    lines = [line.removeprefix("[0]").strip() for line in str(error).splitlines()]
    return " ".join(line for line in lines[1:] if "() at " not in line) or lines[0]


def _destroy(*objects: Any) -> None:
    for item in objects:
        item.destroy()
