"""Rasters, grids and points, each against the function that it was made from."""

import sys

import meshio
import numpy as np
import pytest
import rasterio
import vtk_files as vtk
from array_files import PLACES, geotiff, plane, remarks_on, values_of
from helpers import grid
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.transform import Affine
from scipy.interpolate import LinearNDInterpolator

from qmc_dolfinx import InputError
from qmc_dolfinx.mesh.domain import box_domain, from_arrays
from qmc_dolfinx.mesh.file_data.loading import read_array


def table(path, points, values, header="x,y,k"):
    np.savetxt(path, np.column_stack([points, values]), delimiter=",", header=header, comments="")
    return path


TURN = np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]])
GRIDS = {
    "a.vti": lambda: vtk.image((6, 5, 1), (0.2, 0.25, 1)),
    "a.vtk": lambda: vtk.image((6, 5, 1), (0.2, 0.25, 1)),
    "a.vtkhdf": lambda: vtk.image((6, 5, 1), (0.2, 0.25, 1)),
    "turned.vti": lambda: vtk.image((6, 5, 1), (0.4, 0.5, 1), (0.3, -0.9, 7), TURN),
    "thick.vti": lambda: vtk.image((6, 5, 2), (0.2, 0.25, 3)),
    "a.vtr": lambda: vtk.rectilinear([0, 0.1, 1], [1, 0.7, 0.6, 0], [0]),
    "a.vts": lambda: vtk.structured((3, 3, 1), np.pad(grid(2)[0] ** 2, ((0, 0), (0, 1)))),
}


@pytest.mark.parametrize("name", GRIDS)
def test_point_and_cell_data_on_vtks_grids(tmp_path, name):
    data = GRIDS[name]()
    centres = vtk.centres_of(data)
    vtk.with_arrays(data, at_nodes=plane(vtk.nodes_of(data)), in_cells=plane(centres))
    path = vtk.save(data, tmp_path / name)
    np.testing.assert_allclose(values_of(path, "at_nodes"), plane(PLACES), atol=1e-6)
    np.testing.assert_allclose(values_of(path, "in_cells", points=centres), plane(centres))
    assert not remarks_on(path, array="in_cells")


@pytest.mark.parametrize("thin", [0, 1, 2])
@pytest.mark.parametrize("suffix", ["vti", "vtu"])
def test_a_case_that_is_one_cell_thick_along_any_axis_serves_a_2d_mesh(tmp_path, thin, suffix):

    data = vtk.image(np.insert([5, 5], thin, 2), np.insert([0.25, 0.25], thin, 0.1))
    x, y = np.delete(vtk.nodes_of(data), thin, axis=1).T
    vtk.with_arrays(data, U=np.insert(np.column_stack([1 + y, x]), thin, 0, axis=1))
    path = vtk.save(data if suffix == "vti" else vtk.as_cells(data), tmp_path / f"a.{suffix}")
    expected = np.column_stack([1 + PLACES[:, 1], PLACES[:, 0], 0 * PLACES[:, 0]])
    np.testing.assert_allclose(values_of(path), expected, atol=1e-6)


def test_a_thicker_case_is_refused_and_its_slice_is_read(tmp_path):
    from vtkmodules.vtkCommonDataModel import vtkPlane
    from vtkmodules.vtkFiltersCore import vtkCutter

    data = vtk.image((3, 3, 3), (0.5, 0.5, 0.5))
    vtk.with_arrays(data, k=plane(vtk.nodes_of(data)[:, [0, 2]]))
    cells = vtk.as_cells(data)
    for path in (vtk.save(data, tmp_path / "a.vti"), vtk.save(cells, tmp_path / "a.vtu")):
        with pytest.raises(InputError, match=r"more than one cell thick.*Slice"):
            values_of(path)
    cutter = vtkCutter(cut_function=vtkPlane(origin=(0, 0.3, 0), normal=(0, 1, 0)))
    path = vtk.save(vtk.filtered(cutter, cells), tmp_path / "a.vtp")
    np.testing.assert_allclose(values_of(path), plane(PLACES), atol=1e-6)


def test_a_layer_that_follows_the_terrain_serves_a_2d_mesh(tmp_path):
    nodes, triangles = grid(3)
    points = np.vstack([np.column_stack([nodes, 9 * plane(nodes) + z]) for z in (0, 1)])
    prisms = np.hstack([triangles, triangles + len(nodes)])
    meshio.Mesh(points, [("wedge", prisms)], {"k": plane(points)}).write(tmp_path / "a.vtu")
    np.testing.assert_allclose(values_of(tmp_path / "a.vtu"), plane(PLACES))


@pytest.mark.parametrize(
    "header",
    [
        "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 0.5\n",
        "NCOLS 2\r\nNROWS 2\r\nXLLCENTER 0,25\r\nYLLCENTER 0,25\r\nDX 0,5\r\nDY 0,5\r\n",
    ],
)
def test_esri_grids_have_their_northern_row_first(tmp_path, header):
    (path := tmp_path / "k.txt").write_text(header + "1 2\n3 4\n")
    assert values_of(path, points=np.array([[0.1, 0.9], [0.6, 0.4]])).tolist() == [1, 4]
    assert not remarks_on(path)
    path.write_text(header + "1 2\n3")
    with pytest.raises(InputError, match="3 values for 2 × 2 cells"):
        values_of(path)


