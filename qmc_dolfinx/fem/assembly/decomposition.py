"""Pairs a problem's forms on one mesh with the affine coefficients that they take.

A medium that no sample changes is assembled once, and left out of the samples' coefficients.

layout.py gives the order of the sections in which the coefficients stand.
"""

from dataclasses import replace
from functools import cached_property
from math import prod
from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.assembly.affine_coefficients import AffineCoefficients, CellProducts
from qmc_dolfinx.fem.assembly.element_forms import ElementForms
from qmc_dolfinx.fem.assembly.layout import AffineLayout, MediumGroup, TermGroup
from qmc_dolfinx.fem.discretisation.conditions import Conditions
from qmc_dolfinx.fem.flows.base import Flow
from qmc_dolfinx.fem.flows.densities import SampledDensity
from qmc_dolfinx.physics.stages import Density, Stated
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.on_facets import AsBoundaryValue
from qmc_dolfinx.space.coefficients.sampled import (
    InIntegral,
    Sampled,
    evaluated,
)


class AffineDecomposition:
    """The forms, in `forms`, and the matching coefficients for any number of the field's terms."""

    def __init__(
        self,
        on_mesh: ProblemOnMesh,
        lagrange: LagrangeSpace,
        stabilization: str,
        conditions: Conditions,
        flow: Flow,
    ) -> None:
        self._on_mesh = on_mesh
        self._lagrange = lagrange
        self._stabilization = stabilization
        self._conditions = conditions
        self._flow = flow
        self._affine: dict[int, AffineCoefficients] = {}
        self.layout = AffineLayout.of(on_mesh, flow, lagrange.degree, stabilization)
        self.forms = ElementForms(on_mesh, lagrange, self.layout, conditions, flow)

    def central(self) -> Floats:
        """Return the coefficients of one sample with no random field and typical parameters."""
        return self.with_terms(0).of(self._on_mesh.inputs.central())[:, 0]

    def deterministic(self) -> Floats | None:
        """Return the coefficients of the deterministic medium, or None if the medium is random."""
        if not self._deterministic:
            return None
        return self._deterministic.of(self._on_mesh.inputs.central())[:, 0]

    def with_terms(self, terms: int) -> AffineCoefficients:
        """Return the map to the coefficients that samples change, with so many terms of the
        field.
        """
        if terms not in self._affine:
            values = [
                evaluated(self._lagrange, value, AsBoundaryValue("value", dofs=dofs, facets=facets))
                for value, dofs, facets in self._conditions.varying
            ]
            layout = self.layout
            data = [*self.forms.data, *values]
            flow = None if layout.is_deterministic else self._flow.unknowns(terms)
            self._affine[terms] = AffineCoefficients(
                flow, layout.potentials > 0, self._in_cells, data
            )
        return self._affine[terms]

    @cached_property
    def _of_medium(self) -> CellProducts | None:
        """The products in the cells that only the flow and the diffusion enter, if any."""
        layout = self.layout
        stabilization = self._stabilization
        if not layout.of_medium:
            return None
        table = self._lagrange.space.element.basix_element.tabulate(1, layout.points)[..., 0]
        basis, slopes_of_basis = table[0], table[1:]
        return CellProducts(
            layout.of_medium,
            (len(layout.points), len(self._lagrange.domain.cells)),
            self._flow.medium(layout.points, stabilization),
            stabilization,
            # It fits a polynomial to values at the points, and gives that one's slopes there.
            slopes_of_basis @ np.linalg.pinv(basis),
            {},
        )

    @cached_property
    def _deterministic(self) -> AffineCoefficients | None:
        if not self.layout.is_deterministic:
            return None
        return AffineCoefficients(
            self._flow.unknowns(0), self.layout.potentials > 0, self._of_medium, []
        )

    @cached_property
    def _in_cells(self) -> CellProducts | None:
        """The products in the cells that samples change, if any."""
        layout = self.layout
        own = self._of_medium
        if not layout.of_terms:
            return None if layout.is_deterministic else own
        groups = cast(list[TermGroup], list(layout.of_terms))
        data = {group: self._coefficient_of(group) for group in groups}
        if own and not layout.is_deterministic:
            return replace(own, groups=own.groups | layout.of_terms, data=data)
        # No sample changes the medium, so these products need none, but only its one τ b.
        shape = len(layout.points), len(self._lagrange.domain.cells)
        tau_b = self._deterministic_tau_b
        return CellProducts(layout.of_terms, shape, None, "none", np.zeros(0), data, tau_b)

    def _coefficient_of(self, group: TermGroup) -> Sampled | SampledDensity:
        """Return the coefficient of the uptake or the supply that one group holds."""
        stage = self._on_mesh.transport
        points = self.layout.points
        coefficient = group.term.coefficient
        if isinstance(coefficient, Stated):
            (rate,) = coefficient.components
            return evaluated(self._lagrange, rate, InIntegral(points, coefficient.key.role))
        # A density enters as it is into an equation that is weighted by a varying porosity, and is
        # divided by a uniform one. Its upwind part is always divided, since τ b has the weight.
        divisor = stage.porosity if group.is_upwind else stage.divisor
        density = cast(Density, coefficient)
        return SampledDensity.of(density, self._on_mesh, self._lagrange, points, divisor)

    def tau_b(self, affine: Floats) -> Floats | None:
        """Return τ b, (d, points, cells, samples), from samples' coefficients; None without
        SUPG.
        """
        return self._deterministic_tau_b if self.layout.is_deterministic else self._tau_b_in(affine)

    @cached_property
    def _deterministic_tau_b(self) -> Floats | None:
        affine = self.deterministic()
        return None if affine is None else self._tau_b_in(affine[:, None])

    def _tau_b_in(self, affine: Floats) -> Floats | None:
        layout = self.layout
        if MediumGroup.TAU_B not in layout.of_medium:
            return None
        shape = (
            layout.of_medium[MediumGroup.TAU_B],
            len(layout.points),
            len(self._lagrange.domain.cells),
        )
        start = layout.potentials * len(self._lagrange.nodes)  # it is the first group after φ
        return affine[start : start + prod(shape)].reshape(*shape, -1)
