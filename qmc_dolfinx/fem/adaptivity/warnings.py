"""The signs that the user's own mesh is too coarse, for when no mesh check is made."""

from collections.abc import Iterator
from contextlib import suppress

import basix.ufl
import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import RunError
from qmc_dolfinx.fem.adaptivity import data
from qmc_dolfinx.fem.adaptivity.layers import lie_in, unresolved_layers
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.mesh.domain import rough_point
from qmc_dolfinx.physics.stages import uptake
from qmc_dolfinx.space.coefficients.datum import ROUGH
from qmc_dolfinx.space.coefficients.measures import data_quadrature
from qmc_dolfinx.space.coefficients.subcells import project_datum, quadrature

_REMEDY = "Use --total-tol or --total-rtol, which adapt the mesh."
# A warning is given if quadrature misses this share of a datum's mass.
_MISSED = 0.05
# A cell holds a front if u changes within it by this share of its whole range.
_STEEP = 0.25


def mesh_warnings(discrete: Discretisation, terms: int) -> list[str]:
    """Return warnings of oscillations, of data that the mesh misses, and of unresolved layers."""
    found = list(_unseen_data(discrete))
    if discrete.on_mesh.field.expansion().hidden_variance(discrete.domain).any():
        found.append(
            "some cells are longer than the field's correlation length, and average it out"
        )
    peclet = discrete.flow.peclet(terms)
    if peclet.max() > 0.5 or discrete.stage.components_of(uptake):
        found += _functionals_in_layers(discrete, terms, peclet)
    warnings = [f"Warning: {text}. {_REMEDY}" for text in found[:5]]
    if discrete.scheme.stabilization == "none" and peclet.max() > 1:
        warnings.insert(
            0,
            f"Warning: the cell Péclet number reaches {peclet.max():.3g}. Above 1 Galerkin "
            "solutions oscillate: use --stabilization supg or a finer mesh.",
        )
    return warnings


def _unseen_data(discrete: Discretisation) -> Iterator[str]:
    """Yield a phrase for each source, region, weight or boundary datum that the mesh misses."""
    domain = discrete.domain
    degree = discrete.scheme.degree
    linear = basix.ufl.element("Lagrange", domain.mesh.basix_cell(), 1).basix_element
    for name, value, is_density in data.in_cells(discrete):
        if discrete.lagrange.from_files(value):
            unseen, mass = discrete.lagrange.unseen_in_files(value)
            if unseen.sum() > 4 * _MISSED * mass:
                place = rough_point(domain.midpoints()[unseen.argmax()])
                yield f"the mesh is too coarse to see {name} near {place}"
        if domain.is_adapted or (datum := discrete.lagrange.datum(value)) is None:
            continue
        corners = domain.vertices[domain.cells]
        if not (datum.examine(corners)[1] > 4).any():
            continue
        order = 2 * degree if is_density else data_quadrature(degree)["quadrature_degree"]
        shares, weights = quadrature(domain.dimension, order)
        true = project_datum(datum, corners, linear)[0].mean(axis=1) * domain.volumes
        missed = true - datum.at(shares @ corners) @ weights * domain.volumes
        if (
            abs(missed.sum()) > _MISSED * np.abs(true).sum()
            or np.abs(missed).sum() > 4 * _MISSED * np.abs(true).sum()
        ):
            place = rough_point(corners[np.abs(missed).argmax()].mean(axis=0))
            yield f"the mesh is too coarse to see {name} near {place}"
    for found in data.on_facets(discrete):
        if found.role in (data.OnFacet.VALUE, data.OnFacet.FLUX):
            seen = found.datum.at(
                discrete.lagrange.nodes[discrete.lagrange.on_facets(found.facets)]
            )
            if found.variation.max() > 4 * np.ptp(seen) and found.roughness.max() > ROUGH:
                place = rough_point(domain.midpoints(found.facets)[found.variation.argmax()])
                what = f"the boundary's {found.role.value}"
                yield f"the mesh is too coarse to see {what} near {place}"


def _functionals_in_layers(discrete: Discretisation, terms: int, peclet: Floats) -> Iterator[str]:
    """Yield a phrase for each functional that lies in an unresolved layer or front."""
    layers = unresolved_layers(discrete, terms)
    rows = discrete.rows
    domain = discrete.domain
    layers = layers[~layers.is_weak]
    is_flux = discrete.is_flux
    # The residual gives the flux of an outflow rightly without its layer.
    along = layers.cells[~layers.is_outflow]
    at_wall = np.where(
        is_flux,
        lie_in(discrete, rows.on_residual, along),
        lie_in(discrete, rows.on_u, layers.cells),
    )
    at_front = np.zeros_like(at_wall)
    if peclet.max() > 2:
        with suppress(RunError):  # the run itself will name the sample
            u = discrete.last_u(discrete.on_mesh.inputs.central())[
                discrete.lagrange.space.dofmap.list
            ]
            is_steep = np.ptp(u, axis=1) > _STEEP * np.ptp(u) + 1e-9 * np.abs(u).max()
            at_front = (
                lie_in(discrete, rows.on_u, np.flatnonzero(is_steep & (peclet > 2))) & ~is_flux
            )
    for i in np.flatnonzero(at_wall | at_front).tolist():
        weights = abs(rows.on_residual if is_flux[i] else rows.on_u)[[i]]
        centre = (weights @ discrete.lagrange.nodes)[0] / weights.sum()
        layer = f"a layer near {rough_point(centre)}"
        if at_wall[i]:
            nearest = np.linalg.norm(domain.midpoints(layers.facets) - centre, axis=1).argmin()
            place = rough_point(domain.midpoints(layers.facets)[nearest])
            layer = f"a boundary layer about {layers.widths[nearest]:.1g} thick near {place}"
        name = discrete.on_mesh.functionals[i].name
        yield f"{name!r} lies in {layer} that the mesh does not resolve, so it may be far off"
