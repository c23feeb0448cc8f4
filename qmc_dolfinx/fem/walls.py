"""Walls that the curl of a potential does not cross, since the potential is constant on each.

From each mode, what it has on the walls is taken away, extended into the domain by w − δ² Δw = 0.
That is defined without a mesh, leaves alone a mode that already fits, and costs nothing per sample.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx.fem
import numpy as np
import ufl
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.compilation import compile_form
from qmc_dolfinx.expressions.inputs import Selector
from qmc_dolfinx.expressions.selection import select_facets
from qmc_dolfinx.fem import forms
from qmc_dolfinx.fem.solver import Solver, elimination_order
from qmc_dolfinx.mesh.triangulation import patches
from qmc_dolfinx.support.arrays import Floats, Integers


class Walls:
    def __init__(
        self, target: Coefficients, where: Selector, reach: Floats, options: Mapping[str, Any]
    ) -> None:
        self._target, self._reach, self._options = target, reach, options
        facets = select_facets(target.domain, "walls", where, float(target.epsilon.value))
        nodes = target.on_facets(facets)
        self._nodes, first = np.unique(nodes, return_index=True)
        walls = np.unique(patches(nodes), return_inverse=True)[1].repeat(nodes.shape[1])
        areas = target.domain.facet_areas(facets).repeat(nodes.shape[1])
        shares = areas / np.bincount(walls, areas)[walls]
        self._wall_of = walls[first]
        self._means = sparse.csr_array(
            (shares, (walls, nodes.ravel())), (walls.max() + 1, len(target.nodes))
        )

    def calmed(self, fields: Floats) -> Floats:
        """Zero on all walls, so that no net flow passes between them."""
        return self._with_values(fields, np.zeros((len(fields), len(self._nodes))))

    def levelled(self, fields: Floats) -> Floats:
        """On each separate wall, their own mean there."""
        return self._with_values(fields, (self._means @ fields.T)[self._wall_of].T)

    def _with_values(self, fields: Floats, wanted: Floats) -> Floats:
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
        target, space = self._target, self._target.space
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        form = compile_form(forms.wall_extension(target.constant(self._reach), u, v))
        free = np.setdiff1d(np.arange(len(target.nodes)), self._nodes)
        free = elimination_order(target.domain, space.dofmap.list, free)
        assembled = dolfinx.fem.assemble_matrix(form)
        rows = sparse.csr_array(assembled.to_scipy())[free]
        inner = rows[:, free].sorted_indices()
        return free, rows[:, self._nodes], Solver(inner, target.domain, self._options)
