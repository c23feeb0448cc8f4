"""One solve on a group of ranks: each assembles the same forms on its part of the mesh, and PETSc
adds up the parts and solves in parallel. Every rank keeps the whole mesh and the solution.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import cast

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qmc_dolfinx.expressions.native import LANES
from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.fem.shared_solver import SharedSolver, summed
from qmc_dolfinx.fem.sizing import Size
from qmc_dolfinx.fem.solver import Solver
from qmc_dolfinx.mesh.partition import part_of, partition
from qmc_dolfinx.mpi.groups import Group
from qmc_dolfinx.mpi.team import Team
from qmc_dolfinx.problem.boundaries import Conditions
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError, RunError, SampleError

_FEWEST_CELLS = 8


class SharedDiscretisation(Discretisation):
    """What the leader's model sees. The functionals are the whole mesh's own."""

    def __init__(self, whole: Discretisation, group: Group) -> None:
        super().__init__(whole.on_mesh, whole.grid, whole.options)
        self._group, self._part = group, cast(_Part, None)
        group.obey = self._obey

    def size(self, terms: int) -> Size:
        return replace(super().size(terms), ranks=self._group.team.size)

    def build(self, terms: int) -> None:
        self._group.order(terms)

    def solutions(self, draw: Draw) -> Iterator[Floats]:
        for start in range(0, len(draw), LANES):
            try:
                yield from self._group.order(draw[start : start + LANES])
            except SampleError as error:
                raise SampleError(error.cause, start + error.row) from None

    def unused_options(self) -> list[str]:
        self.build(0)
        return self._part.solver.unused

    def is_certain(self, terms: int) -> bool:
        return False

    def _obey(self, order: Draw | int) -> list[Floats]:
        team = self._group.team
        if self._part is None:
            part = team.on_all(lambda: _Part(self, team))
            team.on_all(lambda: part.system)
            self._group.at_end(team.on_all(lambda: part.solver).close)
            self._part = part
        if isinstance(order, Draw):
            return [state for state, _, _ in self._part.solved(order)]
        team.on_all(lambda: self._part.features(order))
        return []


class _Part(Discretisation):
    """Its states are those of the whole mesh."""

    def __init__(self, whole: Discretisation, team: Team) -> None:
        whole.check()
        parts, dofs = partition(whole.domain, team.size), whole.target.space.dofmap.list
        if min(map(len, parts)) < _FEWEST_CELLS:
            raise InputError(
                f"{len(dofs)} cells are too few for {team.size} ranks: lower ranks_per_solve"
            )
        domain, self._cells = part_of(whole.domain, parts[team.rank])
        super().__init__(whole.on_mesh, replace(whole.grid, make=lambda: domain), whole.options)
        self._whole, self._comm = whole, team.comm
        self._nodes = np.empty(len(self.target.nodes), dtype=int)
        self._nodes[self.target.space.dofmap.list] = dofs[self._cells]
        owners, free = np.empty(len(whole.target.nodes), dtype=int), whole.conditions.free
        for rank, cells in enumerate(parts):
            owners[dofs[cells]] = rank
        # The unknowns, in the order of the ranks that own them
        self._free = free[np.argsort(owners[free], kind="stable")]
        self._counts = np.bincount(owners[free], minlength=team.size)

    def check(self) -> None:
        """The whole mesh has been checked."""

    @cached_property
    def conditions(self) -> Conditions:
        numbers = np.full(len(self._whole.domain.cells), -1)
        numbers[self._cells] = np.arange(len(self._cells))

        def own_facets(facets: Integers) -> Integers:
            cells, opposite = self._whole.domain.cells_at(facets)
            return self.domain.cell_facets[numbers[cells], opposite][numbers[cells] >= 0]

        return self._whole.conditions.restricted(self._nodes, own_facets)

    @cached_property
    def watched(self) -> Integers:
        return np.flatnonzero(np.isin(self._nodes, self._whole.watched))

    @cached_property
    def solver(self) -> Solver:
        numbers = np.empty(len(self._whole.target.nodes), dtype=PETSc.IntType)
        numbers[self._free] = np.arange(len(self._free))
        first = self.system.split(self.central_system)[0]
        own = numbers[self._nodes[self.system.free]]
        return SharedSolver(first, own, self._counts, self._comm, self.domain, self.options)

    def solve(self, system: Floats, row: int = 0) -> Floats:
        whole, state = self._whole, self._whole.rest.copy()
        try:
            state[self._free] = self.solver.solve(system[self.system.solved])
        except RunError as error:
            raise SampleError(str(error), row) from None
        if len(whole.watched):
            matrix, rhs = self.system.split_watched(system)
            places = np.searchsorted(whole.watched, self._nodes[self.watched])
            own = rhs - matrix @ state[self._nodes[self.system.free]]
            state[len(whole.target.nodes) : -1] = summed(
                self._comm, places, own, len(whole.watched)
            )
        return state
