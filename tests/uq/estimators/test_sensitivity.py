import numpy as np
import pytest
from helpers import small_model

from qmc_dolfinx import (
    Boundary,
    Field,
    FiniteElementModel,
    Functional,
    FunctionModel,
    Parameter,
    Problem,
    estimate,
)

# Of sin a + 7 sin² b + 0.1 c⁴ sin a
_A, _B, _AC = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
FIRST, TOTAL = np.array([[_A, _B, 0], [_A + _AC, _B, _AC]]) / (_A + _B + _AC)


def ishigami(y):
    a, b, c = 2 * np.pi * y.T
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def is_covered(indices, first, total):
    return np.append(
        abs(indices.first - first) <= indices.first_half_width,
        abs(indices.total - total) <= indices.total_half_width,
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"points": 64}, {"tol": 0.02}])
def test_ishigamis_indices_are_covered_over_200_seeds(options):
    model = FunctionModel(ishigami, 3, names=["f"], importance=[1, 1, 1], cost=1e-6)
    found = [
        estimate(model, sensitivity=True, seed=seed, **options).sensitivity for seed in range(200)
    ]
    assert (np.mean([is_covered(each, FIRST, TOTAL) for each in found], axis=0) >= 0.9).all()
    assert np.max([each.total_half_width for each in found]) <= options.get("tol", 0.2)


@pytest.mark.parametrize("engine", ["direct", "reduced"])
def test_each_parameter_and_the_field_get_their_share(engine):
    parameters = [Parameter(name, "uniform", lower=-np.pi, upper=np.pi) for name in "abc"]
    problem = Problem(
        cells=3,
        source=0,
        field=Field(terms=2),
        parameters=parameters,
        boundaries=[Boundary("all", value="sin(a) * (1 + 0.1 * c^4) + 7 * sin(b)^2")],
        functionals=[Functional("u", point=[0.4, 0.6]), Functional("one", expression="1 + 0 * u")],
    )
    basis = 3 if engine == "reduced" else None
    result = estimate(
        FiniteElementModel(problem), sensitivity=True, points=64, engine=engine, basis=basis
    )
    indices = result.sensitivity
    assert indices.inputs == ["a", "b", "c", "field"] and np.isnan(indices.total[1]).all()
    assert (abs(indices.first[0] - [*FIRST, 0]) <= 1.5 * indices.first_half_width[0]).all()
    assert (abs(indices.total[0] - [*TOTAL, 0]) <= 1.5 * indices.total_half_width[0]).all()
    assert "one does not vary" in str(result) and (engine == "direct" or result.solves < 500)


def test_without_parameters_the_leading_modes_are_the_inputs():
    indices = estimate(
        small_model(cells=4, terms=20), sensitivity=True, points=16, shifts=4
    ).sensitivity
    assert indices.inputs == ["y1", "y2", "y3", "y4", "y5", "y6", "other terms"]
    assert indices.total[0, :3].sum() > 0.8 and indices.total[0, -1] < 1e-3
