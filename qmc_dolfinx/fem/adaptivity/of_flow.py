"""Where the mesh error of a functional of the head or of the field arises.

The head's error is the friction between the errors of two fluxes: the sample's own, and that which
the functional would drive if it were a well. Each error is the difference between two degrees. The
field is only interpolated, so its error arises where the functional looks.
"""

from typing import Protocol, cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.adaptivity.solutions import Transfers
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.coefficients.subcells import quadrature


class Solved(Protocol):
    """What is needed of a sample, steady or transient."""

    @property
    def discrete(self) -> Discretisation: ...

    @property
    def values(self) -> Floats: ...

    @property
    def flow(self) -> Floats | None: ...


def flow_errors(
    low: Solved, high: Solved, transfers: Transfers, draw: Draw, misfit: Floats
) -> tuple[Floats, Floats]:
    """Return the sizes of the errors' parts, and bounds on what both degrees miss.

    Both are (functionals, vertices), with zeros for the functionals of u, and are as in
    `LocalErrors`. The draw has one sample. `misfit` is the share of each cell's conductivity that
    the quadrature misses, (cells,).
    """
    discrete = high.discrete
    domain = discrete.domain
    sizes, unresolved = np.zeros((2, len(high.values), len(domain.vertices)))
    shares, weights = quadrature(domain.dimension, 2 * discrete.lagrange.degree)
    for i, functional in discrete.readout.of_flow.items():
        # It is "head" or "field", and the rows' `on_u` act on that one's nodal values.
        of = str(discrete.on_mesh.functionals[i].of)
        nodal = discrete.flow_readout.at_nodes(of, draw, high.flow)[:, 0]
        row = functional.slope(functional.rows.on_u @ nodal, draw.row(0)) @ functional.rows.on_u
        # What the lower degree cannot interpolate, shared out from the nodes to the vertices
        sizes[i] = np.abs(row * transfers.surplus(nodal)) @ transfers.high_hats
        if of == "head":
            dofs = discrete.lagrange.space.dofmap.list
            water = (row / np.bincount(dofs.ravel()))[dofs].sum(axis=1)
            # The fluxes are (cells, points, d), and each has the root of the resistance in it.
            (own, response), (better, better_response) = (
                each.discrete.flow.with_response(
                    draw, cast(Floats, each.flow), water, shares[:, 1:].copy()
                )
                for each in (low, high)
            )
            friction = ((better - own) * (better_response - response)).sum(axis=2) @ weights
            sizes[i] += domain.to_vertices(np.abs(friction) * domain.volumes)
            at_stake = (
                np.linalg.norm(better, axis=2) * np.linalg.norm(better_response, axis=2) @ weights
            )
            unresolved[i] = domain.to_vertices(
                misfit * domain.largest_nearby(at_stake) * domain.volumes
            )
        # The two degrees may differ by more than the parts explain. Half of that is put where the
        # functional looks, and half where the parts are, if there are any.
        left = max(abs(high.values[i] - low.values[i]) - sizes[i].sum(), 0.0)
        near = np.abs(row) @ transfers.high_hats / (np.abs(row).sum() + 1e-300)
        sizes[i] += left * (near + sizes[i] / (sizes[i].sum() + 1e-300)) / 2
    return sizes, unresolved
