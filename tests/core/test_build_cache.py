import sys

import pytest
from helpers import python

from qmc_dolfinx import RunError
from qmc_dolfinx.core.build_cache import cached_build


def test_a_build_that_was_killed_leaves_nothing_in_the_way(tmp_path):
    script = """
import os, pathlib, sys
from qmc_dolfinx.core.build_cache import cached_build
def build(folder):
    (folder / "half").touch()
    os.kill(os.getpid(), 9)
cached_build(pathlib.Path(sys.argv[1]), "key", build)
"""
    assert python("-c", script, tmp_path).returncode == -9
    entry = cached_build(tmp_path, "key", lambda folder: (folder / "whole").touch())
    assert (entry / "whole").exists() and not (entry / "half").exists()
    assert list(tmp_path.iterdir()) == [entry]
    assert cached_build(tmp_path, "key", sys.exit) == entry


def test_a_missing_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(RunError, match="'no-such-cc' was not found"):
        cached_build(tmp_path, "key", print)


def test_an_entry_that_lost_a_file_is_built_again(tmp_path):
    def build(folder):
        for name in "ab":
            (folder / name).write_text(name)

    (cached_build(tmp_path, "key", build) / "a").unlink()
    (cached_build(tmp_path, "key", build) / "b").write_text("")
    assert sorted(path.read_text() for path in cached_build(tmp_path, "key", build).glob("?")) == [
        "a",
        "b",
    ]


def test_each_compiler_has_its_own_entries(tmp_path, monkeypatch):
    entries = set()
    for compiler in ("cc", "cc -O1", "cc"):
        monkeypatch.setenv("CC", compiler)
        entries.add(cached_build(tmp_path, "key", print))
    assert len(entries) == 2
