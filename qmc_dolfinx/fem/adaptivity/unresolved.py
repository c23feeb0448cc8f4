"""Bounds what data that neither degree resolves may add to a functional's error.

Comparing two degrees shows nothing of a liner or a source that both miss. So what the mesh misses
of each datum is measured without a solve, and weighed here with the solution u and the adjoint z.
tests/uq/estimators/test_blind_spots.py and benchmarks/false_claims.py judge the constants.
"""

from copy import copy
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.adaptivity import data
from qmc_dolfinx.fem.adaptivity.data import OnFacet
from qmc_dolfinx.fem.adaptivity.solutions import Solution, Transfers
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.flows.medium import Medium
from qmc_dolfinx.problem.functionals import facets_of
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.coefficients.lagrange import Role
from qmc_dolfinx.space.coefficients.misfit import misfit
from qmc_dolfinx.space.coefficients.sampled import AtNodes, evaluated
from qmc_dolfinx.space.coefficients.subcells import quadrature
from qmc_dolfinx.space.expressions.formula import Values, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient

_AT_JUMP = 0.15  # the share of a facet by which its nodes typically misplace a jump
# A source counts as concentrated in cells where its density is so many times the mean.
_DENSE = 10.0
# If the two degrees' plumes differ by this share, both are smeared. Then the true error may be the
# second factor times their difference.
SMEARED = 0.1
SHARPENING = 30.0
# The mean square by which the two degrees' interpolants of the field a may differ in a cell. Below
# it the modes count as resolved, and the residual sees what is left.
_RESOLVED_FIELD = 1e-3


class Adjoint(NamedTuple):
    """A linear functional, row·u + weights·(L − A u), with its adjoint. All are (nodes,)."""

    row: Floats
    weights: Floats
    z: Floats
    residual: Floats  # of the adjoint equation; it is zero but where u has a value


class UnresolvedData:
    """What one mesh misses of the data. It is kept between samples unless parameters change it."""

    def __init__(self, high: Discretisation) -> None:
        self._high = high
        self._misfits: dict[int, Floats] = {}

    def misfits(self, terms: int, values: Values) -> tuple[Floats, Floats]:
        """Return how much of the medium each cell misses, and the part that steers the flow.

        Both are shares, (cells,), as space/coefficients/misfit.py defines them.
        """
        total, of_flow = np.zeros((2, len(self._high.domain.cells)))
        medium = data.of_medium(self._high.problem, self._high.on_mesh.field.modes_for(terms))
        for i, (value, scale, is_on_flow) in enumerate(medium):
            if i not in self._misfits or varies(value):
                lagrange = self._high.lagrange
                self._misfits[i] = np.zeros(len(total))
                for view in (lagrange.datum(value, values), lagrange.from_files(value, values)):
                    if view:
                        self._misfits[i] += misfit(view, lagrange.domain, lagrange.degree, scale)
            total += self._misfits[i]
            of_flow += self._misfits[i] * is_on_flow
        return total, of_flow

    def rough_facets(self, values: Values) -> list[data.RoughFacets]:
        return list(data.on_facets(self._high, values)) if values else self._deterministic_facets

    @cached_property
    def _deterministic_facets(self) -> list[data.RoughFacets]:
        return list(data.on_facets(self._high))


