"""The water that enters or leaves at facets inside the mesh, as a river with a given head does.

There the normal flux jumps. Water that leaves takes the local u with it, which needs no term. Water
that enters would also have the local u, and so would make mass. So it is taken as clean, by the
term ∫ (water in) u v over those facets, unless a boundary condition gives them a value.
"""

from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.flows.base import Flow
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.boundaries import facets_by_condition
from qmc_dolfinx.problem.darcy import darcy_conditions
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.statement import Problem
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import AtPoints, evaluated
from qmc_dolfinx.space.expressions.formula import Values


def inner_facets(problem: Problem, domain: Domain) -> tuple[Integers, np.ndarray]:
    """Return the inner facets with a head or an inflow, and whether each one's water is clean."""
    none = domain.boundary[:0]
    if problem.darcy is None:
        return none, np.zeros(0, dtype=bool)
    of_flow = [facets for facets, _ in darcy_conditions(problem.darcy, domain, problem.epsilon)]
    inner = np.setdiff1d(np.concatenate(of_flow), domain.boundary)
    conditions = facets_by_condition(domain, problem.boundaries, problem.epsilon)
    with_value = [facets for facets, given in conditions if given.value is not None]
    return inner, ~np.isin(inner, np.concatenate([none, *with_value]))


class InnerInflow:
    """The water that enters through a unit of area, at `points` (facets, p, d) of inner facets.

    It is scaled as the transport equation is, so a uniform porosity divides it. `places` picks
    some of the flattened points.
    """

    def __init__(
        self,
        on_mesh: ProblemOnMesh,
        lagrange: LagrangeSpace,
        flow: Flow,
        facets: Integers,
        points: Floats,
        places: Integers | slice = slice(None),
    ) -> None:
        self._flow = flow
        self._of_unknowns = flow.inflow_matrix(facets, points)[places]
        self.size = self._of_unknowns.shape[0]
        self._porosity = None
        if on_mesh.porosity_weight is None:
            self._porosity = evaluated(lagrange, on_mesh.porosity, AtPoints(points[0, :1]))

    def net(self, flows: Floats | None, parameters: Values) -> Floats:
        """Return it with its sign, (places, samples). Without `flows`, all samples share one."""
        if flows is None:
            flows = cast(Floats, self._flow.typical(0)[1])[:, :1]
        water = self._of_unknowns @ flows[: self._of_unknowns.shape[1]]
        return np.asarray(water / self._porosity.at(parameters) if self._porosity else water)

    def entering(self, flows: Floats | None, parameters: Values) -> Floats:
        """Return the same with 0 where water leaves."""
        return np.maximum(self.net(flows, parameters), 0.0)
