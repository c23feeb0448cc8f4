import ast
import tomllib

import pytest
import yaml
from helpers import ROOT

import qmc_dolfinx

PACKAGE = ROOT / "qmc_dolfinx"
LAYERS = ["cli", "study", "estimation", "models", "problem", "rules", "support"]


def imports(path):
    nodes = [
        n
        for n in ast.walk(ast.parse(path.read_text()))
        if isinstance(n, ast.Import | ast.ImportFrom)
    ]
    for node in sorted(nodes, key=lambda node: node.lineno):
        yield from (
            [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
        )


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down_and_load_mpi_before_dolfinx(layer):
    for path in (PACKAGE / layer).glob("*.py"):
        names = [name.split(".") for name in imports(path)]
        layers = {name[1] for name in names if name[0] == "qmc_dolfinx" and name[1:]}
        assert layers <= set(LAYERS[LAYERS.index(layer) :]), path
        stack = [name[0] for name in names if name[0] in ("mpi4py", "dolfinx", "petsc4py")]
        assert stack[:1] in ([], ["mpi4py"]), path
        assert not stack or layer not in ("rules", "support"), path


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in qmc_dolfinx.__all__:
        assert getattr(qmc_dolfinx, name).__doc__
        assert f"`{name}" in manual


def test_no_dependency_brings_a_second_mpi_or_petsc_and_conda_has_them_all():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    names = [requirement.partition(">")[0] for requirement in project["dependencies"]]
    assert not [name for name in names if any(word in name for word in ("mpi", "petsc", "dolfinx"))]
    conda = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert all(any(package.startswith(name) for package in conda) for name in names)
