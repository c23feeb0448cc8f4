"""Decides which affine coefficients a stage needs, and at which points of a cell they stand.

A flow that is the curl of a potential φ enters by its nodal values. Besides those, there are groups
of products in the cells. A `MediumGroup` follows from the velocity and the diffusion, and a
`TermGroup` holds the coefficient of one uptake or supply.

One sample's affine coefficients are one vector, with these sections in turn:

1. φ at the nodes, (potentials, nodes);
2. the groups in `of_medium` and then those in `of_terms`, each (components, points, cells);
3. the stated coefficients that parameters change, in the order of `ElementForms.data`;
4. the Dirichlet values that parameters change, in the order of `Conditions.varying`.

A tensor's components follow `tensor_entries`. In a product with τ b, its index is the slower.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import basix
import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.flows.base import Flow
from qmc_dolfinx.fem.flows.medium import centre_of
from qmc_dolfinx.mesh.domain import simplex_type
from qmc_dolfinx.physics.stages import (
    Density,
    Diffusion,
    Stage,
    Stated,
    Term,
    advection,
    supply,
    uptake,
)
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.space.expressions.formula import is_uniform, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient

# From so many cells on, uniform coefficients get no more quadrature points than they need. That is
# exact, but rounds otherwise than earlier releases, whose bits smaller meshes keep.
LARGE_MESH = 50_000


class MediumGroup(Enum):
    """The products of the medium, in the order in which they are stored.

    The first two must stay first, since one kernel writes them as one block.
    """

    TAU_B = "τ b, which multiplies SUPG's residual"
    TENSOR = "τ b⊗b plus the dispersion"
    VELOCITY = "the flow's own velocity, if it is not a curl"
    TAU_B_DIV_K = "τ b times ∇·K"
    TAU_B_K = "τ b times K"


class TermGroup(NamedTuple):
    """A term's coefficient by itself, or in SUPG's part of that term times τ b."""

    term: Term[object]
    is_upwind: bool


type Group = MediumGroup | TermGroup


@dataclass(frozen=True)
class AffineLayout:
    """The affine coefficients of one problem. Each dict gives the groups' numbers of components."""

    potentials: int  # the components of φ, whose nodal values come first
    of_medium: dict[Group, int]
    of_terms: dict[Group, int]
    # (points, d): where the products stand in the reference cell
    points: Floats
    is_deterministic: bool  # whether all samples have the same φ and the same medium

    @classmethod
    def of(
        cls, on_mesh: ProblemOnMesh, flow: Flow, degree: int, stabilization: str
    ) -> "AffineLayout":
        """Return the least layout that represents the problem's forms exactly."""
        stage = on_mesh.transport
        d = on_mesh.domain.dimension
        is_stabilized = stabilization != "none"
        # A stated term's Galerkin part has an operator of its own, but a density's needs a group.
        of_terms: dict[Group, int] = {
            TermGroup(term, is_upwind=True): d
            for term in stage.terms_with(Stated, uptake, supply)
            if is_stabilized and any(map(varies, term.coefficient.components))
        }
        of_terms |= groups_of(stage.terms_with(Density, uptake, supply), d, is_stabilized)
        is_cellwise = degree == 1 and not of_terms and _is_even(on_mesh)
        points = centre_of(d)
        if not is_cellwise:
            points = np.asarray(basix.make_quadrature(simplex_type(d), 2 * degree)[0])
        of_medium = _of_medium(stage, d, degree, is_stabilized, is_cellwise)
        of_medium[MediumGroup.VELOCITY] = d * flow.has_cell_velocity
        medium = [value for key, value in on_mesh.coefficients if key.effect.is_on_flow]
        medium += [] if stage.porosity is None else [stage.porosity]
        # A given velocity and the diffusion enter the medium's groups only through τ and the
        # dispersion, and otherwise have operators of their own.
        if of_medium[MediumGroup.TENSOR]:
            medium += [*stage.components_of(advection), *_of_diffusion(stage)]
        return cls(
            flow.potentials,
            {group: of_medium[group] for group in MediumGroup if of_medium.get(group)},
            of_terms,
            points,
            not on_mesh.field.terms and not any(map(varies, medium)),
        )


def groups_of(
    terms: Sequence[Term[object]], dimension: int, is_stabilized: bool
) -> dict[Group, int]:
    """Return the groups for some uptakes and supplies: each by itself, and with SUPG times τ b."""
    groups: dict[Group, int] = {TermGroup(term, is_upwind=False): 1 for term in terms}
    if is_stabilized:
        groups |= {TermGroup(term, is_upwind=True): dimension for term in terms}
    return groups


def _of_diffusion(stage: Stage) -> list[Coefficient]:
    return [part for term in stage.terms_with(Diffusion) for part in term.coefficient.components]


def _is_even(on_mesh: ProblemOnMesh) -> bool:
    """Say whether every product is constant in a cell, if u is of degree 1."""
    stage = on_mesh.transport
    velocity = stage.components_of(advection)
    # A small mesh keeps its points under a given velocity; see `LARGE_MESH`.
    if velocity and len(on_mesh.domain.cells) < LARGE_MESH:
        return False
    stored = [part for term in stage.storage for part in term.coefficient.components]
    return stage.weight is None and all(map(is_uniform, velocity + _of_diffusion(stage) + stored))


def _of_medium(
    stage: Stage, d: int, degree: int, is_stabilized: bool, is_cellwise: bool
) -> dict[MediumGroup, int]:
    """Return the numbers of components of the groups that SUPG and the dispersion need."""
    laws = [term.coefficient for term in stage.terms_with(Diffusion)]
    entries = d * (d + 1) // 2
    if not is_stabilized:
        return {MediumGroup.TENSOR: entries * stage.is_dispersive}
    # SUPG's residual needs ∇·K, or ∇·(θK) under a porosity θ, unless that is zero in each cell.
    is_uneven = stage.is_dispersive or not all(map(is_uniform, _of_diffusion(stage)))
    has_divergence = (is_uneven and not is_cellwise) or stage.weight is not None
    # The default diffusivity is a constant, whose curvature the group of τ b takes.
    has_curvature = degree > 1 and not stage.has_default_diffusion
    is_isotropic = all(law.is_isotropic for law in laws)
    return {
        MediumGroup.TAU_B: d,
        MediumGroup.TENSOR: entries,
        MediumGroup.TAU_B_DIV_K: d * d * has_divergence,
        MediumGroup.TAU_B_K: d * (1 if is_isotropic else entries) * has_curvature,
    }
