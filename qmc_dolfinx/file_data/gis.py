"""Rasters from geographic information systems: ESRI's ASCII grids, and GeoTIFF."""

import re
import warnings
from pathlib import Path

import numpy as np

from qmc_dolfinx.mesh.raster import Raster
from qmc_dolfinx.mesh.readers.complaints import damaged
from qmc_dolfinx.support.errors import InputError
from qmc_dolfinx.support.files import read_text

_MAX_BYTES = 2 << 30
_MOST_VALUES = 1 << 29  # of a compressed raster, which then takes 2 to 4 GB
_HEADER_LINE = re.compile(r"\s*(?!nan|inf)([a-z_]+)[ \t=:]+(\S+)[ \t]*\n", re.IGNORECASE)


def read_esri(path: Path) -> Raster:
    """Read an ESRI ASCII grid: a header of names and numbers, then the rows from north to south."""
    text = read_text(path, "raster", _MAX_BYTES).replace(",", ".")
    projection = path.with_suffix(".prj")
    if projection.is_file() and re.match(
        r"(?i)\s*(GEOG(CS|CRS)|GEODCRS|Projection\s+GEOGRAPHIC)",
        read_text(projection, "projection", 1 << 20),
    ):
        raise _in_degrees(path)
    header: dict[str, float] = {}
    start = 0
    try:
        while line := _HEADER_LINE.match(text, start):
            header[line[1].lower()] = float(line[2])
            start = line.end()
        counts = int(header["ncols"]), int(header["nrows"])
        lines = [_esri_line(header, axis, count) for axis, count in zip("xy", counts, strict=True)]
        values = np.fromstring(text[start:], sep=" ")
    except KeyError as error:
        raise InputError(f"the header of {path} lacks {error.args[0]}: add that line") from None
    except ValueError:
        raise damaged(path, "it has text where a number should be") from None
    if len(values) != np.prod(counts):
        raise damaged(path, f"it has {len(values):,} values for {counts[0]} × {counts[1]} cells")
    values[values == header.get("nodata_value")] = np.nan
    return Raster([lines[0], lines[1][::-1], np.zeros(1)], cell_data={"1": values})


def _esri_line(header: dict[str, float], axis: str, count: int) -> np.ndarray:
    """Return the grid lines along one axis, from the lower left corner or centre."""
    size = header[f"d{axis}" if f"d{axis}" in header else "cellsize"]
    if f"{axis}llcenter" in header:
        return header[f"{axis}llcenter"] + size * (np.arange(count + 1) - 0.5)
    return header[f"{axis}llcorner"] + size * np.arange(count + 1)


def read_geotiff(path: Path) -> Raster:
    """Read a GeoTIFF. Each band is an array, named by its description or else by its number."""
    try:
        import rasterio
    except ImportError:
        raise InputError(
            f"reading {path} needs rasterio: pip install rasterio, or install this package with "
            "its extra [geotiff]"
        ) from None
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(path.resolve(), driver="GTiff") as file,
        ):
            if file.crs and file.crs.is_geographic:
                raise _in_degrees(path)
            if file.transform.is_identity:
                raise InputError(
                    f"{path} does not say where it lies: georeference it, or put its world file "
                    "(.tfw) beside it"
                )
            if file.width * file.height * file.count > _MOST_VALUES:
                raise InputError(f"{path} is too large to load: clip it to the mesh")
            x_step, x_skew, x, y_skew, y_step, y = tuple(file.transform)[:6]
            raster = Raster(
                [np.arange(file.width + 1.0), np.arange(file.height + 1.0), np.zeros(1)],
                origin=np.array([x, y, 0.0]),
                axes=np.array([[x_step, x_skew, 0], [y_skew, y_step, 0], [0, 0, 1.0]]),
            )
            for i, name in enumerate(file.descriptions):
                if file.colorinterp[i].name == "alpha":
                    continue
                band = file.read(i + 1, masked=True)
                values = band.astype(np.result_type(band.dtype, np.float32)).filled(np.nan).ravel()
                if (file.scales[i], file.offsets[i]) != (1, 0):
                    values = values.astype(float) * file.scales[i] + file.offsets[i]
                is_unique = name and file.descriptions.count(name) == 1
                raster.cell_data[name if is_unique else str(i + 1)] = values
    except rasterio.errors.RasterioError as error:
        raise damaged(path, str(error)) from None
    return raster


def _in_degrees(path: Path) -> InputError:
    return InputError(
        f"{path} is in degrees of longitude and latitude, which are no lengths: project it into "
        "the mesh's coordinates, as with rio warp --dst-crs or gdalwarp -t_srs"
    )
