"""Transient samples against closed formulas and published values."""

import numpy as np
import pytest
from front_problems import generate_front, peak_of, pulse_response, step_response
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.linalg import expm, hessenberg
from scipy.optimize import brentq

import qmc_dolfinx as qmc
from qmc_dolfinx import Boundary, Darcy, DarcyBoundary, Field, Functional, Parameter, Time
from qmc_dolfinx.fem.transient.steps import Steps, integrate

NO_FIELD = Field(kind="none")


def model_of(functionals, **keys):
    settings = {"source": 0, "field": NO_FIELD, "degree": 2, "stabilization": "supg", **keys}
    return qmc.FiniteElementModel(qmc.Problem(functionals=functionals, **settings))


def values_of(functionals, **keys):
    return model_of(functionals, **keys)([0.0])[: len(functionals)]


def column(inflow, end, length=4, cells=120, **keys):
    """The keys of a channel with unit speed, whose outlet is too far to matter."""
    return {
        "bounds": [[0, length], [0, length / cells]],
        "cells": [cells, 1],
        "velocity": [1, 0],
        "diffusivity": 0.01,
        "time": Time(end),
        "boundaries": [Boundary("all", flux=0), Boundary("left", value=inflow)],
        **keys,
    }


@pytest.mark.parametrize(
    ("place", "keys", "published"),
    [
        (500, {}, 0.4578125),
        (100, {"retardation": 5}, 0.5485502),
        (50, {"retardation": 5, "reaction": 0.01}, 0.2047981),
    ],
)
def test_the_columns_of_the_mt3dms_manual(place, keys, published):
    keys = column(1, 2000, 1000, 400, velocity=[0.24, 0], diffusivity=2.4, **keys)
    assert values_of([Functional("u", point=[place, 1])], **keys) == pytest.approx(
        published, abs=2e-5
    )


def test_what_is_taken_from_the_curve_of_a_pulse():
    def curve(t):
        return pulse_response(1, t, 0.1, 1, 0.01)

    asked = [{"time": each} for each in ("peak_time", "peak", "integral", 0.9, 0)]
    asked += [{"time": "arrival", "level": level} for level in (1e-3, 0.2, 0.9)]
    functionals = [Functional(f"G{i}", point=[1, 0], **keys) for i, keys in enumerate(asked)]
    arrivals = [brentq(lambda t, c=level: curve(t) - c, 0.1, 1) for level in (1e-3, 0.2)]
    exact = [*peak_of(curve, 2), 0.1, curve(0.9), 0, *arrivals, 2]
    found = values_of(functionals, **column("t < 0.1", 2, cells=240))
    assert found == pytest.approx(exact, abs=2e-4)


def test_a_late_arrival_is_not_missed():
    """Two small Krylov spaces would agree that nothing has come."""
    keys = column(1, 3.7, diffusivity=2e-3, cells=400)
    found = values_of([Functional("u", point=[3.8, 0])], **keys)
    assert found == pytest.approx(step_response(3.8, 3.7, 1, 2e-3), abs=2e-3)


def test_a_pulse_of_a_millionth_of_the_time_is_not_missed():
    keys = column("1e6 * (0.3 < t < 0.3 + 1e-6)", 2)
    found = values_of([Functional("passed", point=[0.5, 0], time="integral")], **keys)
    assert found == pytest.approx(1, abs=1e-4)


def test_a_table_is_linear_between_its_rows_and_jumps_at_a_repeated_time(tmp_path):
    path = tmp_path / "release.csv"
    path.write_text("time,value\n0,0\n0.2,3\n0.5,1\n0.5,0\n9,0\n")

    def slope_weighted(start):
        return (15 if start < 0.2 else -2 / 0.3) * step_response(1, 1.2 - start, 1, 0.01)

    exact = quad(slope_weighted, 0, 0.5, points=[0.2])[0] - step_response(1, 0.7, 1, 0.01)
    keys = column({"series": path, "scale": 2}, 1.2, cells=240)
    assert values_of([Functional("u", point=[1, 0])], **keys) == pytest.approx(2 * exact, abs=5e-4)


