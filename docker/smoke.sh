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
