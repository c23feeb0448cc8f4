import re

import pytest
from helpers import ROOT

CLEAN = """# Étude à 20 °C
[mesh]
shape = "square"
cells = 6

[equation]
epsilon = 0.05
source = "1 + x"
stabilization = "supg-paper"

[field]
kind = "sine"
terms = 4

[[boundary]]
where = "left"
value = 1

[[functional]]
name = "débit"
point = [0.5, "1/3"]

[sampling]
rule = "lattice"
points = 7
"""


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.upper().replace("DÉBIT", "débit").replace("LEFT", "left").encode(),
        re.sub(r"= ([\d.]+)", r'= "\1"', CLEAN).encode(),
    ],
)
def test_a_study_means_the_same_however_it_is_saved(cli, tmp_path, data):
    (tmp_path / "clean.toml").write_text(CLEAN, encoding="utf-8")
    (tmp_path / "other.toml").write_bytes(data)
    clean, other = (cli("run", name, "--json").json for name in ("clean.toml", "other.toml"))
    assert other["functionals"] == ["débit"]
    assert other["estimates"][0]["mean"] == clean["estimates"][0]["mean"]
    assert other["output"].replace("other", "clean") == clean["output"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("epsilon = 0.05", "epsilon = 0", "line 7: epsilon must be greater than 0"),
        ("epsilon = 0.05", "epsilon = nan", "line 7: epsilon must be a finite number"),
        ("epsilon = 0.05", "epsilon = true", "line 7: epsilon must be a finite number"),
        ("epsilon = 0.05", "epsilon = 0,05", "line 7.*decimals with a point"),
        ("epsilon = 0.05", 'epsilon = "0,05"', "line 7.*decimals with a point"),
        ("epsilon = 0.05", "epsilom = 0.05", "line 7.*did you mean 'epsilon'"),
        ("epsilon = 0.05", "epsilon = 1\nEpsilon = 2", "two spellings"),
        ("epsilon = 0.05", "nu = 3", r"line 7.*belongs under \[field\]"),
        ("[equation]", "[equations]", "line 6.*did you mean 'equation'"),
        ('"1 + x"', '"9**9**9"', "line 8.*not a finite real number"),
        ('"1 + x"', "\"__import__('os').getcwd()\"", "line 8.*only numbers"),
        ('"1 + x"', '"sqrt(x - 2)"', "line 8: source is not finite"),
        ('"square"', "square", "line 3.*in quotes"),
        ("cells = 6", "cells = 100000", "of memory"),
        ("cells = 6", "cells = 6.5", "line 4: cells must be a whole number"),
        ('shape = "square"\ncells = 6', 'file = "none.msh"', "none.msh is not an existing file"),
        ('"left"', "7", "line 16: unknown boundary name or tag '7'.*left, right"),
        ('"left"', '"x < -1"', "line 16.*is empty"),
        ("value = 1", "", "line 16.*exactly one of value and flux"),
        ("[0.5,", "[1.000001,", "line 21.*outside the mesh"),
        ('point = [0.5, "1/3"]', 'kind = "average"\nregion = "x > 2"', "is empty"),
        ("terms = 4", "variance = 4", "line 13.*has no variance"),
        ("points = 7", "points = 1000", "line 25.*997 and 1009"),
        ("points = 7", "points = 7\ntol = 0.1", "in place of|the place of"),
        ("points = 7", "points = " + "[" * 9999, "nests too deeply|line 25"),
    ],
)
def test_a_mistake_gets_its_cause_and_line(cli, tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    refusal = cli("run", "s.toml")
    assert (refusal.status, refusal.out, refusal.err.count("\n")) == (2, "", 1)
    assert re.search(message, refusal.err), refusal.err
    assert not list(tmp_path.glob("results/*"))


def test_flags_override_the_file(cli, tmp_path):
    (tmp_path / "s.toml").write_text(CLEAN, encoding="utf-8")
    plan = cli("run", "s.toml", "--cells", 4, "--tol", 0.1, "--dry-run", "--json").json
    assert (plan["unknowns"], plan["settings"]["equation"]["epsilon"]) == (25, 0.05)
    assert "points" not in plan["settings"]["sampling"]
    assert "line" not in cli("run", "s.toml", "--epsilon", 0).err


def test_a_dry_run_solves_nothing_and_prints_the_same_study(cli, tmp_path):
    plan = cli("run", "--dry-run")
    assert all(word in plan.out for word in ("4,096 unknowns", "Péclet", "time", "memory"))
    (tmp_path / "paper.toml").write_text(plan.out, encoding="utf-8")
    assert cli("run", "paper.toml", "--dry-run").out == plan.out
    assert cli("run", ROOT / "demos" / "paper.toml", "--dry-run").out == plan.out
    assert not (tmp_path / "results").exists()
