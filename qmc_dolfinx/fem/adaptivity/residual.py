"""Estimates each functional's mesh error, and where it arises, by the adjoint-weighted residual.

A sample's solution u_h of A_h u_h = L_h is compared with the solution on the same mesh with one
degree more. Let A u = L be that higher system, z its adjoint for the functional, P the inclusion of
the lower space and I the interpolation into it. Then the functional's two values differ by exactly

    (L − A P u_h)·(z − P I z) + (Pᵀ(L − A P u_h) − (L_h − A_h u_h))·I z,

plus the differences in the boundary values and in the functional's own row. The first term is
Becker and Rannacher's. The second holds all that the two systems see differently: quadrature, the
flow's interpolation and τ. Both are sums over nodes, which hat functions share among the vertices.

Adjoints are solved with the factors of each degree's last sample, so no other sample may be solved
in between.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats, in_pairs
from qmc_dolfinx.fem.adaptivity.layers import storage_rate
from qmc_dolfinx.fem.adaptivity.of_flow import flow_errors
from qmc_dolfinx.fem.adaptivity.solutions import Solution, Transfers
from qmc_dolfinx.fem.adaptivity.unresolved import Adjoint, UnresolvedData, UnresolvedError
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.flows.medium import MOST_STRETCH, centre_of
from qmc_dolfinx.fem.functionals.extremes import Extreme
from qmc_dolfinx.mesh.triangulation import heights
from qmc_dolfinx.problem.random_inputs import Draw

# The weight in the marking of cells that would cause error next, against the error's own parts.
DOWNSTREAM = 1.5
# The two degrees differ by about a quarter of a smeared plume's height, or even less. The hidden
# peaks of tests/hard_problems.py notice a smaller factor.
SEEN_IN_DIFFERENCE = 4.0
# Where nothing is smeared, the higher degree's error is taken as this share of the difference
# between the degrees, as it is for any other functional.
LEFT_IN_HIGHER = 0.5
# A cell barely resolves a function if its part of top degree is above this share of the function's
# range around it. A parabola's vertex gives 0.1, and a bell in cells as wide as itself 0.3.
_BARELY_RESOLVED = 0.15


class LocalErrors(NamedTuple):
    """What one sample says of a mesh. All but the first two arrays are (functionals, vertices)."""

    values: Floats  # (functionals,), with the mesh's own degree
    better: Floats  # the same with one degree more
    sizes: Floats  # the sizes of the local parts of their difference
    unresolved: Floats  # a bound on what both degrees miss
    downstream: Floats  # where error would be made next, once those parts are mended


class Comparison:
    """Compares a discretisation with its twin of one degree more, sample by sample.

    `narrowest` is the size of the smallest feature of the data, and so of any peak of u.
    """

    def __init__(
        self, low: Discretisation, high: Discretisation, terms: int, narrowest: float = 0.0
    ) -> None:
        self._low = low
        self._high = high
        self._terms = terms
        self._narrowest = narrowest
        self._unresolved = UnresolvedData(high)
        self.cost = low.size(terms).seconds + high.size(terms).seconds

    def build(self) -> None:
        for discrete in (self._low, self._high):
            discrete.build(self._terms)

    def at(self, y: Floats) -> LocalErrors:
        """Solve the sample y, (s,), with both degrees, and one adjoint for each functional."""
        draw = self._low.on_mesh.inputs.draw(y[None])
        low = Solution.of(self._low, draw)
        high = Solution.of(self._high, draw)
        residuals = Residuals(low, high, self._transfers)
        bounds = UnresolvedError(self._unresolved, low, high, self._transfers, draw)
        bounds.add_plumes()
        readout = self._high.readout
        rows = readout.linearised(high.outputs, high.parameters)
        low_rows = self._low.readout.linearised(None, draw.row(0))
        shape = len(rows), len(self._high.domain.vertices)
        sizes, unresolved, downstream, own_facets = np.zeros((4, *shape))
        for i, is_linear in enumerate(readout.is_linear):
            adjoint = residuals.adjoint(*rows.dense(i))
            low_row, low_weights = low_rows.dense(i) if is_linear else residuals.restricted(adjoint)
            sizes[i] = residuals.localised(adjoint, low_row, low_weights)
            if not is_linear and adjoint.row.any():  # what linearising leaves out
                left = max(abs(high.values[i] - low.values[i]) - sizes[i].sum(), 0.0)
                sizes[i] += left * residuals.near(adjoint.row)
            unresolved[i] = bounds.of(i, adjoint, low_row, sizes[i].sum())
            own_facets[i] = bounds.of_own_facets(i, adjoint)
            downstream[i] = DOWNSTREAM * sizes[i].sum() * residuals.too_coarse(adjoint)
        effects = np.abs(readout.chain(high.values, high.parameters))
        # An expression takes on its operands' bounds. Each functional has its own already.
        unresolved += (effects - np.diag(effects.diagonal())) @ own_facets
        for i, extreme in readout.extremes():
            unresolved += np.outer(effects[:, i], self._hidden_peak(extreme, high, residuals, draw))
        if readout.of_flow:
            of_flow = flow_errors(low, high, self._transfers, draw, bounds.flow_misfit)
            sizes += effects @ of_flow[0]
            unresolved += effects @ of_flow[1]
        return LocalErrors(low.values, high.values, sizes, unresolved, downstream)

    def _hidden_peak(
        self, extreme: Extreme, high: Solution, residuals: "Residuals", draw: Draw
    ) -> Floats:
        """Return how far the error elsewhere could lift u above its present peak, by vertex to
        blame.

        A plume of width δ that cells of size h smear out is (h/δ)^(d − 1) times higher than it
        looks. Those cells may lie far upstream, so each one's residual is magnified, and is then
        carried along by one more solve.
        """
        domain = self._high.domain
        dofs = high.dofs
        smearing = self._coarseness(high, draw) ** (domain.dimension - 1)
        factors = LEFT_IN_HIGHER + SEEN_IN_DIFFERENCE * (smearing - 1)
        difference = high.u - residuals.lifted
        carried = high.discrete.solve_again(residuals.residual * high.largest_at_nodes(factors))
        in_place = np.abs(difference[dofs]).max(axis=1) * (LEFT_IN_HIGHER + smearing - 1)
        by_cell = np.maximum(in_place, np.abs(carried[dofs]).max(axis=1))
        reach = high.largest_at_nodes(by_cell)
        excess = extreme.excess(high.u, reach)
        if not excess.any():
            return np.zeros(len(domain.vertices))
        rivals = excess @ extreme.rows.on_u
        adjoint = residuals.adjoint(rivals * np.sign(difference), np.zeros(len(rivals)))
        blame = residuals.localised(adjoint, *residuals.restricted(adjoint))
        blame = blame / (blame.sum() + 1e-300) + residuals.too_coarse(adjoint)
        blame += residuals.near(rivals)
        return np.asarray(excess.max() * blame / blame.sum())

    def _coarseness(self, high: Solution, draw: Draw) -> Floats:
        """Return for each cell how many times wider it is than the thinnest plume, or else 1."""
        domain = self._high.domain
        sizes = domain.dimension * heights(domain.vertices[domain.cells])
        return np.maximum(sizes / self._least_width(high, draw), 1)

    def _least_width(self, high: Solution, draw: Draw) -> Floats:
        """Return for each cell the width δ of the thinnest plume that the data and diffusion
        allow.
        """
        flows = self._high.flow
        domain = self._high.domain
        medium = flows.medium(centre_of(domain.dimension))
        b = medium.velocity(high.flow, draw.row(0))
        speed = np.sqrt(sum(part * part for part in b))
        across = medium.least_diffusivity(b, draw.row(0))
        rate = speed / domain.length
        for uptake in self._high.uptakes():
            rate = rate + np.abs(uptake.at(draw.row(0)))
        rate = rate + storage_rate(self._high, draw.row(0))
        spread = np.sqrt(across / np.maximum(rate, 1e-100))[0, :, 0]
        return np.maximum(spread, self._narrowest)

    @cached_property
    def _transfers(self) -> Transfers:
        return Transfers(self._low.lagrange, self._high.lagrange)


class Residuals:
    """The residuals of one sample's lower solution, to be weighed with any adjoint."""

    def __init__(self, low: Solution, high: Solution, transfers: Transfers) -> None:
        self._low = low
        self._high = high
        self._transfers = transfers
        self._domain = high.discrete.domain
        self.lifted: Floats = transfers.inclusion @ low.u
        by_cell = high.cell_residuals(self.lifted)
        self.residual = high.assembled(by_cell)
        self._inconsistency = by_cell @ transfers.low_basis - low.cell_residuals(low.u)
        self._in_values = np.where(high.discrete.conditions.is_fixed, high.u - self.lifted, 0.0)

    @cached_property
    def _surplus(self) -> Floats:
        return abs(self._high.matrix) @ np.abs(self._transfers.surplus(self._high.u))

    def adjoint(self, row: Floats, weights: Floats) -> Adjoint:
        """Solve the adjoint of the functional row·u + weights·(L − A u), with the higher degree."""
        high = self._high
        nodes = self._high.dofs.ravel()
        z = weights + high.discrete.solve_again(row - weights[nodes] @ high.matrix, transposed=True)
        return Adjoint(row, weights, z, row - z[nodes] @ high.matrix)

    def restricted(self, adjoint: Adjoint) -> tuple[Floats, Floats]:
        """Return the row and the weights of the adjoint's functional on the lower degree."""
        transfers = self._transfers
        return adjoint.row @ transfers.inclusion, transfers.interpolation @ adjoint.weights

    def localised(self, adjoint: Adjoint, low_row: Floats, low_weights: Floats) -> Floats:
        """Return the sizes of the error's parts, (vertices,), by this module's formula."""
        return self.sizes_of(self.signed_parts(adjoint, low_row, low_weights))

    def sizes_of(self, parts: Floats) -> Floats:
        """Return the sizes of signed parts, split in whichever of the two ways cancels more."""
        return min((np.abs(self._evened(each)) for each in parts), key=np.sum)

    def signed_parts(self, adjoint: Adjoint, low_row: Floats, low_weights: Floats) -> Floats:
        """Return the error's parts (2, vertices), split among the vertices in two ways."""
        low = self._low
        transfers = self._transfers
        z = adjoint.z
        # Where u has a value, the adjoint is the weight that a flux gives to the residual.
        low_z = np.where(low.discrete.conditions.is_fixed, low_weights, transfers.interpolation @ z)
        at_nodes = self.residual * (z - transfers.inclusion @ low_z)
        first = (at_nodes + adjoint.residual * self._in_values) @ transfers.high_hats
        second = self._inconsistency * low_z[low.dofs]
        of_row = (adjoint.row @ transfers.inclusion - low_row) * low.u
        # What τ changes cancels within a cell, and what the flow does around a node.
        by_node = (low.assembled(second) + of_row) @ transfers.low_hats
        by_cell = self._domain.to_vertices(second.sum(axis=1)) + of_row @ transfers.low_hats
        return np.array([first + by_node, first + by_cell])

    def too_coarse(self, adjoint: Adjoint) -> Floats:
        """Return each vertex's share of the cells that are too coarse for both u and z.

        The residual blames only the first such cell on a path along the flow. Each later one would
        lose as much, once that one is mended.
        """
        dofs = self._high.dofs
        both = self._surplus.reshape(dofs.shape) * np.abs(self._transfers.surplus(adjoint.z))[dofs]
        sizes = abs(self._high.matrix).sum(axis=1).reshape(dofs.shape).sum(axis=1)
        skipped = sizes * self._skipped(self._high.u) * self._skipped(adjoint.z)
        found = self._domain.to_vertices(both.sum(axis=1) + skipped)
        return found / (found.sum() + 1e-300)

    def _skipped(self, nodal: Floats) -> Floats:
        """Return for each cell about the part of a function two degrees above the lower space.

        A plume that is centred in its cells has no odd part, so one degree more gains nothing, and
        both degrees look right. The part of the lower space's own top degree still tells.
        """
        domain = self._domain
        degree = self._low.discrete.lagrange.degree
        local = nodal[self._high.dofs]
        if degree == 1:  # every function has a linear part
            return np.zeros(len(local))
        top = np.abs(local @ self._transfers.from_top_degrees).max(axis=1)
        spread = domain.largest_nearby(local.max(axis=1)) + domain.largest_nearby(
            -local.min(axis=1)
        )
        share = top / (spread + 1e-300)
        return np.where(share > _BARELY_RESOLVED, top * share, 0.0)

    def near(self, row: Floats) -> Floats:
        """Return each vertex's share of a row's weight."""
        return np.asarray(np.abs(row) @ self._transfers.high_hats / (np.abs(row).sum() + 1e-300))

    def _evened(self, parts: Floats) -> Floats:
        """Average the parts over thin cells, where large ones of opposite signs mean nothing."""
        cells = self._domain.cells[self._domain.stretch > MOST_STRETCH]
        counts = np.bincount(cells.ravel(), minlength=len(parts))
        for _ in range(4):
            means = (parts[cells] / counts[cells]).mean(axis=1).repeat(cells.shape[1])
            parts = np.where(counts, np.bincount(cells.ravel(), means, len(parts)), parts)
        return parts


def paired_samples(seed: int, count: int, dimension: int) -> Floats:
    """Return inputs (count, dimension) in pairs ±y, which cancel the part of an error linear in y.

    They are a Latin hypercube with its mirror image.
    """
    source = np.random.default_rng(seed)
    pairs = -(-count // 2)
    strata = source.permuted(np.tile(np.arange(pairs), (dimension, 1)), axis=1).T
    # The points keep away from their strata's edges, and so from 0 and from the far tails.
    sizes = (strata + source.uniform(0.3, 0.85, strata.shape)) / (2 * pairs)
    y = sizes * source.choice([-1, 1], strata.shape)
    return in_pairs(y)[:count]
