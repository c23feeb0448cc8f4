"""Modes that the user gives: as coefficients, or by their values at the mesh's nodes."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.tables.matrix import read_matrix
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.mesh.readers.steps import add_step
from qmc_dolfinx.problem.fields.expansion import Expansion
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import AtNodes, InCells, evaluated
from qmc_dolfinx.space.expressions.formula import Formula, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.separation import separate


class CoefficientModes(Expansion):
    """Modes that are coefficients, such as expressions. A parameter may scale each of them."""

    is_interpolated = False

    def __init__(self, modes: Sequence[Coefficient]) -> None:
        self._modes = list(modes)
        self.available = len(modes)
        self._amplitudes = {}
        for j, mode in enumerate(modes):
            if varies(mode):
                parts = separate(mode)
                if parts.rest or len(parts.factors) > 1:
                    raise InputError(
                        f"parameters can only scale a mode, as in sigma * sin(x), but not enter as "
                        f"in {mode!r}: put that into the field's mean",
                        "modes",
                    )
                self._amplitudes[j] = parts.factors[0]
                self._modes[j] = parts.shapes[0]

    def amplitudes(self) -> dict[int, Formula]:
        return self._amplitudes

    def in_cells(self, lagrange: LagrangeSpace, count: int, reference: Floats) -> Floats:
        """Evaluate in the cells themselves, since the nodes would smear a zone into its
        neighbours.
        """
        zeros = np.zeros((len(reference), len(lagrange.domain.cells)))
        return np.array(
            [
                zeros + evaluated(lagrange, mode, InCells(reference)).fixed
                for mode in self._modes[:count]
            ]
        )

    def modes(self, lagrange: LagrangeSpace, count: int) -> Floats:
        return np.array(
            [evaluated(lagrange, mode, AtNodes("modes")).fixed for mode in self._modes[:count]]
        )


class NodalModes(Expansion):
    """Modes that are piecewise linear on the user's mesh, from a table (nodes, modes) or a file."""

    def __init__(self, domain: Domain, source: Any) -> None:
        table, places, self.remarks = _read(source)
        if table.ndim != 2 or len(table) != domain.node_count or not np.isfinite(table).all():
            raise InputError(
                f"modes must be finite, with a row for each of the mesh's {domain.node_count} "
                f"nodes and a column for each mode; these have the shape {table.shape}",
                "modes",
            )
        if places is not None:
            own = domain.extended(places.astype(float))[domain.node_rows, : domain.dimension]
            if np.abs(own - domain.vertices).max() > 1e-6 * domain.length + domain.rounding:
                raise InputError(
                    f"the nodes of {source} are not those of the mesh: use the same file for both",
                    "modes",
                )
        self._domain = domain
        self._values = np.ascontiguousarray(domain.extended(table)[domain.node_rows].T)
        self.available = len(self._values)

    def modes(self, lagrange: LagrangeSpace, count: int) -> Floats:
        if not count:
            return np.zeros((0, len(lagrange.nodes)))
        return self._domain.interpolate(self._values[:count], lagrange.nodes)


def _read(source: Any) -> tuple[Floats, Floats | None, list[str]]:
    """Return the table (nodes, modes), the nodes' coordinates if the file has them, and remarks.

    In a mesh file each real array on the points is a mode, in the natural order of their names.
    """
    if isinstance(source, np.ndarray):
        return source.astype(float), None, []
    path = Path(source)
    from qmc_dolfinx.mesh.readers.formats import cells_of, is_mesh_file, read_steps  # slow to load

    if not is_mesh_file(path):
        matrix = read_matrix(path, "file of modes", is_by_node=True)
        return matrix.values, None, matrix.remarks
    mesh, *later = (cells_of(step()) for step in read_steps(path, "file of modes"))
    for step in later:
        if not np.array_equal(step.points, mesh.points):
            raise InputError(
                f"the steps of {path} differ in their nodes: write all on one mesh", "modes"
            )
        for name, values in step.point_data.items():
            add_step(mesh.point_data, name, values)
    names = [name for name, data in mesh.point_data.items() if data.dtype.kind == "f"]
    if not names:
        raise InputError(f"{path} has no real point data: store each mode as one array", "modes")
    names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(12), name))
    return np.column_stack([mesh.point_data[name] for name in names]).astype(float), mesh.points, []
