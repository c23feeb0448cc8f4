"""What data that neither degree resolves may add to a functional's error.

Comparing two degrees shows nothing of a liner or a source that both miss. So what the mesh misses
of each datum is measured without a solve, and weighed here with the solution u and the adjoint z.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.expressions.formula import Values, varies
from qmc_dolfinx.expressions.misfit import misfit
from qmc_dolfinx.expressions.subcells import quadrature
from qmc_dolfinx.fem.adaptivity import data
from qmc_dolfinx.fem.adaptivity.solutions import Solution, Transfers
from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.fem.medium import Medium
from qmc_dolfinx.problem.functionals import facets_of
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.support.arrays import Floats

_AT_JUMP = 0.15  # the share of a facet by which its nodes typically misplace a jump
_DENSE = 10.0  # times the mean, for a source to count as concentrated
_SMEARED, _SHARPENING = 0.1, 30.0  # a relative difference, and how much more may then be missing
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
    """For one mesh, whose misfits are kept from sample to sample unless parameters change them."""

    def __init__(self, high: Discretisation) -> None:
        self._high = high
        self._misfits: dict[int, Floats] = {}

    def misfits(self, terms: int, values: Values) -> tuple[Floats, Floats]:
        """The cells' misfits: of the whole medium, and of what shapes a Darcy flow."""
        total, of_flow = np.zeros((2, len(self._high.domain.cells)))
        medium = data.of_medium(self._high.problem, self._high.on_mesh.field.modes_for(terms))
        for i, (key, value, scale) in enumerate(medium):
            if i not in self._misfits or varies(value):
                target = self._high.target
                self._misfits[i] = np.zeros(len(total))
                for view in (target.datum(value, values), target.from_files(value, values)):
                    if view:
                        self._misfits[i] += misfit(view, target.domain, target.degree, scale)
            total += self._misfits[i]
            of_flow += self._misfits[i] * (key in ("mean", "modes"))
        return total, of_flow

    def rough_facets(self, values: Values) -> list[data.RoughFacets]:
        return list(data.on_facets(self._high, values)) if values else self._certain_facets

    @cached_property
    def _certain_facets(self) -> list[data.RoughFacets]:
        return list(data.on_facets(self._high))


