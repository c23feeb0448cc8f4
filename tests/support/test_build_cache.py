import sys

import pytest
from helpers import python

from qmc_dolfinx import RunError
from qmc_dolfinx.support.build_cache import cached_build


def test_a_build_that_was_killed_leaves_nothing_in_the_way(tmp_path):
    script = """
import os, pathlib, sys
from qmc_dolfinx.support.build_cache import cached_build
def build(folder):
    (folder / "half").touch()
    os.kill(os.getpid(), 9)
cached_build(pathlib.Path(sys.argv[1]), "key", build)
"""
    assert python("-c", script, tmp_path).returncode == -9
    entry = cached_build(tmp_path, "key", lambda folder: (folder / "whole").touch())
    assert [path.name for path in entry.iterdir()] == ["whole"]
    assert list(tmp_path.iterdir()) == [entry]
    assert cached_build(tmp_path, "key", sys.exit) == entry


def test_a_missing_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(RunError, match="'no-such-cc' was not found"):
        cached_build(tmp_path, "key", print)