@pytest.mark.parametrize("stabilization", ["none", "supg"])
def test_a_solution_in_the_elements_space_is_exact_with_every_term_in_time(stabilization):
    """u = (x² + y) cos 3t + t, which shows that SUPG is consistent with the storage term."""
    u = "((x^2 + y) * cos(3*t) + t)"
    rate = "(1 - 3 * (x^2 + y) * sin(3*t))"
    found = values_of(
        [
            Functional("u", point=[0.3, 0.6], time=0.7),
            Functional("out", kind="flux", boundary="top"),
        ],
        cells=4,
        stabilization=stabilization,
        epsilon=0.01,
        velocity=[2, "x"],
        reaction=0.5,
        retardation="1 + y",
        source=f"(1 + y) * {rate} + (5*x - 0.02) * cos(3*t) + 0.5 * {u}",
        time=Time(1, initial="x^2 + y"),
        boundaries=[Boundary("all", value=u), Boundary("right", flux="0.02 * cos(3*t)")],
    )
    assert found == pytest.approx([0.69 * np.cos(2.1) + 0.7, -0.01 * np.cos(3)], abs=2e-5)


def test_a_short_pulse_whose_time_depends_on_the_place_is_not_missed():
    found = values_of(
        [Functional("mass", kind="integral")],
        cells=6,
        source="exp(-((t - 0.4037 - 1e-5*x) / 1e-5)^2) / 1e-5",
        time=Time(1),
        boundaries=[Boundary("all", flux=0)],
    )
    assert found == pytest.approx([np.sqrt(np.pi)], rel=1e-3)


def test_a_source_that_moves():
    """Space and time do not separate in it. Without a flow, u is its integral over time."""
    found = values_of(
        [Functional("u", point=[0.5, 0.5]), Functional("mass", kind="integral")],
        cells=24,
        diffusivity=1e-9,
        source="exp(-((x - 0.3 - 0.4*t)^2 + (y - 0.5)^2) / 0.01)",
        time=Time(1),
        boundaries=[Boundary("all", flux=0)],
    )
    at_centre = quad(lambda t: np.exp(-((0.2 - 0.4 * t) ** 2) / 0.01), 0, 1)[0]
    assert found == pytest.approx([at_centre, 0.01 * np.pi], rel=5e-3)


def test_a_puff_in_a_box():
    found = values_of(
        [Functional("u", point=[0.55, 0.5, 0.5]), Functional("top", kind="max")],
        mesh="cube",
        cells=7,
        epsilon=0.02,
        velocity=[0.5, 0, 0],
        time=Time(0.2, initial="exp(-((x - 0.45)^2 + (y - 0.5)^2 + (z - 0.5)^2) / 0.04)"),
    )
    assert found == pytest.approx((0.04 / 0.056) ** 1.5, rel=0.02)


def test_the_curve_its_bands_and_the_risks_of_an_uncertain_retardation():
    """The curve falls with the retardation, so its quantiles are those of that parameter."""
    well = {"point": [1, 0]}
    model = model_of(
        [
            Functional("first", time="arrival", level=0.5, exceed=[1.2], quantiles=[0.3], **well),
            Functional("peak", time="peak", **well),
            Functional("late", expression="first - 1"),
        ],
        retardation="sorption",
        parameters=[Parameter("sorption", "uniform", lower=1, upper=2)],
        **column(1, 1.8, cells=80),
    )
    result = qmc.estimate(model, points=32, shifts=8)
    unit = brentq(lambda t: step_response(1, t, 1, 0.01) - 0.5, 0.5, 1.5)
    laws = np.linspace(1, 2, 2001)
    assert result.mean[0] == pytest.approx(np.minimum(unit * laws, 1.8).mean(), abs=2e-3)
    assert result.mean[2] == pytest.approx(result.mean[0] - 1)
    assert result.not_arrived["first"] == pytest.approx(2 - 1.8 / unit, abs=0.02)
    assert result.probabilities[0].probability == pytest.approx(2 - 1.2 / unit, abs=0.02)
    assert result.quantiles[0].value == pytest.approx(1.3 * unit, abs=0.02)
    curve = result.curves[0]
    exact = step_response(1, curve.times[:, None], 1, 0.01, laws)
    assert (abs(curve.mean - exact.mean(axis=1)) < 2 * curve.half_width + 2e-3).all()
    for level, band in curve.bands.items():
        assert band == pytest.approx(np.quantile(exact, float(level), axis=1), abs=0.03)


