"""One transient sample with its cells' own equations, as the residual needs them.

Tested with any function of time, the transient equation becomes a steady one: for the weighted
integral of u, with the storage term moved into the load. So the steady residual serves in time too.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.adaptivity.solutions import Solution
from qmc_dolfinx.fem.discretisation.discretisation import Extent
from qmc_dolfinx.fem.discretisation.sample import CellEquations
from qmc_dolfinx.fem.transient.discretisation import TransientDiscretisation
from qmc_dolfinx.fem.transient.evolution import Evolution
from qmc_dolfinx.fem.transient.sample import SampleSystems, TransientSample, Weighed
from qmc_dolfinx.problem.random_inputs import Draw


@dataclass(frozen=True)
class History:
    """One transient sample on one discretisation, whose solver still holds its factors."""

    discrete: TransientDiscretisation
    sample: TransientSample
    values: Floats  # (functionals,)

    @classmethod
    def of(cls, discrete: TransientDiscretisation, draw: Draw, extent: Extent) -> "History":
        """Solve the one sample in `draw`."""
        extent = replace(extent, with_cells=True)
        sample = cast(TransientSample, next(discrete.samples(draw, extent)))
        values = discrete.time_readout.values(sample.systems, sample.evolution, extent)
        return cls(discrete, sample, values[: len(discrete.on_mesh.functionals)])

    @property
    def flow(self) -> Floats | None:
        return self.sample.flow

    @property
    def systems(self) -> SampleSystems:
        return self.sample.systems

    @property
    def evolution(self) -> Evolution:
        return self.sample.evolution

    @property
    def cells(self) -> CellEquations:
        return cast(CellEquations, self.sample.cells)

    def as_solution(self, weighed: Weighed) -> Solution:
        """Return the steady equation that these integrals satisfy."""
        return Solution(
            self.discrete,
            self.values,
            np.zeros(0),
            weighed.u,
            self.flow,
            self.cells.matrix,
            self.sample.load_of(weighed),
            self.systems.parameters,
        )
