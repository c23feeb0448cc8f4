"""One transient sample with its cells' own equations, as the residual needs them.

Tested with any function of time, the transient equation becomes a steady one: for the weighted
integral of u, with the storage term moved into the load. So the steady residual serves in time too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.adaptivity.solutions import Solution
from qmc_dolfinx.fem.discretisation.discretisation import Extent
from qmc_dolfinx.fem.transient.discretisation import TransientDiscretisation
from qmc_dolfinx.fem.transient.evolution import Evolution
from qmc_dolfinx.fem.transient.sample import TransientSample
from qmc_dolfinx.problem.random_inputs import Draw


class Weighed(NamedTuple):
    """Integrals over time, against one weight."""

    u: Floats  # (nodes,)
    rate: Floats  # (nodes,): of ∂u/∂t
    inputs: Floats  # (loads,)


@dataclass(frozen=True)
class History:
    discrete: TransientDiscretisation
    sample: TransientSample
    evolution: Evolution
    values: Floats  # (functionals,)
    flow: Floats | None
    # The cells' own equations, one below the other, as in `Solution`
    matrix: sparse.csr_array
    mass: sparse.csr_array
    loads: Floats  # (loads, cells · local nodes); the last is that of the initial value

    @classmethod
    def of(cls, discrete: TransientDiscretisation, draw: Draw, extent: Extent) -> "History":
        """Solve the one sample in `draw`. The solver keeps its factors."""
        sample, evolution = next(discrete.evolved(draw, extent))
        values = discrete.time_readout.values(sample, evolution, extent)[: len(discrete.is_flux)]
        loads = []
        for time in sample.schedule.times:
            timed, affine = discrete.at_times(draw, sample.flow, [np.array([time])])
            _, matrix, load = discrete.system.with_cells(affine[:, 0])
            loads.append(load)
        coefficients = discrete.storage.coefficients(affine, timed.values)[:, 0]
        _, mass, moments = discrete.storage.system.with_cells(coefficients)
        flow = sample.flow
        if flow is None and (unknowns := discrete.flow.unknowns(0)):
            flow = unknowns.at(draw)
        return cls(
            discrete, sample, evolution, values, flow, matrix, mass, np.array([*loads, moments])
        )

    def weighed(self, weights: Floats) -> Weighed:
        """Return the integrals over time that have these weights (steps, NODES)."""
        own = self.evolution
        u, rate, inputs = (
            np.tensordot(weights, each, axes=2) for each in (own.coordinates, own.rates, own.inputs)
        )
        u, rate = self.discrete.lifted(np.array([u, rate]) @ own.basis)
        return Weighed(u, rate, inputs)

    def as_solution(self, weighed: Weighed) -> Solution:
        """Return the steady equation that these integrals satisfy."""
        load = weighed.inputs @ self.loads - self.mass @ weighed.rate
        parameters = self.sample.parameters
        return Solution(
            self.discrete,
            self.values,
            np.zeros(0),
            weighed.u,
            self.flow,
            self.matrix,
            load,
            parameters,
        )
