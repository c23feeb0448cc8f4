"""Makes the random flow follow walls, by making its potential constant on each of them.

The curl of a potential does not cross a wall on which that potential is constant. So from each
mode, its values on the walls are taken away, extended into the domain by w − δ² Δw = 0. That is
defined without a mesh, leaves alone a mode that already fits, and costs nothing for each sample.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx.fem
import numpy as np
import ufl
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.triangulation import patches
from qmc_dolfinx.physics.advection import wall_extension
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.selection import select_facets
from qmc_dolfinx.space.compiled.ffcx_forms import compile_form
from qmc_dolfinx.space.expressions.inputs import Selector
from qmc_dolfinx.space.solvers.sparse import Solver, elimination_order


class Walls:
    """The walls on one space. `reach` is δ along each axis. Fields are arrays (count, nodes)."""

    def __init__(
        self, lagrange: LagrangeSpace, where: Selector, reach: Floats, options: Mapping[str, Any]
    ) -> None:
        self._lagrange = lagrange
        self._reach = reach
        self._options = options
        facets = select_facets(lagrange.domain, "walls", where, float(lagrange.epsilon.value))
        nodes = lagrange.on_facets(facets)
        self._nodes, first = np.unique(nodes, return_index=True)
        walls = np.unique(patches(nodes), return_inverse=True)[1].repeat(nodes.shape[1])
        areas = lagrange.domain.facet_areas(facets).repeat(nodes.shape[1])
        shares = areas / np.bincount(walls, areas)[walls]
        self._wall_of = walls[first]
        self._means = sparse.csr_array(
            (shares, (walls, nodes.ravel())), (walls.max() + 1, len(lagrange.nodes))
        )

    def calmed(self, fields: Floats) -> Floats:
        """Return the fields made zero on all walls, so that no net flow passes between them."""
        return self._with_values(fields, np.zeros((len(fields), len(self._nodes))))

    def levelled(self, fields: Floats) -> Floats:
        """Return the fields made constant on each separate wall, at their own mean there."""
        return self._with_values(fields, (self._means @ fields.T)[self._wall_of].T)

    def _with_values(self, fields: Floats, wanted: Floats) -> Floats:
        """Return the fields with the `wanted` values at the walls' nodes, blended in smoothly."""
        fields = fields.copy()
        for field, values in zip(fields, wanted, strict=True):
            excess = field[self._nodes] - values
            if np.abs(excess).max() > 1e-14 * np.abs(field).max():
                free, coupling, solver = self._extension
                field[free] += solver.solve_again(coupling @ excess) if len(free) else 0.0
            field[self._nodes] = values
        return fields

    @cached_property
    def _extension(self) -> tuple[Integers, sparse.csr_array, Solver]:
        """The nodes off the walls, their coupling to the walls' nodes, and the solver for w."""
        lagrange = self._lagrange
        space = self._lagrange.space
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        form = compile_form(wall_extension(lagrange.constant(self._reach), u, v))
        free = np.setdiff1d(np.arange(len(lagrange.nodes)), self._nodes)
        free = elimination_order(lagrange.domain, space.dofmap.list, free)
        assembled = dolfinx.fem.assemble_matrix(form)
        rows = sparse.csr_array(assembled.to_scipy())[free]
        inner = rows[:, free].sorted_indices()
        return free, rows[:, self._nodes], Solver(inner, lagrange.domain, self._options)
