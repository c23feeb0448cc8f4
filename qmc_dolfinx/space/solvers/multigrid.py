"""Conjugate gradients with multigrid, for the large symmetric systems of a Darcy flow.

The heads on the facets are many, and algebraic multigrid coarsens them poorly. So the first coarse
space is given: the continuous linear functions on the mesh, which in 3D have a twelfth of the
unknowns. PETSc's algebraic multigrid goes on from there.
"""

import logging
import weakref
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import RunError
from qmc_dolfinx.space.solvers.sparse import Solver

# From so many unknowns on, by dimension, this is faster than a factorisation.
LARGE = {2: 150_000, 3: 20_000}
# Each solve lowers the residual so far. The Darcy solver repeats it until the water balances.
_REDUCTION = 3e-6
# It usually takes about fifteen. Very flat cells may take more than a factorisation would.
_MOST_ITERATIONS = 200
_SMOOTHER = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
_OPTIONS = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "ksp_rtol": _REDUCTION,
    "ksp_atol": 1e-300,
    "ksp_max_it": _MOST_ITERATIONS,
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    **{f"mg_levels_{key}": value for key, value in _SMOOTHER.items()},
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
    # The aggregates come from the first matrix, which is the same on every rank.
    "mg_coarse_pc_gamg_reuse_interpolation": "true",
    **{f"mg_coarse_mg_levels_{key}": value for key, value in _SMOOTHER.items()},
}


class MultigridSolver(Solver):
    """Solves systems with the pattern of `first`, only as far as a step of refinement needs.

    `coarse` interpolates from the coarse space. A system on which the iteration stalls goes to the
    solver that `direct` makes.
    """

    def __init__(
        self, first: sparse.csr_array, coarse: sparse.csr_array, direct: Callable[[], Solver]
    ) -> None:
        self._make_direct = direct
        self._direct: Solver | None = None
        self._has_stalled = False
        self._coarse = self._shared(coarse.sorted_indices(), coarse.sorted_indices().data)
        weakref.finalize(self, self._coarse.destroy)
        self._entries = first.data.copy()
        self._mat = self._shared(first, self._entries)
        self._mat.setOption(PETSc.Mat.Option.SPD, True)
        self._start(_OPTIONS, {})

    def solve(self, system: Floats) -> Floats:
        rhs, scale = self._take(system)
        if not np.isfinite(scale):
            raise RunError("the conductivity overflows; lower the field's mean or variance")
        self._has_stalled = False
        return self.solve_again(rhs)

    def solve_again(self, rhs: Floats) -> Floats:
        if not self._has_stalled:
            try:
                return self._apply(rhs)
            except RunError:
                self._has_stalled = True
        if self._direct is None:
            logging.getLogger("qmc_dolfinx").warning(
                "Warning: multigrid stalls on a sample's heads, so the direct solver takes over."
            )
            self._direct = self._make_direct()
        return self._direct.solve(np.concatenate([self._entries, rhs]))

    def _prepare(self) -> None:
        preconditioner = self._ksp.getPC()
        preconditioner.setType("mg")
        preconditioner.setMGLevels(2)
        preconditioner.setMGInterpolation(1, self._coarse)
        self._ksp.setFromOptions()
        # The coarse levels are set up only when they are first applied.
        self._b.set(1.0)
        self._ksp.setUp()
        preconditioner.apply(self._b, self._x)
