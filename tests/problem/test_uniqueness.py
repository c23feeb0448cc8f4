"""A piece of the domain that nothing holds has no unique solution."""

import numpy as np
import pytest
from helpers import gmsh_text, grid

from qmc_dolfinx import (
    Boundary,
    Darcy,
    DarcyBoundary,
    Field,
    FiniteElementModel,
    Functional,
    InputError,
    Parameter,
    Problem,
    RunError,
)

CLOSED = Boundary("all", flux=0)


def average(y=0.0, **keys):
    settings = {"source": 1, "epsilon": 1, "field": Field(kind="none"), **keys}
    model = FiniteElementModel(Problem(functionals=[Functional("G", kind="average")], **settings))
    return model(np.full((1, model.dimension), y))[0, 0]


@pytest.fixture
def two_squares(tmp_path):
    nodes, cells = grid(4)
    both = np.vstack([nodes, nodes + np.array([2, 0])]), np.vstack([cells, cells + len(nodes)])
    (tmp_path / "two.msh").write_text(gmsh_text(*both))
    return tmp_path / "two.msh"


def test_a_piece_without_a_value_is_refused_with_its_place(two_squares):
    held = [CLOSED, Boundary("x == 0", value=0)]
    with pytest.raises(InputError, match=r"\(2\.\d*, "):
        average(mesh=two_squares, boundaries=held)
    found = average(mesh=two_squares, boundaries=held, reaction="2*(x > 1.5)", degree=2)
    assert found == pytest.approx((1 / 3 + 1 / 2) / 2)


def test_a_piece_without_a_head_is_refused(two_squares):
    heads = [DarcyBoundary("x == 0", head=1), DarcyBoundary("x == 1", head=0)]
    with pytest.raises(InputError, match=r"head.*\(2\.\d*, |\(2\.\d*, .*head"):
        average(mesh=two_squares, darcy=Darcy(boundaries=heads))


def test_a_reaction_on_the_boundary_alone_holds_nothing():
    with pytest.raises(InputError, match="reaction"):
        average(cells=8, boundaries=[CLOSED], reaction="x >= 1")


def test_a_sample_that_nothing_holds_is_refused():
    keys = {"cells": 4, "boundaries": [CLOSED], "reaction": "max(0, rate)"}
    with pytest.raises((InputError, RunError), match="reaction"):
        average(-0.4, parameters=[Parameter("rate", "uniform", lower=-1, upper=2)], **keys)
    found = average(parameters=[Parameter("rate", "uniform", lower=1, upper=3)], **keys)
    assert found == pytest.approx(0.5)
