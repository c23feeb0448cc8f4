import meshio
import numpy as np
import pytest
from helpers import gmsh_text, grid, small_model
from reference import PARAMETERS
from scipy.optimize import brentq

from qmc_dolfinx import Field, InputError
from qmc_dolfinx.mesh import domain
from qmc_dolfinx.mesh.domain import box_domain
from qmc_dolfinx.mesh.loading import from_file
from qmc_dolfinx.problem.fields import condensed_rule, covariance
from qmc_dolfinx.problem.fields.covariance import Correlation, expand_covariance
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace


def test_gaussian_eigenvalues_on_the_square_are_products_of_those_on_a_line():
    x, w = np.polynomial.legendre.leggauss(60)
    kernel = np.exp(-((np.subtract.outer(x, x) / 2) ** 2) / (2 * 0.3**2))
    line = np.linalg.eigvalsh(np.sqrt(np.outer(w, w)) / 2 * kernel)
    exact = np.sort(np.outer(line, line).ravel())[::-1]
    modes = expand_covariance(domain.box_domain(2, 12), Correlation(0.3, None), 1.0, 30)
    np.testing.assert_allclose(modes.shares[:30], exact[:30], rtol=1e-6)
    assert modes.variance_captured(5) == pytest.approx(exact[:5].sum())


def test_exponential_eigenvalues_on_a_thin_strip_are_the_analytic_ones(tmp_path):
    nodes, cells = grid(10)
    (tmp_path / "strip.msh").write_text(gmsh_text(nodes * [1, 1e-5], cells))
    modes = expand_covariance(from_file(tmp_path / "strip.msh"), Correlation(1.0, 0.5), 1, 8)

    def equation(w):
        return (w**2 - 1) * np.sin(w) - 2 * w * np.cos(w)

    roots = np.array([brentq(equation, k * np.pi + 1e-9, (k + 1) * np.pi) for k in range(8)])
    np.testing.assert_allclose(modes.shares[:8], 2 / (1 + roots**2), rtol=1e-2)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_maternes_closed_forms_agree_with_the_bessel_function(nu):
    x = np.random.default_rng(0).random((9, 3))
    np.testing.assert_allclose(
        Correlation(0.4, nu)(x, x), Correlation(0.4, nu + 1e-9)(x, x), rtol=1e-7
    )


def test_modes_reproduce_the_covariance_when_y_has_variance_one_twelfth():
    cube, correlation = domain.box_domain(3, 3), Correlation(0.8, 2.5)
    target = LagrangeSpace(cube, 1.0, 1)
    modes = expand_covariance(cube, correlation, 12 * 0.3, 200).modes(target, 200)
    expected = 0.3 * correlation(target.nodes, target.nodes)
    np.testing.assert_allclose(modes.T @ modes / 12, expected, atol=2e-3)


def test_rounding_does_not_choose_among_modes_of_one_eigenvalue():
    square = domain.box_domain(2, 8)
    target = LagrangeSpace(square, 1.0, 1)
    first, second = (
        expand_covariance(square, Correlation(length, None), 1.0, 10).modes(target, 10)
        for length in (0.4, 0.4 + 1e-13)
    )
    np.testing.assert_allclose(first, second, atol=1e-6)


@pytest.mark.parametrize("source", ["text", "functions", "array", "m.npy", "m.csv", "m.vtu"])
def test_given_modes_match_the_same_sines(tmp_path, source):
    nodes, cells = grid(8)
    waves = [(1, 1), (1, 2), (2, 1)]
    texts = [f"sin({m}*pi*x) * sin({n}*pi*y) / {m * m + n * n}^3" for m, n in waves]
    functions = [
        lambda x, m=m, n=n: (
            np.sin(m * np.pi * x[0]) * np.sin(n * np.pi * x[1]) / (m * m + n * n) ** 3
        )
        for m, n in waves
    ]
    table = np.column_stack([function(nodes.T) for function in functions])
    np.save(tmp_path / "m.npy", table)
    np.savetxt(tmp_path / "m.csv", table, delimiter=",", header="a,b,c", comments="")
    data = {"psi10": table[:, 2], "psi1": table[:, 0], "psi2": table[:, 1]}
    meshio.Mesh(np.pad(nodes, ((0, 0), (0, 1))), [("triangle", cells)], data).write(
        tmp_path / "m.vtu"
    )
    modes = {"text": texts, "functions": functions, "array": table}.get(source, tmp_path / source)
    given, sines = small_model(field=Field(modes=modes)), small_model(terms=3)
    np.testing.assert_allclose(given(PARAMETERS[:, :3]), sines(PARAMETERS[:, :3]), rtol=1e-12)
    np.testing.assert_allclose(given.theory().bounds, sines.theory().bounds, rtol=0.11)


def test_modes_for_another_mesh_are_refused():
    with pytest.raises(InputError, match="mesh's 81 nodes"):
        small_model(field=Field(modes=np.ones((80, 2))))


def test_condensing_the_rule_changes_no_mode(monkeypatch):
    square = box_domain(2, 12)

    def modes():
        found = expand_covariance(square, Correlation(np.array([0.4, 0.3]), None), 1.0, 30)
        return found.modes(LagrangeSpace(square, 1.0, 1), 30)

    condensed = modes()
    monkeypatch.setattr(covariance, "condensed", lambda points, weights, *_: (points, weights))
    assert 0 < np.abs(condensed - modes()).max() < 1e-9


@pytest.mark.parametrize("layered_axis", [0, 2, None])
def test_a_condensed_rule_in_space_sums_a_kernel_as_the_whole_one(layered_axis):
    source = np.random.default_rng(0)
    points, weights = source.random((40_000, 3)), source.random(40_000)
    if layered_axis is not None:
        points[:, layered_axis] = source.choice(np.linspace(0, 1, 9), len(points))
    lengths = np.array([0.8, 1.2, 2.0])
    grid, shares = condensed_rule.condensed(points, weights, np.ones(3), lengths)
    kernel, centres = Correlation(lengths, None), source.random((4, 3))
    assert len(grid) < len(points) / 3
    np.testing.assert_allclose(
        kernel(centres, grid) ** 2 @ shares, kernel(centres, points) ** 2 @ weights, rtol=1e-12
    )
