"""Chooses the kind of flow that a problem describes."""

from collections.abc import Mapping
from typing import Any

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.flows.base import Flow
from qmc_dolfinx.fem.flows.curl import CurlFlow
from qmc_dolfinx.fem.flows.darcy import DarcyFlow
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace


class GivenFlow(Flow):
    """The flow of a problem without a random field: there is only the user's own velocity."""

    def unknowns(self, terms: int) -> None:
        return None

    def _velocity(self, reference: Floats, cells: Integers) -> None:
        return None


def flow_of(on_mesh: ProblemOnMesh, lagrange: LagrangeSpace, options: Mapping[str, Any]) -> Flow:
    """Return the problem's flow on this space. `options` are PETSc's, for any solves of its own."""
    if on_mesh.problem.darcy:
        return DarcyFlow(on_mesh, lagrange, options)
    if on_mesh.has_random_flow:
        return CurlFlow(on_mesh, lagrange, options)
    return GivenFlow(on_mesh, lagrange, options)
