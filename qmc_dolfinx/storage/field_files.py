"""The mean and standard deviation of u, for ParaView."""

import tempfile
from pathlib import Path

import numpy as np

from qmc_dolfinx.result.estimates import Fields
from qmc_dolfinx.support.files import write_atomically


def write_vtu_beside(fields: Fields, companion: Path) -> Path:
    """Write STEM-fields.vtu next to a result file or a report, and return its path."""
    import meshio  # slow to load, and most runs have no fields

    path = companion.with_name(f"{companion.stem}-fields.vtu")
    dimension = fields.vertices.shape[1]
    mesh = meshio.Mesh(
        np.pad(fields.vertices, ((0, 0), (0, 3 - dimension))),
        [("triangle" if dimension == 2 else "tetra", fields.cells)],
        point_data={"mean": fields.mean, "standard_deviation": fields.standard_deviation},
    )
    with tempfile.NamedTemporaryFile(suffix=".vtu") as draft:
        meshio.vtu.write(draft.name, mesh)
        write_atomically(path, draft.read())
    return path
