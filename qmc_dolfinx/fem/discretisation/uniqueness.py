"""Whether u is unique: each connected piece of the mesh needs something that holds it.

A value on one of its facets holds a piece, and so does a reaction or a transfer that is not zero
there. Without any, a constant may be added to u, and a solver returns rounding noise near 1e14.
"""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.fem.discretisation.conditions import Conditions
from qmc_dolfinx.mesh.domain import Domain, rough_point
from qmc_dolfinx.mesh.triangulation import patches
from qmc_dolfinx.physics.stages import Density, Stage, Stated, uptake
from qmc_dolfinx.problem.checks import LIKELY, with_values
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.statement import Problem
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.measures import data_quadrature
from qmc_dolfinx.space.coefficients.sampled import (
    AtPoints,
    InIntegral,
    Sampled,
    evaluated,
)
from qmc_dolfinx.space.coefficients.subcells import quadrature
from qmc_dolfinx.space.expressions.formula import Values, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient

_MOST_TRIALS = 343  # every combination of three parameters' likely values


def floating_pieces(domain: Domain, conditions: Conditions) -> list[Integers]:
    """Return the cells of each connected piece of the mesh on which no facet has a value."""
    if domain.is_regular and len(conditions.fixed_facets):  # a box is one piece
        return []
    piece_of = patches(domain.cell_facets)
    with_value = piece_of[domain.sides(conditions.fixed_facets)[1]]
    return [np.flatnonzero(piece_of == piece) for piece in np.setdiff1d(piece_of, with_value)]


def check_posed(lagrange: LagrangeSpace, on_mesh: ProblemOnMesh, conditions: Conditions) -> None:
    """Refuse a problem with no unknown, or one in which likely samples leave a piece unheld."""
    domain = lagrange.domain
    if conditions.is_fixed.all() and np.isin(conditions.fixed_facets, domain.boundary).all():
        raise InputError("every node lies on a Dirichlet boundary: use more cells", "cells")
    # Storage holds u too. So may water that enters, which each sample's matrix shows.
    stage = on_mesh.transport
    if any(term.integrand is uptake for term in (*stage.storage, *stage.terms_with(Density))):
        return
    for cells in floating_pieces(domain, conditions):
        sinks = list(_sinks_on(cells, lagrange, stage, conditions))
        for values in _trials(on_mesh.problem, [value for value, _ in sinks]):
            if not any(sink.at(values).any() for _, sink in sinks):
                raise InputError(not_unique(domain, cells, with_values(values)), "flux")


def not_unique(domain: Domain, cells: Integers, when: str = "") -> str:
    """Return the message for a piece that nothing holds."""
    piece = "the mesh"
    if len(cells) < len(domain.cells):
        piece = f"the piece of the mesh at {rough_point(domain.midpoints()[cells[0]])}"
    return (
        f"u is not unique{when}, since {piece} has a flux on its whole boundary, and no reaction "
        "or transfer that the mesh can see: give a value on some part of that boundary, or a "
        "reaction that stays positive"
    )


def _sinks_on(
    cells: Integers, lagrange: LagrangeSpace, stage: Stage, conditions: Conditions
) -> Iterator[tuple[Coefficient, Sampled]]:
    """Yield the coefficient of each uptake, with its values at the piece's quadrature points."""
    domain = lagrange.domain
    degree = data_quadrature(lagrange.degree)["quadrature_degree"]
    for term in stage.terms_with(Stated, uptake):
        (rate,) = term.coefficient.components
        places = InIntegral(
            quadrature(domain.dimension, degree)[0][:, 1:], term.coefficient.key.role
        )
        yield rate, evaluated(lagrange, rate, places).take(cells)
    for facets, condition in conditions.natural:
        own = np.intersect1d(facets, domain.cell_facets[cells])
        for term in condition.terms:
            if term.integrand is uptake and len(own):
                (rate,) = term.coefficient.components
                shares = quadrature(domain.dimension - 1, degree)[0]
                points = shares @ domain.vertices[domain.facet_vertices(own)]
                yield rate, evaluated(lagrange, rate, AtPoints(points))


def _trials(problem: Problem, sinks: list[Coefficient]) -> Iterator[Values]:
    """Yield combinations of likely values of the parameters that the sinks name."""
    names = {name for sink in sinks if varies(sink) for name in sink.names}
    used = [parameter for parameter in problem.parameters if parameter.symbol in names]
    for values in islice(product(*(parameter.at(LIKELY) for parameter in used)), _MOST_TRIALS):
        yield {parameter.symbol: value for parameter, value in zip(used, values, strict=True)}