def test_geotiffs_bands_scales_and_rotation(tmp_path):
    turned = Affine(0, 0.5, 0, 0.5, 0, 0)  # rows run along x
    path = geotiff(tmp_path / "k.tif", np.arange(8, dtype=np.int16).reshape(2, 2, 2), turned)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = (1, 0.5), (0, 10)
        file.set_band_description(2, "hk")
    points = np.array([[0.9, 0.1], [0.1, 0.9]])
    assert values_of(path, "1", points=points).tolist() == [2, 1]
    assert values_of(path, "HK", points=points).tolist() == [13, 12.5]
    assert values_of(path, "1", 3, np.pad(points, ((0, 0), (0, 1)))).tolist() == [2, 1]
    assert "hold at every z" in remarks_on(path, box_domain(3, 2), array=1)


def test_degrees_are_refused_and_a_projection_is_read(tmp_path, monkeypatch):
    from rasterio.rio.main import main_group

    place = Affine(0.01, 0, 9, 0, -0.01, 50)
    path = geotiff(tmp_path / "k.tif", np.full((4, 4), 7.0), place, crs="EPSG:4326")
    with pytest.raises(InputError, match=r"degrees.*rio warp --dst-crs"):
        values_of(path)
    warp = ["warp", str(path), str(tmp_path / "m.tif"), "--dst-crs", "EPSG:32632"]
    main_group(warp, standalone_mode=False)
    assert values_of(tmp_path / "m.tif", points=np.array([[501_400.0, 5_536_400]])) == 7
    (tmp_path / "k.asc").write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1\n")
    (tmp_path / "k.prj").write_text('GEOGCS["GCS_WGS_1984"]')
    for other in (
        tmp_path / "k.asc",
        table(tmp_path / "k.csv", PLACES[:, :2], PLACES[:, 2], "lon,lat,k"),
    ):
        with pytest.raises(InputError, match="degrees"):
            values_of(other)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"pip install rasterio.*\[geotiff\]"):
        values_of(path)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_plain_tiff_needs_its_world_file(tmp_path):
    from PIL import Image

    Image.fromarray(np.float32([[1, 2], [3, 4]])).save(path := tmp_path / "k.tif")
    with pytest.raises(InputError, match="world file"):
        values_of(path)
    (tmp_path / "k.tfw").write_text("0.5\n0\n0\n-0.5\n0.25\n0.75\n")
    assert values_of(path, points=np.array([[0.9, 0.9]])) == 2


@pytest.mark.parametrize("suffix", ["tif", "vtu", "csv"])
def test_missing_values_count_only_where_the_mesh_needs_them(tmp_path, suffix):
    """The file spans twice the mesh's width, in cells far smaller than the mesh's."""

    def with_hole_at(x):
        data = vtk.image((81, 41, 1), (0.025, 0.025, 1))
        centres = vtk.centres_of(data)
        values = np.where(np.abs(centres - [x, 0.3125, 0]).max(axis=1) < 1e-6, -9999.0, 2.0)
        if suffix == "tif":
            return geotiff(
                tmp_path / "k.tif", values.reshape(40, 80), Affine.scale(0.025), nodata=-9999
            )
        if suffix == "csv":
            return table(tmp_path / "k.csv", centres[:, :2], np.where(values < 0, np.nan, values))

        return vtk.save(vtk.as_cells(vtk.with_arrays(data, k=values)), tmp_path / "k.vtu")

    assert not remarks_on(with_hole_at(1.0625))
    with pytest.raises(InputError, match=r'no value .* at \(0\.4\d*, 0\.3\d*\).*fill = "nearest"'):
        remarks_on(path := with_hole_at(0.4125))
    assert not remarks_on(path, fill="nearest")
    assert values_of(path, points=np.array([[0.4125, 0.3125]])) == pytest.approx(2)


def test_a_raster_that_is_clipped_to_the_meshs_outline_covers_it(tmp_path):
    nodes, cells = grid(12)
    diamond = from_arrays(0.5 + (nodes - 0.5) @ TURN[:2, :2] * 0.7, cells)
    centres = vtk.centres_of(vtk.image((31, 31, 1), (1 / 30, 1 / 30, 1)))[:, :2]
    values = np.where(diamond.locate(centres)[0] >= 0, 1.0, np.nan).reshape(30, 30)
    assert not remarks_on(geotiff(tmp_path / "k.tif", values, Affine.scale(1 / 30)), diamond)


