"""Reads Nastran's bulk data through meshio, and refuses what meshio would pass over in silence."""

import re
import tempfile
from pathlib import Path

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.files import read_text
from qmc_dolfinx.mesh.elements import Elements
from qmc_dolfinx.mesh.readers.complaints import AXISYMMETRIC, EXPORT, companion, damaged
from qmc_dolfinx.mesh.readers.through_meshio import read_with_meshio

_DEEPEST = 20  # of included files; deeper ones include themselves
_REFUSED = {
    r"CTRIAX6?|CTRAX[36]|CQUADX[48]?|CCONEAX|CTRAPAX|CTRIAAX": AXISYMMETRIC,
    r"CQUAD|CHEXA[12]|CHEX8|CHEX20|CWEDGE|CPLST[NS]\d|CIHEX\d": f"are not read: {EXPORT}",
}


def read_nastran(path: Path) -> Elements:
    text = _with_included(path, 0)
    for cards, why in _REFUSED.items():
        if found := re.search(rf"(?m)^({cards})\b", text):
            raise InputError(f"{path} has {found[1]} elements, which {why}")
    with tempfile.NamedTemporaryFile("w", suffix=".bdf") as whole:
        # meshio needs the lines that open and close the bulk data, which meshers leave out.
        whole.write("BEGIN BULK\n" * ("BEGIN BULK" not in text) + text + "\nENDDATA\n")
        whole.flush()
        mesh = read_with_meshio(path, "nastran", Path(whole.name))
    # A node's CP field names its coordinate system, and GRDSET gives that field's default.
    systems = set(map(int, re.findall(r"(?m)^CORD[12][RCS]\*?[ ,]*(\d{1,8})", text)))
    used = set(mesh.point_data.get("nastran:ref", []))
    if systems and (systems & used or re.search(r"(?m)^GRDSET", text)):
        raise InputError(
            f"{path} gives nodes in a local coordinate system (CORD), which is not read: export "
            "them in the basic system"
        )
    return mesh


def _with_included(path: Path, depth: int) -> str:
    """Return the file's text, with that of each included file in its place."""
    if depth > _DEEPEST:
        raise damaged(path, "it includes itself")

    def included(line: re.Match[str]) -> str:
        return _with_included(companion(path, line[1].strip("'\"")), depth + 1)

    return re.sub(r"(?im)^INCLUDE\s+('[^']*'|\S+).*$", included, read_text(path, "mesh", 2 << 30))
