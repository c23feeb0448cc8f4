"""A diffusivity, dispersion and transfer, against exact solutions."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import qmc_dolfinx as qmc
from qmc_dolfinx import Boundary, Field, FiniteElementModel, Functional, Problem


def error_of_the_mean(cells, degree):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    u, b, kappa = ufl.exp(x[0] * x[1]), ufl.as_vector([1 + x[1], x[0]]), 0.01 * (1 + 4 * x[0])
    speed = ufl.sqrt(ufl.dot(b, b))
    tensor = (kappa + 0.01 * speed) * ufl.Identity(2) + 0.04 * ufl.outer(b, b) / speed
    inflow = ufl.dot(tensor * ufl.grad(u), n)
    problem = Problem(
        mesh=mesh,
        degree=degree,
        stabilization="supg",
        velocity=["1 + y", "x"],
        diffusivity="0.01 * (1 + 4*x)",
        dispersivity=[0.05, 0.01],
        source=ufl.dot(b, ufl.grad(u)) - ufl.div(tensor * ufl.grad(u)),
        field=Field(kind="none"),
        boundaries=[
            Boundary("all", value="exp(x*y)"),
            Boundary("x == 1", flux=inflow),
            Boundary("y == 1", value=u + inflow / 3, transfer=3),
        ],
        functionals=[Functional("mean", kind="integral")],
    )
    return abs(FiniteElementModel(problem)([0])[0] - 1.3179021514544038)  # Σ 1/(k · k!)


@pytest.mark.parametrize(("degree", "order"), [(1, 1.8), (2, 3.3)])
def test_supg_stays_consistent_with_a_varying_tensor(degree, order):
    assert np.log2(error_of_the_mean(8, degree) / error_of_the_mean(16, degree)) > order


def test_transfer_alone_fixes_u_and_gives_its_flux():
    sides = [
        Boundary("all", flux=0),
        Boundary("left", value=20, transfer=5),
        Boundary("right", value=0, transfer=1),
    ]
    functionals = [Functional(side, kind="flux", boundary=side) for side in ("left", "right")]
    problem = Problem(
        cells=4,
        source=0,
        diffusivity=2,
        field=Field(kind="none"),
        boundaries=sides,
        functionals=functionals,
    )
    through = 20 / (1 / 5 + 1 / 2 + 1)
    np.testing.assert_allclose(FiniteElementModel(problem)([0]), [-through, through])


def _value(**keys):
    problem = qmc.Problem(cells=4, field=qmc.Field(kind="none"), **keys)
    return np.ravel(qmc.FiniteElementModel(problem)([0.0]))


def test_supg_counts_the_default_diffusivity_once_beside_a_dispersion():
    # K = diag(0.1 + 0.2, 0.1 + 0.05), and elements of degree 2 hold u = x² + y² exactly.
    value = _value(
        degree=2,
        stabilization="supg",
        velocity=[10, 0],
        dispersivity=[0.02, 0.005],
        source="20 * x - 2 * (0.3 + 0.15)",
        boundaries=[qmc.Boundary("all", value="x^2 + y^2")],
        functionals=[qmc.Functional("u", point=[0.6, 0.3])],
    )
    assert value == pytest.approx([0.45], rel=1e-10)


def test_an_uncertain_diffusivity_goes_with_a_transfer_and_no_other_term():
    # All of the source leaves at the left, so u = 1/2 + (x − x²/2)/k.
    value = _value(
        degree=2,
        source=1,
        diffusivity="k",
        parameters=[qmc.Parameter("k", "uniform", lower=1, upper=3)],
        boundaries=[qmc.Boundary("all", flux=0), qmc.Boundary("left", value=0, transfer=2)],
        functionals=[qmc.Functional("u", point=[1, 0.5])],
    )
    assert value == pytest.approx([0.75], rel=1e-10)
