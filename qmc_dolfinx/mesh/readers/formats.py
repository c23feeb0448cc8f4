"""Tells a mesh file's format by its first bytes and then by its name, and calls its reader."""

import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import meshio

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.files import check_readable
from qmc_dolfinx.mesh.elements import Elements
from qmc_dolfinx.mesh.raster import Raster
from qmc_dolfinx.mesh.readers.abaqus import read_abaqus
from qmc_dolfinx.mesh.readers.complaints import EXPORT, damaged
from qmc_dolfinx.mesh.readers.dolfin_xml import read_dolfin_xml
from qmc_dolfinx.mesh.readers.exodus import read_exodus
from qmc_dolfinx.mesh.readers.gmsh import read_gmsh
from qmc_dolfinx.mesh.readers.nastran import read_nastran
from qmc_dolfinx.mesh.readers.steps import Step
from qmc_dolfinx.mesh.readers.through_meshio import read_med, read_one_zone, read_with_meshio
from qmc_dolfinx.mesh.readers.xdmf import read_xdmf

MAX_BYTES = 2 << 30


def _read_vtk(path: Path) -> list[Step]:
    from qmc_dolfinx.mesh.readers.vtk import read_vtk  # VTK is slow to load

    return read_vtk(path)


# By meshio's name of the format, those that are not left to meshio alone
_WITH_STEPS: dict[str, Callable[[Path], list[Step]]] = {
    "vtk": _read_vtk,
    "xdmf": read_xdmf,
    "exodus": read_exodus,
}
_READERS: dict[str, Callable[[Path], Elements]] = {
    "gmsh": read_gmsh,
    "abaqus": read_abaqus,
    "dolfin-xml": read_dolfin_xml,
    "nastran": read_nastran,
    "med": read_med,
    "tecplot": partial(read_one_zone, file_format="tecplot"),
    "su2": partial(read_one_zone, file_format="su2"),
}
_VTK_SUFFIXES = "vtk vtu vtp vti vtr vts pvtu pvtp pvti pvtr pvts pvd vtm vtkhdf series"
_SUFFIXES = {
    suffix: names[-1] for suffix, names in meshio.extension_to_filetypes.items() if suffix != ".svg"
}
_SUFFIXES |= {f".{suffix}": "vtk" for suffix in _VTK_SUFFIXES.split()}
_SUFFIXES |= {".g": "exodus", ".gen": "exodus", ".rmed": "med", ".xml.gz": "dolfin-xml"}
# A pattern in the first bytes that gives a format away, whatever the file is called.
_SIGNS = {
    r"\$MeshFormat": "gmsh",
    r"<Xdmf": "xdmf",
    r"<VTKFile|^# vtk DataFile": "vtk",
    r"<dolfin": "dolfin-xml",
    r"MeshVersionFormatted": "medit",
    r"^\s*\(\d+ ": "ansys",
}
# Whole files that are not read: what each is, and what to do
_OTHERS = {
    r"^version https://git-lfs": ("a Git LFS pointer, not the mesh itself", "run git lfs pull"),
    r"(?i)^\s*<(!doctype )?html": ("a web page", "download the raw file"),
    r"^MFEM ": ("in MFEM's own format", "write it with Mesh::PrintVTK"),
    r"^\s*\$NOD\b": ("in gmsh's format 1", "open it in gmsh and save it again"),
    r"^\s*\d+ +\d+ +\d+\s*\n": (
        "in FreeFEM's own format",
        'write it with savemesh(Th, "mesh.mesh")',
    ),
}
# The same for files that are told by their suffix.
_BY_SUFFIX = {
    ".geo": ("gmsh's geometry", "mesh it with gmsh -2 (or -3), and name the .msh file"),
    ".h5": ("HDF5 data", "name the .xdmf file that describes it"),
    ".foam": ("an OpenFOAM case", "run foamToVTK -latestTime, and name the .vtm file"),
    **dict.fromkeys(
        (".tif", ".tiff", ".asc", ".csv"),
        ("a raster or a table, which has no mesh", "name it under [[data]]"),
    ),
    ".bp": ("ADIOS2 output", "write the mesh with DOLFINx's XDMFFile or VTKFile"),
}


def read_elements(path: Path, what: str) -> Elements:
    """Return the cells of the file's first time step. `what` names the file in errors."""
    return cells_of(read_steps(path, what)[0]())


def cells_of(content: Elements | Raster) -> Elements:
    if isinstance(content, Elements):
        return content
    from qmc_dolfinx.mesh.readers.vtk_cells import as_elements  # only VTK's files give rasters

    return as_elements(content)


def read_steps(path: Path, what: str) -> list[Step]:
    """Return for each time step, in order, a function that reads it."""
    if path.suffix.lower() in _BY_SUFFIX and path.exists():
        kind, remedy = _BY_SUFFIX[path.suffix.lower()]
        raise InputError(f"the {what} {path} is {kind}: {remedy}")
    check_readable(path, what, MAX_BYTES)
    name = _format_of(path, what)
    with _explained(path, name):
        if name in _WITH_STEPS:
            steps = _WITH_STEPS[name](path)
        else:
            steps = [partial(_READERS.get(name, partial(read_with_meshio, file_format=name)), path)]
    return [_explained(path, name)(step) for step in steps]


@contextmanager
def _explained(path: Path, name: str) -> Iterator[None]:
    """Turn whatever the reader of this format raises into an error for the user."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        package = "vtk" if name == "vtk" else error.name
        raise InputError(
            f"reading {path} needs the package {package}, which did not load ({error}): "
            f"pip install {package}"
        ) from None
    except FileNotFoundError as error:
        raise InputError(
            f"{path} needs {error.filename or error}, which is missing: copy that file too"
        ) from None
    except Exception as error:  # a reader raises whatever the file leads it into
        detail = f"{type(error).__name__}: {error}"[:200]
        if (
            name == "gmsh"
            or "truncated" in detail
            or isinstance(error, ElementTree.ParseError | zlib.error | EOFError)
        ):
            raise damaged(path, detail) from None
        raise InputError(
            f"{path} could not be read in the {name} format ({detail}). Unless it is truncated, "
            f"it uses a part of that format that is not read: {EXPORT}"
        ) from None


def is_mesh_file(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES.keys() - {".dat"}  # that is usually a table


def _format_of(path: Path, what: str) -> str:
    with path.open("rb") as stream:
        head = stream.read(4096).replace(b"\0", b"").decode("ascii", errors="ignore")
    if not head.strip():
        raise damaged(path, "it is empty")
    if name := next((name for sign, name in _SIGNS.items() if re.search(sign, head)), None):
        return name
    suffix = next((s for s in _SUFFIXES if path.name.lower().endswith(s)), None)
    for sign, (kind, remedy) in (
        _OTHERS.items() if suffix not in (".ele", ".node", ".ugrid") else ()
    ):
        if re.search(sign, head):
            raise InputError(f"the {what} {path} is {kind}: {remedy}")
    if suffix is None:
        raise InputError(f"the {what} {path} is in no known format: {EXPORT}")
    if suffix == ".msh" and "$" not in head:
        raise InputError(f"the {what} {path} is neither gmsh's nor ANSYS's .msh: {EXPORT}")
    return _SUFFIXES[suffix]
