"""A mesh in compact parts of equal size, the same on every rank."""

import numpy as np

from qmc_dolfinx.mesh.domain import ADAPTED, Domain, from_arrays
from qmc_dolfinx.support.arrays import Integers


def partition(domain: Domain, count: int) -> list[Integers]:
    """The cells of each part, by cutting across the longest side again and again."""
    centres = domain.midpoints()

    def cut(cells: Integers, parts: int) -> list[Integers]:
        if parts == 1:
            return [np.sort(cells)]
        axis, first = np.ptp(centres[cells], axis=0).argmax(), parts // 2
        order = cells[np.argsort(centres[cells, axis], kind="stable")]
        middle = len(cells) * first // parts
        return cut(order[:middle], first) + cut(order[middle:], parts - first)

    return cut(np.arange(len(centres), dtype=np.int32), count)


def part_of(domain: Domain, cells: Integers) -> tuple[Domain, Integers]:
    """Some cells as a domain, in which expressions mean the same; and each one's own number."""
    used, numbered = np.unique(domain.cells[cells], return_inverse=True)
    part = from_arrays(domain.vertices[used], numbered.reshape(len(cells), -1))
    part.inherit(domain)
    part.lower, part.upper, part.length = domain.lower, domain.upper, domain.length
    part.is_regular = domain.is_regular
    if domain.is_adapted:
        part.cell_groups[ADAPTED] = np.arange(len(cells))
    return part, cells[part.mesh.topology.original_cell_index]
