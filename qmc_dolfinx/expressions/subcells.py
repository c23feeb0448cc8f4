"""Quadrature on subdivided cells, for data with peaks or jumps that the cells do not resolve."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any

import basix
import numpy as np

from qmc_dolfinx.expressions.data import ROUGH, Datum, inside
from qmc_dolfinx.expressions.intervals import JUMP
from qmc_dolfinx.mesh.domain import barycentric, measures, simplex_type
from qmc_dolfinx.support.arrays import Floats, Integers

_PIECES = {
    1: 50,
    2: 2000,
    3: 4000,
}  # for each degree, so that two degrees disagree where it is too few
_NEGLIGIBLE = 1e-10  # of the datum's whole mass
_POINTS = 1 << 18  # evaluated at a time


@dataclass(frozen=True)
class Subcells:
    owners: Integers  # the cell of each
    shares: Floats  # (pieces, vertices, vertices): their vertices' barycentric coordinates in it
    volumes: Floats  # as parts of it

    def __getitem__(self, chosen: Any) -> "Subcells":
        return Subcells(self.owners[chosen], self.shares[chosen], self.volumes[chosen])

    def __len__(self) -> int:
        return len(self.owners)

    def corners(self, of_cells: Floats) -> Floats:
        return self.shares @ of_cells[self.owners]

    def split(self, first: Any, second: Any, at: Any) -> "Subcells":
        """Each at a point of an edge. The halves that keep its first end come first."""
        rows, at = np.arange(len(self)), np.broadcast_to(at, len(self))
        start, end = self.shares[rows, first], self.shares[rows, second]
        near, far = self.shares.copy(), self.shares.copy()
        near[rows, second] = far[rows, first] = start + at[:, None] * (end - start)
        return _joined(
            Subcells(self.owners, near, self.volumes * at),
            Subcells(self.owners, far, self.volumes * (1 - at)),
        )

    def halved(self) -> "Subcells":
        """Along the edge that is longest against the cell's own shape."""
        first, second = np.triu_indices(self.shares.shape[1], 1)
        longest = ((self.shares[:, first] - self.shares[:, second]) ** 2).sum(axis=2).argmax(axis=1)
        return self.split(first[longest], second[longest], 0.5)


def _joined(*parts: Subcells) -> Subcells:
    return Subcells(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


@cache
def quadrature(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Barycentric points, and weights that add up to 1."""
    points, weights = map(np.asarray, basix.make_quadrature(simplex_type(dimension), degree))
    return barycentric(points), weights / weights.sum()


def project_datum(datum: Datum, corners: Floats, element: Any) -> tuple[Floats, Floats]:
    """The datum's projection onto an element in each simplex, and the mass that each may hide."""
    count, vertices, _ = corners.shape
    shares, weights = quadrature(vertices - 1, 2 * element.degree + 6)
    basis = element.tabulate(0, shares[:, 1:].copy())[0, :, :, 0]
    weighted, step = weights[:, None] * basis, _POINTS // len(weights)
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
        left = (roughness > ROUGH) & (roughness < JUMP)
        hidden = (width * pieces.volumes * volumes[pieces.owners])[left]
        unseen = np.bincount(pieces.owners[left], hidden, count)
    return moments @ np.linalg.inv(basis.T @ weighted), unseen


def _with_flat_jumps(datum: Datum, corners: Floats, rough: Integers) -> tuple[Subcells, Integers]:
    """The pieces of those rough simplices that flat cuts alone make smooth, and the others."""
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
    """The rough cells in pieces: those in which quadrature sees the datum, and the rest."""
    pieces = _subdivide(datum, corners, rough, degree, 0.0)
    roughness = datum.examine(pieces.corners(corners))[1]
    cut = _cut(datum, pieces[roughness == JUMP], corners)
    return _joined(pieces[roughness <= ROUGH], cut), pieces[
        (roughness > ROUGH) & (roughness < JUMP)
    ]


def _subdivide(
    datum: Datum, corners: Floats, rough: Integers, degree: int, mass: float
) -> Subcells:
    """Halve the rough pieces in which most is at stake. `mass` is that of the other cells."""
    vertices, volumes = corners.shape[1], measures(corners)
    active = _whole(rough, corners)
    most = degree * max(_PIECES[vertices - 1], 4 * len(rough))
    done, count = [], len(active)
    for _ in range(80 * (vertices - 1)):
        places, sizes = active.corners(corners), active.volumes * volumes[active.owners]
        width, roughness = datum.examine(places)
        is_smooth, stake = roughness <= 1, width * sizes
        mass += float(np.abs(datum.at(places[is_smooth].mean(axis=1))) @ sizes[is_smooth])
        is_open = ~is_smooth & (stake > _NEGLIGIBLE * mass) & (active.volumes > 1e-36)
        done.append(active[~is_open])
        active, stake = active[is_open], stake[is_open]
        if count >= most or not len(active):
            break
        chosen = stake >= stake.max() / 64
        active = _joined(active[~chosen], active[chosen].halved())
        count += int(chosen.sum())
    return _joined(*done, active)


def _cut(datum: Datum, pieces: Subcells, corners: Floats) -> Subcells:
    """Cut along the plane that fits each switch best, which a curved jump crosses evenly."""
    shares, weights = quadrature(corners.shape[1] - 1, 3)
    fit = np.linalg.solve(shares.T * weights @ shares, shares.T * weights).T
    for switch in datum.switches:
        levels = np.nan_to_num(switch(shares @ pieces.corners(corners))) @ fit
        levels[np.abs(levels) < 1e-9 * np.ptp(levels, axis=1, keepdims=True)] = 0.0
        for i, j in combinations(range(corners.shape[1]), 2):
            crossed = np.sign(levels[:, i]) * np.sign(levels[:, j]) < 0
            near, far = levels[crossed], levels[crossed]
            halves = pieces[crossed].split(i, j, near[:, i] / (near[:, i] - near[:, j]))
            near[:, j] = far[:, i] = 0.0
            pieces = _joined(pieces[~crossed], halves)
            levels = np.vstack([levels[~crossed], near, far])
    return pieces


def _add_moments(
    moments: Floats, datum: Datum, pieces: Subcells, corners: Floats, element: Any, degree: int
) -> None:
    shares, weights = quadrature(corners.shape[1] - 1, degree)
    step = _POINTS // len(weights)
    for start in range(0, len(pieces), step):
        part = pieces[start : start + step]
        values = datum.at(shares @ part.corners(corners)) * weights * part.volumes[:, None]
        part, values = part[values.any(axis=1)], values[values.any(axis=1)]
        if len(part):
            reference = (shares @ part.shares)[..., 1:].reshape(-1, corners.shape[1] - 1).copy()
            basis = element.tabulate(0, reference).reshape(*values.shape, -1)
            np.add.at(moments, part.owners, np.einsum("pq,pqn->pn", values, basis))