def test_the_sensitivity_of_a_peaks_time_and_of_an_integral():
    """The strength does not move the peak, and the delay does not change what passes."""
    model = model_of(
        [Functional(time, point=[0.5, 0], time=time) for time in ("peak_time", "integral")],
        parameters=[Parameter(name, "uniform", lower=0.1, upper=0.3) for name in ("mass", "delay")],
        **column("mass * (delay < t < delay + 0.2)", 2, 2, 30),
    )
    indices = qmc.estimate(model, points=16, shifts=4, sensitivity=True).sensitivity
    assert indices.inputs == ["mass", "delay"]
    assert np.diag(indices.total) == pytest.approx(0, abs=1e-3)
    assert np.diag(indices.total[::-1]) == pytest.approx(1, abs=0.3)


def aquifer(**keys):
    heads = [DarcyBoundary("right", head=2)]
    return {
        "bounds": [[0, 1000], [0, 200]],
        "cells": [20, 4],
        "diffusivity": 0.01,
        "dispersivity": [10, 1],
        "field": Field(kind="none", mean="log(4000)"),
        "darcy": Darcy(**{"porosity": 0.25, "thickness": 20, "boundaries": heads, **keys}),
        "boundaries": [Boundary("all", flux=0)],
    }


def test_recharge_raises_a_parabola_and_mixes_evenly():
    found = values_of(
        [Functional("head", of="head", point=[300, 70]), Functional("u", point=[640, 120])],
        reaction=0.02,
        time=Time(15),
        **aquifer(recharge=0.3, recharge_value=50, anisotropy=[2, 7]),
    )
    rate = 0.3 / 5 + 0.02
    head = 2 + 0.3 * (1000**2 - 300**2) / (2 * 8000 * 20)
    assert found == pytest.approx([head, 50 * 0.06 / rate * -np.expm1(-15 * rate)], rel=1e-4)


def test_a_well_between_nodes_draws_down_the_head_and_takes_the_whole_leak():
    """All water comes from the right and leaves by the well, and so does all mass."""
    well = [123.4, 87.6]
    model = model_of(
        [Functional("head", of="head", point=[800, 31]), Functional("a", of="field", point=well)],
        sources=[qmc.Source([333.3, 101], rate=7)],
        **aquifer(wells=[qmc.Well(well, rate=-5000)])
        | {"boundaries": [Boundary("all", flux=0), Boundary("right", value=0)]},
    )
    result = qmc.estimate(model, points=2, shifts=2)
    assert result.mean == pytest.approx(
        [2 - 5000 * 200 / (4000 * 20 * 200), np.log(4000)], rel=1e-4
    )
    balance = result.mass_balance
    assert balance["supplied"] == pytest.approx(7)
    assert balance["withdrawn"] == pytest.approx(7, rel=1e-4)


def test_the_mass_balance_shows_a_velocity_that_loses_mass():
    keys = column(1, 1, 2, 40)
    for velocity, is_balanced in ((1, True), ("1 + x", False)):
        model = model_of([Functional("u", point=[1, 0])], **keys | {"velocity": [velocity, 0]})
        discrepancy = qmc.estimate(model, points=2, shifts=2).mass_balance["discrepancy"]
        assert abs(discrepancy) < 1e-4 if is_balanced else abs(discrepancy) > 0.1


