"""The water and the mass that enter inside the domain: by recharge, wells and point sources.

Water that enters with its own value g of u adds (water in) · (g − u) to the transport equation.
Water that leaves takes the local u with it, which in the advective form needs no term. So there are
three densities, each in a unit of the mesh's volume and of time:

    water    the recharge and the wells' rates, with their signs; it is the flux's divergence
    uptake   the water that enters, which acts on u as a reaction
    supply   the mass that this water and the point sources bring, which acts as a source
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.statement import Problem
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace, Role
from qmc_dolfinx.space.coefficients.point_sources import point_densities
from qmc_dolfinx.space.coefficients.sampled import InIntegral, Sampled, evaluated
from qmc_dolfinx.space.expressions.formula import Evaluation, Formula, Values


@dataclass(frozen=True)
class Density:
    """One such density at the same points of some cells, as a function of the parameters."""

    at_points: sparse.csr_array  # (cells, sources and wells): the density of a unit rate
    rates: list[Evaluation]
    recharge: Sampled | None
    recharge_value: Sampled | None = None  # which multiplies the recharge
    is_inflow_only: bool = True  # whether a negative recharge counts as 0
    divisor: Sampled | None = None

    def at(self, parameters: Values) -> Floats:
        """Return the density (points, cells, samples). An axis may have length 1."""
        total = np.zeros((1, self.at_points.shape[0], 1))
        if self.rates:
            rates = np.broadcast_arrays(*(np.atleast_1d(f((), parameters)) for f in self.rates))
            total = (self.at_points @ np.array(rates))[None]
        if self.recharge:
            water = self.recharge.at(parameters)
            water = np.maximum(water, 0.0) if self.is_inflow_only else water
            total = total + water * (
                self.recharge_value.at(parameters) if self.recharge_value else 1
            )
        return total / self.divisor.at(parameters) if self.divisor else total

    def take(self, cells: Integers) -> "Density":
        """Return it in some of its cells."""
        return replace(
            self,
            at_points=self.at_points[cells],
            recharge=self.recharge and self.recharge.take(cells),
            recharge_value=self.recharge_value and self.recharge_value.take(cells),
            divisor=self.divisor and self.divisor.take(cells),
        )


def exchanges_of(problem: Problem) -> list[str]:
    """Return those of "uptake" and "supply" that the problem's transport equation has."""
    darcy = problem.darcy
    has_water = darcy is not None and darcy.has_sources
    values = [darcy.recharge_value, *(well.value for well in darcy.wells)] if darcy else []
    has_mass = bool(problem.sources) or any(str(value) not in ("0", "None") for value in values)
    return ["uptake"] * has_water + ["supply"] * has_mass


def density_of(
    kind: str, on_mesh: ProblemOnMesh, lagrange: LagrangeSpace, reference: Floats
) -> Density:
    """Return the "water", the "uptake" or the "supply" at these reference points of every cell."""
    problem = on_mesh.problem
    darcy = problem.darcy
    of_well = {
        "water": "{rate}",
        "uptake": "max({rate}, 0)",
        "supply": "max({rate}, 0) * ({value})",
    }
    texts = [str(source.rate) if kind == "supply" else "0" for source in problem.sources]
    texts += [of_well[kind].format(**vars(well)) for well in (darcy.wells if darcy else ())]
    recharge = None
    value = None
    if darcy and darcy.recharge is not None:
        recharge = evaluated(lagrange, darcy.recharge, InIntegral(reference, Role.SOURCE))
        if kind == "supply":
            given = (
                Formula("recharge_value", "0")
                if darcy.recharge_value is None
                else darcy.recharge_value
            )
            value = evaluated(lagrange, given, InIntegral(reference, Role.SOURCE))
    return Density(
        point_densities(lagrange.domain, on_mesh.points),
        [Formula("rate", text).function(0, problem.epsilon) for text in texts],
        recharge,
        value,
        is_inflow_only=kind != "water",
    )
