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
from qmc_dolfinx.core.models.layout import CurveLayout
from qmc_dolfinx.fem.discretisation.conditions import Conditions
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.sample import CellEquations, Extent, Sample
from qmc_dolfinx.fem.transient import tuning
from qmc_dolfinx.fem.transient.evolution import Evolution, evolve
from qmc_dolfinx.fem.transient.krylov import KrylovSpace
from qmc_dolfinx.fem.transient.readout import SampleWatch, TimeReadout, curves_of
from qmc_dolfinx.fem.transient.sample import SampleSystems, TransientSample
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

    @property
    def extent(self) -> Extent:
        return Extent(field_times=(self.clock.end,))

    @property
    def curves(self) -> CurveLayout:
        return curves_of(self.on_mesh.functionals, self.clock.end)

    def instants(self, count: int) -> Floats:
        return self.clock.end * np.linspace(0, 1, count)

    def time_tolerance(self, extent: Extent) -> float:
        return extent.time_tolerance

    def accuracy(self, extent: Extent) -> list[str]:
        return [f"time to {extent.time_tolerance:g}"]

    def _values(self, draw: Draw, extent: Extent) -> Floats:
        samples = cast(Iterator[TransientSample], self.samples(draw, extent))
        read = self.time_readout.values
        return np.array([read(each.systems, each.evolution, extent) for each in samples])

    def _solved(self, draw: Draw, flows: Floats | None, extent: Extent) -> Iterator[Sample]:
        try:
            for i, systems in enumerate(self._assembled(draw, flows, extent)):
                evolution = self._evolve(systems, extent)
                cells = None
                if extent.with_cells:
                    own = None if flows is None else flows[:, i : i + 1]
                    cells = self._by_cell(draw[i : i + 1], own, systems.schedule.times)
                flow = self._flow_of(draw, flows, i, extent)
                yield TransientSample(flow, cells, systems, evolution)
        except SampleError:
            raise
        except RunError as error:
            raise SampleError(str(error), 0) from None

    def _by_cell(self, draw: Draw, flow: Floats | None, times: Floats) -> CellEquations:
        """Return the cells' own equations of one sample, with a load for each of these times."""
        loads = []
        for time in times:
            timed, affine = self._at_times(draw, flow, [np.array([time])])
            _, matrix, load = self.system.with_cells(affine[:, 0])
            loads.append(load)
        # Only loads depend on t, so any time serves for the matrices.
        coefficients = self.storage.coefficients(affine, timed.values)[:, 0]
        _, mass, moments = self.storage.system.with_cells(coefficients)
        dofs = self.lagrange.space.dofmap.list
        return CellEquations(dofs, matrix, np.array([*loads, moments]), mass)

    def _at_times(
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

    def _assembled(
        self, draw: Draw, flows: Floats | None, extent: Extent
    ) -> Iterator[SampleSystems]:
        """Yield the systems of a few samples, which are assembled together."""
        of_flow = self.flow_readout.values(draw, flows)
        schedules = [
            self.scheduler.at(draw.row(i), extent.time_tolerance) for i in range(len(draw))
        ]
        timed, affine = self._at_times(draw, flows, [schedule.times[:1] for schedule in schedules])
        with np.errstate(invalid="ignore", over="ignore"):
            firsts = self.system.assemble(affine)
            storages = self.storage.assemble(affine, timed.values)
        for i, schedule in enumerate(schedules):
            systems = [firsts[i : i + 1]]
            flow = None if flows is None else flows[:, i : i + 1]
            for start in range(1, len(schedule.times), self.system.batch):
                times = schedule.times[start : start + self.system.batch]
                systems.append(
                    self.system.assemble(self._at_times(draw[i : i + 1], flow, [times])[1])
                )
            parameters = {**draw.row(i), **{key: float(own[i]) for key, own in of_flow.items()}}
            yield SampleSystems(
                self, parameters, schedule, np.vstack(systems), storages[i], self._initial
            )

    def _evolve(self, sample: SampleSystems, extent: Extent) -> Evolution:
        solved = self.system.solved
        mass, moments = self.system.split(sample.storage)
        first_load = len(mass.data)
        shifted = sample.steady[0][solved] + self.shift * sample.storage[solved]
        # The matrix is A + σM, but the load is the first steady one alone.
        shifted[first_load:] = sample.steady[0][solved][first_load:]
        solver = self.solver
        # This makes the factors that all later solves use.
        starts = [solver.solve(shifted)]
        for load in [*(system[solved][first_load:] for system in sample.steady[1:]), moments]:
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
