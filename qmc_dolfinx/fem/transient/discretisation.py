"""A transient problem on one mesh. It solves M u′ + A u = L(t) with one factorisation a sample.

A, the flow and the functionals at an instant are those of the steady discretisation. This adds the
mass matrix (storage.py) and the load's dependence on time (schedule.py), integrates (krylov.py,
evolution.py), and reads the result (readout.py).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import RunError, SampleError
from qmc_dolfinx.fem.discretisation.conditions import Conditions
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation, Extent
from qmc_dolfinx.fem.transient import tuning
from qmc_dolfinx.fem.transient.evolution import Evolution, evolve
from qmc_dolfinx.fem.transient.krylov import KrylovSpace
from qmc_dolfinx.fem.transient.readout import SampleWatch, TimeReadout
from qmc_dolfinx.fem.transient.sample import TransientSample
from qmc_dolfinx.fem.transient.schedule import Scheduler
from qmc_dolfinx.fem.transient.storage import Storage
from qmc_dolfinx.problem.clock import Clock
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.coefficients.sampled import AtNodes, Sampled, evaluated
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.solvers.sparse import Solver


class TransientDiscretisation(Discretisation):
    """Its `solver` holds the factors of A + shift · M."""

    reuses_factors = True

    @property
    def clock(self) -> Clock:
        return self.on_mesh.clock

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.lagrange, self.stage, switches_on=True)

    @property
    def shift(self) -> float:
        return tuning.SHIFT / self.clock.end

    @cached_property
    def storage(self) -> Storage:
        return Storage(self)

    @cached_property
    def scheduler(self) -> Scheduler:
        return Scheduler(self.on_mesh, self.domain)

    @cached_property
    def time_readout(self) -> TimeReadout:
        return TimeReadout(self)

    @cached_property
    def solver(self) -> Solver:
        central = self.on_mesh.inputs.central()
        storage = self.storage.assemble(self.decomposition.central()[:, None], central.values)[0]
        matrix = self.system.split(self.central_system + self.shift * storage)[0]
        return Solver(matrix, self.domain, self.options, reuses_factors=True)

    @cached_property
    def node_weights(self) -> Floats:
        """Each node's share of the domain's volume, which makes sums over nodes integrals."""
        dofs = self.lagrange.space.dofmap.list
        volumes = np.bincount(dofs.ravel(), self.domain.volumes.repeat(dofs.shape[1]))
        return np.asarray(volumes / volumes.sum())

    def build(self, terms: int) -> None:
        super().build(terms)
        _ = self.scheduler, self.time_readout

    def _values(self, draw: Draw, extent: Extent) -> Floats:
        read = self.time_readout.values
        return np.array([read(*each, extent) for each in self.evolved(draw, extent)])

    def solutions(self, draw: Draw) -> Iterator[Floats]:
        """Yield each sample's u at the nodes, at the last time."""
        end = self.clock.end
        for sample, evolution in self.evolved(draw, Extent(True, (end,))):
            yield self.at_nodes(sample, evolution, np.array([end]))[0]

    def at_nodes(self, sample: TransientSample, evolution: Evolution, times: Floats) -> Floats:
        """Return u at the nodes at some times, (times, nodes)."""
        u = self.lifted(evolution.steps.at(evolution.coordinates, times) @ evolution.basis)
        u[times == 0] = sample.initial
        return u

    def lifted(self, unknowns: Floats) -> Floats:
        """Return values (…, unknowns) at all nodes. The others have the Dirichlet value 0."""
        nodal = np.zeros((*unknowns.shape[:-1], len(self.lagrange.nodes)))
        nodal[..., self.system.free] = unknowns
        return nodal

    def evolved(self, draw: Draw, extent: Extent) -> Iterator[tuple[TransientSample, Evolution]]:
        """Yield each sample with its evolution, while the solver still has its factors."""
        row = 0
        try:
            for start in range(0, len(draw), self.system.batch):
                for sample in self._samples(draw[start : start + self.system.batch], extent):
                    yield sample, self._evolve(sample, extent)
                    row += 1
        except SampleError as error:
            raise SampleError(error.cause, row + error.row) from None
        except RunError as error:
            raise SampleError(str(error), row) from None

    def at_times(
        self, draw: Draw, flows: Floats | None, times: Sequence[Floats]
    ) -> tuple[Draw, Floats]:
        """Return each sample once for each of its `times`, and the affine coefficients of those."""
        counts = list(map(len, times))
        values = {name: each.repeat(counts) for name, each in draw.values.items()}
        timed = Draw(
            values | self.clock.at(np.concatenate(times)), draw.factors.repeat(counts, axis=0)
        )
        repeated = None if flows is None else flows.repeat(counts, axis=1)
        with np.errstate(invalid="ignore", over="ignore"):  # the solver reports an overflow
            return timed, self.affine(draw.factors.shape[1]).of(timed, repeated)

    def _samples(self, draw: Draw, extent: Extent) -> Iterator[TransientSample]:
        """Yield the systems of a few samples, which are assembled together."""
        flows = self.affine(draw.factors.shape[1]).flows(draw)
        of_flow = self.flow_readout.values(draw, flows)
        schedules = [
            self.scheduler.at(draw.row(i), extent.time_tolerance) for i in range(len(draw))
        ]
        timed, affine = self.at_times(draw, flows, [schedule.times[:1] for schedule in schedules])
        with np.errstate(invalid="ignore", over="ignore"):
            firsts = self.system.assemble(affine)
            storages = self.storage.assemble(affine, timed.values)
        for i, schedule in enumerate(schedules):
            systems = [firsts[i : i + 1]]
            flow = None if flows is None else flows[:, i : i + 1]
            for start in range(1, len(schedule.times), self.system.batch):
                times = schedule.times[start : start + self.system.batch]
                systems.append(
                    self.system.assemble(self.at_times(draw[i : i + 1], flow, [times])[1])
                )
            parameters = {**draw.row(i), **{key: float(own[i]) for key, own in of_flow.items()}}
            yield TransientSample(
                self, parameters, schedule, np.vstack(systems), storages[i], self._initial, flow
            )

    def _evolve(self, sample: TransientSample, extent: Extent) -> Evolution:
        solved = self.system.solved
        mass, moments = self.system.split(sample.storage)
        first_load = len(mass.data)
        shifted = sample.systems[0][solved] + self.shift * sample.storage[solved]
        shifted[first_load:] = sample.systems[0][solved][first_load:]
        solver = self.solver
        starts = [solver.solve(shifted)]
        for load in [*(system[solved][first_load:] for system in sample.systems[1:]), moments]:
            if not np.isfinite(load).all():
                raise RunError(
                    "the initial value or a source is not finite; correct its expression"
                )
            starts.append(solver.solve_again(load) if load.any() else load)
        weights = self.node_weights[self.system.free]
        space = KrylovSpace(lambda u: solver.solve_again(mass @ u), starts, weights, self.shift)
        watch = SampleWatch(self.time_readout, sample, extent)
        return evolve(space, sample.schedule, watch, extent.time_tolerance)

    @cached_property
    def _initial(self) -> Sampled:
        return evaluated(self.lagrange, cast(Coefficient, self.stage.initial), AtNodes("initial"))
