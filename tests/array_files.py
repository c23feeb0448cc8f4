"""Writes small rasters, and reads any file of data at fixed places."""

import numpy as np
import rasterio
from rasterio.transform import Affine

from qmc_dolfinx.mesh.domain import box_domain
from qmc_dolfinx.mesh.file_data.loading import read_array
from qmc_dolfinx.space.expressions.file_data import DataFile

PLACES = np.random.default_rng(0).random((200, 3))
SQUARE = box_domain(2, 8)


def plane(points):
    return points[:, 0] + 4 * points[:, 1]


def values_of(path, name=None, dimension=2, points=PLACES):
    return read_array(path, name, dimension).at(points[:, None, :dimension])[:, 0].squeeze()


def remarks_on(path, domain=SQUARE, **keys):
    """All but the line on what was taken from a table."""
    remarks = DataFile("data", path, **keys).check_covers(domain)
    return " ".join(remark for remark in remarks if " rows of " not in remark)


def geotiff(path, values, transform=None, **keys):
    bands = np.reshape(values, (-1, *np.shape(values)[-2:]))
    count, height, width = bands.shape
    transform = transform or Affine(1 / width, 0, 0, 0, -1 / height, 1)
    shape = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with rasterio.open(path, "w", driver="GTiff", transform=transform, **shape, **keys) as file:
        file.write(bands)
    return path
