import numpy as np
import pytest

import qmc_dolfinx as qmc
from qmc_dolfinx import (
    Boundary,
    Field,
    FiniteElementModel,
    Functional,
    InputError,
    Parameter,
    Problem,
    estimate,
)


def dome(functionals, **keys):
    """u = load · (1 − (x − 0.43)² − (y − 0.61)²), which degree 2 holds exactly."""
    boundaries = [Boundary("all", value="load * (1 - (x - 0.43)^2 - (y - 0.61)^2)")]
    problem = Problem(
        cells=4,
        epsilon=1,
        source="4 * load",
        field=Field(kind="none"),
        parameters=[Parameter("load", "uniform", lower=1, upper=3)],
        boundaries=boundaries,
        functionals=functionals,
        **keys,
    )
    return FiniteElementModel(problem)


def test_extremes_are_found_between_nodes_and_on_a_regions_edge():
    functionals = [
        Functional("spread", expression="(Top - least) / load"),
        Functional("top", kind="max"),
        Functional("least", kind="min"),
        Functional("side", kind="max", boundary="right"),
        Functional("disc", kind="max", region="(x - 0.83)^2 + (y - 0.31)^2 < 0.2^2"),
    ]
    lowest = 1 - 0.57**2 - 0.61**2
    exact = [1 - lowest, 2, 2 * lowest, 2 * (1 - 0.57**2), 2 * (1 - 0.3**2)]
    np.testing.assert_allclose(dome(functionals, degree=2)([0]), exact, atol=5e-4)


def test_the_total_error_of_a_maximum_and_of_a_ratio_is_met():
    functionals = [Functional("top", kind="max"), Functional("inverse", expression="1 / top")]
    result = estimate(dome(functionals, degree=1), total_tol=1e-3)
    assert result.converged
    np.testing.assert_allclose(result.mean, [2, np.log(3) / 2], atol=2e-3)


@pytest.mark.parametrize(
    ("expressions", "message"),
    [
        ({"a": "b + 1", "b": "2 * a"}, "depend on themselves"),
        ({"a": "prob"}, "did you mean 'probe'"),
        ({"a": "probe * x"}, "not x, y or z"),
        ({"Probe": "1", "a": "probe"}, "letter case"),
    ],
)
def test_a_bad_expression_is_refused(expressions, message):
    with pytest.raises(InputError, match=message):
        others = [Functional(name, expression=text) for name, text in expressions.items()]
        Problem(functionals=[Functional("probe", point=[0.5, 0.5]), *others])


def test_an_expression_keeps_its_slope_by_an_operand_near_zero():
    functionals = [
        qmc.Functional("a", point=[0.3, 0.3]),
        qmc.Functional("b", point=[0.6, 0.6]),
        qmc.Functional("sum", expression="3 * a + b"),
        qmc.Functional("logarithm", expression="log(a) + b"),
    ]
    readout = qmc.FiniteElementModel(
        qmc.Problem(cells=2, functionals=functionals)
    ).discretisation.readout
    chain = readout.chain(np.array([1e-30, 2.0, 2.0, -67.1]), {})
    assert chain[2:, 0] == pytest.approx([3, 1e30], rel=1e-5)