class UnresolvedError:
    """The bounds for one sample. Each is split among the vertices, (vertices,)."""

    def __init__(
        self, mesh: UnresolvedData, low: Solution, high: Solution, transfers: Transfers, draw: Draw
    ) -> None:
        self._low, self._high, self._draw = low, high, draw
        self._domain, self._values = high.parts.domain, draw.row(0)
        self._rough_facets = mesh.rough_facets(self._values)
        self._plumes = self._plumes_of_dense_sources()
        of_field = self._field_misfit(transfers)
        total, of_flow = mesh.misfits(draw.factors.shape[1], self._values)
        self._misfit, self._flow_misfit = total + of_field, of_flow + of_field

    def of(self, index: int, adjoint: Adjoint, low_row: Floats, seen: float) -> Floats:
        """For the functional with this index, whose row on the lower degree is `low_row`, and whose
        error's parts add up to `seen` in size.
        """
        bound = self._of_sources(adjoint) + self._of_medium(adjoint.z)
        for found in self._rough_facets:
            if found.functional in (None, index) and found.role != "flow":
                bound += self._of_facets(found, adjoint)
        if self._plumes and not self._high.parts.is_flux[index]:
            bound += self._of_smearing(low_row, adjoint, seen)
        return bound

    def _of_medium(self, z: Floats) -> Floats:
        """A misfit m changes a cell's terms, K∇u·∇z + b·∇u z − f z, by at most about m times
        their size. A sliver takes on the state of its own material, which is a neighbour's.
        """
        domain, high = self._domain, self._high
        if not self._misfit.any():
            return np.zeros(len(domain.vertices))
        weights, medium = self._rule[1], self._medium
        b = medium.velocity(high.flow, self._values)
        speed = np.sqrt(sum(part * part for part in b))[..., 0]
        diffusivity = medium.diffusivity_along(None, b, self._values)[..., 0]
        porosity = medium.weight(self._values)
        u_slope, z_size = self._slope(high.u), np.abs(z[high.dofs]).max(axis=1)
        at_points = u_slope * (diffusivity * self._slope(z) + speed * z_size)
        density = weights @ (at_points if porosity is None else at_points * porosity[..., 0])
        load = high.load.reshape(high.dofs.shape).sum(axis=1)
        density += np.abs(load) / domain.volumes * z_size
        bound = self._misfit * domain.volumes * domain.largest_nearby(density)
        if high.parts.problem.darcy and self._flow_misfit.any():
            # The whole flow changes by about the share of the friction that is misjudged.
            friction = high.parts.flows.friction(self._draw, high.flow)
            shares = domain.largest_nearby(friction) / (friction @ domain.volumes + 1e-300)
            bound += self._flow_misfit * domain.volumes * shares * (density @ domain.volumes)
        return domain.to_vertices(bound)

    @cached_property
    def _medium(self) -> Medium:
        return self._high.parts.flows.medium(self._rule[0])

    @cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        shares, weights = quadrature(self._domain.dimension, 2)
        return shares[:, 1:].copy(), weights

    def _slope(self, nodal: Floats) -> Floats:
        """The size of the gradient at the rule's points, (points, cells)."""
        element = self._high.parts.target.space.element.basix_element
        slopes = element.tabulate(1, self._rule[0])[1:, :, :, 0] @ nodal[self._high.dofs].T
        gradient = np.einsum("cij,jpc->ipc", np.linalg.inv(self._domain.edges()), slopes)
        return np.linalg.norm(gradient, axis=0)

    def _field_misfit(self, transfers: Transfers) -> Floats:
        """Modes that the nodes cannot follow lose their variance in both degrees alike."""
        parts = self._high.parts
        nodal = parts.flows.interpolated_field(self._draw)
        squares = (transfers.surplus(nodal.T) ** 2).sum(axis=1)
        found = squares[self._high.dofs].mean(axis=1)
        return np.where(found > _RESOLVED_FIELD, found, 0.0)

    def _of_sources(self, adjoint: Adjoint) -> Floats:
        """Of sources, reactions and weights that even subdivided cells do not resolve."""
        domain, dofs = self._domain, self._high.dofs
        bound = np.zeros(len(domain.vertices))
        for role, unseen, mass in self._high.parts.target.unseen:
            u_size = np.abs(self._high.u[dofs]).max(axis=1)
            effect = unseen * np.abs(adjoint.z[dofs]).max(axis=1)
            if role == "reaction":
                effect *= u_size
            elif role == "weight":  # or a region
                effect = unseen * u_size * max(np.abs(adjoint.row).sum() / mass, 1)
            bound += np.bincount(domain.cells[:, 0], effect, len(bound))
        return bound

    def _of_facets(self, found: data.RoughFacets, adjoint: Adjoint) -> Floats:
        """Of a datum or a selection with a peak or a jump within some facets."""
        high, domain, u, z = self._high, self._domain, self._high.u, adjoint.z
        nodes = high.parts.target.on_facets(found.facets)
        areas = domain.facet_areas(found.facets)
        around = high.dofs[domain.cells_at(found.facets)[0]]
        # How much the functional feels a value on each facet, and the flux through it
        pull = np.abs(adjoint.residual[nodes]).sum(axis=1)
        flux = np.abs(high.assembled(high.cell_residuals(u))[nodes]).sum(axis=1)
        if found.role == "value":
            effect = pull
        elif found.role == "flux":
            effect = areas * np.abs(z[nodes]).max(axis=1)
        elif found.role == "where":
            effect = pull * np.ptp(u[around], axis=1) + flux * np.abs(z[around]).max(axis=1)
            effect += pull * np.abs(u[nodes]).max(axis=1)
        elif found.role == "porosity":
            effect = flux * np.abs(adjoint.weights[nodes]).max(axis=1) ** 2
        elif adjoint.weights.any():
            effect = flux * (np.abs(adjoint.weights).max() if found.role == "boundary" else 1)
        else:
            functional = high.parts.on_mesh.functionals[found.functional or 0]
            selected = facets_of(functional, domain, high.parts.problem.epsilon)
            density = np.abs(adjoint.row).sum() / domain.facet_areas(selected).sum()
            effect = areas * np.abs(u[nodes]).max(axis=1) * max(density, found.role == "weight")
        corner = domain.facet_vertices(found.facets)[:, 0]
        return np.bincount(corner, _AT_JUMP * found.variation * effect, len(domain.vertices))

    def _plumes_of_dense_sources(self) -> list[Floats]:
        """In both spaces, the part of u that concentrated sources make; none if there are none."""
        volumes = self._domain.volumes
        masses = np.abs(self._high.load.reshape(len(volumes), -1).sum(axis=1))
        is_dense = masses > _DENSE * volumes * masses.sum() / volumes.sum()
        is_dense &= self._domain.stretch < 100  # not a boundary's flux into thin cells
        if not is_dense.any():
            return []
        return [
            own.parts.solve_again(own.assembled(own.load * is_dense.repeat(own.dofs.shape[1])))
            for own in (self._low, self._high)
        ]

    def _of_smearing(self, low_row: Floats, adjoint: Adjoint, seen: float) -> Floats:
        """A plume far thinner than the cells is smeared out alike by both degrees, so their
        difference shows little of its height. It is told by a large relative difference, and
        the cells between the source and the functional are to blame.
        """
        domain, (low_plume, plume) = self._domain, self._plumes
        # A difference that the whole problem lacks comes from splitting a smooth source.
        difference = min(abs(float(adjoint.row @ plume - low_row @ low_plume)), 2 * seen)
        if difference <= _SMEARED * abs(adjoint.row @ plume):
            return np.zeros(len(domain.vertices))
        blame = np.abs(plume * adjoint.z)[self._high.dofs].sum(axis=1) * domain.volumes
        return domain.to_vertices(blame * (_SHARPENING * difference / (blame.sum() + 1e-300)))
