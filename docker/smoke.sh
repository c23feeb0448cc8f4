#!/bin/sh
# A small job on two ranks and its report, in a scratch folder and with a scratch cache.
set -eu
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export XDG_CACHE_HOME="$scratch/cache"

mpirun -n 2 python3 -m qmc_dolfinx.run --engine reduced --tol 1e-4 --output smoke.h5
qmc-dolfinx report smoke.h5 > /dev/null
test -s smoke.html
python3 -c '
import qmc_dolfinx
error = abs(qmc_dolfinx.load_result("smoke.h5").mean[0] - 61.2050612)
raise SystemExit(f"E[G1] is off by {error}" if error > 2e-4 else 0)'

# meshio compresses its XDMF files, so this fails with an h5py that lacks gzip. The source needs VTK.
python3 -c '
import meshio, qmc_dolfinx as qmc
points = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]]
cells = [("triangle", [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])]
meshio.write("mesh.xdmf", meshio.Mesh(points, cells), compression="gzip")
meshio.Mesh([[*x, 0] for x in points], cells, {"f": [1.0] * 5}).write("source.vtu")
average = qmc.Functional("u", kind="average")
field = qmc.Field(modes=["0"])
source = {"file": "source.vtu"}
problem = qmc.Problem(mesh="mesh.xdmf", epsilon=1, source=source, field=field, functionals=[average])
error = abs(qmc.FiniteElementModel(problem)([0])[0] - 1 / 36)
raise SystemExit(f"the average is off by {error}" if error > 1e-12 else 0)'
