"""The SUPG stabilization: each term in the cells, in its strong form, is tested with τ b·∇v too.

That adds (R ∂u/∂t − ∇·K∇u + b·∇u + c u − f, τ b·∇v). Under a porosity θ that varies in space,
−∇·K∇u stands for −∇·(θK∇u)/θ. An uptake or a supply needs nothing of its own: its integrand takes
`upwind` in the place of v. Advection adds τ b⊗b to the tensor K. The other functions here take a
product with τ b as one coefficient, so that they are linear in it, as every integrand is.
"""

from collections.abc import Sequence

import ufl
from ufl import div, dot, grad, inner

from qmc_dolfinx.physics.stages import symmetric
from qmc_dolfinx.space.expressions.formula import Expr


def tau(stabilization: str, b: Sequence[Expr], h: Expr, epsilon: Expr) -> Expr:
    """Return SUPG's parameter τ, where h is the cell's size over the degree.

    For "supg-paper" it is h/(2 max |b_i|). For "supg" it is the one that is exact at the nodes in
    1D. `epsilon` is the diffusivity along the flow. Stretched cells take `stretched_tau` instead.
    """
    if stabilization == "supg-paper":
        fastest: ufl.core.expr.Expr = abs(b[0])
        for component in b[1:]:
            fastest = ufl.max_value(fastest, abs(component))
        return ufl.conditional(ufl.le(fastest * h, 1e-12 * epsilon), 0.0, h / (2 * fastest))
    # h/(2|b|) (coth Pe − 1/Pe) = h²/(4ε) (coth Pe − 1/Pe)/Pe, which is smooth at b = 0
    reach = h / (2 * epsilon)
    square = sum(component * component for component in b) * (reach * reach)
    peclet = ufl.sqrt(square)
    series = 1 / 3 + square * (
        -1 / 45 + square * (2 / 945 + square * (-1 / 4725 + square * (2 / 93555)))
    )
    closed = (peclet / ufl.tanh(peclet) - 1) / square
    return h * reach / 2 * ufl.conditional(ufl.lt(peclet, 0.1), series, closed)


def stretched_tau(rates: Sequence[Expr], diffusion: Expr) -> Expr:
    """Return τ from a cell's metric G = Σ g_i ⊗ g_i: (b·Gb + 9ε² G:G)^(−½).

    The g_i are the gradients of the barycentric coordinates, times √2 and the degree.
    `rates` are the b·g_i, and `diffusion` is 9ε² G:G. Summing squares keeps a flow along a thin
    cell from being lost to rounding.
    """
    return 1 / ufl.sqrt(sum(rate * rate for rate in rates) + diffusion)


def upwind(tau_b: Sequence[Expr], v: Expr) -> Expr:
    """Return the test function τ b·∇v."""
    return dot(ufl.as_vector(tau_b), grad(v))


def of_constant_diffusion(epsilon: Expr, tau_b: Sequence[Expr], u: Expr, v: Expr) -> Expr:
    """Return −ε Δu τ b·∇v."""
    return -epsilon * div(grad(u)) * upwind(tau_b, v)


def of_curvature(products: Sequence[Expr], u: Expr, v: Expr) -> Expr:
    """Return −(K : ∇∇u) τ b·∇v, given each component of τ b times each distinct entry of K."""
    rows = _by_component(products, u)
    return -upwind([inner(symmetric(row, len(rows)), grad(grad(u))) for row in rows], v)


def of_divergence(products: Sequence[Expr], u: Expr, v: Expr) -> Expr:
    """Return −(∇·K)·∇u τ b·∇v, given each component of τ b times each component of ∇·K."""
    return -upwind([dot(ufl.as_vector(row), grad(u)) for row in _by_component(products, u)], v)


def _by_component(products: Sequence[Expr], u: Expr) -> list[Sequence[Expr]]:
    size = len(products) // grad(u).ufl_shape[0]
    return [products[start : start + size] for start in range(0, len(products), size)]
