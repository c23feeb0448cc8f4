"""Kinds of problem on which an error was once claimed that did not hold."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import site_problems as sites
import ufl
from helpers import gmsh_text
from scipy import stats
from site_problems import CLOSED, NO_FIELD, column, uniform

import qmc_dolfinx as qmc
from qmc_dolfinx import Boundary, DarcyBoundary, Field, Functional, Parameter, Problem, Time
from qmc_dolfinx.physics.darcy import OF_INNER_INFLOW

slow = pytest.mark.slow


def run(problem, **options):
    return qmc.estimate(qmc.FiniteElementModel(problem), **options)


def highest(**keys):
    return Functional("highest", kind="max", time="peak", **keys)


def pond():
    """Recharge of 0.1 in all brings 50 each, whose value is given on a wider strip than it is."""
    heads = [DarcyBoundary("left", head=1), DarcyBoundary("right", head=0)]
    recharge = {"recharge": "0.5 * (abs(x - p) < 0.1)", "recharge_value": "50 * (abs(x - p) < 0.2)"}
    return Problem(
        cells=8,
        source=0,
        field=NO_FIELD,
        parameters=[uniform("p", 0.4, 0.6)],
        darcy=qmc.Darcy(boundaries=heads, **recharge),
        boundaries=[CLOSED, Boundary("left", value=0)],
        functionals=[Functional("outlet", kind="average", boundary="right")],
    )


def strata():
    """Layers in series, whose resistance is the length times E[exp(−a)]."""
    sides = [DarcyBoundary("left", inflow=1), DarcyBoundary("right", head=0)]
    rise = Functional("rise", of="head", kind="average", boundary="left")
    field = Field(kind="exponential", terms="all", correlation_length=[10, 1e6])
    return column(10, 16, 0, rise, field=field, darcy=qmc.Darcy(boundaries=sides), diffusivity=100)


SLOW_FLOW = {"velocity": [0.1, 0], "diffusivity": 0.5}
BLOCK = {
    "time": Time(1000, initial="c0 * (x > 50 and x < 80)"),
    "parameters": [uniform("c0", 80, 120)],
}
PULSE = {"velocity": [0.3, 0], "diffusivity": "D", "parameters": [uniform("D", 0.5, 1.5)]}
PLATEAU = {"velocity": ["v", 0], "diffusivity": 1e-4, "dispersivity": [3, 0.3], "time": Time(3650)}
SOLVED = [
    pytest.param(column(200, 20, 0, highest(), **SLOW_FLOW, **BLOCK), 100, 1, id="initial peak"),
    pytest.param(
        column(400, 40, "100 * (t < 300)", highest(), time=Time(2000), **PULSE),
        100,
        0.5,
        id="peak at the inlet",
        marks=slow,
    ),
    pytest.param(*sites.fence(1e-3, 36500), 0.5, id="early arrival at a fence", marks=slow),
    pytest.param(
        column(
            400,
            40,
            "100 * 2^(-t / 5.7305e9)",
            Functional("when", point=[100, 5], time="peak_time"),
            parameters=[uniform("v", 0.2, 0.6)],
            **PLATEAU,
        ),
        991.794,  # where the impulse response meets the inlet's rate of decay
        20,
        id="flat peak",
        marks=slow,
    ),
    pytest.param(*sites.failing_liner(3.1, 1.0), 0.03, id="rare condition, measured"),
    pytest.param(*sites.failing_liner(3.3, 2.6), 0.03, id="rare condition, hinted at"),
    pytest.param(pond(), 4.757, 0.1, id="moving recharge"),
    pytest.param(strata(), 10 * np.exp(0.5), 0.05, id="long strata", marks=slow),
]


@pytest.mark.parametrize(("problem", "truth", "tolerance"), SOLVED)
def test_the_total_tolerance_is_met(problem, truth, tolerance):
    result = run(problem, total_tol=tolerance)
    assert result.converged, result.stop_reason
    assert abs(result.mean[0] - truth) < 1.5 * tolerance


def test_the_arrival_of_a_maximum_is_found_between_the_times_of_the_curves():
    problem, truth = sites.fence(10, 36500)
    fine = qmc.FiniteElementModel(Problem(**vars(problem) | {"degree": 3}))
    y = np.polynomial.legendre.leggauss(3)
    assert y[1] @ fine(y[0][:, None] / 2)[:, 0] / 2 == pytest.approx(truth, rel=0.01)


def spill_on_an_unknown_day():
    well = Functional("well", point=[10, 0.5], time=3000)
    keys = {"velocity": [5, 0], "diffusivity": 0.5, "time": Time(3650)}
    inlet = "1000 * (t > day and t < day + 1)"
    return column(40, 40, inlet, well, parameters=[uniform("day", 0, 3650)], **keys), 1000 / 3650


def front_of_a_fast_flow():
    speed = Parameter("v", "lognormal", mean=0.2, std=0.15)
    keys = {"velocity": ["v", 0], "diffusivity": 1e-4, "dispersivity": [10, 1], "time": Time(365)}
    problem = column(1500, 50, 5e4, Functional("well", point=[850, 15]), parameters=[speed], **keys)
    z = np.linspace(0, 7, 1401)
    v = speed.at(stats.norm.cdf(z) - 0.5)
    return problem, np.trapezoid(
        5e4 * sites.ogata_banks(850, 365, v, 10 * v) * stats.norm.pdf(z), z
    )


@pytest.mark.parametrize("case", [spill_on_an_unknown_day, front_of_a_fast_flow])
def test_a_pocket_of_the_inputs_that_carries_the_mean_is_in_the_interval(case):
    problem, truth = case()
    result = run(problem, points=8, shifts=8)
    low, high = result.interval[0]
    assert abs(result.mean[0]) < 0.2 * truth  # the samples have missed it
    assert low < truth < high < 10 * truth
    assert any("few samples have" in remark for remark in result.remarks)


@pytest.mark.parametrize("gap", [0.3, 4.0])
def test_close_cores_do_not_share_their_nugget(gap):
    places = [[50, 50], [50 + gap, 50], [20, 70]]
    problem, mean, deviation = sites.close_cores(places, [1.6, 0.4, -0.5], [50.5, 50.2])
    result = run(problem, points=128, shifts=8)
    assert result.mean[0] == pytest.approx(mean, abs=0.01)
    assert np.sqrt(result.variance[0]) == pytest.approx(deviation, rel=0.08)
    assert not any("Warning" in remark for remark in result.remarks)


@pytest.mark.parametrize(("heads", "downstream"), [((11, 10, 0), 0.1), ((20, 10, 9), 1.0)])
def test_a_river_inside_the_mesh_gives_clean_water_and_takes_the_local_value(
    tmp_path, heads, downstream
):
    nodes = [(2.5 * i, 5.0 * j) for i in range(41) for j in (0, 1)]
    text = gmsh_text(nodes, [(k, k + 1, k + 2) for k in range(80)])
    lines = [
        f"{80 + n} 1 2 {n} {n} {2 * i + 1} {2 * i + 2}\n" for n, i in enumerate((0, 20, 40), 1)
    ]
    (tmp_path / "strip.msh").write_text(text.replace("\n80\n", "\n83\n" + "".join(lines)))
    problem = Problem(
        mesh=tmp_path / "strip.msh",
        source=0,
        diffusivity=1e-6,
        dispersivity=[2, 0.2],
        degree=2,
        field=Field(kind="none", mean=0),
        darcy=qmc.Darcy(boundaries=[DarcyBoundary(i, head=h) for i, h in enumerate(heads, 1)]),
        boundaries=[CLOSED, Boundary(1, value=1)],
        functionals=[Functional("downstream", point=[90, 2.5])],
    )
    result = run(problem)
    assert result.mean[0] == pytest.approx(downstream, rel=1e-4)
    assert abs(result.mass_balance["discrepancy"]) < 1e-9
    assert OF_INNER_INFLOW in qmc.FiniteElementModel(problem).limits()


def test_an_iterative_solver_is_as_accurate_in_time_as_a_direct_one():
    problem = Problem(
        mesh="cube",
        cells=6,
        source=0,
        diffusivity="1 if x > 1 / 3 else 1e-5",
        time=Time(1e4, initial=1),
        field=NO_FIELD,
        boundaries=[CLOSED, Boundary("left", value=0)],
        functionals=[Functional("mass", kind="integral")],
    )
    iterative = {"ksp_type": "bcgs", "pc_type": "bjacobi"}
    values = [qmc.FiniteElementModel(problem, petsc_options=o)([0])[0] for o in ({}, iterative)]
    assert values[1] == pytest.approx(values[0], rel=1e-5)


def test_a_budget_holds_the_head_beside_a_well():
    radii = [0.15, 10]
    heads = [Functional(f"at {r}", of="head", point=[r, 0]) for r in radii]
    result = run(sites.pumped(*heads), error_budget=True)
    errors = np.abs(result.mean - sites.thiem(np.array(radii)))
    assert errors[0] > 5 and not (result.error_budget["mesh"] < errors).any()


def test_a_budget_holds_a_probability():
    truth = 1.5 - 4 / (100 * sites.in_plume(200, 50))
    problem = sites.plume(Functional("well", point=[200, 50], exceed=[4]), cells=(40, 12))
    (chance,) = run(problem, points=32, error_budget=True).probabilities
    assert chance.covers_mesh_error and abs(chance.probability - truth) > 0.05
    assert chance.interval[0] < truth < chance.interval[1]


def test_a_changed_function_is_never_answered_from_stored_samples(tmp_path):
    def beyond(level):  # all of these are 0 at the two points by which a file knows a function
        return qmc.FunctionModel(lambda y: 1.0 * (y[:, 0] > level), 10, names=["p"])

    output = tmp_path / "p.h5"
    qmc.estimate(beyond(0.35), output=output)
    before = output.read_bytes()
    with pytest.raises(qmc.InputError, match=r"its code has changed.*--overwrite"):
        qmc.estimate(beyond(0.45), output=output)
    assert output.read_bytes() == before
    result = qmc.estimate(beyond(0.45), output=output, overwrite=True)
    assert result.mean[0] == pytest.approx(0.05, abs=2e-3) and not result.earlier


def test_a_model_follows_a_changed_constant(tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    load = dolfinx.fem.Constant(mesh, 1.0)
    model = qmc.FiniteElementModel(Problem(mesh=mesh, source=load, field=Field(terms=2)))
    options = {"points": 7, "shifts": 2}
    first = qmc.estimate(model, **options).mean
    at_median = model([0, 0])
    load.value = 2.0
    assert qmc.estimate(model, output=tmp_path / "c.h5", **options).mean == pytest.approx(2 * first)
    load.value = 3.0
    assert model([0, 0]) == pytest.approx(3 * at_median)
    with pytest.raises(qmc.InputError, match="different study"):
        qmc.estimate(model, output=tmp_path / "c.h5", **options)


def test_a_normal_input_outside_its_range_is_refused():
    model = qmc.FiniteElementModel(Problem(cells=2, field=Field(terms=2, distribution="normal")))
    with pytest.raises(qmc.InputError, match="input 2 is 1, but y is uniform"):
        model([0.0, 1.0])


def test_a_form_that_is_not_linear_is_refused():
    square = Functional("square", form=lambda v: v * v * ufl.dx)
    with pytest.raises(qmc.InputError, match="must be linear"):
        run(Problem(cells=2, functionals=[square]))


def test_the_papers_rule_takes_parameters_whatever_epsilon_is():
    names = [f"k{j}" for j in range(1, 7)]
    keys = {
        "diffusivity": "1 + "
        + " + ".join(f"{k} * sin({j} * x) / {j}^2" for j, k in enumerate(names, 1)),
        "parameters": [uniform(name, -0.4, 0.4) for name in names],
    }
    problems = [Problem(cells=3, source=1, field=NO_FIELD, epsilon=e, **keys) for e in (0.1, 100)]
    results = [run(each, rule="lattice", points=127, shifts=2) for each in problems]
    first, second = (result.estimates[0].terms[0].vector for result in results)
    assert np.array_equal(first, second) and len({min(z, 127 - z) for z in first}) == 6
