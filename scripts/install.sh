#!/bin/sh
# Install the project with the given extras into .venv, at the versions in constraints.txt.
# PYTHON chooses the interpreter; otherwise the first suitable one is taken.
set -eu
cd "$(dirname "$0")/.."

fail() {
    echo "error: $*" >&2
    exit 2
}

suitable() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        suitable "$PYTHON" || fail "PYTHON=$PYTHON is not a Python of 3.12 or later."
        return
    fi
    for PYTHON in python3.12 python3.13 python3.14 python3 python \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do
        suitable "$PYTHON" && return
    done
    fail "Python 3.12 or later was not found. Install it, or name it: make run PYTHON=/path/to/python"
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel is for Linux x86-64. Use conda (environment.yml), or DOLFINx's own container: docker build -f docker/Dockerfile --target run ."
command -v "${CC:-gcc}" >/dev/null ||
    fail "forms are compiled at run time, and no C compiler was found. Install gcc, or set CC."

if ! suitable .venv/bin/python || ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
    find_python
    "$PYTHON" -m venv --clear .venv ||
        fail "$PYTHON cannot make a virtual environment. On Debian or Ubuntu, install python3-venv."
fi
[ -f "$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
    fail "Python's C headers are missing. On Debian or Ubuntu, install python3-dev."

echo "Installing qmc_dolfinx[$1] into .venv" >&2
.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[$1]" ||
    fail "pip could not install the packages; its reason is above."
# pip compiles every package but one that is installed in place. Without this, each run would compile
# ours anew wherever Python may not write its cache.
.venv/bin/python -m compileall -q qmc_dolfinx
