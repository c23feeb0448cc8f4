"""Problems with known solutions."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import without_randomness

from qmc_dolfinx import Boundary, Field, FiniteElementModel, Functional, Problem
from qmc_dolfinx.space.compiled.ffcx_forms import compile_form
from qmc_dolfinx.space.expressions.formula import Formula


def l2_error(model, y, exact):
    discrete = model.discretisation
    u = dolfinx.fem.Function(discrete.lagrange.space)
    u.x.array[:] = discrete.last_u(model.on_mesh.inputs.draw(np.array([y])))
    exact = discrete.lagrange.to_ufl(Formula("u", exact) if isinstance(exact, str) else exact)
    return dolfinx.fem.assemble_scalar(compile_form((u - exact) ** 2 * ufl.dx(degree=10))) ** 0.5


def rate(errors):
    return np.log2(errors[-2] / errors[-1])


def manufactured(dimension, cells, degree, stabilization):
    """The error with the curl of a known φ as the flow, and the source derived in UFL."""
    create = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[cells] * dimension)
    x = ufl.SpatialCoordinate(mesh)
    mode = x[0] * x[1] + x[dimension - 1] ** 2
    exact, phi = ufl.sin(2 * x[0] + x[1]) * ufl.exp(x[dimension - 1]), ufl.exp(0.4 * mode)
    b = ufl.perp(ufl.grad(phi)) if dimension == 2 else ufl.curl(ufl.as_vector([phi] * 3))
    problem = Problem(
        mesh=mesh,
        epsilon=0.5,
        degree=degree,
        stabilization=stabilization,
        source=-0.5 * ufl.div(ufl.grad(exact)) + ufl.dot(b, ufl.grad(exact)),
        field=Field(modes=[mode]),
        boundaries=[Boundary("all", value=exact)],
    )
    return l2_error(FiniteElementModel(problem), [0.4], exact)


@pytest.mark.parametrize(
    ("dimension", "degree", "stabilization", "cells", "bound"),
    [
        (2, 1, "none", 16, 1e-3),
        (2, 2, "none", 16, 5e-6),
        (2, 3, "none", 8, 1e-6),
        (2, 1, "supg", 16, 1e-3),
        (2, 2, "supg", 16, 5e-6),
        (2, 3, "supg", 8, 1e-6),
        (3, 1, "supg", 8, 5e-3),
        (3, 2, "none", 4, 3e-4),
        (3, 3, "none", 3, 2e-5),
    ],
)
def test_manufactured_solutions_converge_at_theorys_rate(
    dimension, degree, stabilization, cells, bound
):
    errors = [manufactured(dimension, n, degree, stabilization) for n in (cells, 2 * cells)]
    assert rate(errors) == pytest.approx(degree + 1, abs=0.1)
    assert errors[-1] < bound


def eriksson_johnson():
    root = "sqrt(1 + 4*epsilon^2*pi^2)"
    r1, r2 = f"((1 + {root})/(2*epsilon))", f"(-2*epsilon*pi^2/(1 + {root}))"
    exact = f"cos(pi*y) * (exp({r2}*(x-1)) - exp({r1}*(x-1))) / (exp(-{r2}) - exp(-{r1}))"
    boundaries = [Boundary("all", value=exact), Boundary(["top", "bottom"], flux=0)]
    return exact, {"velocity": [1, 0], "source": 0, "boundaries": boundaries}


def john_knobloch_savescu():
    ex, ey = "exp(2*(x-1)/epsilon)", "exp(3*(y-1)/epsilon)"
    f, g = f"(x - {ex})", f"(y^2 - {ey})"
    source = f"2*{g} + {f}*(6*y - 2*epsilon) + {f}*{g}"  # the layers solve the 1D equations
    boundaries = [Boundary("all", value=f"{f}*{g}")]
    return f"{f}*{g}", {
        "velocity": [2, 3],
        "reaction": 1,
        "source": source,
        "boundaries": boundaries,
    }


@pytest.mark.parametrize("case", [eriksson_johnson, john_knobloch_savescu])
@pytest.mark.parametrize(("degree", "bound"), [(1, 1e-3), (2, 1e-5), (3, 1e-7)])
def test_resolved_layers_converge_at_theorys_rate(case, degree, bound):
    exact, problem = case()
    settings = {"epsilon": 0.5, "degree": degree, "stabilization": "supg", **problem}
    errors = [l2_error(without_randomness(cells=n, **settings), [0], exact) for n in (24, 48)]
    assert rate(errors) == pytest.approx(degree + 1, abs=0.1)
    assert errors[-1] < bound


@pytest.mark.parametrize("case", [eriksson_johnson, john_knobloch_savescu])
def test_supg_is_accurate_away_from_layers_where_galerkin_oscillates(case):
    exact, problem = case()
    errors = {}
    for stabilization in ("none", "supg", "supg-paper"):
        model = without_randomness(cells=32, epsilon=1e-6, stabilization=stabilization, **problem)
        sample = model.solve([0])
        away = (sample.vertices < 0.75).all(axis=1)
        errors[stabilization] = np.abs(sample.u - Formula("u", exact).at(sample.vertices, 1e-6))[
            away
        ].max()
    assert max(errors["supg"], errors["supg-paper"]) < 3e-3
    assert errors["none"] > 0.5


OUTLET = np.linspace(0.1, 0.9, 9)


def smith_hutton(cells, **settings):
    return without_randomness(
        mesh=dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[-1, 0], [1, 1]], [2 * cells, cells]),
        source=0,
        velocity=["2*y*(1 - x^2)", "-2*x*(1 - y^2)"],
        boundaries=[
            Boundary("all", value="1 - tanh(10)"),
            Boundary("y == 0 and x < 0", value="1 + tanh(10*(2*x + 1))"),
            Boundary("y == 0 and x > 0", flux=0),
        ],
        functionals=[Functional(f"{x}", point=[x, 0]) for x in OUTLET],
        **settings,
    )


@pytest.mark.parametrize(
    ("degree", "least_rate", "bound"), [(1, 1.5, 2e-2), (2, 2.5, 5e-4), (3, 3.5, 5e-5)]
)
def test_smith_huttons_flow_carries_the_inlet_round_at_supgs_rate(degree, least_rate, bound):
    # Without diffusion u is constant along the streamlines (1 − x²)(1 − y²) = c.
    exact = "1 + tanh(10*(1 - 2*sqrt(abs(1 - (1 - x^2)*(1 - y^2)))))"
    settings = {"epsilon": 1e-10, "degree": degree, "stabilization": "supg"}
    errors = [l2_error(smith_hutton(cells, **settings), [0], exact) for cells in (30, 60)]
    assert rate(errors) > least_rate
    assert errors[-1] < bound


def test_smith_huttons_outlet_mirrors_the_inlet():
    outlet = smith_hutton(40, epsilon=1e-6, degree=2, stabilization="supg")([0])
    np.testing.assert_allclose(outlet, 1 + np.tanh(10 * (1 - 2 * OUTLET)), atol=5e-3)
