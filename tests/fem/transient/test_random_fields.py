"""Transient transport in random aquifers, against a plain stepper and against Dagan's theory."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import LinearProblem
from scipy.sparse.linalg import splu
from scipy.special import ndtr

import qmc_dolfinx as qmc
from qmc_dolfinx import Boundary, Darcy, DarcyBoundary, Field, Functional, Time

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
WAVES = [(1, 1), (2, 1), (1, 3), (3, 2)]


def plain_breakthrough(factors, cells, steps):
    """The mean of u on the outlet at each step, by mixed elements and Crank and Nicolson's rule."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    a = sum(
        y * 1.5 * ufl.cos(i * np.pi * x[0]) * ufl.cos(j * np.pi * x[1])
        for y, (i, j) in zip(factors, WAVES, strict=True)
    )
    parts = [basix.ufl.element(*each) for each in (("RT", "triangle", 2), ("DG", "triangle", 1))]
    mixed = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (q, h), (p, g) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    walls = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1] % 1, 0))
    fluxes = mixed.sub(0).collapse()[0]
    closed = dolfinx.fem.locate_dofs_topological((mixed.sub(0), fluxes), 1, walls)
    flow = LinearProblem(
        (ufl.exp(-a) * ufl.dot(q, p) - h * ufl.div(p) - g * ufl.div(q)) * ufl.dx(degree=8),
        -(1 - x[0]) * ufl.dot(p, n) * ufl.ds,
        bcs=[dolfinx.fem.dirichletbc(dolfinx.fem.Function(fluxes), closed, mixed.sub(0))],
        petsc_options=LU,
        petsc_options_prefix="flow",
    ).solve()
    b = ufl.split(flow)[0] / 0.5
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

    def matrix(form):
        return dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_scipy().tocsc()

    mass = matrix(u * v * ufl.dx) * steps
    stiffness = matrix(
        ufl.dot(0.02 * ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.dot(b, ufl.grad(u)) * v * ufl.dx
    )
    outlet = dolfinx.fem.form(ufl.conditional(x[0] > 1 - 1e-9, 1, 0) * v * ufl.ds)
    outlet = dolfinx.fem.assemble_vector(outlet).array
    is_inlet = space.tabulate_dof_coordinates()[:, 0] < 1e-9
    ahead, behind = mass + stiffness / 2, mass - stiffness / 2
    solve = splu(ahead[~is_inlet][:, ~is_inlet]).solve
    state, curve = np.zeros(len(outlet)), [0.0]
    for time in np.arange(1, steps + 1) / steps:
        new = is_inlet * np.sin(np.pi * min(time, 0.2) / 0.2) ** 2
        new[~is_inlet] = solve((behind @ state - ahead @ new)[~is_inlet])
        state = new
        curve.append(outlet @ state)
    return np.array(curve)


def test_a_plain_stepper_agrees_in_a_strongly_random_aquifer():
    """The conductivity spans over three decades."""
    factors = np.array([1.2, -1.0, 0.9, -1.4])
    modes = [f"1.5 * cos({i}*pi*x) * cos({j}*pi*y)" for i, j in WAVES]
    heads = [DarcyBoundary("left", head=1), DarcyBoundary("right", head=0)]
    problem = qmc.Problem(
        cells=24,
        degree=2,
        epsilon=0.02,
        source=0,
        time=Time(1),
        field=Field(modes=modes, distribution="normal"),
        darcy=Darcy(porosity=0.5, boundaries=heads),
        boundaries=[Boundary("all", flux=0), Boundary("left", value="sin(pi*t/0.2)^2 * (t < 0.2)")],
        functionals=[Functional("outlet", kind="average", boundary="right", time="peak")],
    )
    peak, *curve = qmc.FiniteElementModel(problem)(ndtr(factors) - 0.5)
    plain = plain_breakthrough(factors, 24, 1000)
    assert plain.max() > 0.05 and peak == pytest.approx(plain.max(), rel=2e-3)
    assert curve == pytest.approx(plain[::10], abs=3e-3 * plain.max())


@pytest.mark.slow
def test_a_plume_spreads_as_dagan_found():
    """Dagan (1984) gives X₁₁ / (σ² ℓ²) to first order in σ², for an exponential covariance."""
    variance, diffusivity, width = 0.04, 0.002, 0.4
    times, dagan = np.array([1.0, 5.0, 10.0]), [0.31748, 4.82145, 12.83060]
    moments = [
        Functional(f"moment {time}", kind="integral", weight=f"(x - {time})^2", time=time)
        for time in times
    ]
    # A given inflow and a closed channel would each pin the flow, so the head is given all round.
    problem = qmc.Problem(
        bounds=[[-10, 20], [-12, 12]],
        cells=[60, 48],
        degree=2,
        stabilization="supg",
        source=0,
        diffusivity=diffusivity,
        time=Time(10, initial=f"exp(-(x^2 + y^2) / {2 * width**2}) / {2 * np.pi * width**2}"),
        field=Field(
            kind="matern",
            nu=0.5,
            variance=variance,
            correlation_length=1,
            distribution="normal",
            terms=1000,
        ),
        darcy=Darcy(boundaries=[DarcyBoundary("all", head="-x")]),
        functionals=moments,
    )
    result = qmc.estimate(qmc.FiniteElementModel(problem), points=127, shifts=4)
    spreading = (result.mean - width**2 - 2 * diffusivity * times) / variance
    assert spreading == pytest.approx(dagan, rel=0.12)
