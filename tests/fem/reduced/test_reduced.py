import numpy as np
import pytest
from helpers import ROOT, small_model
from hypothesis import given
from hypothesis import strategies as st

from qmc_dolfinx import Boundary, Field, Functional
from qmc_dolfinx.fem.reduced.model import ReducedModel
from qmc_dolfinx.fem.reduced.projection import project
from qmc_dolfinx.fem.reduced.snapshots import take_snapshots, training_points
from qmc_dolfinx.space.solvers.small_solves import solve_small


@given(st.integers(1, 21), st.integers(1, 4))
def test_the_kernel_agrees_with_lapack(n, groups):
    source = np.random.default_rng(n)
    noise, rhs = source.normal(size=(8 * groups, n, n)), source.normal(size=(8 * groups, n, 1))
    matrices = np.eye(n) + noise - noise.mT
    systems = np.concatenate([matrices, rhs], axis=2).transpose(1, 2, 0)
    np.testing.assert_allclose(
        solve_small(systems).T, np.linalg.solve(matrices, rhs)[..., 0], atol=1e-11
    )


CHANNEL = {
    "mesh": ROOT / "demos" / "channel.msh",
    "cells": None,
    "epsilon": 0.02,
    "stabilization": "supg",
    "source": 0,
    "velocity": [1, 0],
    "reaction": 0.1,
    "field": Field(kind="gaussian", variance=0.01, correlation_length=2, terms=6),
    "boundaries": [Boundary("inlet", value="1 + y"), Boundary("outlet", flux=0.01)],
    "functionals": [Functional("out", kind="average", boundary="outlet")],
}


@pytest.mark.parametrize(
    ("problem", "miss"),
    [
        ({"cells": 20, "terms": 50}, 1e-4),
        ({"cells": 12, "degree": 2, "stabilization": "supg", "epsilon": 0.01}, 1e-3),
        ({"cells": 16, "stabilization": "supg-paper", "epsilon": 0.001, "nu": 10}, 5e-2),
        ({"mesh": "cube", "cells": 6, "stabilization": "supg"}, 1e-3),
        (CHANNEL, 1e-2),
        (
            {
                "stabilization": "supg",
                "functionals": [Functional("f", kind="flux", boundary="top")],
            },
            1e-4,
        ),
    ],
)
def test_a_reduced_model_follows_the_full_one_on_new_samples(problem, miss):
    full, source = small_model(**problem), np.random.default_rng(0)
    snapshots, scales = (
        take_snapshots(full, training_points(full, source, 64)),
        np.ones(len(full.names)),
    )
    reduced = ReducedModel(
        full, project(full, snapshots, training_points(full, source, 512), scales)
    )
    y = source.random((50, full.dimension)) - 0.5
    truth = full(y)
    assert ((reduced(y) - truth).std(axis=0) < miss * truth.std(axis=0)).all()
