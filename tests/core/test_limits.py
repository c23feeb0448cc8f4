"""The manual's table of features that do not combine is what the code declares, and does."""

import re
from importlib import import_module

import numpy as np
import pytest
from helpers import ROOT

import qmc_dolfinx as qmc
from qmc_dolfinx.core.models.limits import Limit

_SECTION = (ROOT / "docs/reference.md").read_text().split("### Features that do not combine")[1]
PAIRS = [
    (method, feature, then)
    for method, features, then in re.findall(
        r"^\| (.*) \| (.*) \| (.*) \|$", _SECTION.split("\n## ")[0], re.MULTILINE
    )[1:]
    for feature in features.split("; ")
]
HEADS = [qmc.DarcyBoundary("left", head=1), qmc.DarcyBoundary("right", head=0)]
MEASURED = [qmc.Observation(point=[0.5, 0.5], value=0.5, std=5)]
MOVING = "a jump that parameters move"
FEATURES = {
    "[time]": {"time": qmc.Time(0.1)},
    "observations": {"observations": MEASURED},
    "[darcy]": {"darcy": qmc.Darcy(boundaries=HEADS)},
    "[[source]]": {"sources": [qmc.Source([0.4, 0.4], rate=1)]},
    "wells or recharge": {"darcy": qmc.Darcy(boundaries=HEADS, recharge=0.1)},
    "a thickness or anisotropy": {"darcy": qmc.Darcy(boundaries=HEADS, anisotropy=[1, 2])},
    "walls": {"field": qmc.Field(terms=2, walls="top")},
    'terms = "all"': {"field": qmc.Field(kind="gaussian", terms="all")},
    "a functional of the head or the field": {
        "functionals": [qmc.Functional("a", of="field", point=[0.3, 0.3])]
    },
    "a measured max or min": {"observations": [qmc.Observation(kind="max", value=0.5, std=5)]},
    MOVING: {
        "diffusivity": "1 + (x > edge)",
        "parameters": [qmc.Parameter("edge", "uniform", lower=0.3, upper=0.7)],
    },
    "ranks_per_solve": {},
}
ASKING = {
    "the reduced engine": {"engine": "reduced"},
    "ranks_per_solve": {"ranks_per_solve": 2},
    "sensitivity": {"sensitivity": True},
    "a total tolerance": {"total_rtol": 0.5},
    "error_budget": {"error_budget": True},
    "fields": {"fields": True},
    "slopes by adjoints": {},
}


def test_the_manual_lists_exactly_the_limits_that_the_code_declares():
    declared = set()
    for path in (ROOT / "qmc_dolfinx").glob("*/**/*.py"):
        if "models.limits import" in path.read_text():
            module = import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            for value in vars(module).values():
                items = value if type(value) is tuple else [value]
                declared |= {item for item in items if isinstance(item, Limit)}
    assert set(PAIRS) == {
        (
            limit.method.words,
            limit.feature,
            "refused" if limit.refuses else limit.method.fallback.partition(",")[0],
        )
        for limit in declared
    }


def _model(method, feature):
    if feature == "a function":
        return qmc.FunctionModel(lambda y: y[:, 0], 1)
    keys = {"cells": 4, "source": 1, "field": qmc.Field(terms=2)}
    if method == "slopes by adjoints":
        keys["observations"] = MEASURED
    return qmc.FiniteElementModel(qmc.Problem(**keys | FEATURES[feature]))


# Two ranks show the mesh check's pair, in test_shared_solves.py, and a mesh file the pair of
# a head inside the mesh, in test_false_claims.py.
@pytest.mark.parametrize(
    ("method", "feature", "then"),
    [
        pytest.param(*pair, marks=[pytest.mark.slow] if pair[1] == MOVING else [])
        for pair in PAIRS
        if pair[0] in ASKING and pair[1] in (*FEATURES, "a function")
    ],
)
def test_a_run_does_what_the_manual_says(method, feature, then):
    model = _model(method, feature)
    options = ASKING[method] | ({"ranks_per_solve": 2} if feature == "ranks_per_solve" else {})
    said = f"{method} cannot be used with {feature}"
    if then == "refused":
        with pytest.raises(qmc.InputError, match=re.escape(said)):
            qmc.estimate(model, **options)
        return
    effort = {"total_rtol": 0.5, "shifts": 2} if feature == MOVING else {"points": 16, "shifts": 8}
    result = qmc.estimate(model, **options, **effort)
    assert any(said in remark.lower() and then in remark for remark in result.remarks)
    assert np.isfinite(result.mean).all()


def test_auto_never_refuses_and_says_why_it_is_direct():
    result = qmc.estimate(qmc.FunctionModel(lambda y: y[:, 0], 1), engine="auto", points=16)
    (remark,) = result.remarks
    assert remark.startswith("The reduced engine cannot be used with a function")
