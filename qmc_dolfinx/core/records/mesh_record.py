"""A mesh as results and files hold it.

Records are stored under their fields' names. So those stay, and a new field needs a default.
"""

from dataclasses import dataclass

from qmc_dolfinx.core.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Mesh:
    vertices: Floats
    cells: Integers
    cell_groups: dict[str, Integers]  # the rows of `cells` in each
    facet_groups: dict[str, Integers]  # the vertices of each one's facets
