"""The discretisation, in UFL: its only definition.

With the flow b and the diffusion tensor K, find u such that for all v

    (K ∇u, ∇v) + (b·∇u + c u − f, v) + (α u − g, v)_∂ + (−∇·K∇u + b·∇u + c u − f, τ b·∇v) = 0.

Where the porosity θ varies in space, every term is weighted by it, and −∇·K∇u is −∇·(θK∇u)/θ.

The forms are grouped by what they depend on. Each is linear in one coefficient, in φ or in a
product such as τ b⊗b, so the direct engine can tabulate them and the reduced one can project them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import ufl
from ufl import div, dot, dx, elem_mult, grad, inner

type Expr = Any


# The terms that hold one of the user's coefficients
TERMS: dict[str, Callable[[Expr, Expr, Expr], Expr]] = {
    "diffusivity": lambda k, u, v: k * dot(grad(u), grad(v)),
    "velocity": lambda b, u, v: dot(b, grad(u)) * v,
    "reaction": lambda c, u, v: c * u * v,
    "source": lambda f, u, v: f * v,
    "transfer": lambda alpha, u, v: alpha * u * v,
    "flux": lambda g, u, v: g * v,
}


@dataclass(frozen=True)
class Certain:
    """The coefficients that SUPG's terms take as they are; None if the features hold them."""

    epsilon: Expr | None
    reaction: Expr | None
    source: Expr | None


def curl(gradients: Sequence[Sequence[Expr]]) -> list[Expr]:
    """From each component's gradient: (−∂₂φ, ∂₁φ) in 2D, and in 3D ∇×φ or ∇×(φ, φ, φ)."""
    if len(gradients[0]) == 2:
        return [-gradients[0][1], gradients[0][0]]
    f, g, h = [*gradients] * (3 // len(gradients))
    return [h[1] - g[2], f[2] - h[0], g[0] - f[1]]


def tensor_entries(dimension: int) -> list[tuple[int, int]]:
    """Those of a symmetric tensor that are kept."""
    return list(combinations_with_replacement(range(dimension), 2))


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
        -1 / 45 + square * (2 / 945 + square * (-1 / 4725 + square * (2 / 93555)))
    )
    closed = (peclet / ufl.tanh(peclet) - 1) / square
    return h * reach / 2 * ufl.conditional(ufl.lt(peclet, 0.1), series, closed)


def stretched_tau(rates: Sequence[Expr], diffusion: Expr) -> Expr:
    """SUPG's parameter from a cell's metric G = Σ g_i ⊗ g_i: (b·Gb + 9ε² G:G)^(−½).

    `rates` are the b·g_i, and `diffusion` is 9ε² G:G. Summing squares keeps a flow along a thin
    cell from being lost to rounding.
    """
    return 1 / ufl.sqrt(sum(rate * rate for rate in rates) + diffusion)


def random_convection(phi: Sequence[Expr], u: Expr, v: Expr) -> ufl.Form:
    return TERMS["velocity"](ufl.as_vector(curl(list(map(grad, phi)))), u, v) * dx


def feature_terms(
    features: Mapping[str, Sequence[Expr]], certain: Certain, u: Expr, v: Expr
) -> Iterator[tuple[Expr, bool]]:
    """The integrands for some groups of features, and whether each holds a user's expression."""
    d = u.ufl_function_space().mesh.geometry.dim

    def upwind(components: Sequence[Expr]) -> Expr:
        return dot(ufl.as_vector(components), grad(v))

    def symmetric(entries: Sequence[Expr]) -> Expr:
        if len(entries) == 1:
            return entries[0] * ufl.Identity(d)
        entry = dict(zip(tensor_entries(d), entries, strict=True))
        return ufl.as_matrix([[entry[min(i, j), max(i, j)] for j in range(d)] for i in range(d)])

    for name, parts in features.items():
        rows = [parts[i * len(parts) // d : (i + 1) * len(parts) // d] for i in range(d)]
        match name:
            case "b":
                yield TERMS["velocity"](ufl.as_vector(parts), u, v), False
            case "tensor":  # τ b⊗b and the dispersion
                yield dot(symmetric(parts) * grad(u), grad(v)), False
            case "tau b":
                if certain.epsilon is not None and u.ufl_element().degree > 1:
                    yield -certain.epsilon * div(grad(u)) * upwind(parts), False
                if certain.reaction is not None:
                    yield certain.reaction * u * upwind(parts), True
                if certain.source is not None:
                    yield certain.source * upwind(parts), True
            case "tau b div K":
                yield -upwind([dot(ufl.as_vector(row), grad(u)) for row in rows]), False
            case "tau b K":
                yield -upwind([inner(symmetric(row), grad(grad(u))) for row in rows]), False
            case "tau b c":
                yield u * upwind(parts), False
            case "tau b f":
                yield upwind(parts), False


def wall_extension(reach: Expr, u: Expr, v: Expr) -> ufl.Form:
    """Its solutions fade from their values on the walls over the distances `reach`."""
    return (dot(elem_mult(reach, grad(u)), elem_mult(reach, grad(v))) + u * v) * dx


def darcy_friction(resistance: Expr, q: Expr, w: Expr) -> Expr:
    """Darcy's law in hybrid mixed form. With q and w free of divergence in each cell T, and the
    head h on the facets,

        (exp(−a) q, w)_T + (h, w·n)_∂T = 0,    Σ_T (μ, q·n)_∂T = −(μ, inflow).

    This is the first term, for one component. The flow is that of Raviart and Thomas's elements.
    """
    return resistance * q * w


def darcy_coupling(q: Expr, mu: Expr) -> Expr:
    return mu * dot(q, ufl.FacetNormal(q.ufl_function_space().mesh))
