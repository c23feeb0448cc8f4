"""Files from the programs that users have, each against the function that it was given."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from qmc_dolfinx import Boundary, Data, Field, FiniteElementModel, Functional, Problem
from qmc_dolfinx.mesh.file_data.loading import read_array

pytestmark = pytest.mark.slow
NONE = Field(kind="none")


def integral(path, array=None, **keys):
    """Of the array over the unit square, or over the given mesh."""
    problem = Problem(
        source=0,
        field=NONE,
        data=[Data("k", path, array=array)],
        boundaries=[Boundary("all", value=1)],
        functionals=[Functional("total", kind="integral", weight="k")],
        **(keys or {"cells": 20}),
    )
    return FiniteElementModel(problem)([0])[0]


@pytest.mark.parametrize("mesh_type", ["structured", "unstructured"])
def test_gstools(tmp_path, mesh_type):
    gstools = pytest.importorskip("gstools")
    field = gstools.SRF(gstools.Gaussian(dim=2, len_scale=0.3), mean=2, seed=1)
    centres = (np.arange(200) + 0.5) / 200
    expected = field.structured([centres, centres]).mean()
    lines = [np.linspace(0, 1, 70), np.linspace(0, 1, 50)]
    places = lines if mesh_type == "structured" else np.random.default_rng(0).random((2, 4000))
    field(places, mesh_type=mesh_type)
    field.vtk_export(str(tmp_path / "field"))
    (path,) = tmp_path.glob("field.*")
    assert integral(path) == pytest.approx(expected, rel=2e-3)
    corner = read_array(path, None, 2).at(np.array([[[0.2, 0.9]]])).item()
    assert corner == pytest.approx(field([[0.2], [0.9]], mesh_type="unstructured")[0], abs=0.01)


@pytest.mark.parametrize("keys", [{}, {"xml": True}, {"binary": False}, {"smooth": True}])
def test_flopy(tmp_path, keys):
    """One layer with an uneven top, whose eastern column is inactive and beyond the mesh."""
    flopy = pytest.importorskip("flopy")
    from flopy.export.utils import export_array
    from flopy.export.vtk import Vtk

    top = 10 + np.random.default_rng(0).random((4, 5))
    grid = flopy.discretization.StructuredGrid(
        delc=np.full(4, 0.25), delr=np.full(5, 0.25), top=top, botm=np.zeros((1, 4, 5)), nlay=1
    )
    k = grid.xcellcenters + 4 * grid.ycellcenters
    k[:, 4] = 1e30
    writer = Vtk(modelgrid=grid, **keys)
    writer.add_array(k[None], "hk", masked_values=[1e30])
    writer.write(tmp_path / "grid")
    (path,) = tmp_path.glob("grid.*")
    export_array(grid, tmp_path / "k.asc", np.where(k > 1e29, -9999, k))
    assert integral(path, "hk") == pytest.approx(2.5)
    assert integral(tmp_path / "k.asc") == pytest.approx(2.5)


@pytest.mark.parametrize("suffix", ["vtk", "vti", "vtr", "vts", "vtp", "vtu", "vtm", "vtkhdf"])
def test_pyvista(tmp_path, suffix):
    pyvista = pytest.importorskip("pyvista")
    image = pyvista.ImageData(dimensions=(6, 5, 1), spacing=(0.2, 0.25, 1))
    image["k"] = image.points @ [1, 4, 0]
    cells = image.cast_to_unstructured_grid()
    halves = [cells.extract_cells(range(10)), cells.extract_cells(range(10, 20))]
    data = {
        "vtk": image,
        "vti": image,
        "vtr": image.cast_to_rectilinear_grid(),
        "vts": image.cast_to_structured_grid(),
        "vtp": image.extract_surface(algorithm=None).triangulate().strip(),
        "vtm": pyvista.MultiBlock(halves),
    }.get(suffix, cells)
    data.save(path := tmp_path / f"k.{suffix}")
    assert integral(path, "k") == pytest.approx(2.5)
    assert integral(path, "k", mesh=path) == pytest.approx(2.5)


def test_rasterio_with_tiles_compression_and_a_map_projection(tmp_path):
    import meshio
    import rasterio
    from helpers import grid

    x, y = np.meshgrid(np.arange(600) + 0.5, np.arange(600)[::-1] + 0.5)
    keys = {"height": 600, "width": 600, "count": 1, "dtype": "float32", "crs": "EPSG:32632"}
    place = rasterio.transform.from_origin(500_000, 5_500_600, 1, 1)
    with rasterio.open(
        tmp_path / "k.tif", "w", transform=place, tiled=True, compress="deflate", **keys
    ) as file:
        file.write((x + 4 * y) / 600**3, 1)
    nodes, cells = grid(12)
    points = np.pad(600 * nodes + [500_000, 5_500_000], ((0, 0), (0, 1)))
    meshio.Mesh(points, [("triangle", cells)]).write(tmp_path / "m.vtu")
    assert integral(tmp_path / "k.tif", mesh=tmp_path / "m.vtu") == pytest.approx(2.5, rel=1e-3)


# A channel between slip walls in the x–z plane, one cell thick in y, so the flow is (1, 0, 0).
CASE = {
    "system/blockMeshDict": """vertices ((0 0 0) (1 0 0) (1 .1 0) (0 .1 0) (0 0 1) (1 0 1) (1 .1 1)
        (0 .1 1)); blocks (hex (0 1 2 3 4 5 6 7) (8 1 8) simpleGrading (1 1 1));
        boundary (inlet {type patch; faces ((0 4 7 3));} outlet {type patch; faces ((1 2 6 5));}
        walls {type wall; faces ((0 3 2 1) (4 5 6 7));}
        sides {type empty; faces ((0 1 5 4) (3 7 6 2));});""",
    "system/controlDict": """application icoFoam; startFrom startTime; startTime 0; stopAt endTime;
        endTime 0.1; deltaT 0.02; writeControl timeStep; writeInterval 5; writePrecision 10;""",
    "system/topoSetDict": """actions ({name box; type cellSet; action new; source boxToCell;
        box (0.25 -1 0) (0.5 1 0.5);});""",
    "system/refineMeshDict": """set box; coordinateSystem global; directions (tan1 tan2);
        globalCoeffs {tan1 (1 0 0); tan2 (0 0 1);} useHexTopology true; geometricCut false;
        writeMesh false;""",
    "system/fvSchemes": """ddtSchemes {default Euler;} gradSchemes {default Gauss linear;}
        divSchemes {default Gauss linear;} laplacianSchemes {default Gauss linear corrected;}
        interpolationSchemes {default linear;} snGradSchemes {default corrected;}""",
    "system/fvSolution": """solvers {"p.*" {solver PCG; preconditioner DIC; tolerance 1e-10;
        relTol 0;} U {solver PBiCGStab; preconditioner DILU; tolerance 1e-10; relTol 0;}}
        PISO {nCorrectors 3; nNonOrthogonalCorrectors 2;}""",
    "constant/transportProperties": "nu [0 2 -1 0 0 0 0] 1;",
    "0/U": """dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0); boundaryField {
        inlet {type fixedValue; value uniform (1 0 0);} outlet {type zeroGradient;}
        walls {type slip;} sides {type empty;}}""",
    "0/p": """dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField {
        inlet {type zeroGradient;} outlet {type fixedValue; value uniform 0;}
        walls {type zeroGradient;} sides {type empty;}}""",
}


@pytest.mark.skipif(not shutil.which("foamToVTK"), reason="OpenFOAM is not installed")
@pytest.mark.parametrize("options", [[], ["-poly-decomp"], ["-legacy"]])
def test_openfoam_by_the_manuals_recipe(tmp_path, options):
    """−u″ + u′ = 0 from 1 to 0 has u(½) = 0.62246. Refining a part makes polyhedra."""
    for name, text in CASE.items():
        kind = {"U": "volVectorField", "p": "volScalarField"}.get(Path(name).name, "dictionary")
        (tmp_path / name).parent.mkdir(exist_ok=True)
        head = f"FoamFile {{version 2.0; format ascii; class {kind}; object {Path(name).name};}}"
        (tmp_path / name).write_text(f"{head}\n{text}\n")
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam"} | os.environ  # Debian's place
    for command in (
        ["blockMesh"],
        ["topoSet"],
        ["refineMesh", "-overwrite"],
        ["icoFoam"],
        ["foamToVTK", "-latestTime", *options],
    ):
        subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    (path,) = (tmp_path / "VTK").glob("*.vt[mk]")

    def probe(inlet, outlet, point, **keys):
        problem = Problem(
            epsilon=1,
            source=0,
            degree=2,
            field=NONE,
            velocity={"file": path, "array": "U"},
            boundaries=[
                Boundary("all", flux=0),
                Boundary(inlet, value=1),
                Boundary(outlet, value=0),
            ],
            functionals=[Functional("u", point=point)],
            **keys,
        )
        return FiniteElementModel(problem)([0])[0]

    assert probe("left", "right", [0.5, 0.5], cells=8) == pytest.approx(0.62246, abs=2e-3)
    if path.suffix == ".vtm":
        in_3d = probe("inlet", "outlet", [0.5, 0.05, 0.5], mesh=path)
        assert in_3d == pytest.approx(0.62246, abs=2e-3)
