"""The error of each functional and where it is made, by the adjoint-weighted residual.

The same mesh is solved with one degree more. With that system A u = L, its adjoint z, the inclusion
P of the lower space and its interpolation I, the two values of a functional differ by exactly

    (L − A P u_h)·(z − P I z) + (Pᵀ(L − A P u_h) − (L_h − A_h u_h))·I z,

plus the differences in the boundary values and in the functional's own row. The second term holds
all that the two systems see differently: quadrature, the flow's interpolation and τ.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.fem.adaptivity import data
from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.fem.medium import MOST_STRETCH
from qmc_dolfinx.problem.functionals import facets_of
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.support.arrays import Floats, Integers, in_pairs

type Pair = tuple[Floats, Floats]

_AT_JUMP = 0.15  # the share of a facet by which its nodes typically misplace a jump
_THREATS = 1.5  # their weight in the marking, against the error's own parts
_DENSE = 10.0  # times the mean, for a source to count as concentrated
_SMEARED, _SHARPENING = 0.1, 30.0  # a relative difference, and how much more may then be missing


class Comparison:
    """A discretisation beside its twin of one degree more."""

    def __init__(self, low: Discretisation, high: Discretisation, terms: int) -> None:
        self._low, self._high, self._terms = low, high, terms
        self.cost = low.size(terms).seconds + high.size(terms).seconds

    def build(self) -> None:
        for parts in (self._low, self._high):
            parts.build(self._terms)

    def at(self, y: Floats) -> dict[str, Floats]:
        """Each functional's two values, and (functionals, vertices) the sizes of their
        difference's parts, what unresolved data may add, and where more would be lost next.
        """
        low, high, (inclusion, interpolation) = self._low, self._high, self._transfers
        draw = low.on_mesh.inputs.draw(y[None])
        (values, _, u, low_matrix, low_load), (better, outputs, v, matrix, load) = (
            _solve(parts, draw) for parts in (low, high)
        )
        rows, low_rows = (
            each.readout.linearised(outputs if each is high else None, draw.row(0))
            for each in (high, low)
        )
        rough = list(data.on_facets(high, draw.row(0))) if draw.values else self._rough_facets
        lifted, dofs, low_dofs = (
            inclusion @ u,
            high.target.space.dofmap.list,
            low.target.space.dofmap.list,
        )
        in_cells = (load - matrix @ lifted).reshape(dofs.shape)
        inconsistency = in_cells @ _basis_at(low.target, high.target)
        inconsistency -= (low_load - low_matrix @ u).reshape(low_dofs.shape)
        residual, own_residual = (
            np.bincount(dofs.ravel(), r) for r in (in_cells.ravel(), load - matrix @ v)
        )
        misfit = np.where(high.conditions.is_fixed, v - lifted, 0.0)
        missed = abs(matrix) @ np.abs(v - inclusion @ (interpolation @ v))
        parts, cells, plumes = [], high.domain.cells, self._plumes(low_load, load)
        for i in range(len(values)):
            row, low_row = (each.on_u[[i]].toarray()[0] for each in (rows, low_rows))
            weights, low_z = (each.on_residual[[i]].toarray()[0] for each in (rows, low_rows))
            if not high.readout.is_linear[i]:
                low_row, low_z = row @ inclusion, interpolation @ weights
            z = weights + high.solve_again(row - weights[dofs.ravel()] @ matrix, transposed=True)
            low_z = np.where(low.conditions.is_fixed, low_z, interpolation @ z)
            reaction = row - z[dofs.ravel()] @ matrix
            signed = (residual * (z - inclusion @ low_z) + reaction * misfit) @ self._hats[1]
            # What τ changes cancels within a cell, and what the flow does around a node.
            products, own = inconsistency * low_z[low_dofs], (row @ inclusion - low_row) * u
            by_node = (np.bincount(low_dofs.ravel(), products.ravel()) + own) @ self._hats[0]
            by_cell = np.bincount(cells.ravel(), products.sum(axis=1).repeat(cells.shape[1]))
            by_cell = by_cell / cells.shape[1] + own @ self._hats[0]
            sizes = min(
                (np.abs(self._evened(signed + each)) for each in (by_node, by_cell)), key=np.sum
            )
            if not high.readout.is_linear[i] and row.any():  # what linearising leaves out
                left = max(abs(better[i] - values[i]) - sizes.sum(), 0.0)
                sizes += left * np.abs(row) @ self._hats[1] / np.abs(row).sum()
            doubts = self._unseen(row, v, z)
            for found in rough:
                if found.functional in (None, i) and found.role != "flow":
                    doubts += self._on_facets(
                        found, (row, weights), (v, own_residual), (z, reaction)
                    )
            if plumes and not high.is_flux[i]:
                doubts += self._smearing(plumes, low_row @ plumes[0], row @ plumes[1], z)
            # The residual blames only the first coarse cell on a path along the flow. Every cell
            # that is too coarse for both u and z would lose as much, once that one is mended.
            both = missed.reshape(dofs.shape) * np.abs(z - inclusion @ (interpolation @ z))[dofs]
            threats = np.bincount(cells.ravel(), both.sum(axis=1).repeat(cells.shape[1]))
            parts.append(
                (
                    sizes,
                    doubts,
                    threats * _THREATS * sizes.sum() / (threats.sum() + 1e-300),
                )
            )
        sizes, doubts, threats = np.array(parts).transpose(1, 0, 2)
        return {
            "values": values,
            "better": better,
            "parts": sizes,
            "doubts": doubts,
            "threats": threats,
        }

    def _evened(self, parts: Floats) -> Floats:
        """In thin cells, large parts of opposite signs stand side by side and mean nothing."""
        cells = self._high.domain.cells[self._high.domain.stretch > MOST_STRETCH]
        counts = np.bincount(cells.ravel(), minlength=len(parts))
        for _ in range(4):
            means = (parts[cells] / counts[cells]).mean(axis=1).repeat(cells.shape[1])
            parts = np.where(counts, np.bincount(cells.ravel(), means, len(parts)), parts)
        return parts

    def _plumes(self, *loads: Floats) -> list[Floats]:
        """In both spaces, the part of u that concentrated sources make; none if there are none."""
        volumes = self._high.domain.volumes
        masses = np.abs(loads[1].reshape(len(volumes), -1).sum(axis=1))
        is_dense = masses > _DENSE * volumes * masses.sum() / volumes.sum()
        is_dense &= self._high.domain.stretch < 100  # not a boundary's flux into thin cells
        plumes = []
        for parts, load in (
            zip((self._low, self._high), loads, strict=True) if is_dense.any() else ()
        ):
            dofs = parts.target.space.dofmap.list
            plumes.append(
                parts.solve_again(np.bincount(dofs.ravel(), load * is_dense.repeat(dofs.shape[1])))
            )
        return plumes

    def _smearing(self, plumes: list[Floats], value: float, better: float, z: Floats) -> Floats:
        """A plume far thinner than the cells is smeared out alike by both degrees, so their
        difference shows little of its height. It is told by a large relative difference, and
        the cells between the source and the functional are to blame.
        """
        domain = self._high.domain
        if abs(better - value) <= _SMEARED * abs(better):
            return np.zeros(len(domain.vertices))
        blame = (
            np.abs(plumes[1] * z)[self._high.target.space.dofmap.list].sum(axis=1) * domain.volumes
        )
        blame *= _SHARPENING * abs(better - value) / (blame.sum() + 1e-300) / domain.cells.shape[1]
        return np.bincount(domain.cells.ravel(), blame.repeat(domain.cells.shape[1]))

    def _unseen(self, row: Floats, u: Floats, z: Floats) -> Floats:
        """At the vertices, what data in the cells that neither degree resolves may add."""
        domain, dofs = self._high.domain, self._high.target.space.dofmap.list
        doubts = np.zeros(len(domain.vertices))
        for role, unseen, mass in self._high.target.unseen:
            effect = unseen * np.abs(z[dofs]).max(axis=1)
            if role == "reaction":
                effect *= np.abs(u[dofs]).max(axis=1)
            elif role == "weight":  # or a region
                effect = unseen * np.abs(u[dofs]).max(axis=1) * max(np.abs(row).sum() / mass, 1)
            doubts += np.bincount(domain.cells[:, 0], effect, len(doubts))
        return doubts

    def _on_facets(
        self, found: data.RoughFacets, functional: Pair, primal: Pair, dual: Pair
    ) -> Floats:
        """The same for data on facets. The pairs are the functional's weights on u and on the
        residual, and u and z with their own residuals.
        """
        (row, weights), (u, residual), (z, reaction) = functional, primal, dual
        target, domain = self._high.target, self._high.domain
        nodes, areas = target.on_facets(found.facets), domain.facet_areas(found.facets)
        around = target.space.dofmap.list[domain.cells_at(found.facets)[0]]
        pull, flow = (np.abs(each[nodes]).sum(axis=1) for each in (reaction, residual))
        if found.role == "value":
            effect = pull
        elif found.role == "flux":
            effect = areas * np.abs(z[nodes]).max(axis=1)
        elif found.role == "where":
            effect = pull * np.ptp(u[around], axis=1) + flow * np.abs(z[around]).max(axis=1)
            effect += pull * np.abs(u[nodes]).max(axis=1)
        elif weights.any():
            effect = flow * (np.abs(weights).max() if found.role == "boundary" else 1)
        else:
            density = np.abs(row).sum() / self._selected_area(found.functional or 0)
            effect = areas * np.abs(u[nodes]).max(axis=1) * max(density, found.role == "weight")
        corner = domain.facet_vertices(found.facets)[:, 0]
        return np.bincount(corner, _AT_JUMP * found.variation * effect, len(domain.vertices))

    def _selected_area(self, i: int) -> float:
        high = self._high
        facets = facets_of(high.on_mesh.functionals[i], high.domain, high.problem.epsilon)
        return float(high.domain.facet_areas(facets).sum())

    @cached_property
    def _rough_facets(self) -> list[data.RoughFacets]:
        return list(data.on_facets(self._high))

    @cached_property
    def _transfers(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        low, high = self._low.target, self._high.target
        return _transfer(low, high), _transfer(high, low)

    @cached_property
    def _hats(self) -> list[sparse.csr_array]:
        """The vertices' hat functions at the nodes of each space: a partition of unity."""
        targets = self._low.target, self._high.target
        return [_by_cells(target, target.shares, target.domain.cells) for target in targets]


