"""Integrates data with peaks or jumps that the cells do not resolve, by subdividing the cells.

A rough cell is halved again and again where the most mass is at stake. Pieces that a jump crosses
are then cut along it. The subdivision serves only the quadrature, and adds no unknowns.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any

import basix
import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.domain import barycentric, measures, simplex_type
from qmc_dolfinx.space.coefficients.datum import ROUGH, Datum, inside
from qmc_dolfinx.space.expressions.intervals import JUMP

# The pieces that all cells together may get, by dimension. The number is multiplied by the degree,
# so that two degrees disagree where it is too small, and the residual notices.
_PIECES = {1: 50, 2: 2000, 3: 4000}
# A piece that can hide no more than this share of the datum's whole mass is not halved.
_NEGLIGIBLE = 1e-10
_POINTS = 1 << 18  # evaluated at a time


@dataclass(frozen=True)
class Subcells:
    """Simplices within cells, called pieces. Indexing selects some of them."""

    owners: Integers  # the cell of each
    shares: Floats  # (pieces, vertices, vertices): their vertices' barycentric coordinates in it
    volumes: Floats  # as parts of it

    def __getitem__(self, chosen: Any) -> "Subcells":
        return Subcells(self.owners[chosen], self.shares[chosen], self.volumes[chosen])

    def __len__(self) -> int:
        return len(self.owners)

    def corners(self, of_cells: Floats) -> Floats:
        """Return the pieces' corners (pieces, vertices, d), given those of all cells."""
        return self.shares @ of_cells[self.owners]

    def split(self, first: Any, second: Any, at: Any) -> "Subcells":
        """Split each piece at the share `at` of its edge from vertex `first` to vertex `second`.

        The parts that keep the first vertex come first.
        """
        rows = np.arange(len(self))
        at = np.broadcast_to(at, len(self))
        start = self.shares[rows, first]
        end = self.shares[rows, second]
        near = self.shares.copy()
        far = self.shares.copy()
        near[rows, second] = far[rows, first] = start + at[:, None] * (end - start)
        return _joined(
            Subcells(self.owners, near, self.volumes * at),
            Subcells(self.owners, far, self.volumes * (1 - at)),
        )

    def halved(self) -> "Subcells":
        """Halve each piece's longest edge, as measured in the cell's barycentric coordinates."""
        first, second = np.triu_indices(self.shares.shape[1], 1)
        longest = ((self.shares[:, first] - self.shares[:, second]) ** 2).sum(axis=2).argmax(axis=1)
        return self.split(first[longest], second[longest], 0.5)


