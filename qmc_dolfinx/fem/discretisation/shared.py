"""Solves one sample on a group of ranks, for meshes too large for one.

Each rank assembles the same forms on its own part of the mesh. PETSc adds up the parts and solves
in parallel. Every rank keeps the whole mesh and the whole solution. The group's leader runs the
estimator, and sends the others an *order*: samples to solve, or a number of terms to set up.

A group has one such discretisation, and it stays on its scheme. Whatever needs the whole mesh at
once, such as a Darcy flow, is ruled out by an `on_one_rank` limit.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import cast

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError, RunError, SampleError
from qmc_dolfinx.core.mpi.groups import Group
from qmc_dolfinx.core.mpi.team import Team
from qmc_dolfinx.fem.discretisation.conditions import Conditions
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.sample import Extent, Sample, SteadySample
from qmc_dolfinx.fem.discretisation.sizing import Size
from qmc_dolfinx.mesh.partition import part_of, partition
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.compiled.native import LANES
from qmc_dolfinx.space.solvers.shared import SharedSolver, summed
from qmc_dolfinx.space.solvers.sparse import Solver

# A part with fewer cells might have no unknown of its own.
_FEWEST_CELLS = 8


class SharedDiscretisation(Discretisation):
    """The whole mesh, as the leader's model sees it. Solving is passed on to the group."""

    def __init__(self, whole: Discretisation, group: Group) -> None:
        super().__init__(whole.on_mesh, whole.scheme, whole.options)
        self._group = group
        self._part = cast(_Part, None)
        group.obey = self._obey

    def size(self, terms: int) -> Size:
        return replace(super().size(terms), ranks=self._group.team.size)

    def build(self, terms: int) -> None:
        self._group.order(terms)

    def samples(self, draw: Draw, extent: Extent) -> Iterator[Sample]:
        """No rank has a sample's whole system, so its state alone is given."""
        nodes = len(self.lagrange.nodes)
        for start in range(0, len(draw), LANES):
            try:
                states = self._group.order(draw[start : start + LANES])
            except SampleError as error:
                raise SampleError(error.cause, start + error.row) from None
            yield from (SteadySample(None, None, state, nodes, np.zeros(0)) for state in states)

    def unused_options(self) -> list[str]:
        self.build(0)
        return self._part.solver.unused

    def is_deterministic(self, terms: int) -> bool:
        return False

    def _obey(self, order: Draw | int) -> list[Floats]:
        """Carry out the leader's order. Every rank of the group runs this together."""
        team = self._group.team
        if self._part is None:
            part = team.on_all(lambda: _Part(self, team))
            team.on_all(lambda: part.system)
            self._group.at_end(team.on_all(lambda: part.solver).close)
            self._part = part
        if isinstance(order, Draw):
            return [sample.state for sample in self._part.steady_samples(order)]
        team.on_all(lambda: self._part.affine(order))
        return []


class _Part(Discretisation):
    """One rank's part of the mesh. It assembles its own cells, but returns whole states."""

    def __init__(self, whole: Discretisation, team: Team) -> None:
        whole.check()
        parts = partition(whole.domain, team.size)
        dofs = whole.lagrange.space.dofmap.list
        if min(map(len, parts)) < _FEWEST_CELLS:
            raise InputError(
                f"{len(dofs)} cells are too few for {team.size} ranks: lower ranks_per_solve"
            )
        domain, self._cells = part_of(whole.domain, parts[team.rank])
        super().__init__(whole.on_mesh, replace(whole.scheme, make=lambda: domain), whole.options)
        self._whole = whole
        self._comm = team.comm
        self._nodes = np.empty(len(self.lagrange.nodes), dtype=int)
        self._nodes[self.lagrange.space.dofmap.list] = dofs[self._cells]
        owners = np.empty(len(whole.lagrange.nodes), dtype=int)
        free = whole.conditions.free
        for rank, cells in enumerate(parts):
            owners[dofs[cells]] = rank
        # The unknowns, in the order of the ranks that own them
        self._free = free[np.argsort(owners[free], kind="stable")]
        self._counts = np.bincount(owners[free], minlength=team.size)

    def check(self) -> None:
        """Do nothing, since the whole mesh has been checked."""

    @cached_property
    def conditions(self) -> Conditions:
        numbers = np.full(len(self._whole.domain.cells), -1)
        numbers[self._cells] = np.arange(len(self._cells))

        def own_facets(facets: Integers) -> Integers:
            cells, opposite = self._whole.domain.cells_at(facets)
            return self.domain.cell_facets[numbers[cells], opposite][numbers[cells] >= 0]

        return self._whole.conditions.restricted(self._nodes, own_facets)

    @cached_property
    def flux_nodes(self) -> Integers:
        return np.flatnonzero(np.isin(self._nodes, self._whole.flux_nodes))

    @cached_property
    def solver(self) -> Solver:
        numbers = np.empty(len(self._whole.lagrange.nodes), dtype=PETSc.IntType)
        numbers[self._free] = np.arange(len(self._free))
        first = self.system.split(self.central_system)[0]
        own = numbers[self._nodes[self.system.free]]
        return SharedSolver(first, own, self._counts, self._comm, self.domain, self.options)

    def solve(self, system: Floats) -> Floats:
        whole = self._whole
        state = self._whole.zero_state.copy()
        try:
            state[self._free] = self.solver.solve(system[self.system.solved])
        except RunError as error:
            raise SampleError(str(error), 0) from None
        if len(whole.flux_nodes):
            matrix, rhs = self.system.split_flux_equations(system)
            places = np.searchsorted(whole.flux_nodes, self._nodes[self.flux_nodes])
            own = rhs - matrix @ state[self._nodes[self.system.free]]
            state[len(whole.lagrange.nodes) : -1] = summed(
                self._comm, places, own, len(whole.flux_nodes)
            )
        return state
