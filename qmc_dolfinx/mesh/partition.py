"""Splits a mesh into compact parts of equal size, in the same way on every rank."""

import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.mesh.domain import ADAPTED, Domain, from_arrays


def partition(domain: Domain, count: int) -> list[Integers]:
    """Return the cells of each part, from cutting across the longest side again and again."""
    centres = domain.midpoints()

    def cut(cells: Integers, parts: int) -> list[Integers]:
        if parts == 1:
            return [np.sort(cells)]
        axis = np.ptp(centres[cells], axis=0).argmax()
        first = parts // 2
        order = cells[np.argsort(centres[cells, axis], kind="stable")]
        middle = len(cells) * first // parts
        return cut(order[:middle], first) + cut(order[middle:], parts - first)

    return cut(np.arange(len(centres), dtype=np.int32), count)


def part_of(domain: Domain, cells: Integers) -> tuple[Domain, Integers]:
    """Return some cells as a domain, and the number in the whole mesh of each of its cells.

    It keeps the whole mesh's bounding box, and whether that is regular or adapted. Those decide how
    coefficients are evaluated and how τ is taken, which must not depend on the partition.
    """
    used, numbered = np.unique(domain.cells[cells], return_inverse=True)
    part = from_arrays(domain.vertices[used], numbered.reshape(len(cells), -1))
    part.inherit(domain)
    part.lower = domain.lower
    part.upper = domain.upper
    part.length = domain.length
    part.is_regular = domain.is_regular
    if domain.is_adapted:
        part.cell_groups[ADAPTED] = np.arange(len(cells))
    return part, cells[part.mesh.topology.original_cell_index]
