"""What estimators may ask about a finite element model's mesh, and about its field's series.

core/models/with_mesh.py describes the methods.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.models.with_mesh import FieldSeries, MeshFacts
from qmc_dolfinx.fem.adaptivity.warnings import mesh_warnings
from qmc_dolfinx.fem.balance import mass_balance
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.sample import Extent
from qmc_dolfinx.fem.ranges import size_range, value_range
from qmc_dolfinx.physics.stages import advection
from qmc_dolfinx.problem.functionals import point_of
from qmc_dolfinx.space.expressions.formula import is_uniform

# The share of resolved modes' variance that may lie within cells: about six cells to a wavelength.
# A flow averages what lies within a cell, which can cancel the effect of the rest.
_WITHIN_CELLS = 0.2


class MeshOfModel(MeshFacts):
    def __init__(self, discrete: Discretisation, terms: int, extent: Extent) -> None:
        self._discrete = discrete
        self._on_mesh = discrete.on_mesh
        self._terms = terms
        self._size = discrete.size(terms)
        self.unknowns = self._size.unknowns
        self.order = discrete.scheme.degree + 1
        self.field_times = extent.field_times
        self.time_tolerance = discrete.time_tolerance(extent)

    def mass_balance(self) -> dict[str, float]:
        if not self._discrete.stage.has_balance:
            return {}
        median = self._on_mesh.inputs.median(self._terms)
        return mass_balance(self._discrete.for_sample(median.row(0)), median)

    def conserves_mass(self) -> bool:
        # A given velocity may have sources of water, which the equation knows nothing of.
        return all(map(is_uniform, self._discrete.stage.components_of(advection)))

    def value_range(self) -> Floats:
        return value_range(self._on_mesh)

    def size_range(self) -> Floats:
        return size_range(self._discrete, self._terms)

    def picture(self) -> tuple[Floats, Integers]:
        return self._on_mesh.picture.vertices.copy(), self._on_mesh.picture.cells.copy()

    def check_memory(self, remedy: str, *, factor: float = 1.0, extra: float = 0.0) -> None:
        self._size.check(remedy, factor=factor, extra=extra)

    def is_deterministic(self) -> bool:
        discrete = self._discrete
        return discrete.is_deterministic(self._terms) or not discrete.affine(self._terms).size

    def warnings(self) -> list[str]:
        return mesh_warnings(self._discrete, self._terms)

    def field_at(self, y: Floats) -> Floats | None:
        if not self._terms or self._on_mesh.field.components > 1:
            return None
        nodal = self._discrete.flow_readout.at_nodes("field", self._on_mesh.inputs.draw(y), None)
        return np.asarray((self._discrete.at_vertices @ nodal).T)

    def observed_points(self) -> Floats:
        on_mesh = self._on_mesh
        measured = [each for each in on_mesh.measured if each.point]
        points = [point_of(each, on_mesh.domain, on_mesh.problem.epsilon) for each in measured]
        return np.reshape(points, (-1, on_mesh.domain.dimension))


@dataclass(frozen=True)
class SeriesOfModel(FieldSeries):
    discrete: Discretisation
    terms: int
    extent: Extent

    @property
    def available_terms(self) -> int:
        return self.discrete.on_mesh.field.available

    @property
    def terms_to_compare(self) -> int:
        # A user's list of modes has an end. A series has none, and is compared with four times the
        # terms, which doubles the largest wave number in 2D.
        is_listed = self.discrete.on_mesh.field.expansion().mean_square_beyond(0) is None
        return self.available_terms if is_listed else min(4 * self.terms, self.available_terms)

    def variance_beyond(self, terms: int) -> float:
        field = self.discrete.on_mesh.field
        # Each mode makes one term for each component of the potential.
        return field.expansion().mean_square_beyond(terms // field.components) or 0.0

    def variance_missed(self, first: int) -> float:
        if not (left := self.variance_beyond(first)):
            return 0.0
        seen = sum(map(self.discrete.lagrange.mean_square, self._modes_beyond(first)))
        return max(left - seen, 0.0) / max(seen, 1e-9 * left)

    def resolves_terms(self, first: int) -> bool:
        modes = self._modes_beyond(first)
        dofs = self.discrete.lagrange.space.dofmap.list
        volumes = self.discrete.domain.volumes
        within_cells = sum(mode[dofs].var(axis=1) @ volumes for mode in modes)
        whole = sum((mode[dofs] ** 2).mean(axis=1) @ volumes for mode in modes)
        return bool(within_cells <= _WITHIN_CELLS * whole)

    def grid_error(self) -> Floats:
        on_mesh = self.discrete.on_mesh
        expansion = on_mesh.field.expansion()
        functionals = on_mesh.functionals
        is_of_field = np.array([each.of == "field" for each in functionals])
        errors = np.zeros(len(functionals))
        misjudging = expansion.misjudging()
        if misjudging is not None and self.discrete.flow.averages_field:
            median = on_mesh.inputs.median(self.terms)
            raised = replace(median, factors=misjudging[None, : self.terms])
            (own,), (other,) = (self.discrete.values(d, self.extent) for d in (median, raised))
            errors = np.abs(other - own)[: len(functionals)] * ~is_of_field
        if on_mesh.measured:
            is_at_point = [each.point is not None for each in functionals]
            errors[is_of_field & is_at_point] = expansion.kriging_error
        return errors

    def _modes_beyond(self, first: int) -> Floats:
        field = self.discrete.on_mesh.field
        modes = field.modes(self.discrete.lagrange, field.modes_for(self.terms))
        return modes[first // field.components :]