@pytest.mark.parametrize("turn", [np.eye(2), TURN[:2, :2]])
def test_data_must_cover_a_thin_section_across_it_too(tmp_path, turn):
    nodes, cells = grid(10)
    section = from_arrays(nodes * [2000, 20] @ turn, cells)

    def shifted(by):
        points = np.pad((nodes * [2000, 20] + [0, by]) @ turn, ((0, 0), (0, 1)))
        meshio.Mesh(points, [("triangle", cells)], {"k": nodes[:, 0]}).write(tmp_path / "k.vtu")
        return tmp_path / "k.vtu"

    assert not remarks_on(shifted(0.01), section)
    with pytest.raises(InputError, match="does not cover the mesh"):
        remarks_on(shifted(5), section)
    assert "so the nearest are taken" in remarks_on(shifted(5), section, fill="nearest")


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.booleans())
def test_scattered_points_are_linear_between_and_bounded_beyond(
    tmp_path_factory, seed, dimension, on_lattice
):
    random = np.random.default_rng(seed)
    points = random.random((60, dimension))
    if on_lattice:  # many points on one sphere, where the triangulation is not unique
        points = np.unique((4 * points).round() / 4, axis=0)
    values = plane(points) if on_lattice else random.random(len(points))
    header = ",".join([*"xyz"[:dimension], "k"])
    path = table(tmp_path_factory.mktemp("points") / "k.csv", points + 5e6, values, header)
    found = values_of(path, None, dimension, PLACES + 5e6)
    expected = LinearNDInterpolator(points, values)(PLACES[:, :dimension])
    is_inside = np.isfinite(expected)
    np.testing.assert_allclose(found[is_inside], expected[is_inside], atol=1e-5)
    assert values.min() - 1e-6 <= found.min() and found.max() <= values.max() + 1e-6


def test_boreholes_must_spread_over_the_mesh_or_be_filled(tmp_path):
    dense = np.random.default_rng(1).random((2000, 2))
    assert not remarks_on(table(tmp_path / "k.csv", dense, plane(dense)))
    assert "Warning" in remarks_on(table(tmp_path / "k.csv", PLACES[:, :2], plane(PLACES)))
    path = table(tmp_path / "k.csv", PLACES[:9, :2] / 3, plane(PLACES[:9]))
    with pytest.raises(InputError, match=r'does not cover the mesh at \(1, 1\).*fill = "nearest"'):
        remarks_on(path)
    assert "so the nearest are taken" in remarks_on(path, fill="nearest")
    with pytest.raises(InputError, match="Check its units and origin"):
        remarks_on(table(path, PLACES[:, :2] + 5e5, plane(PLACES)), fill="nearest")


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("suffix", ["vtr", "vtu"])
def test_probes_find_a_layer_however_thin(tmp_path, dimension, suffix):

    data = vtk.rectilinear([0, 0.43, 0.43 + 1e-5, 1], [0, 1], [0, 1][: dimension - 1])
    vtk.with_arrays(data, k=np.array([0, 1e5, 0]))
    path = vtk.save(data if suffix == "vtr" else vtk.as_cells(data), tmp_path / f"k.{suffix}")
    array, domain = read_array(path, "k", dimension), box_domain(dimension, 4)
    mass = sum(
        (p.shares * domain.volumes[p.cells]) @ array.at(p.points[:, None]).ravel()
        for p in array.probes(domain)
    )
    assert mass == pytest.approx(1, rel=0.4)


CLEAN = "x,y,k\n0,0,1.5\n1,0,2.5\n0,1,5.5\n1,1,6.5\n0.5,0.25,3\n"


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.replace(",", ";").replace(".", ",").encode("cp1252"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("# " + CLEAN.replace(",", "  ")).encode(),
        ("Conductivity at x, y\n,,\n" + CLEAN.upper().replace("\n1,1", "\n\n,,\n1,1")).encode(
            "utf-8-sig"
        ),
        CLEAN.replace("x,y,k", '"Easting (m)","Northing (m)","K [m/d]"\nm,m,m/d').encode(),
        CLEAN.replace("\n", "\nWell #3,", 5).replace("x,", "name,x,").encode(),
        (CLEAN + "Mean,0.45,3.8\n").encode(),
        CLEAN.partition("\n")[2].encode(),
        CLEAN.replace("k", "z").encode(),
    ],
)
def test_a_table_as_people_save_it(tmp_path, saved):
    (tmp_path / "clean.csv").write_text(CLEAN)
    (tmp_path / "saved.csv").write_bytes(saved)
    clean, other = (read_array(tmp_path / n, None, 2) for n in ("clean.csv", "saved.csv"))
    assert other.fingerprint == clean.fingerprint


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.5", "2.5 m/d", "line 3: '2.5 m/d' in column 'k' is not a plain number"),
        ("2.5", '"2,500"', "line 3: '2,500'"),
        ("1,0,2.5", "1,0,2,5", "line 3: 4 values"),
        ("1,0,2.5", ",0,2.5", "line 3: '' in column 'x'"),
        ("1,0,2.5", "0,0,2.5", r"different values at the one point \(0, 0\)"),
        ("x,y", "a,b", "no column for x; it has .a., .b., .k."),
        ("0,1,5.5\n1,1,6.5\n0.5,0.25,3\n", "2,0,1\n", "in one line or plane"),
    ],
)
def test_a_bad_table_is_refused_by_its_line_or_place(tmp_path, old, new, message):
    (tmp_path / "k.csv").write_text(CLEAN.replace(old, new))
    with pytest.raises(InputError, match=message):
        values_of(tmp_path / "k.csv")
