from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import small_model, without_randomness
from reference import PARAMETERS

from qmc_dolfinx import Boundary, Field, Functional, InputError

EXACT = [
    (Functional("point", point=["1/3", 0.7]), 1 / 9 + 0.7),
    (Functional("average", kind="average"), 5 / 6),
    (Functional("region", kind="average", region="x < 0.5"), 1 / 12 + 1 / 2),
    (Functional("weighted", kind="integral", weight="x"), 1 / 2),
    (Functional("side", kind="average", boundary="Right"), 3 / 2),
    (Functional("outflow", kind="flux", boundary=["right", "y == 1"]), -0.5 * (2 + 1)),
    (Functional("form", form=lambda v: v.dx(0) * ufl.dx), 1.0),
]


def test_functionals_of_a_solution_that_the_elements_hold_exactly():
    model = without_randomness(
        cells=4,
        degree=2,
        epsilon=0.5,
        source=-1,
        boundaries=[Boundary("all", value="x^2 + y"), Boundary("x >= 1", flux="2*epsilon")],
        functionals=[functional for functional, _ in EXACT],
    )
    np.testing.assert_allclose(model([0]), [value for _, value in EXACT], rtol=1e-12)


def test_ufl_on_a_users_mesh_means_the_same_as_text_also_when_refined():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
    x, space = ufl.SpatialCoordinate(mesh), dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    linear = dolfinx.fem.Function(space)
    linear.interpolate(lambda x: 1 + x[0])
    shared = {"mesh": mesh, "cells": None}
    in_ufl = small_model(
        source=dolfinx.fem.Constant(mesh, 2.0) * linear * x[1],
        field=Field(modes=[x[0] * x[1], lambda x: x[0] ** 2], mean=x[1]),
        **shared,
    )
    in_text = small_model(
        source="2*(1 + x)*y", field=Field(modes=["x*y", "x^2"], mean="y"), **shared
    )
    y = PARAMETERS[:, :2]
    for level in (0, 1):
        first, second = (model.refined().level(level)(y) for model in (in_ufl, in_text))
        np.testing.assert_allclose(first, second, rtol=1e-11)
    own_form = Functional("own", form=ufl.TestFunction(space) * ufl.dx)
    both = small_model(functionals=[own_form, Functional("built in", kind="integral")], **shared)
    np.testing.assert_allclose(*both(PARAMETERS[:, :10]).T, rtol=1e-12)


def test_a_changed_ufl_constant_is_another_study():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    one, again, two = (
        small_model(mesh=mesh, cells=None, source=dolfinx.fem.Constant(mesh, value)).describe()
        for value in (1.0, 1.0, 2.0)
    )
    assert one == again != two


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"boundaries": [Boundary("all", flux=0)]}, "not unique"),
        ({"boundaries": [Boundary("left", value="1/x")]}, "value is not finite"),
        ({"cells": 1}, "use more cells"),
        ({"velocity": [1, 0, 0]}, "2D"),
        ({"source": "z"}, "z is not a coordinate"),
        ({"functionals": [Functional("g", point=["x", 0])]}, "x is not a coordinate"),
    ],
)
def test_an_ill_posed_problem_is_refused(problem, message):
    with pytest.raises(InputError, match=message):
        small_model(**problem)(np.zeros(10))


def test_a_rank_that_looked_for_warnings_rounds_as_the_others_do():
    keys = {"velocity": [1, 0], "functionals": [Functional("g", point=[0.33, 0.41])]}
    first, other = small_model(**keys), small_model(**keys)
    first.mesh.warnings()
    y = np.random.default_rng(0).random((30, 10)) - 0.5
    assert (first(y) == other(y)).all()
