import numpy as np
import pytest
from helpers import ROOT

from qmc_dolfinx import Boundary, Field, FiniteElementModel, Functional, Problem
from qmc_dolfinx.fem.discretisation.facet_flows import FacetFlows
from qmc_dolfinx.space.coefficients.selection import select_facets

BANKS = "abs(y) == 0.75"


def river(walls, **keys):
    field = Field(kind="gaussian", variance=0.1, correlation_length=2, terms=6, walls=walls, **keys)
    functionals = [Functional("g", point=[3, 0])]
    boundaries = [Boundary("pier", flux=0)]
    return Problem(
        mesh=ROOT / "demos/channel.msh", field=field, functionals=functionals, boundaries=boundaries
    )


@pytest.mark.parametrize(
    "problem",
    [
        river(["pier", BANKS], mean="x * y / 4", distribution="normal"),
        Problem(cells=4, degree=2, field=Field(modes=["x * y", "cos(x)"], walls=["left", "top"])),
        Problem(mesh="cube", cells=4, field=Field(modes=["x*y + z"], walls=["left", "right"])),
        Problem(
            mesh="cube", cells=4, field=Field(modes=["x*y + z"], walls="all", potential="vector")
        ),
    ],
)
def test_no_flow_crosses_a_wall_and_none_is_lost_in_a_cell(problem):
    model = FiniteElementModel(problem)
    discrete = model.discretisation
    domain, walls = discrete.domain, select_facets(discrete.domain, "walls", problem.field.walls, 1)
    at_walls = FacetFlows.of(discrete, model.terms, *domain.cells_at(walls))
    assert (
        np.abs(at_walls.leaving).max() < 1e-13 * at_walls.speeds.max()
        and at_walls.speeds.max() > 0.01
    )
    cells, opposite = np.indices(domain.cells.shape).reshape(2, -1)
    facets = domain.find_facets(
        domain.node_rows[
            domain.cells[cells][np.arange(domain.dimension + 1) != opposite[:, None]].reshape(
                len(cells), -1
            )
        ]
    )
    flows = FacetFlows.of(discrete, model.terms, cells, opposite).leaving.mean(axis=0)[:, 2]
    flows *= domain.facet_areas(facets)
    is_inner = np.bincount(facets) == 2
    assert np.abs(np.bincount(cells, flows)).max() < 1e-13 * np.abs(flows).max()
    assert np.abs(np.bincount(facets, flows)[is_inner]).max() < 1e-13 * np.abs(flows).max()


def test_walls_leave_alone_a_flow_that_already_runs_along_them():
    def flow(**keys):
        field = Field(modes=["y", "sin(pi*y) * x"], mean="log(1 + y)", **keys)
        return FiniteElementModel(Problem(cells=4, field=field)).solve([0.3, -0.4]).b

    np.testing.assert_allclose(flow(walls=["top", "bottom"]), flow(), atol=1e-13)


def test_the_calmed_field_is_that_of_its_equation_on_any_mesh():
    field = Field(modes=["cos(pi*x)"], walls="bottom")
    sample = FiniteElementModel(Problem(cells=32, degree=2, field=field)).solve([0.5])
    (x, y), rate = sample.vertices.T, np.hypot(8, np.pi)
    exact = np.cos(np.pi * x) * (1 - np.cosh(rate * (1 - y)) / np.cosh(rate))
    np.testing.assert_allclose(2 * np.log(sample.phi), exact, atol=2e-4)


def test_flow_that_enters_without_a_value_is_warned_of():
    def warnings(problem):
        return [text for text in FiniteElementModel(problem).remarks() if "Warning" in text]

    assert "the flow enters near (1." in warnings(river(None))[0]
    assert not warnings(river("pier"))
    crossed = Problem(cells=4, velocity=[1, 0], field=Field(terms=2, walls="left"))
    assert "crosses the walls, at 100%" in warnings(crossed)[0]


def test_a_vector_potential_gives_an_isotropic_velocity():
    def covariance(**keys):
        field = Field(
            kind="gaussian", variance=1e-6, correlation_length=1, distribution="normal", **keys
        )
        model = FiniteElementModel(Problem(mesh="cube", cells=4, degree=2, field=field))
        # So weak a field is linear in its factors, and these are one standard deviation.
        medium = model.discretisation.flow.medium(np.full((1, 3), 0.25))
        draw = model.on_mesh.inputs.draw(0.3413447460685429 * np.eye(model.dimension))
        b = np.reshape(
            medium.velocity(model.discretisation.flow.unknowns(model.terms).at(draw), {}), (3, -1)
        )
        return b @ b.T / len(model.on_mesh.domain.cells) / 1e-6

    # Each component has two derivatives, of variance σ²/ℓ² each.
    np.testing.assert_allclose(covariance(potential="vector", terms=105), 2 * np.eye(3), atol=0.03)
    assert covariance(terms=35)[0, 1] < -0.9


def test_correlation_lengths_may_differ_by_axis():
    field = Field(kind="gaussian", correlation_length=[1.0, 0.3], terms=40, distribution="normal")
    model = FiniteElementModel(Problem(cells=4, field=field))
    modes, nodes = (
        model.discretisation.flow.exponential(40).modes,
        model.discretisation.lagrange.nodes,
    )
    exact = np.exp(-(((nodes[:, None] - nodes) / [1.0, 0.3]) ** 2).sum(axis=2) / 2)
    np.testing.assert_allclose(modes.T @ modes, exact, atol=1e-4)
