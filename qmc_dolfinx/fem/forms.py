"""The discretisation, in UFL: its only definition.

With b = curl φ + b₀, find u such that for all v

    (ε ∇u, ∇v) + (b·∇u + c u, v) + (−ε Δu + b·∇u + c u − f, τ b·∇v) = (f, v) + (g, v)_flux.

The forms are grouped by what they depend on. Each is linear in φ, in τ b or in τ b⊗b, so the
direct engine can tabulate them and the reduced engine can project them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import div, dot, dx, grad

type Expr = Any


@dataclass(frozen=True)
class Equation:
    epsilon: Expr
    source: Expr
    velocity: Expr | None  # b₀
    reaction: Expr | None
    data_dx: ufl.Measure  # for the terms that hold a user's expression


def curl(gradient: Sequence[Expr]) -> list[Expr]:
    """From ∇φ: (−∂₂φ, ∂₁φ) in 2D and ∇×(φ, φ, φ) in 3D."""
    g = gradient
    return [-g[1], g[0]] if len(g) == 2 else [g[1] - g[2], g[2] - g[0], g[0] - g[1]]


def tau(stabilization: str, b: Sequence[Expr], h: Expr, epsilon: Expr) -> Expr:
    """The SUPG parameter; h is the cell's size over the degree."""
    if stabilization == "supg-paper":
        fastest = abs(b[0])
        for component in b[1:]:
            fastest = ufl.max_value(fastest, abs(component))
        return ufl.conditional(ufl.le(fastest * h, 1e-12 * epsilon), 0.0, h / (2 * fastest))
    # h/(2|b|) (coth Pe − 1/Pe) = h²/(4ε) (coth Pe − 1/Pe)/Pe, which is smooth at b = 0
    reach = h / (2 * epsilon)
    square = sum(component * component for component in b) * (reach * reach)
    peclet = ufl.sqrt(square)
    series = 1 / 3 + square * (
        -1 / 45 + square * (2 / 945 + square * (-1 / 4725 + square / 46777.5))
    )
    closed = (peclet / ufl.tanh(peclet) - 1) / square
    return h * reach / 2 * ufl.conditional(ufl.lt(peclet, 0.1), series, closed)


def stretched_tau(rates: Sequence[Expr], diffusion: Expr) -> Expr:
    """SUPG's parameter from a cell's metric G = Σ g_i ⊗ g_i: (b·Gb + 9ε² G:G)^(−½).

    `rates` are the b·g_i, and `diffusion` is 9ε² G:G. Summing squares keeps a flow along a thin
    cell from being lost to rounding.
    """
    return 1 / ufl.sqrt(sum(rate * rate for rate in rates) + diffusion)


def fixed_terms(equation: Equation, u: Expr, v: Expr) -> tuple[ufl.Form, ufl.Form]:
    """The bilinear and the linear form that no sample changes."""
    a = equation.epsilon * dot(grad(u), grad(v)) * dx
    if equation.velocity is not None:
        a += dot(equation.velocity, grad(u)) * v * equation.data_dx
    if equation.reaction is not None:
        a += equation.reaction * u * v * equation.data_dx
    return a, equation.source * v * equation.data_dx


def random_convection(phi: Expr, u: Expr, v: Expr) -> ufl.Form:
    return dot(ufl.as_vector(curl(grad(phi))), grad(u)) * v * dx


def streamline_terms(
    equation: Equation, tau_b: Expr, tau_bb: Expr, u: Expr, v: Expr, measure: ufl.Measure
) -> tuple[ufl.Form, ufl.Form]:
    """SUPG's bilinear and linear form, given τ b and τ b⊗b."""
    upwind = dot(tau_b, grad(v))
    integrand = dot(tau_bb * grad(u), grad(v))
    if u.ufl_element().degree > 1:
        integrand -= equation.epsilon * div(grad(u)) * upwind
    if equation.reaction is not None:
        integrand += equation.reaction * u * upwind
    return integrand * measure, equation.source * upwind * measure
