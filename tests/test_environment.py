"""Viewers, purged caches, other compilers and other releases of the libraries."""

import shutil
from pathlib import Path

import h5py
import pytest
from helpers import SMALL, python

PLAIN = """
[mesh]
cells = 2
[field]
terms = 1
"""


def solved_with(folder, **variables):
    (folder / "plain.toml").write_text(PLAIN)
    cache = {"XDG_CACHE_HOME": str(folder / "cache")}
    done = python("-m", "qmc_dolfinx", "solve", "plain.toml", cwd=folder, env=cache | variables)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_solution_is_replaced_while_a_viewer_has_it_open(cli, tmp_path, mode):
    arguments = ("solve", *SMALL, "--output", "u.xdmf")
    assert cli(*arguments).status == 0
    size = Path("u.h5").stat().st_size
    with h5py.File("u.h5", mode) as held:
        done = python("-m", "qmc_dolfinx", *arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert list(held)
    assert Path("u.h5").stat().st_size == size
    assert cli(*arguments).status == 0


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["*.so", "*.c", "*.cached", "*.json"])
def test_a_partly_purged_cache_heals(tmp_path, pattern):
    first = solved_with(tmp_path)
    purged = list((tmp_path / "cache").rglob(pattern))
    for path in purged:
        path.unlink()
    assert purged
    assert solved_with(tmp_path) == first


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("clang"), reason="clang is not installed")
def test_clang_and_gcc_share_a_cache(tmp_path):
    assert solved_with(tmp_path, CC="clang") == solved_with(tmp_path, CC="gcc")


def test_another_dolfinx_gets_one_sentence(tmp_path):
    script = (
        "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.9.0'; "
        "from qmc_dolfinx.cli.main import main; raise SystemExit(main(['solve']))"
    )
    done = python("-c", script, cwd=tmp_path)
    assert done.returncode
    assert len(done.stderr.splitlines()) == 1
    assert "0.9.0" in done.stderr and "0.11" in done.stderr


def test_the_advice_for_a_failed_iteration_helps(cli):
    arguments = ("solve", "--cells", 32, "--terms", 3, "--epsilon", 1e-6, "--parameters", "y.txt")
    Path("y.txt").write_text("0.4 -0.3 0.2")
    failed = cli(*arguments, "--petsc", "ksp_type=bcgs", "--petsc", "pc_type=bjacobi")
    assert failed.status == 1
    assert "Leave out ksp_type and pc_type" in failed.err
    assert cli(*arguments).status == 0
