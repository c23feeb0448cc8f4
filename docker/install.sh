#!/bin/sh
# Install qmc_dolfinx, and any packages named as arguments, where DOLFINx already is.
# PYTHONPATH is left alone: the official images load DOLFINx through it.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
pins=$(mktemp)
trap 'rm -f "$pins"' EXIT

# The stack was compiled against the versions that are here, so pip must not move them.
python3 -m pip list --format=freeze | grep -iE '^(numpy|scipy|mpi4py|petsc4py|fenics)' > "$pins"
install() {
    python3 -m pip install --no-cache-dir --constraint "$pins" "$@"
}

# The wheel brings an HDF5 with gzip, which meshio's XDMF files need and the images' own lacks.
install --only-binary=h5py h5py
install "$root" "$@"
