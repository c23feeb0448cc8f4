"""One transient sample: its systems, and the history that their evolution gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.sample import CellEquations, Sample, Totals
from qmc_dolfinx.fem.transient import tuning
from qmc_dolfinx.fem.transient.evolution import Evolution
from qmc_dolfinx.fem.transient.schedule import Schedule
from qmc_dolfinx.space.coefficients.sampled import Sampled
from qmc_dolfinx.space.expressions.formula import Values


class StateRows:
    """Rows that act on a state, split into the parts for the unknowns, the residuals and the 1."""

    def __init__(self, discrete: Discretisation, rows: sparse.csr_array) -> None:
        nodes = len(discrete.lagrange.nodes)
        on_unknowns = rows[:, discrete.system.free]
        self.columns = np.unique(on_unknowns.indices)  # the unknowns that any row needs
        self.on_unknowns = on_unknowns[:, self.columns]
        self.on_residuals = rows[:, nodes : nodes + len(discrete.flux_nodes)]
        self.constant = rows @ discrete.zero_state
        self.on_nodes = rows[:, :nodes]
        self.sizes = abs(on_unknowns).sum(axis=1)


@dataclass(frozen=True)
class SampleSystems:
    """The systems of one sample, in the flat form of assembly/system.py."""

    discrete: Discretisation
    parameters: Values  # with the functionals of the head and the field among them
    schedule: Schedule
    steady: Floats  # (loads, entries): the steady system at each of the schedule's times
    storage: Floats  # (entries,)
    initial_at_nodes: Sampled

    def outputs(self, rows: StateRows, evolution: Evolution, times: Floats | None = None) -> Floats:
        """Return the rows' outputs at some times, (times, k), or else as (steps, NODES, k)."""
        parts = [(evolution.coordinates, (rows.on_unknowns @ evolution.basis[:, rows.columns].T).T)]
        if rows.on_residuals.nnz:  # the residuals are L − A u − M ∂u/∂t
            stiffness, mass, loads = self._flux_equations
            parts += [
                (evolution.inputs, (rows.on_residuals @ loads).T),
                (evolution.coordinates, -(rows.on_residuals @ stiffness @ evolution.basis.T).T),
                (evolution.rates, -(rows.on_residuals @ mass @ evolution.basis.T).T),
            ]
        if times is None:
            return rows.constant + sum(function @ matrix for function, matrix in parts)
        outputs = sum(evolution.steps.at(function, times) @ matrix for function, matrix in parts)
        outputs = outputs + rows.constant
        if (times == 0).any():  # where the polynomials still hold the jump from the initial value
            outputs[times == 0] = rows.constant + rows.on_nodes @ self.initial
        return np.asarray(outputs)

    def noise_floors(self, rows: StateRows) -> Floats:
        """Return for each row the size of its output that counts as faint, if u is of size 1."""
        sizes = rows.sizes
        if rows.on_residuals.nnz:  # their large entries nearly cancel
            sizes = sizes + tuning.FAINT * abs(rows.on_residuals @ self._flux_equations[0]).sum(
                axis=1
            )
        return np.asarray(tuning.FAINT * sizes)

    @cached_property
    def initial(self) -> Floats:
        """The initial value at the nodes."""
        return self.initial_at_nodes.at(self.parameters)[:, 0]

    @cached_property
    def _flux_equations(self) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
        """The rows of A and M at the flux nodes, and the loads there, (flux nodes, loads)."""
        split = self.discrete.system.split_flux_equations
        # As in `Evolution.inputs`, the impulse of the initial value comes last.
        loads = [split(system)[1] for system in (*self.steady, self.storage)]
        return split(self.steady[0])[0], split(self.storage)[0], np.column_stack(loads)


class Weighed(NamedTuple):
    """Integrals over time, against one weight."""

    u: Floats  # (nodes,)
    rate: Floats  # (nodes,): of ∂u/∂t
    inputs: Floats  # (loads,)


@dataclass(frozen=True)
class TransientSample(Sample):
    systems: SampleSystems
    evolution: Evolution

    def at_nodes(self, times: Floats) -> Floats:
        own = self.evolution
        u = self.lifted(own.steps.at(own.coordinates, times) @ own.basis)
        u[times == 0] = self.systems.initial
        return u

    def lifted(self, unknowns: Floats) -> Floats:
        """Return values (…, unknowns) at all nodes.

        The others are 0, since in time every other Dirichlet value is an unknown too.
        """
        discrete = self.systems.discrete
        nodal = np.zeros((*unknowns.shape[:-1], len(discrete.lagrange.nodes)))
        nodal[..., discrete.system.free] = unknowns
        return nodal

    def weighed(self, weights: Floats) -> Weighed:
        """Return the integrals over time that have these weights (steps, NODES)."""
        own = self.evolution
        u, rate, inputs = (
            np.tensordot(weights, each, axes=2) for each in (own.coordinates, own.rates, own.inputs)
        )
        u, rate = self.lifted(np.array([u, rate]) @ own.basis)
        return Weighed(u, rate, inputs)

    def load_of(self, weighed: Weighed) -> Floats:
        """Return the cells' load in the steady equation that these integrals satisfy."""
        cells = cast(CellEquations, self.cells)
        return np.asarray(weighed.inputs @ cells.loads - cells.mass @ weighed.rate)

    def totals(self) -> Totals:
        cells = cast(CellEquations, self.cells)
        whole = self.weighed(self.evolution.steps.weights)
        initial = cells.loads[-1].sum()
        # The rate includes the jump from 0 to the initial value, which is no gain.
        gained = (cells.mass @ whole.rate - cells.loads[-1]).sum()
        supplied = float(whole.inputs[:-1] @ cells.loads[:-1].sum(axis=1))
        load = self.load_of(whole)
        return cells.totals(whole.u, load, supplied, initial=initial, final=initial + gained)
