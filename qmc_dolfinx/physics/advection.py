"""Advection, the term (b·∇u, v), by a given velocity and by the flow that the field makes.

Without an aquifer that flow is the paper's: the curl of the potential φ = exp(a).
"""

from collections.abc import Iterator, Sequence

import ufl
from ufl import dot, dx, elem_mult, grad

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.physics.keys import Effect, Key, Place, parts_of
from qmc_dolfinx.physics.stages import Entry, OfFlow, Solve, Stage, Stated, Term, advection
from qmc_dolfinx.space.coefficients.misfit import Scale
from qmc_dolfinx.space.expressions.file_data import FileData
from qmc_dolfinx.space.expressions.formula import Expr, UflExpression
from qmc_dolfinx.space.expressions.inputs import as_components

VELOCITY = Key("velocity", Place.CELLS, Effect.MEDIUM, read=as_components, scale=Scale.SIGNED)


def advection_terms(equation: object, flow: Stage, dimension: int) -> Iterator[Term[object]]:
    if velocity := parts_of(equation, VELOCITY):
        if isinstance(velocity[0], FileData) and velocity[0].component is not None:
            velocity = velocity[:dimension]  # a file's vector has three components
        if len(velocity) != dimension:
            message = f"the mesh is {dimension}D: give velocity {dimension} parts"
            raise InputError(message, "velocity")
        yield Term(advection, Stated(VELOCITY, velocity), Entry.CROSSING)
    if flow.solve is not Solve.NOTHING:
        yield Term(advection, OfFlow.VELOCITY, Entry.CROSSING)


def curl[T: (UflExpression, Floats)](gradients: Sequence[Sequence[T]]) -> list[T]:
    """Return the velocity from the gradient of each component of the potential.

    It is (−∂₂φ, ∂₁φ) in 2D. In 3D it is ∇×φ for a vector potential, and ∇×(φ, φ, φ) for a scalar.
    """
    if len(gradients[0]) == 2:
        return [-gradients[0][1], gradients[0][0]]
    f, g, h = (gradients[i % len(gradients)] for i in range(3))
    return [h[1] - g[2], f[2] - h[0], g[0] - f[1]]


def wall_extension(reach: Expr, u: Expr, v: Expr) -> ufl.Form:
    """Return the form whose solutions fade from a potential's walls over the distances `reach`."""
    return (dot(elem_mult(reach, grad(u)), elem_mult(reach, grad(v))) + u * v) * dx
