"""Decides which affine coefficients a problem needs, and at which points of a cell they stand.

A flow that is the curl of a potential φ enters by its nodal values. Besides those, there are groups
of products in the cells. Their names are those by which physics/transport.py knows them:

    "b"            the flow's own velocity, if it is not a curl
    "tensor"       τ b⊗b plus the dispersion
    "tau b"        τ b, which multiplies SUPG's residual
    "tau b K", "tau b div K"   the same times the diffusion tensor, and times its divergence
    "tau b c", "tau b f"       the same times a reaction or a source that parameters change
    "uptake", "supply"         a reaction and a source from wells, recharge and point sources
    "tau b uptake", "tau b supply"   τ b times those
"""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.flows.base import Flow
from qmc_dolfinx.fem.flows.exchange import exchanges_of
from qmc_dolfinx.fem.flows.medium import centre_of
from qmc_dolfinx.mesh.domain import simplex_type
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.statement import coefficients_of
from qmc_dolfinx.space.expressions.formula import Formula, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient

# From so many cells on, uniform coefficients get no more quadrature points than they need. That is
# exact, but rounds otherwise than earlier releases, whose bits smaller meshes keep.
LARGE_MESH = 50_000


@dataclass(frozen=True)
class AffineLayout:
    """The affine coefficients of one problem. Each dict gives the groups' numbers of components."""

    potentials: int  # the components of φ, whose nodal values come first
    of_medium: dict[str, int]
    of_data: dict[str, int]  # the groups with a reaction or a source
    # (points, d): where the products stand in the reference cell
    points: Floats
    is_deterministic: bool  # whether all samples have the same φ and the same medium

    @classmethod
    def of(
        cls, on_mesh: ProblemOnMesh, flow: Flow, degree: int, stabilization: str
    ) -> "AffineLayout":
        """Return the least layout that represents the problem's forms exactly."""
        problem = on_mesh.problem
        d = on_mesh.domain.dimension
        is_stabilized = stabilization != "none"
        is_dispersive = problem.dispersivity is not None
        of_data = {
            f"tau b {letter}": d
            for letter, value in (("c", problem.reaction), ("f", problem.source))
            if is_stabilized and varies(value)
        }
        of_data |= pointwise_groups(exchanges_of(problem), d, is_stabilized)
        spreading = [problem.diffusivity, *(problem.dispersivity or ())]
        is_large = len(on_mesh.domain.cells) >= LARGE_MESH
        is_even = all(map(_is_uniform, on_mesh.velocity or ())) and (
            is_large or not on_mesh.velocity
        )
        is_cellwise = degree == 1 and is_even and not of_data
        is_cellwise &= all(map(_is_uniform, [*spreading, on_mesh.porosity]))
        if problem.time:
            is_cellwise &= all(map(_is_uniform, [problem.retardation, problem.time.initial]))
        has_tensor = is_dispersive or problem.diffusivity is not None
        entries = d * (d + 1) // 2
        # SUPG's residual needs ∇·K, or ∇·(θK) under a porosity θ, unless that is zero in each cell.
        has_divergence = not is_cellwise and (is_dispersive or not _is_uniform(problem.diffusivity))
        has_divergence |= on_mesh.porosity_weight is not None
        has_curvature = is_stabilized and has_tensor and degree > 1
        of_medium = {
            "tau b": d * is_stabilized,
            "tensor": entries * (is_stabilized or is_dispersive),
            "b": d * flow.has_cell_velocity,
            "tau b div K": d * d * (is_stabilized and has_divergence),
            "tau b K": d * (entries if is_dispersive else 1) * has_curvature,
        }
        # With degree 1 and uniform coefficients, every product is constant in a cell.
        points = np.asarray(basix.make_quadrature(simplex_type(d), 2 * degree)[0])
        if is_cellwise:
            points = centre_of(d)
        changing = {key for key, value in coefficients_of(problem) if varies(value)}
        # The settings that enter the medium's groups. A given velocity and the diffusion do so only
        # through τ and the dispersion, and otherwise have operators of their own.
        of_the_medium = {"mean", "porosity", "head", "inflow"}
        of_the_medium |= {"thickness", "anisotropy", "recharge", "well rate"}
        if is_stabilized or is_dispersive:
            of_the_medium |= {"velocity", "diffusivity", "dispersivity"}
        return cls(
            flow.potentials,
            {name: count for name, count in of_medium.items() if count},
            of_data,
            points,
            not on_mesh.field.terms and changing.isdisjoint(of_the_medium),
        )


def pointwise_groups(names: Sequence[str], dimension: int, is_stabilized: bool) -> dict[str, int]:
    """Return the groups for "uptake" and "supply": each by itself, and with SUPG times τ b."""
    groups = dict.fromkeys(names, 1)
    return groups | {f"tau b {name}": dimension for name in names if is_stabilized}


def _is_uniform(value: Coefficient | None) -> bool:
    return value is None or (isinstance(value, Formula) and value.is_uniform)
