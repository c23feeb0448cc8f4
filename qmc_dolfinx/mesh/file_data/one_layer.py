"""Meshes that are one cell thick, as OpenFOAM's 2D cases and MODFLOW's layers are."""

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.mesh.elements import CellBlock

_LEVEL = 1e-6  # of the thickness, by which a node may be off the top or the bottom


def layer_axes(mesh: Domain) -> list[int]:
    """Return the two axes along a flat layer and then the one across it, or none if it is thicker.

    Only the boundary's nodes count, since a polyhedron is split from its centre.
    """
    outer = mesh.vertices[np.unique(mesh.facet_vertices(mesh.boundary))]
    off_level = np.minimum(outer - mesh.lower, mesh.upper - outer).max(axis=0)
    is_thin = off_level < _LEVEL * (mesh.upper - mesh.lower) + mesh.rounding
    for axes in ([0, 1, 2], [0, 2, 1], [1, 2, 0]):
        if is_thin[axes[2]]:
            return axes
    return []


def flatten_layer(points: Floats, blocks: list[CellBlock]) -> Floats:
    """Return the nodes of one uneven layer of upright prisms, moved to the heights 0 and 1.

    The nodes of any other mesh are returned as they are.
    """
    heights = np.zeros(len(points))
    footprints = []
    column_of = np.unique(points[:, :2], axis=0, return_inverse=True)[1].ravel()
    for block in blocks:
        z = points[block.nodes, 2]
        columns = column_of[block.nodes]
        for place in range(block.nodes.shape[1]):
            rise = np.where(columns == columns[:, [place]], z[:, [place]] - z, 0.0)
            is_top = (rise > 0).any(axis=1)
            if (is_top == (rise < 0).any(axis=1)).any():
                return points
            heights[block.nodes[:, place]] = is_top
        footprints.append(
            # These three nearly always tell one cell's footprint from another's.
            np.column_stack([columns.min(axis=1), columns.max(axis=1), columns.sum(axis=1)])
        )
    stacked = np.vstack(footprints)
    used = np.concatenate([block.nodes.ravel() for block in blocks])
    is_flat = len(np.unique(points[used, 2])) == 2
    if is_flat or len(np.unique(stacked, axis=0)) < len(stacked):
        return points
    return np.column_stack([points[:, :2], heights])
