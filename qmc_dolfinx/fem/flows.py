"""A problem's flow on one mesh: what makes it, and its medium at any points."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.formula import Formula
from qmc_dolfinx.expressions.sampled import in_cells
from qmc_dolfinx.fem.darcy import DarcyFlow, DarcySolver
from qmc_dolfinx.fem.exponential import Exponential, conductivity, stream_function
from qmc_dolfinx.fem.features import RandomFlow
from qmc_dolfinx.fem.layout import centre_of
from qmc_dolfinx.fem.medium import Curl, Medium, Seepage, Shapes
from qmc_dolfinx.problem.darcy import Darcy
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.support.arrays import Floats, Integers


class Flows:
    def __init__(
        self, on_mesh: ProblemOnMesh, target: Coefficients, options: Mapping[str, Any]
    ) -> None:
        self._on_mesh, self._target, self._options = on_mesh, target, options
        self._problem = on_mesh.problem
        self._exponentials: dict[int, Exponential] = {}
        self._typical: dict[int, tuple[Draw, Floats | None]] = {}

    def exponential(self, terms: int) -> Exponential:
        if terms not in self._exponentials:
            on_mesh, target = self._on_mesh, self._target
            self._exponentials[terms] = (
                conductivity(on_mesh, target, terms, self._darcy.points)
                if self._problem.darcy
                else stream_function(on_mesh, target, terms, self._options)
            )
        return self._exponentials[terms]

    def random(self, terms: int) -> RandomFlow | None:
        if not self._on_mesh.has_random_flow:
            return None
        exponential = self.exponential(terms)
        return DarcyFlow(self._darcy, exponential) if self._problem.darcy else exponential

    def typical(self, terms: int) -> tuple[Draw, Floats | None]:
        """A few fixed samples, and their flows."""
        if terms not in self._typical:
            draw, flow = self._on_mesh.inputs.typical(terms), self.random(terms)
            draw = draw if terms or draw.values else draw[:1]
            self._typical[terms] = draw, flow.at(draw) if flow else None
        return self._typical[terms]

    def interpolated_field(self, draw: Draw) -> Floats:
        """One sample's a − mean at the nodes, (components, nodes), where the flow takes it from
        there. A Darcy flow takes modes that are expressions in the cells, so then it is zero.
        """
        terms, nodes = draw.factors.shape[1], len(self._target.nodes)
        if not terms or (self._problem.darcy and isinstance(self._problem.field.modes, tuple)):
            return np.zeros((1, nodes))
        if self._problem.darcy:
            return draw.factors @ self._on_mesh.field.modes(self._target, terms)
        return self.exponential(terms).exponent(draw).reshape(-1, nodes)

    def friction(self, draw: Draw, flow: Floats | None) -> Floats:
        """The mean of |q|²/exp(a) in each cell, for one sample's Darcy flow."""
        darcy = self._darcy
        basis = darcy.element.basix_element.tabulate(0, darcy.points)[0, :, :, 0]
        squares = ((basis @ np.reshape(cast(Floats, flow), darcy.shape)) ** 2).sum(axis=2).T
        conductivity = self.exponential(draw.factors.shape[1]).at(draw)
        return np.asarray((squares / conductivity.reshape(squares.shape)).mean(axis=0))

    def medium(
        self, reference: Floats, stabilization: str = "none", cells: Integers | None = None
    ) -> Medium:
        problem, target = self._problem, self._target
        chosen = np.arange(len(target.domain.cells)) if cells is None else cells
        at = partial(in_cells, target, reference=reference, cells=cells)
        diffusivity = (
            Formula("diffusivity", "epsilon")
            if problem.diffusivity is None
            else problem.diffusivity
        )
        return Medium(
            Shapes.of(target, stabilization, chosen),
            self._velocity(reference, chosen) if self._on_mesh.has_random_flow else None,
            at(problem.darcy.porosity) if problem.darcy else None,
            list(map(at, self._on_mesh.velocity or ())),
            at(diffusivity),
            list(map(at, problem.dispersivity or ())),
            self._on_mesh.porosity_weight is not None,
        )

    def peclet(self, terms: int) -> Floats:
        """Each cell's largest Péclet number |b| h/(2ε) in the typical samples."""
        medium = self.medium(centre_of(self._target.domain.dimension))
        (draw, flows), largest = self.typical(terms), np.zeros(len(self._target.domain.cells))
        with np.errstate(all="ignore"):
            for i in range(len(draw)):
                b = medium.velocity(None if flows is None else flows[:, [i]], draw.row(i))
                speeds = np.sqrt(sum(part * part for part in b))
                ratios = speeds / medium.diffusivity_along(None, b, draw.row(i))
                largest = np.maximum(largest, ratios.ravel() * medium.shapes.sizes / 2)
        return largest

    def _velocity(self, reference: Floats, cells: Integers) -> Curl | Seepage:
        if self._problem.darcy:
            _, nodes, d = self._darcy.shape
            basis = self._darcy.element.basix_element.tabulate(0, reference)[0, :, :, 0]
            local = np.arange(nodes * d).reshape(nodes, d).T
            return Seepage(local[..., None] + nodes * d * cells.astype(np.intp), basis)
        space = self._target.space
        offsets = len(self._target.nodes) * np.arange(self._on_mesh.field.components)
        dofs = np.ascontiguousarray(space.dofmap.list[cells].T + offsets[:, None, None])
        points = reference[:1] if self._target.degree == 1 else reference  # where it is constant
        return Curl(dofs, space.element.basix_element.tabulate(1, points)[1:, :, 1:, 0])

    @cached_property
    def _darcy(self) -> DarcySolver:
        return DarcySolver(self._target, cast(Darcy, self._problem.darcy), self._options)