class UnresolvedError:
    """The bounds for one sample. Each is split among the vertices, as an array (vertices,)."""

    def __init__(
        self, mesh: UnresolvedData, low: Solution, high: Solution, transfers: Transfers, draw: Draw
    ) -> None:
        self._low = low
        self._high = high
        self._draw = draw
        self._domain = high.discrete.domain
        self._values = draw.row(0)
        self._rough_facets = mesh.rough_facets(self._values)
        self._plumes: list[Floats] = []
        of_field = self._field_misfit(transfers)
        total, of_flow = mesh.misfits(draw.factors.shape[1], self._values)
        self._misfit = total + of_field
        self.flow_misfit = of_flow + of_field

    def add_plumes(self) -> None:
        """Bound the plumes of concentrated sources too, which takes the steady equation."""
        self._plumes = self._plumes_of_dense_sources()

    def at_other_times(self, low: Solution, high: Solution) -> "UnresolvedError":
        """Return the bounds for the same transient sample, averaged over other times."""
        _ = self._medium  # made now, so that all copies share it
        other = copy(self)
        other._low = low
        other._high = high
        return other

    def of(self, index: int, adjoint: Adjoint, low_row: Floats, seen: float) -> Floats:
        """Return the sum of all bounds for the functional with this index.

        `low_row` is its row on the lower degree, and `seen` the sum of the sizes of its error's
        parts.
        """
        bound = self._of_sources(adjoint) + self._of_medium(adjoint.z)
        for found in self._rough_facets:
            if found.functional in (None, index) and found.role is not OnFacet.FLOW:
                bound += self._of_facets(found, adjoint)
        if self._plumes and not self._high.discrete.is_flux[index]:
            bound += self._of_smearing(low_row, adjoint, seen)
        return bound

    def of_own_facets(self, index: int, adjoint: Adjoint) -> Floats:
        """Return the part of `of` that comes from the functional's own weight and selection.

        An expression has neither, so its adjoint does not show those of its operands.
        """
        own = [found for found in self._rough_facets if found.functional == index]
        start = np.zeros(len(self._domain.vertices))
        return sum((self._of_facets(found, adjoint) for found in own), start)

    def _of_medium(self, z: Floats) -> Floats:
        """Return the bound for the medium, whose misfit in a cell is m.

        That changes the cell's terms K∇u·∇z + b·∇u z − f z by at most about m times their size. A
        sliver of another material behaves as that material does in a neighbouring cell, so the
        largest size nearby counts.
        """
        domain = self._domain
        high = self._high
        if not self._misfit.any():
            return np.zeros(len(domain.vertices))
        weights = self._rule[1]
        medium = self._medium
        b = medium.velocity(high.flow, self._values)
        speed = np.sqrt(sum(part * part for part in b))[..., 0]
        diffusivity = medium.diffusivity_along_flow(b, self._values)[..., 0]
        porosity = medium.weight(self._values)
        u_slope = self._slope(high.u)
        z_size = np.abs(z[high.dofs]).max(axis=1)
        at_points = u_slope * (diffusivity * self._slope(z) + speed * z_size)
        density = weights @ (at_points if porosity is None else at_points * porosity[..., 0])
        load = high.load.reshape(high.dofs.shape).sum(axis=1)
        density += np.abs(load) / domain.volumes * z_size
        bound = self._misfit * domain.volumes * domain.largest_nearby(density)
        is_misjudged = self.flow_misfit.any()
        friction = high.discrete.flow.dissipation(self._draw, high.flow) if is_misjudged else None
        if friction is not None:
            # The whole flow changes by about the share of the friction that is misjudged.
            shares = domain.largest_nearby(friction) / (friction @ domain.volumes + 1e-300)
            bound += self.flow_misfit * domain.volumes * shares * (density @ domain.volumes)
        return domain.to_vertices(bound)

    @cached_property
    def _medium(self) -> Medium:
        return self._high.discrete.flow.medium(self._rule[0])

    @cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        shares, weights = quadrature(self._domain.dimension, 2)
        return shares[:, 1:].copy(), weights

    def _slope(self, nodal: Floats) -> Floats:
        """Return the size of a function's gradient at the rule's points, (points, cells)."""
        element = self._high.discrete.lagrange.space.element.basix_element
        slopes = element.tabulate(1, self._rule[0])[1:, :, :, 0] @ nodal[self._high.dofs].T
        gradient = np.einsum("cij,jpc->ipc", np.linalg.inv(self._domain.edges()), slopes)
        return np.linalg.norm(gradient, axis=0)

    def _field_misfit(self, transfers: Transfers) -> Floats:
        """Return each cell's misfit of modes that are too fine for the nodes of both degrees."""
        discrete = self._high.discrete
        nodal = discrete.flow.interpolated_field(self._draw)
        squares = (transfers.surplus(nodal.T) ** 2).sum(axis=1)
        found = squares[self._high.dofs].mean(axis=1)
        # Between the harmonic and the arithmetic mean, a variance v changes exp(a) by v/2 at most.
        hidden = discrete.on_mesh.field.expansion().hidden_variance(discrete.domain) / 2
        return np.where(found > _RESOLVED_FIELD, found, 0.0) + hidden

    def _of_sources(self, adjoint: Adjoint) -> Floats:
        """Return the bound for sources, reactions and weights that even subdivided cells miss."""
        domain = self._domain
        dofs = self._high.dofs
        bound = np.zeros(len(domain.vertices))
        # The sample has been solved and read, so all its coefficients have been projected by now.
        for role, unseen, mass in self._high.discrete.lagrange.unseen:
            u_size = np.abs(self._high.u[dofs]).max(axis=1)
            effect = unseen * np.abs(adjoint.z[dofs]).max(axis=1)
            if role is Role.REACTION:
                effect *= u_size
            elif role is Role.INITIAL:  # it acts as a source of that mass over the whole time would
                effect /= self._high.discrete.on_mesh.clock.end
            elif role is Role.WEIGHT:  # or a region
                effect = unseen * u_size * max(np.abs(adjoint.row).sum() / mass, 1)
            bound += np.bincount(domain.cells[:, 0], effect, len(bound))
        return bound

    def _of_facets(self, found: data.RoughFacets, adjoint: Adjoint) -> Floats:
        """Return the bound for a datum or a selection with a peak or a jump within some facets."""
        high = self._high
        domain = self._domain
        u = self._high.u
        z = adjoint.z
        nodes = high.discrete.lagrange.on_facets(found.facets)
        areas = domain.facet_areas(found.facets)
        around = high.dofs[domain.cells_at(found.facets)[0]]
        # How much the functional feels a value on each facet, and the flux through it
        pull = np.abs(adjoint.residual[nodes]).sum(axis=1)
        flux = np.abs(high.assembled(high.cell_residuals(u))[nodes]).sum(axis=1)
        if found.role is OnFacet.VALUE:
            effect = pull
        elif found.role is OnFacet.FLUX:
            effect = areas * np.abs(z[nodes]).max(axis=1)
        elif found.role is OnFacet.WHERE:
            effect = pull * np.ptp(u[around], axis=1) + flux * np.abs(z[around]).max(axis=1)
            effect += pull * np.abs(u[nodes]).max(axis=1)
        elif found.role is OnFacet.POROSITY:
            # The weights are w/θ, so a change of θ changes them by w/θ² times as much.
            lagrange = high.discrete.lagrange
            weight = cast(Coefficient, high.discrete.stage.weight)
            porosity = evaluated(lagrange, weight, AtNodes("porosity", nodes.ravel()))
            least = porosity.at(self._values).reshape(nodes.shape).min(axis=1)
            effect = flux * np.abs(adjoint.weights[nodes]).max(axis=1) / least
        elif adjoint.weights.any():
            effect = flux * (np.abs(adjoint.weights).max() if found.role is OnFacet.BOUNDARY else 1)
        else:
            functional = high.discrete.on_mesh.functionals[found.functional or 0]
            selected = facets_of(functional, domain, high.discrete.problem.epsilon)
            density = np.abs(adjoint.row).sum() / domain.facet_areas(selected).sum()
            # A weight's variation has its own size, while a selection's is between 0 and 1.
            scale = max(density, 1.0) if found.role is OnFacet.WEIGHT else density
            effect = areas * np.abs(u[nodes]).max(axis=1) * scale
        corner = domain.facet_vertices(found.facets)[:, 0]
        return np.bincount(corner, _AT_JUMP * found.variation * effect, len(domain.vertices))

    def _plumes_of_dense_sources(self) -> list[Floats]:
        """Return for both degrees the part of u that concentrated sources make, if there are
        any.
        """
        volumes = self._domain.volumes
        masses = np.abs(self._high.load.reshape(len(volumes), -1).sum(axis=1))
        is_dense = masses > _DENSE * volumes * masses.sum() / volumes.sum()
        is_dense &= self._domain.stretch < 100  # not a boundary's flux into thin cells
        if not is_dense.any():
            return []
        return [
            own.discrete.solve_again(own.assembled(own.load * is_dense.repeat(own.dofs.shape[1])))
            for own in (self._low, self._high)
        ]

    def _of_smearing(self, low_row: Floats, adjoint: Adjoint, seen: float) -> Floats:
        """Return the bound for a plume that is far thinner than the cells.

        Both degrees smear it out alike, so their difference shows little of its height. A large
        relative difference gives it away, and the cells between the source and the functional are
        to blame.
        """
        domain = self._domain
        low_plume, plume = self._plumes
        # A difference that the whole problem lacks comes from splitting a smooth source.
        difference = min(abs(float(adjoint.row @ plume - low_row @ low_plume)), 2 * seen)
        if difference <= SMEARED * abs(adjoint.row @ plume):
            return np.zeros(len(domain.vertices))
        blame = np.abs(plume * adjoint.z)[self._high.dofs].sum(axis=1) * domain.volumes
        return domain.to_vertices(blame * (SHARPENING * difference / (blame.sum() + 1e-300)))
