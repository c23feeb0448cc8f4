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

if ! python3 -c 'import h5py' 2> /dev/null && [ -f "${HDF5_DIR:=/usr/local}/include/hdf5.h" ]; then
    # Against DOLFINx's own parallel HDF5 and mpi4py, so that a process holds one of each.
    install "cython>=3" pkgconfig "setuptools>=77" wheel
    (
        export CC=mpicc HDF5_MPI=ON HDF5_DIR
        install --no-build-isolation --no-binary=h5py h5py
    )
fi
install "$root" "$@"
