"""Where an expression jumps, kinks or turns steeply: the surfaces that a mesh should follow.

Each is a level set of the argument of one operation, such as x − 0.43 in abs(x − 0.43). In the
order of evaluation, every argument is smooth between the surfaces of the earlier ones.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from ufl.corealg.traversal import unique_post_traversal

COMPARISONS = ("LT", "LE", "GT", "GE")
SWITCHES = ("Abs", "MinValue", "MaxValue", *COMPARISONS)

# The levels of a smooth function's argument are far enough apart to add few cells, and close enough
# for quadrature to see the function between them. The residual does the rest.
_BELL = np.array([-16.0, -9, -4, -1, 3, 7, 11, 15])  # of exp(−s²), where s is 4, 3, 2 and 1
_RAMP = np.array([-7.0, -3, -1, 1, 3, 7])
_POWERS = np.outer([-1, 1], 16.0 ** np.arange(-25, 26)).ravel()
_LEVELS = {
    **dict.fromkeys(SWITCHES, np.zeros(1)),
    **dict.fromkeys(("Tanh", "Erf"), _RAMP),
    **dict.fromkeys(("Division", "Power", "Ln", "Sqrt"), _POWERS),
    "Exp": _BELL,
    "Cosh": _RAMP,
    "Atan": _POWERS[np.abs(_POWERS) >= 1],
}
_DEPTH = 16.0**-4  # towards a zero of the argument, powers stop at this share of its largest size


class Turn(NamedTuple):
    """An operation of a UFL expression that can be abrupt, and the argument that decides where."""

    operation: Any
    argument: Any

    @property
    def name(self) -> str:
        return type(self.operation).__name__

    def levels(self, low: float, high: float) -> list[float]:
        """Return the values of the argument, between these two, at which to cut."""
        levels = _LEVELS[self.name]
        if levels is _POWERS:
            least = _DEPTH * min(max(-low, high), 1e30) if low * high <= 0 else 0.0
            levels = levels[np.abs(levels) >= least]
        return np.sort(levels[(low < levels) & (levels < high)]).tolist()


def turns_of(expression: Any) -> Iterator[Turn]:
    """Yield an expression's turns in the order of evaluation. A switch's argument is 0 at it."""
    for node in unique_post_traversal(expression):
        name = type(node).__name__
        if name in SWITCHES:
            first, *rest = node.ufl_operands
            yield Turn(node, first - sum(rest))
        elif name in _LEVELS:
            yield Turn(node, node.ufl_operands[name == "Division"])
