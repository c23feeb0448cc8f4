"""Cuts a mesh so that its facets follow the jumps and the steep turns of the coefficients.

A thin liner inside a cell is missed by every quadrature, and bisection would need thousands of
cells to resolve it. But the surfaces are known beforehand. In an expression, each is a level set of
the argument of an abrupt operation (expressions/contours.py). In a file, they are the facets
between cells with very different values. mesh/cutting.py does the cutting.
"""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.adaptivity import data
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.mesh.bisection import bisect
from qmc_dolfinx.mesh.cutting import Cutter, LevelSet
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.mesh.triangulation import Triangulation
from qmc_dolfinx.physics.keys import coefficients_of
from qmc_dolfinx.problem.statement import files_of
from qmc_dolfinx.space.coefficients.datum import ROUGH, Datum, inside
from qmc_dolfinx.space.coefficients.misfit import Scale
from qmc_dolfinx.space.expressions.contours import SWITCHES
from qmc_dolfinx.space.expressions.file_data import FromFiles
from qmc_dolfinx.space.expressions.formula import Formula, Values
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.intervals import JUMP
from qmc_dolfinx.space.expressions.separation import moving_part

# Cutting may add so many cells, or twice the mesh's own. Whatever is left uncut has a misfit, which
# keeps the run from claiming an error that it cannot know.
_MOST_ADDED_CELLS = 40_000
_MOST_ATTEMPTS = 12  # each halves the cells in which a surface bends too much
_NEGLIGIBLE = 1e-3  # of a coefficient's size: a cell in which it varies less is not cut
_MOST_PLANES = 100  # a file with more interfaces is a rough field, and not a few layers

type _Shape = tuple[Scale, Datum | FromFiles]


class _Surface(NamedTuple):
    """A surface to cut along, and the cells in which it matters."""

    level_sets: list[LevelSet]
    is_chosen: np.ndarray


class Fitter:
    """Cuts meshes for one problem.

    Calling it cuts along what all samples share. Where parameters move a jump or a steep turn of
    the medium, `is_moving` is true, and `for_sample` cuts along that one.
    """

    def __init__(self, own: Discretisation) -> None:
        self._lagrange = own.on_mesh.linear
        self._rounding = own.on_mesh.domain.rounding
        medium = data.of_medium(own.problem)
        sources = [(Scale.SIGNED, value) for _, value in data.integrated(own.on_mesh)]
        self._medium = self._shapes_of([(each.scale, each.value) for each in medium])
        self._fixed = self._medium + self._shapes_of(sources)
        # A vertex that moved would leave the cells of a file or of a finite element function.
        given = [value for _, value in coefficients_of(own.problem)]
        self._may_move = (
            isinstance(own.problem.field.modes, tuple | None)  # or else they are nodal values
            and not files_of(own.problem)
            and all(isinstance(value, Formula) or self._lagrange.datum(value) for value in given)
        )
        moving = [(each.scale, moving_part(each.value)) for each in medium]
        self._moving = [(scale, rest) for scale, rest in moving if rest]

    def __call__(self, mesh: Triangulation) -> Triangulation:
        return self._fitted(mesh, self._fixed)

    def is_needed(self, domain: Domain) -> bool:
        """Say whether the medium may hold anything that the cells of this mesh do not resolve."""
        corners = inside(domain.vertices[domain.cells])
        return bool(self._moving) or any(
            isinstance(datum, FromFiles) or _matters(datum, scale, corners).any()
            for scale, datum in self._medium
        )

    def is_moving(self, mesh: Triangulation) -> bool:
        """Say whether some typical sample would cut this mesh."""
        typical = self._lagrange.typical if self._moving else ()
        return any(self.for_sample(mesh, values) is not mesh for values in typical)

    def for_sample(self, mesh: Triangulation, values: Values) -> Triangulation:
        """Return the mesh cut for one sample's parameters. Its vertices keep their numbers."""
        found = [(scale, self._lagrange.datum(rest, values)) for scale, rest in self._moving]
        return self._fitted(mesh, [(scale, datum) for scale, datum in found if datum])

    def _shapes_of(self, given: list[tuple[Scale, Coefficient]]) -> list[_Shape]:
        """Return the parts of these coefficients that no parameter moves and that can be
        examined.
        """
        shapes = [(scale, part) for scale, value in given for part in data.fixed_parts(value)]
        # The interfaces of a file stay where they are, whatever parameters do to its values.
        moving = [(scale, moving_part(value)) for scale, value in given]
        in_files = [(scale, self._lagrange.from_files(rest)) for scale, rest in moving]
        views = (self._lagrange.datum, self._lagrange.from_files)
        found = [(scale, view(part)) for scale, part in shapes for view in views]
        return [(scale, datum) for scale, datum in found + in_files if datum]

    def _fitted(self, mesh: Triangulation, shapes: list[_Shape]) -> Triangulation:
        """Return the mesh cut along all surfaces of these shapes, or the same object if uncut.

        Where a surface bends too much within a cell, that cell is bisected and the cutting
        repeated.
        """
        most = len(mesh.cells) + max(_MOST_ADDED_CELLS, 2 * len(mesh.cells))
        for _ in range(_MOST_ATTEMPTS):
            cutter = Cutter(mesh, self._rounding, may_move=self._may_move)
            halvings = np.zeros(len(mesh.cells), dtype=int)
            for scale, datum in shapes:
                find = _interfaces if isinstance(datum, FromFiles) else _contours
                for level_sets, is_chosen in find(datum, scale, cutter):  # type: ignore[arg-type]
                    for level_set in level_sets:
                        if len(cutter.mesh.cells) > most:
                            return cutter.mesh
                        is_chosen = cutter.cut(level_set, is_chosen)
                        missed = cutter.sources[cutter.missed(level_set, is_chosen)]
                        halvings[missed] = mesh.dimension
            if not halvings.any():
                break
            mesh = bisect(mesh, halvings)
        return cutter.mesh


