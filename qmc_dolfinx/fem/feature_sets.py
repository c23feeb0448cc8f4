"""A problem's forms on one mesh, and the features that go with them for any number of terms."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.on_facets import as_boundary_value
from qmc_dolfinx.expressions.sampled import in_integral
from qmc_dolfinx.fem.element_forms import ElementForms
from qmc_dolfinx.fem.features import CellFeatures, Features
from qmc_dolfinx.fem.flows import Flows
from qmc_dolfinx.fem.layout import Layout
from qmc_dolfinx.problem.boundaries import Conditions
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.support.arrays import Floats


class FeatureSets:
    def __init__(
        self,
        on_mesh: ProblemOnMesh,
        target: Coefficients,
        stabilization: str,
        conditions: Conditions,
        flows: Flows,
    ) -> None:
        self._on_mesh, self._target, self._stabilization = on_mesh, target, stabilization
        self._conditions, self._flows, self._features = conditions, flows, dict[int, Features]()
        self._layout = Layout.of(on_mesh, target.degree, stabilization)
        self.forms = ElementForms(on_mesh, target, self._layout, conditions)

    def central(self) -> Floats:
        """The features of one typical sample."""
        return self.with_terms(0).of(self._on_mesh.inputs.central())[:, 0]

    def steady(self) -> Floats | None:
        """Those of a medium that no sample changes, which the others leave out."""
        return self._steady.of(self._on_mesh.inputs.central())[:, 0] if self._steady else None

    def with_terms(self, terms: int) -> Features:
        if terms not in self._features:
            values = [as_boundary_value(self._target, *each) for each in self._conditions.varying]
            layout, data = self._layout, [*self.forms.data, *values]
            flow = None if layout.is_steady else self._flows.random(terms)
            self._features[terms] = Features(flow, layout.potentials > 0, self._in_cells, data)
        return self._features[terms]

    @cached_property
    def _of_medium(self) -> CellFeatures | None:
        layout, stabilization = self._layout, self._stabilization
        if not layout.of_medium:
            return None
        table = self._target.space.element.basix_element.tabulate(1, layout.points)[..., 0]
        return CellFeatures(
            layout.of_medium,
            (len(layout.points), len(self._target.domain.cells)),
            self._flows.medium(layout.points, stabilization),
            stabilization,
            table[1:] @ np.linalg.pinv(table[0]),
            {},
        )

    @cached_property
    def _steady(self) -> Features | None:
        if not self._layout.is_steady:
            return None
        return Features(self._flows.random(0), self._layout.potentials > 0, self._of_medium, [])

    @cached_property
    def _in_cells(self) -> CellFeatures | None:
        """Those that vary."""
        layout, own = self._layout, self._of_medium
        if own is None or not layout.of_data:
            return None if layout.is_steady else own
        given = {
            "tau b c": ("reaction", self._on_mesh.problem.reaction),
            "tau b f": ("source", self._on_mesh.problem.source),
        }
        data = {
            n: in_integral(self._target, given[n][1], layout.points, given[n][0])
            for n in layout.of_data
        }
        if not self._steady:
            return replace(own, groups=own.groups | layout.of_data, data=data)
        first = self._steady.groups()[layout.potentials > 0]
        tau_b = self._steady.of(self._on_mesh.inputs.central())[first].reshape(-1, *own.shape, 1)
        return replace(own, groups=layout.of_data, medium=None, data=data, steady_tau_b=tau_b)