def _joined(*parts: Subcells) -> Subcells:
    return Subcells(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


@cache
def quadrature(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Return a rule's barycentric points, and its weights, which add up to 1."""
    points, weights = map(np.asarray, basix.make_quadrature(simplex_type(dimension), degree))
    return barycentric(points), weights / weights.sum()


def project_datum(datum: Datum, corners: Floats, element: Any) -> tuple[Floats, Floats]:
    """Return the datum's L² projection in each simplex, and the mass that each may still hide.

    The projection is given by its values at the element's nodes, (simplices, nodes).
    """
    count, vertices, _ = corners.shape
    shares, weights = quadrature(vertices - 1, 2 * element.degree + 6)
    basis = element.tabulate(0, shares[:, 1:].copy())[0, :, :, 0]
    weighted = weights[:, None] * basis
    step = _POINTS // len(weights)
    moments = np.vstack(
        [datum.at(shares @ corners[i : i + step]) @ weighted for i in range(0, count, step)]
    )
    rough: Integers = np.flatnonzero(datum.examine(corners)[1] > 1)
    unseen = np.zeros(count)
    if len(rough):
        volumes = measures(corners)
        moments[rough] = 0.0
        mass = float(np.abs(moments.sum(axis=1)) @ volumes)
        flat, rough = _with_flat_jumps(datum, corners, rough)
        _add_moments(moments, datum, flat, corners, element, 2 * element.degree + 6)
    if len(rough):
        pieces = _subdivide(datum, corners, rough, element.degree, mass)
        width, roughness = datum.examine(pieces.corners(corners))
        cut = _cut(datum, pieces[roughness == JUMP], corners)
        for part, degree in (
            (pieces[(width > 0) & (roughness < JUMP)], 2 * element.degree + 6),
            (pieces[(width == 0) & (roughness < JUMP)], element.degree),
            (cut, element.degree + 2),
        ):
            _add_moments(moments, datum, part, corners, element, degree)
        # Simplices are subdivided from a roughness of 1 on, but hide mass only from `ROUGH` on.
        left = (roughness > ROUGH) & (roughness < JUMP)
        hidden = (width * pieces.volumes * volumes[pieces.owners])[left]
        unseen = np.bincount(pieces.owners[left], hidden, count)
    return moments @ np.linalg.inv(basis.T @ weighted), unseen


def _with_flat_jumps(datum: Datum, corners: Floats, rough: Integers) -> tuple[Subcells, Integers]:
    """Return the pieces of the rough cells that flat cuts alone make smooth, and the other
    cells.
    """
    pieces = _cut(datum, _whole(rough, corners), corners)
    is_rough = datum.examine(inside(pieces.corners(corners)))[1] > 1
    others = np.unique(pieces.owners[is_rough])
    return pieces[~np.isin(pieces.owners, others)], others


def _whole(cells: Integers, corners: Floats) -> Subcells:
    shares = np.tile(np.eye(corners.shape[1]), (len(cells), 1, 1))
    return Subcells(cells, shares, np.ones(len(cells)))


def subdivided(
    datum: Datum, corners: Floats, rough: Integers, degree: int
) -> tuple[Subcells, Subcells]:
    """Return the pieces of the rough cells in which quadrature sees the datum, and the rest."""
    pieces = _subdivide(datum, corners, rough, degree, 0.0)
    roughness = datum.examine(pieces.corners(corners))[1]
    cut = _cut(datum, pieces[roughness == JUMP], corners)
    is_unresolved = (roughness > ROUGH) & (roughness < JUMP)
    return _joined(pieces[roughness <= ROUGH], cut), pieces[is_unresolved]


def _subdivide(
    datum: Datum, corners: Floats, rough: Integers, degree: int, mass: float
) -> Subcells:
    """Return the rough cells in pieces. `mass` is the datum's mass in the other cells."""
    vertices = corners.shape[1]
    volumes = measures(corners)
    active = _whole(rough, corners)
    most = degree * max(_PIECES[vertices - 1], 4 * len(rough))
    done = []
    count = len(active)
    # So many halvings take every axis beyond double precision.
    for _ in range(80 * (vertices - 1)):
        places = active.corners(corners)
        sizes = active.volumes * volumes[active.owners]
        width, roughness = datum.examine(places)
        is_smooth = roughness <= 1
        stake = width * sizes
        mass += float(np.abs(datum.at(places[is_smooth].mean(axis=1))) @ sizes[is_smooth])
        is_open = ~is_smooth & (stake > _NEGLIGIBLE * mass) & (active.volumes > 1e-36)
        done.append(active[~is_open])
        active = active[is_open]
        stake = stake[is_open]
        if count >= most or not len(active):
            break
        # Pieces with about as much at stake are halved together, which saves rounds.
        chosen = stake >= stake.max() / 64
        active = _joined(active[~chosen], active[chosen].halved())
        count += int(chosen.sum())
    return _joined(*done, active)


def _cut(datum: Datum, pieces: Subcells, corners: Floats) -> Subcells:
    """Cut the pieces along each switch's best-fitting plane, which a curved jump crosses evenly."""
    shares, weights = quadrature(corners.shape[1] - 1, 3)
    fit = np.linalg.solve(shares.T * weights @ shares, shares.T * weights).T
    for switch in datum.switches:
        levels = np.nan_to_num(switch(shares @ pieces.corners(corners))) @ fit
        levels[np.abs(levels) < 1e-9 * np.ptp(levels, axis=1, keepdims=True)] = 0.0
        for i, j in combinations(range(corners.shape[1]), 2):
            crossed = np.sign(levels[:, i]) * np.sign(levels[:, j]) < 0
            near = levels[crossed]
            far = levels[crossed]
            halves = pieces[crossed].split(i, j, near[:, i] / (near[:, i] - near[:, j]))
            near[:, j] = far[:, i] = 0.0
            pieces = _joined(pieces[~crossed], halves)
            levels = np.vstack([levels[~crossed], near, far])
    return pieces


def _add_moments(
    moments: Floats, datum: Datum, pieces: Subcells, corners: Floats, element: Any, degree: int
) -> None:
    """Add the pieces' integrals of the datum against the basis to their cells' `moments`."""
    shares, weights = quadrature(corners.shape[1] - 1, degree)
    step = _POINTS // len(weights)
    for start in range(0, len(pieces), step):
        part = pieces[start : start + step]
        values = datum.at(shares @ part.corners(corners)) * weights * part.volumes[:, None]
        part = part[values.any(axis=1)]
        values = values[values.any(axis=1)]
        if len(part):
            reference = (shares @ part.shares)[..., 1:].reshape(-1, corners.shape[1] - 1).copy()
            basis = element.tabulate(0, reference).reshape(*values.shape, -1)
            np.add.at(moments, part.owners, np.einsum("pq,pqn->pn", values, basis))
