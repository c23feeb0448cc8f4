from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf

from qmc_dolfinx import InputError
from qmc_dolfinx.space.expressions.formula import Formula
from qmc_dolfinx.space.expressions.separation import separate

POINTS = np.random.default_rng(0).random((20, 3))
X, Y, Z = POINTS.T


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2^3^2 * y", -(X**2) + 512 * Y),
        ("2*PI**2/Epsilon * Sin(π*x) − 1/3", 20 * np.pi**2 * np.sin(np.pi * X) - 1 / 3),
        ("log(x) + log10(y) + sqrt(z) + erf(x)", np.log(X) + np.log10(Y) + Z**0.5 + erf(X)),
        ("atan2(y, x) * tanh(z) * sign(x - y)", np.arctan2(Y, X) * np.tanh(Z) * np.sign(X - Y)),
        ("max(x, y) - min(x, y) - abs(x - y)", 0 * X),
        ("conditional(x < y, 1, z)", np.where(X < Y, 1, Z)),
        (
            "x if 0.2 < y < 0.6 and not z > 0.5 else 3",
            np.where((abs(Y - 0.4) < 0.2) & (Z <= 0.5), X, 3),
        ),
        ("2 * (x >= 0.5 or y == 2)", 2.0 * (X >= 0.5)),
        ("+".join(["x"] * 190), 190 * X),
    ],
)
def test_formulas_mean_what_they_say(text, expected):
    formula = Formula("source", text)
    np.testing.assert_allclose(formula.at(POINTS, 0.1), expected, atol=1e-12)
    assert np.array_equal(Formula("source", str(formula)).at(POINTS, 0.1), formula.at(POINTS, 0.1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('touch ran')", "only numbers"),
        ("open('ran', 'w')", "unknown function"),
        ("x.__class__", "only numbers"),
        ("[x for x in (1, 2)]", "only numbers"),
        ("lambda: 1", "not a mathematical expression"),
        ("import os", "not a mathematical expression"),
        ("9**9**9", "not a finite real number"),
        ("1e999", "not a finite real number"),
        ("1/0", "not a finite real number"),
        ("sqrt(-1)", "not a finite real number"),
        ("(-8)^(1/3)", "not a finite real number"),
        ("0,5*x", "decimals with a point"),
        ("2x", "products with"),
        ("sine(x)", "did you mean 'sin'"),
        ("eps * x", "did you mean 'epsilon'"),
        ("max(x)", "takes 2"),
        ("(" * 500 + "x" + ")" * 500, "200 deep"),
        ("-" * 5000 + "x", "200 deep"),
        ("x+" * 20000 + "x", "20,000 characters"),
    ],
)
def test_anything_else_is_refused_and_never_run(text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        Formula("source", text).check_names(())
    assert not list(tmp_path.iterdir())


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from([*"xy09+-*/^(),.<>", "==", "exp(", "min(", " and ", "not ", "1e308"]))
)
def test_any_text_is_either_a_formula_or_an_input_error(tokens):
    with suppress(InputError):
        assert Formula("source", "".join(tokens)).at(POINTS, 0.1).shape == (20,)


LEAVES = st.sampled_from(["x", "y", "k", "lambda", "2", "epsilon", "(x + 2)", "(k + 3)"])
JOINS = ["({} + {})", "({} - {})", "{} * {}", "-{} / (2 + cos({}))", "where(x < 0.5, {}, {})"]
JOINS += ["({} if k > 0 else {})", "({} * {})^2", "max({}, {})"]


@settings(max_examples=150)
@given(
    st.recursive(
        LEAVES,
        lambda inner: st.builds(str.format, st.sampled_from(JOINS), inner, inner),
        max_leaves=8,
    )
)
def test_the_separated_parts_add_up_to_the_expression(text):
    def value(formula):
        return formula.given({"k": 0.7, "λ": -1.3}).at(POINTS, 0.1)

    parts = separate(Formula("source", text))
    assert all(f.is_uniform for f in parts.factors) and not any(g.names for g in parts.shapes)
    total = sum(value(f) * value(g) for f, g in zip(parts.factors, parts.shapes, strict=True))
    total += value(parts.rest) if parts.rest else 0
    np.testing.assert_allclose(total, value(Formula("source", text)), atol=1e-9, rtol=1e-9)
