"""The wording that several readers use for a file that cannot be read."""

from pathlib import Path

from qmc_dolfinx.core.errors import InputError

EXPORT = "export the mesh as gmsh's .msh, or as .vtu or .xdmf"
AXISYMMETRIC = (
    "are axisymmetric, but our equation is planar or 3D: revolve the mesh into 3D, or use plane "
    "elements if a plane is meant"
)


def damaged(path: Path, detail: str) -> InputError:
    return InputError(f"{path} is truncated or damaged ({detail[:200]}): copy or export it again")


def companion(path: Path, name: str) -> Path:
    """Return the path of a file that another refers to, or refuse it as missing."""
    other = path.parent / name.strip().replace("\\", "/")
    if not other.is_file():
        raise InputError(f"{path} keeps its data in {other}, which is missing: copy that file too")
    return other
