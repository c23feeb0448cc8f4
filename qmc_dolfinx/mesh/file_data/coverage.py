"""Checks that a file has values wherever a mesh needs them.

Two meshes of one curved boundary each stick out of the other, and samples stop short of their
area's edge. So a *gap* at the edge is allowed, but only one that the coarseness of either explains,
and that is small against the domain, in its thinnest direction too. A *hole* is a missing value
inside the mesh, and is never allowed unless the user asks to fill it.
"""

from pathlib import Path

import numpy as np

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import Domain, rough_point
from qmc_dolfinx.mesh.file_data.array import FileArray
from qmc_dolfinx.mesh.triangulation import diameters

# The share of a cell's size by which the mesh's polygon may miss a curved boundary
_OF_A_CELL = 0.2
# No gap may be wider than these shares of the domain's length and of its thickness.
_OF_THE_LENGTH = 0.02
_OF_THE_THICKNESS = 0.1
# Boreholes rarely reach the edge, so they may stop short by a quarter of a square's side.
_OF_THE_THICKNESS_FOR_POINTS = 0.5
_FILL = 'add fill = "nearest" to take the nearest value there'


def check_covers(path: Path, array: FileArray, domain: Domain, may_fill: bool) -> list[str]:
    """Refuse a file with gaps or holes, unless it may be filled. Return remarks on wide gaps."""
    holes = array.holes()
    if not may_fill:
        _check_holes(path, array, domain, holes)
    sizes = diameters(domain.vertices[domain.cells])
    at_vertices = np.zeros(len(domain.vertices))
    np.maximum.at(at_vertices, domain.cells, sizes[:, None])
    at_facets = sizes[domain.cells_at(domain.boundary)[0]]
    points = np.vstack([domain.vertices, domain.midpoints(), domain.midpoints(domain.boundary)])
    gaps, reach = array.gaps(points)
    explained = np.maximum(reach, _OF_A_CELL * np.concatenate([at_vertices, sizes, at_facets]))

    # For a long strip or a flat slab, this is its width.
    thickness = float(2 * domain.volumes.sum() / domain.facet_areas(domain.boundary).sum())
    sliver = _OF_THE_THICKNESS * thickness
    if array.is_at_points:
        widest = _OF_THE_THICKNESS_FOR_POINTS * thickness
    else:
        widest = sliver if len(holes) else min(sliver, _OF_THE_LENGTH * domain.length)
    excess = gaps - np.minimum(explained, widest)
    # Data that lie wholly beside the mesh are a mistake, whatever may be filled.
    is_beside = len(array.lower) == domain.dimension and (
        (array.lower >= domain.upper).any() or (array.upper <= domain.lower).any()
    )
    if is_beside or (excess.max() > 0 and not may_fill):
        lacks = ", with some values missing" * bool(len(holes))
        raise InputError(
            f"{path} does not cover the mesh at {rough_point(points[excess.argmax()])}: it spans "
            f"{rough_point(array.lower)} to {rough_point(array.upper)}{lacks}. Check its units and "
            f"origin, and export the data on the whole domain" + f"; or {_FILL}" * (not is_beside)
        )
    if gaps.max() <= 2 * sliver:
        return []
    place = rough_point(points[gaps.argmax()])
    text = f"The mesh reaches {gaps.max():.3g} beyond the values of {path} at {place}"
    return [f"{'' if may_fill else 'Warning: '}{text}, so the nearest are taken."]


def _check_holes(path: Path, array: FileArray, domain: Domain, holes: np.ndarray) -> None:
    if holes.shape[2] < domain.dimension:  # a flat raster on a 3D mesh, whose gaps must tell
        return
    near = holes[((holes >= domain.lower) & (holes <= domain.upper)).all(axis=(1, 2))]
    if not len(near):
        return
    cells = domain.locate(near.reshape(-1, domain.dimension))[0]
    is_needed = (cells >= 0).reshape(near.shape[:2]).all(axis=1)
    if is_needed.any():
        raise InputError(
            f"{path} has no value of {array.name!r} at "
            f"{rough_point(near[is_needed.argmax()].mean(axis=0))}, which is inside the mesh: give "
            f"one, or {_FILL}"
        )