def _contours(datum: Datum, scale: Scale, cutter: Cutter) -> Iterator[_Surface]:
    """Yield the surfaces of each abrupt operation in an expression that still cross cells.

    The caller cuts between two yields, so each operation sees the mesh as cut so far.
    """
    mesh = None
    for turn, result, argument in datum.turns():
        if mesh is not cutter.mesh:
            mesh = cutter.mesh
            corners = inside(mesh.corners)
            matters = np.flatnonzero(_matters(datum, scale, corners))
        if not len(matters):
            return
        low, high, _ = argument.bounds(corners[matters])
        if turn.name in SWITCHES:
            is_abrupt = (low < 0) & (high > 0)
        else:
            roughness = result.bounds(corners[matters])[2]
            is_abrupt = (roughness > ROUGH) & (roughness < JUMP)
        if is_abrupt.any():
            levels = turn.levels(low[is_abrupt].min(), high[is_abrupt].max())
            is_chosen = np.isin(np.arange(len(corners)), matters[is_abrupt])
            level_sets: list[LevelSet] = [partial(_above, argument, level) for level in levels]
            yield _Surface(level_sets, is_chosen)


def _above(argument: Datum, level: float, points: Floats) -> Floats:
    return argument.at(points) - level


def _matters(datum: Datum, scale: Scale, corners: Floats) -> np.ndarray:
    """Say for each cell whether the coefficient is rough there, and varies by enough to count."""
    variation, roughness = datum.examine(corners)
    size = np.abs(np.nan_to_num(datum.at(corners.mean(axis=1))))
    if scale is Scale.LOGARITHM:
        size = np.ones(len(size))
    elif scale is Scale.SIGNED:
        size = np.full(len(size), max(size.max(), variation.max()))
    return (roughness > ROUGH) & (variation > _NEGLIGIBLE * size)


def _interfaces(files: FromFiles, scale: Scale, cutter: Cutter) -> Iterator[_Surface]:
    """Yield the planes across which a coefficient from files changes sharply."""
    for facets in _sharp_facets(files, scale, cutter.mesh.dimension):
        if len(facets):
            yield from _planes(facets, cutter)


@lru_cache(maxsize=8)  # every level of a hierarchy asks again
def _sharp_facets(files: FromFiles, scale: Scale, dimension: int) -> list[Floats]:
    return list(files.interfaces(dimension, partial(_is_sharp, scale)))


def _planes(facets: Floats, cutter: Cutter) -> Iterator[_Surface]:
    """Yield the planes of a file's facets, each for the cells near the box around those facets."""
    dimension = cutter.mesh.dimension
    normals = np.linalg.svd(facets - facets[:, :1])[2][:, -1]
    # In a file that is one cell thick, only the upright facets cut the plane.
    is_upright = np.abs(normals[:, dimension:]).sum(axis=1) < 1e-6
    facets = facets[is_upright, :, :dimension]
    normals = normals[is_upright, :dimension]
    origin = cutter.mesh.vertices.min(axis=0)
    length = np.ptp(cutter.mesh.vertices, axis=0).max()
    # Of a plane's two normals, take the one on the side of a direction that lies in no plane.
    normals *= np.sign(normals @ np.pi ** np.arange(dimension))[:, None]
    offsets = ((facets[:, 0] - origin) * normals).sum(axis=1)
    keys = np.column_stack([normals, offsets / length]).round(7) + 0.0
    _, firsts, plane_of = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    for plane, first in enumerate(firsts if len(firsts) <= _MOST_PLANES else ()):
        own = facets[plane_of == plane].reshape(-1, dimension)
        corners = cutter.mesh.corners
        is_near = (corners.max(axis=1) >= own.min(axis=0)) & (
            corners.min(axis=1) <= own.max(axis=0)
        )
        level_set = partial(_height, facets[first, 0], normals[first])
        yield _Surface([level_set], is_near.all(axis=1))


def _height(origin: Floats, normal: Floats, points: Floats) -> Floats:
    return (points - origin) @ normal


def _is_sharp(scale: Scale, one: Floats, other: Floats) -> np.ndarray:
    """Say whether two cells' values differ by about a factor of one and a half, or more."""
    size = np.maximum(np.abs(one), np.abs(other))
    if scale is Scale.SIGNED:
        size = np.full(len(size), size.max(initial=0.0))
    return np.abs(one - other) > (0.4 if scale is Scale.LOGARITHM else size / 3)