def _solve(
    parts: Discretisation, draw: Draw
) -> tuple[Floats, Floats, Floats, sparse.csr_array, Floats]:
    """The functionals, the readout's outputs, u, and the cells' matrices and loads."""
    features = parts.features(draw.factors.shape[1]).of(draw)[:, 0]
    with np.errstate(invalid="ignore", over="ignore"):  # the solver reports an overflow
        system, matrix, load = parts.system.with_cells(features)
    outputs = parts.outputs @ (state := parts.solve(system))
    values = parts.readout.values(outputs[:, None], draw.values)[:, 0]
    return values, outputs, state[: matrix.shape[1]], matrix, load


def _basis_at(source: Coefficients, target: Coefficients) -> Floats:
    """One space's basis functions at the nodes of another, in any cell."""
    basis = source.space.element.basix_element.tabulate(0, target.shares[:, 1:].copy())[0, :, :, 0]
    return np.where(np.abs(basis) < 1e-13, 0.0, basis)


def _transfer(source: Coefficients, target: Coefficients) -> sparse.csr_array:
    return _by_cells(target, _basis_at(source, target), source.space.dofmap.list)


def _by_cells(target: Coefficients, local: Floats, columns: Integers) -> sparse.csr_array:
    """The matrix with a row for each of the target's nodes, from the same matrix in each cell."""
    places = np.empty(len(target.nodes), dtype=int)
    places[target.space.dofmap.list.ravel()] = np.arange(target.space.dofmap.list.size)
    cells, rows = np.divmod(places, len(local))
    starts = np.arange(len(places) + 1) * local.shape[1]
    return sparse.csr_array((local[rows].ravel(), columns[cells].ravel(), starts))


def paired_samples(seed: int, count: int, terms: int) -> Floats:
    """Pairs ±y, which cancel the error's linear part; a Latin hypercube with its mirror image."""
    source, pairs = np.random.default_rng(seed), -(-count // 2)
    strata = source.permuted(np.tile(np.arange(pairs), (terms, 1)), axis=1).T
    sizes = (strata + source.uniform(0.3, 0.85, strata.shape)) / (2 * pairs)
    y = sizes * source.choice([-1, 1], strata.shape)
    return in_pairs(y)[:count]
