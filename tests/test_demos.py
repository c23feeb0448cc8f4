"""Each notebook is executed, and then its numbers are checked in the same kernel."""

import runpy

import jupytext
import nbformat
import pytest
from helpers import ROOT, python
from reference import CONTINUUM, EXPECTATION

DEMOS = ROOT / "demos"
CHECKS = {
    "paper_problem": f"""
for each in (result, fast):
    assert (abs(each.mean - {EXPECTATION.tolist()}) < 4 * each.standard_error).all()
assert (result.standard_error < 3e-6).all() and fast.solves <= 1000
""",
    "convergence": """
for rule, rate in (("mc", 0.5), ("lattice", 1), ("tent", 2)):
    assert abs(results[rule].rates[0, 0] - rate) < 0.2
    assert abs(results[rule].mean - results["tent"].mean)[0] <= 4 * results[rule].standard_error[0]
""",
    "plume": """
assert wiggly.u.min() < 3 * stable.u.min() < 0
assert (result.standard_error < 0.02 * result.mean).all()
# The flow, near 1 across a width of 1.5, carries off what was released and not absorbed.
released = 5 * np.pi * 0.12**2
assert 0.6 * released < 1.5 * result.mean[1] < released
""",
    "groundwater": """
# The well cannot get more than all of the leak, which is 20 · π 50² · porosity a year.
assert 0.05 < result.mean[0] * 1200 / (20 * np.pi * 50**2 * 0.25) < 1 and result.converged
plain = model(np.random.default_rng(0).random((500, model.dimension)) - 0.5)
assert abs((plain > 10).mean() - chance.probability) < 0.04 and chance.half_width < 0.03
""",
    "spill": """
assert abs(late.probability - result.not_arrived["arrival"]) < 0.01 and 0.3 < late.probability < 0.5
# The well cannot draw more than the leak's mean mass.
assert 0 < 8000 * np.trapezoid(result.curves[0].mean, result.curves[0].times) < 50000
""",
    "wells": """
assert after.converged and abs(after.mean[0] - 5.78) < 3 * after.variance[0] ** 0.5
assert after.variance[0] < before.variance[0] / 3
""",
    "error_budget": f"""
assert 0.5 < one_level.error_budget["mesh"][0] / 0.029 < 2
assert multilevel.converged and abs(multilevel.mean - {CONTINUUM.tolist()}).max() < 2e-4
""",
    "layers": """
uniform, adapted = errors.values()
assert min(uniform[1:]) > 0.5 and max(adapted) < 2 * tolerance
""",
    "own_model_3d": """
nodes, weights = np.polynomial.legendre.leggauss(5)
index = np.indices([5] * 3).reshape(3, -1).T
truth = np.prod(weights[index] / 2, axis=1) @ model(nodes[index] / 2)
assert (abs(result.mean - truth) < 4 * result.standard_error).all()
assert 0.3 < chance.mean[0] < 0.7
""",
}


NOTEBOOKS = runpy.run_path(ROOT / "scripts" / "notebooks.py")


def printed(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return "".join(output.text for output in outputs if output.get("name") == "stdout")


@pytest.mark.parametrize("name", CHECKS)
def test_a_notebook_has_the_outputs_of_its_present_script(name):
    assert CHECKS.keys() == {path.stem for path in DEMOS.glob("*.py")}
    path = DEMOS / f"{name}.ipynb"
    notebook, script = nbformat.read(path, 4), jupytext.read(DEMOS / f"{name}.py")
    remedy = f"it is stale: run python scripts/notebooks.py {name}"
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in script.cells], (
        remedy
    )
    assert notebook.metadata["made_from"] == NOTEBOOKS["origin"](name), remedy
    assert "image/png" in path.read_text() and path.stat().st_size < 600_000


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKS)
def test_a_notebook_computes_the_right_numbers_and_shows_them(name):
    fresh = NOTEBOOKS["executed"](name, CHECKS[name])
    if name in ("groundwater", "spill", "wells"):  # the others print times, or last digits
        assert printed(fresh) == printed(nbformat.read(DEMOS / f"{name}.ipynb", 4))


@pytest.mark.slow
def test_a_demo_also_runs_as_a_script_under_mpi():
    job = python("convergence.py", ranks=2, cwd=DEMOS, env={"MPLBACKEND": "agg"})
    assert job.returncode == 0, job.stderr


@pytest.mark.parametrize(
    "study", sorted(set(DEMOS.glob("*.toml")) - {DEMOS / "wells.toml"}), ids=lambda path: path.stem
)
def test_the_ready_studies_run(cli, study):
    final = cli("run", study, "--points", 3, "--shifts", 2, "--json").json["estimates"][-1]
    assert all(
        0 < error < mean for error, mean in zip(final["standard_error"], final["mean"], strict=True)
    )
