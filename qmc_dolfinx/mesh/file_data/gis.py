"""Rasters from geographic information systems: ESRI's ASCII grids, and GeoTIFF."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.files import read_text
from qmc_dolfinx.mesh.raster import Raster
from qmc_dolfinx.mesh.readers.complaints import damaged

_MAX_BYTES = 2 << 30
_MOST_VALUES = 1 << 29  # of a compressed raster, which then takes 2 to 4 GB
_HEADER_LINE = re.compile(r"\s*(?!nan|inf)([a-z_]+)[ \t=:]+(\S+)[ \t]*\n", re.IGNORECASE)


# Lines of words after the values, as some programs add. It is sought in so many last characters.
_FOOTER = re.compile(r"\n\s*(?!nan|inf)[a-z#]", re.IGNORECASE)
_LONGEST_FOOTER = 4096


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
        footer = _FOOTER.search(text, max(start, len(text) - _LONGEST_FOOTER))
        values = np.fromstring(text[start : footer.start() if footer else None], sep=" ")
    except KeyError as error:
        raise InputError(f"the header of {path} lacks {error.args[0]}: add that line") from None
    except ValueError:
        raise damaged(path, "it has text where a number should be") from None
    if len(values) != np.prod(counts):
        raise damaged(path, f"it has {len(values):,} values for {counts[0]} × {counts[1]} cells")
    # GDAL writes the code in double precision, and a float32 band's cells in single.
    with np.errstate(over="ignore"):
        values[values.astype(np.float32) == np.float32(header.get("nodata_value", np.nan))] = np.nan
    scale, offset = _scale_beside(path)
    if (scale, offset) != (1, 0):
        values = values * scale + offset
    return Raster([lines[0], lines[1][::-1], np.zeros(1)], cell_data={"1": values})


def _scale_beside(path: Path) -> tuple[float, float]:
    """Return the scale and the offset that GDAL keeps beside a grid, whose format has none."""
    sidecar = path.with_name(f"{path.name}.aux.xml")
    if not sidecar.is_file():
        return 1.0, 0.0
    try:
        root = ElementTree.fromstring(read_text(sidecar, "raster's metadata", 1 << 24))
        band = "PAMRasterBand/"
        return float(root.findtext(band + "Scale", "1")), float(root.findtext(band + "Offset", "0"))
    except (ElementTree.ParseError, ValueError) as error:
        raise damaged(sidecar, str(error)) from None


def _esri_line(header: dict[str, float], axis: str, count: int) -> np.ndarray:
    """Return the grid lines along one axis, from the lower left corner or centre."""
    size = header[f"d{axis}" if f"d{axis}" in header else "cellsize"]
    if f"{axis}llcenter" in header:
        return header[f"{axis}llcenter"] + size * (np.arange(count + 1) - 0.5)
    return header[f"{axis}llcorner"] + size * np.arange(count + 1)


def read_geotiff(path: Path, wanted: str | None) -> Raster:
    """Read a GeoTIFF. Each band is an array, named by its description or else by its number.

    If the `wanted` array is a band's number, from 1, that band has it as its name.
    """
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
            alphas = [i for i, kind in enumerate(file.colorinterp) if kind.name == "alpha"]
            # GDAL itself takes an alpha band for a mask only if it has unsigned integers.
            is_clear = np.any([file.read(i + 1).ravel() == 0 for i in alphas], axis=0)
            names = _band_names(path, file.descriptions, wanted)
            for i in (i for i in range(file.count) if i not in alphas):
                band = file.read(i + 1, masked=True)
                values = band.astype(np.result_type(band.dtype, np.float32)).filled(np.nan).ravel()
                if (file.scales[i], file.offsets[i]) != (1, 0):
                    values = values.astype(float) * file.scales[i] + file.offsets[i]
                values[is_clear] = np.nan
                raster.cell_data[names[i]] = values
    except rasterio.errors.RasterioError as error:
        raise damaged(path, str(error)) from None
    return raster


def _band_names(path: Path, descriptions: Sequence[str | None], wanted: str | None) -> list[str]:
    names = [
        name if name and descriptions.count(name) == 1 else str(number)
        for number, name in enumerate(descriptions, 1)
    ]
    numbered = [f"band {number}" for number in range(1, len(names) + 1)]
    if wanted and wanted not in names and wanted.lower() in numbered:
        return numbered
    if wanted is None or wanted not in map(str, range(1, len(names) + 1)):
        return names
    if wanted in names and names[int(wanted) - 1] != wanted:
        raise InputError(
            f"in {path}, {wanted} is the number of one band and the description of band "
            f'{names.index(wanted) + 1}: write array = "band {wanted}", or with that other number'
        )
    return [wanted if str(number) == wanted else name for number, name in enumerate(names, 1)]


def _in_degrees(path: Path) -> InputError:
    return InputError(
        f"{path} is in degrees of longitude and latitude, which are no lengths: project it into "
        "the mesh's coordinates, as with rio warp --dst-crs or gdalwarp -t_srs"
    )
