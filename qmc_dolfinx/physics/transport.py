"""The weak form of the transport equation in UFL, which is its only definition.

With the flow b and the diffusion tensor K, find u such that for all v

    (K ∇u, ∇v) + (b·∇u + c u − f, v) + (α u − g, v)_∂ + (−∇·K∇u + b·∇u + c u − f, τ b·∇v) = 0.

Here c is the reaction, f the source, α a boundary's transfer and g its flux. The last term is
SUPG's. Where the porosity θ varies in space, every term is weighted by it, and −∇·K∇u stands for
−∇·(θK∇u)/θ.

Recharge, wells and point sources add an *uptake* to c and a *supply* to f (flows/exchange.py). A
transient problem adds (R ∂u/∂t, v + τ b·∇v), whose form is that of an uptake.

The integrands are grouped by what they depend on. Each is linear in one coefficient, in the
potential φ, or in a product such as τ b⊗b. So the direct engine can tabulate them, and the reduced
one can project them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import ufl
from ufl import div, dot, dx, grad, inner

type Expr = Any


# The terms that hold one of the user's coefficients
INTEGRANDS: dict[str, Callable[[Expr, Expr, Expr], Expr]] = {
    "diffusivity": lambda k, u, v: k * dot(grad(u), grad(v)),
    "velocity": lambda b, u, v: dot(b, grad(u)) * v,
    "reaction": lambda c, u, v: c * u * v,
    "source": lambda f, u, v: f * v,
    "transfer": lambda alpha, u, v: alpha * u * v,
    "flux": lambda g, u, v: g * v,
}


@dataclass(frozen=True)
class DeterministicData:
    """The coefficients in SUPG's term that no sample changes.

    One is None if it is absent, or if a product such as "tau b c" holds it instead.
    """

    epsilon: Expr | None
    reaction: Expr | None
    source: Expr | None


def curl(gradients: Sequence[Sequence[Expr]]) -> list[Expr]:
    """Return the velocity from the gradient of each component of the potential.

    It is (−∂₂φ, ∂₁φ) in 2D. In 3D it is ∇×φ for a vector potential, and ∇×(φ, φ, φ) for a scalar.
    """
    if len(gradients[0]) == 2:
        return [-gradients[0][1], gradients[0][0]]
    f, g, h = [*gradients] * (3 // len(gradients))
    return [h[1] - g[2], f[2] - h[0], g[0] - f[1]]


def tensor_entries(dimension: int) -> list[tuple[int, int]]:
    """Return the distinct entries (i, j) of a symmetric tensor, in the order that is stored."""
    return list(combinations_with_replacement(range(dimension), 2))


def tau(stabilization: str, b: Sequence[Expr], h: Expr, epsilon: Expr) -> Expr:
    """Return SUPG's parameter τ, where h is the cell's size over the degree.

    For "supg-paper" it is h/(2 max |b_i|). Otherwise it is the one that is exact at the nodes in
    1D.
    """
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
    """Return τ from a cell's metric G = Σ g_i ⊗ g_i: (b·Gb + 9ε² G:G)^(−½).

    `rates` are the b·g_i, and `diffusion` is 9ε² G:G. Summing squares keeps a flow along a thin
    cell from being lost to rounding.
    """
    return 1 / ufl.sqrt(sum(rate * rate for rate in rates) + diffusion)


def random_convection(phi: Sequence[Expr], u: Expr, v: Expr) -> ufl.Form:
    """Return the form (b·∇u, v) for the curl b of a potential with these components."""
    return INTEGRANDS["velocity"](ufl.as_vector(curl(list(map(grad, phi)))), u, v) * dx


def product_integrands(
    affine: Mapping[str, Sequence[Expr]], deterministic: DeterministicData, u: Expr, v: Expr
) -> Iterator[tuple[Expr, bool]]:
    """Yield the integrands for groups of products, named as in assembly/layout.py.

    With each comes whether it holds a user's expression, and so needs the finer quadrature rule.
    """
    d = u.ufl_function_space().mesh.geometry.dim

    def upwind(components: Sequence[Expr]) -> Expr:
        return dot(ufl.as_vector(components), grad(v))

    def symmetric(entries: Sequence[Expr]) -> Expr:
        if len(entries) == 1:
            return entries[0] * ufl.Identity(d)
        entry = dict(zip(tensor_entries(d), entries, strict=True))
        return ufl.as_matrix([[entry[min(i, j), max(i, j)] for j in range(d)] for i in range(d)])

    for name, parts in affine.items():
        rows = [parts[i * len(parts) // d : (i + 1) * len(parts) // d] for i in range(d)]
        match name:
            case "b":
                yield INTEGRANDS["velocity"](ufl.as_vector(parts), u, v), False
            case "tensor":  # τ b⊗b and the dispersion
                yield dot(symmetric(parts) * grad(u), grad(v)), False
            case "tau b":
                if deterministic.epsilon is not None and u.ufl_element().degree > 1:
                    yield -deterministic.epsilon * div(grad(u)) * upwind(parts), False
                if deterministic.reaction is not None:
                    yield deterministic.reaction * u * upwind(parts), True
                if deterministic.source is not None:
                    yield deterministic.source * upwind(parts), True
            case "tau b div K":
                yield -upwind([dot(ufl.as_vector(row), grad(u)) for row in rows]), False
            case "tau b K":
                yield -upwind([inner(symmetric(row), grad(grad(u))) for row in rows]), False
            case "uptake":
                yield INTEGRANDS["reaction"](parts[0], u, v), False
            case "supply":
                yield INTEGRANDS["source"](parts[0], u, v), False
            case "tau b c" | "tau b uptake":
                yield u * upwind(parts), False
            case "tau b f" | "tau b supply":
                yield upwind(parts), False
