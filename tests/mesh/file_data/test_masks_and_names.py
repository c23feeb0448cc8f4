"""What grids say beside their values: masks, ghosts, scales and the names of arrays."""

import numpy as np
import pytest
import rasterio
import vtk_files as vtk
from array_files import geotiff, remarks_on, values_of
from rasterio.enums import ColorInterp

from qmc_dolfinx import InputError

ESRI = "ncols 4\nnrows 4\nxllcorner 0\nyllcorner 0\ncellsize 0.25\n"
TWOS = np.full((4, 4), 2.0, np.float32)


def esri(path, values, header="", footer=""):
    rows = "\n".join(" ".join(map(repr, row)) for row in values.tolist())
    path.write_text(f"{ESRI}{header}{rows}\n{footer}")
    return path


def with_hole(value):
    values = TWOS.copy()
    values[1, 1] = value
    return values


def single_precision_code(folder):
    return esri(folder / "k.asc", with_hole(-999.99), "NODATA_value -999.99000000000000909\n")


def alpha_band(folder):
    path = geotiff(folder / "k.tif", [with_hole(0), 127 * with_hole(0)])
    with rasterio.open(path, "r+") as file:
        file.colorinterp = [ColorInterp.gray, ColorInterp.alpha]
    return path


def hidden_points(folder):
    values = np.pad(with_hole(0), 2, constant_values=2).ravel()
    ghosts = np.where(values == 0, 2, 0).astype(np.uint8)
    data = vtk.with_arrays(vtk.image((8, 8, 1), (1 / 7, 1 / 7, 1)), k=values, vtkGhostType=ghosts)
    return vtk.save(data, folder / "k.vti")


def invalid_points(folder):
    values = np.pad(with_hole(0), 2, constant_values=2).ravel()
    data = vtk.image((8, 8, 1), (1 / 7, 1 / 7, 1))
    vtk.with_arrays(data, k=values, vtkValidPointMask=(values > 0).astype(np.int8))
    return vtk.save(vtk.as_cells(data), folder / "k.vtu")


@pytest.mark.parametrize("make", [single_precision_code, alpha_band, hidden_points, invalid_points])
def test_what_a_grid_hides_is_a_hole_and_no_value(tmp_path, make):
    path = make(tmp_path)
    name = "k" if path.suffix.startswith(".vt") else None
    with pytest.raises(InputError, match="fill"):
        remarks_on(path, array=name)
    np.testing.assert_allclose(values_of(path, name), 2)


def test_ghost_cells_have_their_owners_values(tmp_path):
    for piece, (start, ghost) in enumerate([(0, 2), (0.25, 0)]):
        is_ghost = np.tile(np.arange(3) == ghost, 2)
        data = vtk.image((4, 3, 1), (0.25, 0.5, 1), (start, 0, 0))
        vtk.with_arrays(data, k=2.0 * ~is_ghost, vtkGhostType=is_ghost.astype(np.uint8))
        vtk.save(vtk.as_cells(data), tmp_path / f"p{piece}.vtu")
    (tmp_path / "k.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="1"><PCellData>'
        '<PDataArray type="Float64" Name="k"/><PDataArray type="UInt8" Name="vtkGhostType"/>'
        '</PCellData><PPoints><PDataArray type="Float32" NumberOfComponents="3"/></PPoints>'
        '<Piece Source="p0.vtu"/><Piece Source="p1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    np.testing.assert_allclose(values_of(tmp_path / "k.pvtu", "k"), 2)


def test_gdals_scale_beside_a_grid_and_words_after_it(tmp_path):
    path = esri(tmp_path / "k.asc", 125 * TWOS, footer="PROJECTION\nNOTES\n")
    (tmp_path / "k.asc.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><Offset>1</Offset><Scale>0.01</Scale>'
        "</PAMRasterBand></PAMDataset>"
    )
    np.testing.assert_allclose(values_of(path), 3.5)


def test_a_band_has_its_number_whatever_its_description(tmp_path):
    path = geotiff(tmp_path / "k.tif", [TWOS, 10 * TWOS])
    with rasterio.open(path, "r+") as file:
        file.descriptions = "hk", "vk"
    assert values_of(path, "2")[0] == values_of(path, "vk")[0] == 20
    with rasterio.open(path, "r+") as file:
        file.descriptions = "0", "1"
    with pytest.raises(InputError, match="the number of one band and the description of band 2"):
        values_of(path, "1")
    assert values_of(path, "band 1")[0] == 2


def test_an_array_whose_name_ends_in_a_number_is_no_later_step(tmp_path):
    arrays = {"recharge": np.ones(9), "recharge 2050": np.full(9, 7.0)}
    data = vtk.with_arrays(vtk.image((3, 3, 1), (0.5, 0.5, 1)), **arrays)
    path = vtk.save(vtk.as_cells(data), tmp_path / "k.vtu")
    assert [values_of(path, name)[0] for name in arrays] == pytest.approx([1, 7])
