"""Loading a raster and scattered points onto a mesh, at full size and at a tenth of it.

Each run is a process that builds a model whose source is the file's array, and solves once, which
compares the mesh with every value in the file. The same with an expression for the source is
subtracted. Start-up without files is set beside release 0.2.0's.
"""

import common  # isort: skip

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio

ROUNDS = 3
LOAD = """
import json, resource, sys, time
import qmc_dolfinx as qmc
cells, files = int(sys.argv[1]), sys.argv[2:]
keys = {"data": [qmc.Data("k", files[0])], "source": "k"} if files else {"source": "x"}
problem = qmc.Problem(cells=cells, field=qmc.Field(kind="none"), **keys)
start = time.perf_counter()
model = qmc.FiniteElementModel(problem)
loaded = time.perf_counter()
model([0])
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(json.dumps([loaded - start, time.perf_counter() - start, memory]))
"""


def write_raster(folder: Path, share: float) -> Path:
    side = round(4000 * share**0.5)
    values = 1 + np.random.default_rng(0).random((side, side), dtype=np.float32)
    place = rasterio.transform.from_origin(0, 1, 1 / side, 1 / side)
    keys = {"height": side, "width": side, "count": 1, "dtype": "float32", "transform": place}
    with rasterio.open(folder / "k.tif", "w", **keys) as file:
        file.write(values, 1)
    return folder / "k.tif"


def write_points(folder: Path, share: float) -> Path:
    table = np.random.default_rng(0).random((round(1e6 * share), 3))
    np.savetxt(folder / "k.csv", table, "%.9f", ",", header="x,y,k", comments="")
    return folder / "k.csv"


def measure(cells: int, *files: Path) -> np.ndarray:
    """Seconds to load, seconds to the first solution, and the peak memory in GB."""
    command = [sys.executable, "-c", LOAD, str(cells), *map(str, files)]
    return np.array(json.loads(subprocess.check_output(command)))


if __name__ == "__main__":
    common.header("file", "share", "load, s", "to the first solution, s", "GB")
    with tempfile.TemporaryDirectory() as name:
        for label, write in (("raster", write_raster), ("points", write_points)):
            for share in (0.1, 1.0):
                path = write(Path(name), share)
                cells = round((50_000 * share) ** 0.5)
                added = [measure(cells, path) - measure(cells) for _ in range(ROUNDS)]
                common.row(label, share, *np.median(added, axis=0))

        common.header("start-up in 0.2.0, s", "now, s", "ratio")
        release = common.release_in(Path(name), "d1e55d0")
        tiny = ("--cells", 4, "--terms", 1, "--points", 2, "--shifts", 2)
        pairs = []
        for _ in range(1 + 3 * ROUNDS):  # the first compiles
            with common.importing_from(release):
                before = common.run(*tiny, plainly=True)["wall"]
            now = common.run(*tiny)["wall"]
            pairs.append((before, now, now / before))
        common.row(*np.median(pairs[1:], axis=0))
