"""The values of a `Density` of water or mass, at the same points of each cell."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.physics.stages import Density
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace, Role
from qmc_dolfinx.space.coefficients.point_sources import point_densities
from qmc_dolfinx.space.coefficients.sampled import InCells, InIntegral, Sampled, evaluated
from qmc_dolfinx.space.expressions.formula import Evaluation, Values
from qmc_dolfinx.space.expressions.inputs import Coefficient


@dataclass(frozen=True)
class SampledDensity:
    """A density in some cells, as a function of the parameters."""

    at_spots: sparse.csr_array  # (cells, spots): the density of a unit rate
    rates: list[Evaluation]
    spread: list[tuple[Sampled, int, Sampled | None]]  # as in a `Spread`
    divisor: Sampled | None

    @classmethod
    def of(
        cls,
        density: Density,
        on_mesh: ProblemOnMesh,
        lagrange: LagrangeSpace,
        reference: Floats,
        divisor: Coefficient | None = None,
    ) -> "SampledDensity":
        """Return the density at these reference points of every cell, over any `divisor`."""
        places = InIntegral(reference, Role.SOURCE)
        return cls(
            point_densities(lagrange.domain, on_mesh.points(spot for spot, _ in density.at_spots)),
            [rate.function(0, on_mesh.problem.epsilon) for _, rate in density.at_spots],
            [
                (
                    evaluated(lagrange, water, places),
                    side,
                    None if value is None else evaluated(lagrange, value, places),
                )
                for water, side, value in density.spread
            ],
            None if divisor is None else evaluated(lagrange, divisor, InCells(reference)),
        )

    def at(self, parameters: Values) -> Floats:
        """Return the density (points, cells, samples). An axis may have length 1."""
        total = np.zeros((1, self.at_spots.shape[0], 1))
        if self.rates:
            rates = np.broadcast_arrays(*(np.atleast_1d(f((), parameters)) for f in self.rates))
            total = (self.at_spots @ np.array(rates))[None]
        for spread, side, value in self.spread:
            water = spread.at(parameters)
            water = np.maximum(side * water, 0.0) if side else water
            total = total + (water * value.at(parameters) if value else water)
        return total / self.divisor.at(parameters) if self.divisor else total

    def take(self, cells: Integers) -> "SampledDensity":
        """Return it in some of its cells."""
        spread = [
            (water.take(cells), side, value and value.take(cells))
            for water, side, value in self.spread
        ]
        divisor = self.divisor and self.divisor.take(cells)
        return replace(self, at_spots=self.at_spots[cells], spread=spread, divisor=divisor)
