"""The weak forms that make a flow: Darcy's law, and the extension of a potential from walls."""

import ufl
from ufl import dot, dx, elem_mult, grad

from qmc_dolfinx.physics.transport import Expr


def wall_extension(reach: Expr, u: Expr, v: Expr) -> ufl.Form:
    """Return the form whose solutions fade from the walls over the distances `reach`."""
    return (dot(elem_mult(reach, grad(u)), elem_mult(reach, grad(v))) + u * v) * dx


def darcy_friction(resistance: Expr, q: Expr, w: Expr) -> Expr:
    """Return the friction term of Darcy's law in hybrid mixed form, for one component.

    With q and w free of divergence in each cell T, and the head h on the facets,

        (exp(−a) q, w)_T + (h, w·n)_∂T = 0,    Σ_T (μ, q·n)_∂T = −(μ, inflow).

    The flux is that of Raviart and Thomas's elements.
    """
    return resistance * q * w


def darcy_coupling(q: Expr, mu: Expr) -> Expr:
    """Return the integrand μ q·n, which couples a cell's flux to the heads on its facets."""
    return mu * dot(q, ufl.FacetNormal(q.ufl_function_space().mesh))
