import gc

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from helpers import small_model
from petsc4py import PETSc
from reference import PARAMETERS, REALIZATIONS

from qmc_dolfinx import (
    Boundary,
    Field,
    FiniteElementModel,
    Functional,
    InputError,
    Problem,
    RunError,
)
from qmc_dolfinx.fem.assembly import system


@pytest.mark.parametrize(("epsilon", "nu", "stabilization", "mean", "values"), REALIZATIONS)
def test_realizations_match_independent_solvers(epsilon, nu, stabilization, mean, values):
    problem = Problem(epsilon=epsilon, stabilization=stabilization, field=Field(nu=nu, mean=mean))
    np.testing.assert_allclose(FiniteElementModel(problem)(PARAMETERS), values, rtol=1e-9)


@pytest.mark.parametrize("tabulated", [True, False])
@pytest.mark.parametrize("degree", [1, 2])
def test_supg_agrees_with_a_plain_dolfinx_solve(monkeypatch, degree, tabulated):
    monkeypatch.setattr(system, "MAX_TENSOR_SIZE", 10**9 * tabulated)
    mesh, epsilon, h = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 6), 0.01, 1 / 6 / degree
    space, x = dolfinx.fem.functionspace(mesh, ("Lagrange", degree)), ufl.SpatialCoordinate(mesh)
    u, v, phi = ufl.TrialFunction(space), ufl.TestFunction(space), dolfinx.fem.Function(space)
    phi.interpolate(lambda x: np.exp(0.3 * x[0] * x[1]))
    b = ufl.as_vector([1 + x[1] - phi.dx(1), phi.dx(0)])
    speed = ufl.sqrt(ufl.dot(b, b))
    peclet = speed * h / (2 * epsilon)
    tau = h / (2 * speed) * (1 / ufl.tanh(peclet) - 1 / peclet)
    transport = ufl.dot(b, ufl.grad(u)) + 2 * u - (1 + x[0])
    form = (epsilon * ufl.dot(ufl.grad(u), ufl.grad(v)) + transport * v) * ufl.dx
    residual = transport - epsilon * ufl.div(ufl.grad(u))
    form += residual * tau * ufl.dot(b, ufl.grad(v)) * ufl.dx(degree=2 * degree)
    edge = dolfinx.fem.locate_dofs_geometrical(
        space, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0)
    )
    solution = dolfinx.fem.petsc.LinearProblem(
        *ufl.system(form),
        bcs=[dolfinx.fem.dirichletbc(0.5, edge, space)],
        petsc_options_prefix="plain_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    ).solve()

    model = small_model(
        cells=6,
        degree=degree,
        epsilon=epsilon,
        stabilization="supg",
        source="1 + x",
        velocity=["1 + y", 0],
        reaction=2,
        field=Field(modes=["x*y"]),
        boundaries=[Boundary("all", value=0.5)],
        functionals=[Functional("moment", kind="integral", weight="x")],
    )
    expected = dolfinx.fem.assemble_scalar(dolfinx.fem.form(x[0] * solution * ufl.dx))
    assert model([0.3])[0] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("options", [
    {"pc_factor_mat_solver_type": "mumps"},
    {"-pc_factor_mat_ordering_type": "ND"},
    {"ksp_type": "gmres", "pc_type": "ilu"},
])  # fmt: skip
def test_other_petsc_solvers_give_the_same_values(options):
    model = FiniteElementModel(Problem(cells=8), petsc_options=options)
    np.testing.assert_allclose(model(PARAMETERS), small_model(200)(PARAMETERS), rtol=1e-11)
    assert not model.remarks()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}, RunError, "sample 1.*DIVERGED"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, RunError, "sample 1.*relative residual"),
        ({"pc_type": "nonsense"}, InputError, "nonsense"),
    ],
)
def test_a_failed_solve_is_an_error_and_never_a_value(options, error, message):
    with pytest.raises(error, match=message):
        FiniteElementModel(Problem(cells=8), petsc_options=options)(PARAMETERS)


def test_a_misspelt_petsc_option_gets_a_warning():
    model = FiniteElementModel(Problem(cells=8), petsc_options={"pc_tpye": "lu"})
    assert "did not use pc_tpye" in model.remarks()[0]


def test_an_overflow_names_its_sample_and_the_model_goes_on():
    model = small_model(field=Field(modes=["2000 * x"]))
    with pytest.raises(RunError, match=r"sample 2: exp\(a\) overflows"):
        model([[0.0], [0.5]])
    assert np.isfinite(model([0.0])).all()


def test_a_sample_does_not_depend_on_those_before_it():
    first, second = (small_model(200, cells=80) for _ in range(2))  # large enough for MUMPS
    first(PARAMETERS[1])
    assert np.array_equal(first(PARAMETERS[2]), second(PARAMETERS[2]))


def test_samples_create_no_petsc_or_dolfinx_objects(monkeypatch):
    model = small_model(stabilization="supg")
    model(np.zeros(10))
    for kind in (dolfinx.fem.Function, dolfinx.mesh.Mesh):
        monkeypatch.setattr(kind, "__init__", pytest.fail)
    gc.collect()
    before = PETSc.Vec().createSeq(1, comm=MPI.COMM_SELF).getId()
    model(np.random.default_rng(0).random((50, 10)) - 0.5)
    assert PETSc.Vec().createSeq(1, comm=MPI.COMM_SELF).getId() - before < 10


def test_galerkin_is_warned_of_above_a_peclet_number_of_one():
    settings = {"velocity": [1, 0], "field": Field(modes=["0"]), "epsilon": 0.01}
    assert "Péclet number reaches 6.25" in small_model(**settings).mesh.warnings()[0]
    assert not small_model(**settings, stabilization="supg").mesh.warnings()
    assert not small_model(**settings, cells=51).mesh.warnings()


@pytest.mark.parametrize("degree", [1, 2])
def test_a_realizations_velocity_is_the_curl_of_its_stream_function(degree):
    sample = small_model(degree=degree, field=Field(modes=["log(1 + x + 2*y) * 2"])).solve([0.5])
    np.testing.assert_allclose(sample.phi, 1 + sample.vertices @ [1, 2])
    np.testing.assert_allclose(sample.b, [[-2, 1]] * len(sample.cells))