def test_the_total_error_of_a_point_source_and_its_budget():
    """The exact plume is the integral of puffs (Wexler, 1992)."""
    heads = [DarcyBoundary("left", head=70), DarcyBoundary("right", head=0)]
    problem = qmc.Problem(
        bounds=[[-200, 500], [-200, 200]],
        cells=[14, 8],
        source=0,
        diffusivity=1e-12,
        dispersivity=[10, 3],
        time=Time(365),
        field=NO_FIELD,
        darcy=Darcy(porosity=0.3, thickness=10, boundaries=heads),
        sources=[qmc.Source([3, 4], rate=1000)],
        boundaries=[Boundary("all", flux=0), Boundary("left", value=0)],
        functionals=[Functional("well", point=[103, 34])],
    )

    def puff(t):
        along, across = 10 * t / 3, t
        exponent = (100 - t / 3) ** 2 / (4 * along) + 30**2 / (4 * across)
        return 1000 / 3 * np.exp(-exponent) / (4 * np.pi * np.sqrt(along * across))

    result = qmc.estimate(qmc.FiniteElementModel(problem), total_tol=0.04)
    assert result.converged and result.mean[0] == pytest.approx(quad(puff, 0, 365)[0], abs=0.04)
    assert result.error_budget["time"][0] < 0.004


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 12))
def test_the_small_system_follows_its_exponential(seed, size):
    source = np.random.default_rng(seed)
    skew = source.normal(size=(size, size))
    rates = np.diag(source.uniform(0, 5, size)) + skew - skew.T
    matrix = hessenberg(np.linalg.inv(rates + 45 * np.eye(size)))
    steps = Steps(np.unique([*np.linspace(0, 1, 9), *source.random(3)]))
    start = source.normal(size=size)
    solution = integrate(matrix, 45.0, steps, steps.impulse()[..., None] * (matrix @ start))
    exact = expm(45 * np.eye(size) - np.linalg.inv(matrix)) @ start
    assert steps.at(solution, np.ones(1))[0] == pytest.approx(exact, abs=1e-7)


def test_a_strip_of_salty_recharge_that_the_mesh_half_misses_is_reported():
    heads = [DarcyBoundary("left", head=1), DarcyBoundary("right", head=0)]

    def warnings(half_width):
        strip = f"1 + 99*(abs(x - 0.72) < {half_width})"
        darcy = Darcy(boundaries=heads, recharge=0.1, recharge_value=strip)
        problem = qmc.Problem(cells=10, epsilon=1, field=Field(kind="none"), darcy=darcy)
        return " ".join(qmc.FiniteElementModel(problem).mesh.warnings())

    assert "too coarse to see the recharge's value" in warnings(0.015)
    assert "too coarse" not in warnings(0.5)


def test_a_study_with_a_point_source_has_no_other_unless_it_says_so():
    keys = {"cells": 4, "field": Field(kind="none"), "sources": [qmc.Source([0.4, 0.5], rate=1)]}
    unsaid, none = (
        qmc.FiniteElementModel(qmc.Problem(**keys, **own)) for own in ({}, {"source": 0})
    )
    y = np.zeros(unsaid.dimension)
    assert np.array_equal(unsaid(y), none(y))


@pytest.mark.parametrize(("cells", "degree"), [(20, 1), (21, 1), (14, 2)])
def test_a_well_recovers_the_mass_of_a_tracer_on_any_mesh(cells, degree):
    darcy = Darcy(boundaries=[DarcyBoundary("all", head=0)], wells=[qmc.Well([0.5, 0.5], rate=-2)])
    found = values_of(
        [Functional("dose", point=[0.5, 0.5], time="integral")],
        cells=cells,
        degree=degree,
        darcy=darcy,
        diffusivity=1e-3,
        dispersivity=[0.01, 0.002],
        sources=[qmc.Source([0.3, 0.5], rate="300 * (t < 0.01)")],
        time=Time(2),
        boundaries=[Boundary("all", value=0)],
    )
    assert 2 * found == pytest.approx([3], rel=2e-3)


def test_a_front_that_a_levels_first_samples_all_miss_is_not_claimed(tmp_path):
    case = generate_front(103, tmp_path)
    result = qmc.estimate(qmc.FiniteElementModel(case.problem), total_tol=case.tolerance)
    assert result.converged and abs(result.mean[0] - case.truth) < case.tolerance


def test_the_papers_defaults_are_named_in_a_study_of_an_aquifer():
    darcy = Darcy(boundaries=[DarcyBoundary("left", head=0)], recharge=1, recharge_value=1)
    keys = {"cells": 4, "field": NO_FIELD, "darcy": darcy, "dispersivity": [0.1, 0.01]}
    given = {"diffusivity": 0.1, "boundaries": [Boundary("all", flux=0)]}
    unsaid, said = (
        " ".join(qmc.FiniteElementModel(qmc.Problem(**keys, **own)).remarks())
        for own in ({}, given)
    )
    assert all(
        text in unsaid and text not in said for text in ("no diffusivity", "no [[boundary]]")
    )
