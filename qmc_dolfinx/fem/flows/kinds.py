"""The flows that need no solve, and the choice among all kinds of flow.

The paper's flow is the curl of the potential φ = exp(a), which is divergence-free by construction.
Its unknowns are the values of φ at the nodes of the space in which u lies.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.flows.base import Flow, FlowUnknowns
from qmc_dolfinx.fem.flows.darcy import DarcyFlow
from qmc_dolfinx.fem.flows.exponential import Exponential
from qmc_dolfinx.fem.flows.medium import CellGeometry, CellVelocity
from qmc_dolfinx.physics.advection import curl
from qmc_dolfinx.physics.stages import Solve
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace


@dataclass(frozen=True)
class _Curl(CellVelocity):
    """`dofs` are (components of φ, basis functions, cells)."""

    slopes: Floats  # of the basis functions but the first, (d, points, basis functions − 1)

    def at(self, unknowns: Floats, geometry: CellGeometry) -> list[Floats]:
        # Taking differences makes b exactly zero where φ is constant.
        gradients = [
            list(geometry.gradient(self.slopes, local[1:] - local[0]))
            for local in unknowns.take(self.dofs, axis=0)
        ]
        return curl(gradients)


@dataclass(frozen=True)
class _Potential(FlowUnknowns):
    """Gives φ at the nodes, one component after the other."""

    exponential: Exponential

    @property
    def size(self) -> int:
        return self.exponential.size

    def at(self, draw: Draw) -> Floats:
        return self.exponential.at(draw)

    def take(self, places: Integers) -> "_Potential":
        return _Potential(self.exponential.take(places))


class CurlFlow(Flow):
    """b = (−∂₂φ, ∂₁φ) in 2D, and ∇×φ in 3D."""

    @property
    def potentials(self) -> int:  # type: ignore[override]
        return self._on_mesh.field.components

    def unknowns(self, terms: int) -> FlowUnknowns:
        return _Potential(self.exponential(terms))

    def _velocity(self, reference: Floats, cells: Integers) -> CellVelocity:
        space = self._lagrange.space
        offsets = len(self._lagrange.nodes) * np.arange(self.potentials)
        dofs = np.ascontiguousarray(space.dofmap.list[cells].T + offsets[:, None, None])
        # With degree 1 the velocity is constant in a cell, so one point serves for all.
        points = reference[:1] if self._lagrange.degree == 1 else reference
        return _Curl(dofs, space.element.basix_element.tabulate(1, points)[1:, :, 1:, 0])


class GivenFlow(Flow):
    """The flow of a problem without a random field: there is only the user's own velocity."""

    def unknowns(self, terms: int) -> None:
        return None

    def _velocity(self, reference: Floats, cells: Integers) -> None:
        return None


_FLOWS: dict[Solve, Callable[[ProblemOnMesh, LagrangeSpace, Mapping[str, Any]], Flow]] = {
    Solve.NOTHING: GivenFlow,
    Solve.CURL: CurlFlow,
    Solve.DARCY: DarcyFlow,
}


def flow_of(on_mesh: ProblemOnMesh, lagrange: LagrangeSpace, options: Mapping[str, Any]) -> Flow:
    """Return the problem's flow on this space. `options` are PETSc's, for any solves of its own."""
    return _FLOWS[on_mesh.flow.solve](on_mesh, lagrange, options)
