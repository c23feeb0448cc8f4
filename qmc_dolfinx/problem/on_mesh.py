"""A problem with its mesh loaded, its stages translated and its input checked.

All discretisations of a problem share this object.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from math import factorial, prod
from pathlib import Path
from typing import Any, cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.records.events import Event
from qmc_dolfinx.core.records.observations import (
    Observation,
    origin_of,
    remarks_of,
)
from qmc_dolfinx.core.revisions import DIFFUSIVITY_AT_CORNERS, EPSILON_ONCE, Settings, revisions_of
from qmc_dolfinx.mesh import domain
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.mesh.from_dolfinx import from_dolfinx
from qmc_dolfinx.physics.keys import Key, coefficients_of
from qmc_dolfinx.physics.stages import Spot, Stage, Stated, diffusion
from qmc_dolfinx.problem.checks import (
    check_coefficients,
    check_files,
    check_heads,
)
from qmc_dolfinx.problem.fields.random_field import RandomField
from qmc_dolfinx.problem.functionals import (
    Functional,
    facets_of,
    functional_of,
    point_of,
    region_of,
)
from qmc_dolfinx.problem.identity import Identity
from qmc_dolfinx.problem.pockets import meetings_of
from qmc_dolfinx.problem.random_inputs import TYPICAL, RandomInputs
from qmc_dolfinx.problem.statement import (
    SHAPES,
    Problem,
    cells_of,
    clock_of,
    functionals_of,
    selections_of,
    tags_of,
    with_predictions,
    without_heights,
)
from qmc_dolfinx.problem.surprises import surprises
from qmc_dolfinx.problem.switches import events_of
from qmc_dolfinx.problem.translation import transport_of
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.selection import located, select_facets, select_region
from qmc_dolfinx.space.expressions.inputs import Coefficient


class ProblemOnMesh:
    """A checked problem, with the user's own mesh as `domain` and degree 1 on it as `linear`.

    `transport` is the stage of u, and `flow` the one that it reads.
    `check_size(transport, dimension, cells)` may refuse the mesh before much is allocated. A
    uniform refinement is named by its *resolution*: the cells along a side of a box, or 2^k for a
    user's mesh that is refined k times.
    """

    def __init__(self, problem: Problem, check_size: Callable[[Stage, int, int], None]) -> None:
        self.problem = problem
        is_generated = isinstance(problem.mesh, str)
        self.resolution = 1
        # Only the unit square and cube with equal sides are made anew at each resolution.
        self.is_box = is_generated and not problem.bounds and not isinstance(problem.cells, tuple)
        if isinstance(problem.mesh, str):
            dimension = SHAPES[problem.mesh]
            self.cells = cells_of(problem)
            counts = [self.cells] * dimension if isinstance(self.cells, int) else self.cells
            self.resolution = counts[0] if self.is_box else 1
            self.transport = transport_of(problem, dimension)
            check_size(self.transport, dimension, factorial(dimension) * prod(counts))
            self.domain = domain.box_domain(dimension, self.cells, problem.bounds)
        else:
            self.domain = _load(problem)
            self.transport = transport_of(problem, self.domain.dimension)
            check_size(self.transport, self.domain.dimension, len(self.domain.cells))
        self.problem = problem = without_heights(problem) if self.domain.dimension == 2 else problem
        self.functionals = functionals_of(problem, self.domain.dimension)
        self.measured: Sequence[Functional] = ()  # the last functionals, if they are predictions
        self.flow = cast(Stage, self.transport.reads)
        self.field = RandomField(problem.field, self.domain, *self._points_of_field())
        self.clock = clock_of(problem)
        self.inputs = RandomInputs(problem.parameters, self.field, self.clock)
        self._typical = list(map(self.inputs.typical(0).row, range(TYPICAL)))
        self.linear = LagrangeSpace(self.domain, problem.epsilon, 1, self._typical)
        self.remarks = [*self.domain.remarks, *check_files(problem, self.domain)]
        self.remarks += remarks_of(problem.observations) + self.field.remarks()
        for table in self.clock.tables.values():
            self.remarks += table.remarks
        self._check()
        self.remarks += surprises(problem, self.transport, self.linear)

    @property
    def coefficients(self) -> list[tuple[Key, Coefficient]]:
        """Every coefficient that the user gave, with its key."""
        return coefficients_of(self.problem)

    @cached_property
    def spots(self) -> dict[Spot, Floats]:
        """The coordinates (d,) of each point source and each well."""
        epsilon = self.problem.epsilon
        spots = self.transport.spots
        return {spot: located(spot.point, spot.name, self.domain, epsilon) for spot in spots}

    def points(self, spots: Iterable[Spot] | None = None) -> Floats:
        """Return the coordinates (n, d) of some spots, or of all."""
        places = [self.spots[spot] for spot in (self.spots if spots is None else spots)]
        return np.reshape(places, (len(places), self.domain.dimension))

    @property
    def wells(self) -> Floats:
        """The coordinates (n, d) of the spots that have water of their own."""
        return self.points(spot for spot in self.spots if spot.has_water)

    @cached_property
    def events(self) -> list[Event]:
        """The outcomes of the conditions on the parameters (see switches.py)."""
        return events_of(self.problem, self.domain)

    @cached_property
    def meetings(self) -> list[tuple[int, float]]:
        """The parameters' inputs at which a pulse or a spot meets a functional (see pockets.py)."""
        return meetings_of(self.problem, self.domain)

    def _points_of_field(self) -> tuple[Floats, Floats]:
        """Return the points (n, d) at which the field itself was measured, and is asked for."""
        measured = [
            self._point_of(observation)
            for observation in self.problem.observations
            if functional_of(observation).of == "field" and observation.point is not None
        ]
        asked = [
            point_of(functional, self.domain, self.problem.epsilon)
            for functional in self.functionals
            if functional.of == "field" and functional.point is not None
        ]
        shape = -1, self.domain.dimension
        return np.reshape(measured, shape), np.reshape(asked, shape)

    def _point_of(self, observation: Observation) -> Floats:
        what = f"the observation {observation.name!r}"
        try:
            return located(
                functional_of(observation).point or (), what, self.domain, self.problem.epsilon
            )
        except InputError as error:
            raise InputError(f"{origin_of(observation)}{error}") from None

    def revisions(self, options: Mapping[str, Any], *, is_adapted: bool) -> list[str]:
        """Return the corrections since a release that the settings and PETSc's options call for."""
        revisions = revisions_of(self._settings | {"petsc": options}, is_adapted=is_adapted)
        if self._has_flux_at_corners:
            revisions.append(DIFFUSIVITY_AT_CORNERS)
        problem = self.problem
        has_curvature = is_adapted or (problem.degree > 1 and problem.stabilization != "none")
        if has_curvature and self.transport.is_dispersive and not self._has_diffusivity:
            revisions.append(EPSILON_ONCE)
        return revisions

    @property
    def _has_diffusivity(self) -> bool:
        stated = self.transport.terms_with(Stated, diffusion)
        return not all(term.coefficient.is_default for term in stated)

    @cached_property
    def _has_flux_at_corners(self) -> bool:
        """Whether a diffusivity is given, and a flux's facets with a value meet other such."""
        fluxes = [each for each in self.functionals if each.kind == "flux"]
        if not (fluxes and self._has_diffusivity):
            return False
        mesh = self.domain
        epsilon = self.problem.epsilon
        conditions = self.transport.conditions_on(mesh, epsilon)
        with_value = [facets for facets, each in conditions if each.value is not None]
        fixed = np.concatenate([mesh.boundary[:0], *with_value])
        for flux in fluxes:
            is_own = np.isin(fixed, facets_of(flux, mesh, epsilon))
            own = mesh.facet_vertices(fixed[is_own])
            others = mesh.facet_vertices(fixed[~is_own])
            if np.isin(own, others).any():
                return True
        return False

    @cached_property
    def _settings(self) -> Settings:
        return self.describe()

    def with_predictions(self) -> "ProblemOnMesh":
        """Return the problem whose last functionals are what was measured, on the same mesh."""
        other = copy(self)
        other.problem = with_predictions(self.problem, self.functionals)
        other.functionals = other.problem.functionals
        other.measured = other.functionals[len(self.functionals) :]
        for observation in self.problem.observations:
            if observation.point is not None:
                self._point_of(observation)
        for of_functionals in ("_settings", "_has_flux_at_corners"):  # which are cached
            vars(other).pop(of_functionals, None)
        other._check()
        return other

    def on_finer_grid(self) -> "ProblemOnMesh | None":
        """Return the problem with a finer grid for its field, or None if that can have none."""
        if (field := self.field.on_finer_grid()) is None:
            return None
        other = copy(self)
        other.field = field
        other.inputs = RandomInputs(self.problem.parameters, field, self.clock)
        return other

    def lagrange(self, domain: Domain, degree: int) -> LagrangeSpace:
        """Return the Lagrange space of this degree on the user's mesh or a refinement of it."""
        if domain is self.domain and degree == 1:
            return self.linear
        return LagrangeSpace(domain, self.problem.epsilon, degree, self._typical)

    def domain_at(self, resolution: int) -> Domain:
        if resolution == self.resolution:
            return self.domain
        if self.is_box:
            return domain.box_domain(self.domain.dimension, resolution)
        return self.domain_at(resolution // 2).refined

    @cached_property
    def picture(self) -> Domain:
        """The mesh on whose vertices maps are given. Above degree 1 it is refined once."""
        return self.domain_at(self.resolution * min(self.problem.degree, 2))

    def describe(self, *, as_typed: bool = False) -> Settings:
        """Return the settings that decide the answer, as `Identity` makes them."""
        identity = Identity(self.problem, self.linear, as_typed=as_typed)
        return identity.settings(self.field, self.functionals)

    def _check(self) -> None:
        """Raise InputError now, with nothing compiled, for what would fail later."""
        problem = self.problem
        for key, where in selections_of(problem):
            select_facets(self.domain, key, where, problem.epsilon)
        for functional in self.functionals:
            if functional.point is not None:
                try:
                    point_of(functional, self.domain, problem.epsilon)
                except InputError as error:
                    if problem.functionals:
                        raise
                    raise InputError(
                        f"give this mesh a [[functional]]; by default {error}"
                    ) from None
            if functional.region is not None:
                select_region(self.domain, region_of(functional))
            if functional.of == "field" and self.field.components > 1:
                raise InputError('a vector potential has no one field: remove of = "field"', "of")
        _ = self.spots
        check_coefficients(problem, self.transport, self.linear)
        check_heads(self.flow, self.domain, problem.epsilon)


def _load(problem: Problem) -> Domain:
    if not isinstance(problem.mesh, Path):
        return from_dolfinx(problem.mesh, tags_of(problem))
    from qmc_dolfinx.mesh.loading import from_file  # meshio is slow to load on many ranks

    return from_file(problem.mesh, tags_of(problem))
