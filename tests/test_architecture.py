import ast
import re
import tomllib
from graphlib import TopologicalSorter

import pytest
import yaml
from helpers import ROOT

import qmc_dolfinx
from qmc_dolfinx.core.models.base import Model, Wrapper

PACKAGE = ROOT / "qmc_dolfinx"
# The table in the manual is the order of the layers.
LAYERS = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
TRANSPORT = {"fem", "problem", "physics", "space", "mesh"}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in PACKAGE.glob("*/**/*.py")
}


def imports(path):
    """In the order of the file, with those inside functions and for type checking."""
    nodes = [
        n
        for n in ast.walk(ast.parse(path.read_text()))
        if isinstance(n, ast.Import | ast.ImportFrom)
    ]
    for node in sorted(nodes, key=lambda node: node.lineno):
        assert not getattr(node, "level", 0), f"{path} has a relative import"
        for alias in node.names:
            module = getattr(node, "module", alias.name)
            yield f"{module}.{alias.name}" if f"{module}.{alias.name}" in MODULES else module


def test_the_manual_lists_every_package():
    assert set(LAYERS) == {name.split(".")[1] for name in MODULES}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down_and_load_mpi_before_dolfinx(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        names = [name.split(".") for name in imports(path)]
        layers = {name[1] for name in names if name[0] == "qmc_dolfinx" and name[1:]}
        assert layers <= set(LAYERS[LAYERS.index(layer) :]), path
        stack = [name[0] for name in names if name[0] in ("mpi4py", "dolfinx", "petsc4py")]
        assert stack[:1] in ([], ["mpi4py"]), path
        assert not stack or layer not in ("results", "uq"), path
        if layer in ("jobs", "uq", "results") and path.name != "training.py":  # the one bridge
            assert layers.isdisjoint(TRANSPORT), path
        assert layer not in TRANSPORT or layers.isdisjoint({"jobs", "uq", "results"}), path


def test_no_imports_form_a_circle():
    graph = {name: set(imports(path)) & MODULES.keys() for name, path in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) == MODULES.keys()  # raises for a circle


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


def test_a_wrapper_forwards_all_that_describes_a_model():
    # These follow from the others, but for `rougher`, which must not give an unwrapped model.
    derived = {"checked", "functionals", "is_smooth", "rougher"}
    members = {*vars(Model), *Model.__annotations__}
    wrapper = Wrapper(qmc_dolfinx.FunctionModel(lambda y: y, 1, names="y"))
    forwarded = {*vars(Wrapper), *vars(wrapper)}
    assert {name for name in members - forwarded if name[0] != "_"} == derived


def files_with(pattern, owners):
    """The files outside the `owners` in whose code, apart from imports, a pattern occurs."""
    found = set()
    for path in MODULES.values():
        name = path.relative_to(PACKAGE).as_posix()
        code = re.sub(r"^(from|import) .*", "", path.read_text(), flags=re.MULTILINE)
        if not name.startswith(owners) and re.search(pattern, code):
            found.add(name)
    return found


STATEMENT = ("physics/", "problem/statement.py", "problem/translation.py", "problem/surprises.py")


@pytest.mark.parametrize(
    ("pattern", "owners", "others"),
    [
        (
            r"problem\.time\b|is_transient|Solve\.IN_TIME|isinstance\(\w+, Transient"
            r"|clock is|if [\w.]*clock\b(?!\.| :=)|time_tolerance\)? is|times\.size|\.times is",
            ("fem/transient/", "uq/estimators/time_error.py", "core/tables/"),
            {
                "fem/model.py",
                "fem/discretisation/sizing.py",
                "fem/adaptivity/hierarchy.py",
                "fem/realization.py",
                "cli/solution_files.py",
            },
        ),
        (
            r"problem\.darcy\b|has_darcy|Solve\.DARCY|isinstance\(\w+, Darcy",
            ("fem/flows/darcy", "fem/flows/kinds.py"),
            {"fem/discretisation/sizing.py"},
        ),
        (
            r"\.is_whole\b|WholeField|has_fft",
            ("problem/fields/",),
            {"fem/discretisation/sizing.py"},
        ),
    ],
    ids=["transient", "Darcy's", "of a whole field"],
)
def test_few_files_ask_what_kind_a_problem_is(pattern, owners, others):
    assert files_with(pattern, STATEMENT + owners) == others


def test_only_the_statement_and_the_physics_read_a_coefficient_by_its_key():
    keys = "source|velocity|reaction|diffusivity|dispersivity|retardation|sources|boundaries"
    assert not files_with(rf"problem\.({keys})\b", (*STATEMENT, "problem/identity.py"))


def test_coefficients_are_evaluated_in_one_way():
    assert not files_with(r"(lagrange|linear)\.(at_points|at_cells|integrand_at)", ("space/",))


def test_every_file_that_the_architecture_or_a_docstring_names_exists():
    files = ["/" + path.relative_to(ROOT).as_posix() for path in ROOT.glob("[qtsb]*/**/*.py")]
    for path in [ROOT / "docs/architecture.md", *MODULES.values()]:
        for name in re.findall(r"\b(?:[a-z_]+/)+[a-z_]+\.py\b", path.read_text()):
            assert any(file.endswith(f"/{name}") for file in files), (path, name)
