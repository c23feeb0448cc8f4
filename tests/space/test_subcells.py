"""Narrow peaks and jumps are found and integrated, wherever they fall."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st

from qmc_dolfinx.mesh.domain import box_domain
from qmc_dolfinx.space.coefficients.datum import datum_of
from qmc_dolfinx.space.coefficients.subcells import project_datum
from qmc_dolfinx.space.expressions.formula import Formula

UNARY = "sin cos tan atan sinh cosh tanh exp erf abs sign sqrt log asin acos -"
BINARY = [
    "({} + {})",
    "({} * {})",
    "({} / {})",
    "({} < {})",
    "({} >= {})",
    "min({}, {})",
    "max({}, {})",
    "atan2({}, {})",
    "({} and {})",
]
EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "(x - 0.3)", "(2*y - x)"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(UNARY.split()), inner)
        | st.builds(str.format, st.sampled_from(BINARY), inner, inner)
        | st.builds(
            "{}^{}".format, inner.map("({})".format), st.sampled_from([2, 3, -1, -2, 0.5, 7])
        )
    ),
    max_leaves=4,
)


@given(EXPRESSIONS, st.integers(0, 1000))
def test_the_bounds_hold_every_value(text, seed):
    source = np.random.default_rng(seed)
    corners = source.uniform(-1, 1, (50, 1, 2)) + source.normal(size=(50, 3, 2)) / 5
    datum = datum_of(Formula("source", text), 2, 1.0, 1.0)
    values = datum.at(source.dirichlet(np.ones(3), 200) @ corners)
    low, high, _ = datum.bounds(corners)
    defined = np.isfinite(values).all(axis=1) & np.isfinite(low) & np.isfinite(high)
    values, slack = values[defined], 1e-9 * np.abs(values[defined]) + 1e-12
    assert (values >= low[defined, None] - slack).all()
    assert (values <= high[defined, None] + slack).all()


def integral(value, dimension=2):
    box = box_domain(dimension, 4)
    value = Formula("source", value) if isinstance(value, str) else value
    element = basix.ufl.element("Lagrange", box.mesh.basix_cell(), 1).basix_element
    values, unseen = project_datum(
        datum_of(value, dimension, 1e-6, 1.0), box.vertices[box.cells], element
    )
    return values.mean(axis=1) @ box.volumes, unseen.sum()


@pytest.mark.parametrize(
    ("text", "dimension", "exact", "tolerance"),
    [
        ("exp(-((x - 0.217)^2 + (y - 0.431)^2)/epsilon^2)", 2, np.pi * 1e-12, 1e-6),
        ("exp(-((x - 0.5)^2 + (y - 0.5)^2)/epsilon^2)", 2, np.pi * 1e-12, 1e-6),
        ("1/(1 + ((x - 0.3)^2 + (y - 0.6)^2)/1e-10)^2", 2, np.pi * 1e-10, 1e-5),
        ("(x - 0.3)^2 + (y - 0.6)^2 < 1e-4^2", 2, np.pi * 1e-8, 1e-6),
        ("abs(x - 0.3) < 1e-5 and y > 0.37", 2, 2e-5 * 0.63, 1e-9),
        ("x*x*(x + 2*y < 0.7)", 2, 0.7**4 / 24, 1e-12),
        ("exp(-((x - 0.2)^2 + (y - 0.4)^2 + (z - 0.7)^2)/1e-3^2)", 3, np.pi**1.5 * 1e-9, 1e-4),
        ("(x - 0.3)^2 + (y - 0.6)^2 + (z - 0.4)^2 < 1e-3^2", 3, 4 * np.pi / 3 * 1e-9, 2e-3),
    ],
)
def test_small_data_are_integrated_on_a_coarse_mesh(text, dimension, exact, tolerance):
    assert integral(text, dimension)[0] == pytest.approx(exact, rel=tolerance, abs=0)


def test_ufl_and_functions_are_examined_too():
    x = ufl.SpatialCoordinate(box_domain(2, 1).mesh)
    offset = x - ufl.as_vector([0.217, 0.431])
    assert integral(ufl.exp(-ufl.dot(offset, offset) / 1e-8))[0] == pytest.approx(
        np.pi * 1e-8, rel=1e-6
    )
    assert integral(lambda x: x[0] + x[1] < 0.7)[0] == pytest.approx(0.245, rel=1e-3)


def test_a_line_too_thin_to_follow_is_owned_up_to():
    value, unseen = integral("exp(-((x + 0.1*y - 0.3)/1e-8)^2)")
    assert unseen >= abs(value - np.sqrt(np.pi) * 1e-8) > 0
