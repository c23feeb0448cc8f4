"""The water that enters or leaves at facets inside the mesh, as at a river with a given head.

There the normal flux jumps, and that jump is the coefficient `OfFlow.INNER_INFLOW`.
"""

from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.flows.base import Flow
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import AtPoints, evaluated
from qmc_dolfinx.space.expressions.formula import Values


def inner_facets(on_mesh: ProblemOnMesh, domain: Domain) -> tuple[Integers, np.ndarray]:
    """Return the inner facets with a condition of the flow, and whether u lacks a value on each."""
    epsilon = on_mesh.problem.epsilon
    none = domain.boundary[:0]
    of_flow = [facets for facets, _ in on_mesh.flow.conditions_on(domain, epsilon)]
    if not len(inner := np.setdiff1d(np.concatenate([none, *of_flow]), domain.boundary)):
        return none, np.zeros(0, dtype=bool)
    conditions = on_mesh.transport.conditions_on(domain, epsilon)
    with_value = [facets for facets, condition in conditions if condition.sets_value]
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
        if (divisor := on_mesh.transport.divisor) is not None:
            self._porosity = evaluated(lagrange, divisor, AtPoints(points[0, :1]))

    def net(self, flows: Floats | None, parameters: Values) -> Floats:
        """Return it with its sign, (places, samples). Without `flows`, all samples share one."""
        if flows is None:
            flows = cast(Floats, self._flow.typical(0)[1])[:, :1]
        water = self._of_unknowns @ flows[: self._of_unknowns.shape[1]]
        return np.asarray(water / self._porosity.at(parameters) if self._porosity else water)

    def entering(self, flows: Floats | None, parameters: Values) -> Floats:
        """Return the same with 0 where water leaves."""
        return np.maximum(self.net(flows, parameters), 0.0)
