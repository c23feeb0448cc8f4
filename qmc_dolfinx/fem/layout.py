"""Which features a problem's system is linear in, and at which points of a cell they stand."""

from dataclasses import dataclass

import basix
import numpy as np

from qmc_dolfinx.expressions.formula import Formula, varies
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.mesh.domain import simplex_type
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.statement import coefficients_of
from qmc_dolfinx.support.arrays import Floats


@dataclass(frozen=True)
class Layout:
    """Groups of features in the cells have a name, which the forms know, and so many components."""

    potentials: int  # the components of φ, whose nodal values come first
    of_medium: dict[str, int]
    of_data: dict[str, int]  # products with a reaction or a source that parameters change
    points: Floats
    is_steady: bool  # whether all samples have the same φ and the same medium

    @classmethod
    def of(cls, on_mesh: ProblemOnMesh, degree: int, stabilization: str) -> "Layout":
        problem, d = on_mesh.problem, on_mesh.domain.dimension
        is_stabilized, is_dispersive = stabilization != "none", problem.dispersivity is not None
        of_data = {
            f"tau b {letter}": d
            for letter, value in (("c", problem.reaction), ("f", problem.source))
            if is_stabilized and varies(value)
        }
        spreading = [problem.diffusivity, *(problem.dispersivity or ())]
        porosity = problem.darcy and problem.darcy.porosity
        is_cellwise = degree == 1 and not (on_mesh.velocity or of_data)
        is_cellwise &= all(map(_is_uniform, [*spreading, porosity]))
        has_tensor, entries = is_dispersive or problem.diffusivity is not None, d * (d + 1) // 2
        has_slope = not is_cellwise and (is_dispersive or not _is_uniform(problem.diffusivity))
        has_slope |= on_mesh.porosity_weight is not None
        of_medium = {
            "tau b": d * is_stabilized,
            "tensor": entries * (is_stabilized or is_dispersive),
            "b": d * bool(problem.darcy),
            "tau b div K": d * d * (is_stabilized and has_slope),
            "tau b K": d
            * (entries if is_dispersive else 1)
            * (is_stabilized and has_tensor and degree > 1),
        }
        changing = {key for key, value in coefficients_of(problem) if varies(value)}
        shaping = {"mean", "porosity", "head", "inflow"}
        if is_stabilized or is_dispersive:
            shaping |= {"velocity", "diffusivity", "dispersivity"}
        return cls(
            on_mesh.field.components * (on_mesh.has_random_flow and not problem.darcy),
            {name: count for name, count in of_medium.items() if count},
            of_data,
            centre_of(d)
            if is_cellwise
            else np.asarray(basix.make_quadrature(simplex_type(d), 2 * degree)[0]),
            not on_mesh.field.terms and changing.isdisjoint(shaping),
        )


def centre_of(dimension: int) -> Floats:
    """Of the reference cell, as its only point."""
    return np.full((1, dimension), 1 / (dimension + 1))


def _is_uniform(value: Coefficient | None) -> bool:
    return value is None or (isinstance(value, Formula) and value.is_uniform)
