"""Compiles scalar UFL expressions into one C loop over arrays (points, cells, samples).

NumPy would pass over the arrays once for each operation of a formula such as SUPG's τ. The loop
passes once, with the samples side by side in the processor's vector registers.
"""

from collections.abc import Callable, Sequence
from math import factorial
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import unique_post_traversal

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.space.compiled.native import aligned, routine
from qmc_dolfinx.space.expressions import pointwise

_IN_C = {
    "Sum": "{} + {}", "Product": "{} * {}", "Division": "{} / {}", "Sqrt": "sqrt({})",
    "Abs": "fabs({})", "Tanh": "tanh_of_positive({})", "MaxValue": "{0} > {1} ? {0} : {1}",
    "LT": "{} < {}", "LE": "{} <= {}", "GT": "{} > {}", "Conditional": "{} != 0 ? {} : {}",
}  # fmt: skip

# The C library's tanh would not be vectorised. This one takes expm1(−2x) from a Taylor series,
# after taking out k ln 2. Adding 1.5 · 2⁵² rounds to k, and leaves k in the last bits.
_PAIRS = [f"({1 / factorial(k)!r} + r * {1 / factorial(k + 1)!r})" for k in range(1, 15, 2)]
_SERIES = "({} + r2 * {}) + r4 * ({} + r2 * {}) + r4 * r4 * (({} + r2 * {}) + r4 * {})".format(
    *_PAIRS
)
_TANH = f"""
static inline __attribute__((always_inline)) double tanh_of_positive(double x)
{{
    const double t = -2 * (x < 40 ? x : 40), rounded = t * 1.4426950408889634 + 0x1.8p52;
    const double k = rounded - 0x1.8p52;
    const double r = t - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;
    const double r2 = r * r, r4 = r2 * r2;
    union {{ double value; unsigned long bits; }} power = {{rounded}};
    power.bits = (power.bits + 1023) << 52;
    const double less_one = power.value * (r * ({_SERIES})) + (power.value - 1);
    return -less_one / (2 + less_one);
}}
"""


class Kernel:
    """A compiled pointwise function. `expressions` makes its results from `count` UFL symbols."""

    def __init__(self, expressions: Callable[..., Sequence[Any]], count: int) -> None:
        symbols = pointwise.symbols(count)
        names = {symbol: f"a{i}" for i, symbol in enumerate(symbols)}
        self._lines = []
        results = list(map(ufl.as_ufl, expressions(*symbols)))
        for node in (node for result in results for node in unique_post_traversal(result)):
            if node not in names:
                operands = [names[each] for each in node.ufl_operands]
                names[node] = f"t{len(names)}"
                code = (
                    _IN_C[type(node).__name__].format(*operands) if operands else repr(float(node))
                )
                self._lines.append(f"const double {names[node]} = {code};")
        self._lines += [
            f"out[{k} * size + n] = {names[result]};" for k, result in enumerate(results)
        ]
        self._results = len(results)
        self._routines: dict[tuple[bool, ...], Callable[..., None]] = {}

    def __call__(self, *arguments: Floats, out: Floats | None = None) -> Floats:
        """Return (results, points, cells, samples). An argument's axis of length 1 is repeated.

        C writes to `out` directly, so it must be contiguous and have that whole shape.
        """
        arrays = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        if out is None:
            out = aligned(
                self._results, *map(max, zip(*(array.shape for array in arrays), strict=True))
            )
        is_sampled = tuple(array.shape[2] > 1 for array in arrays)
        if is_sampled not in self._routines:
            self._routines[is_sampled] = routine(self._source(is_sampled))
        steps = [(c * n * (p > 1), n * (c > 1)) for p, c, n in (array.shape for array in arrays)]
        self._routines[is_sampled](*out.shape[1:], np.array(steps, dtype=np.int64), out, *arrays)
        return out

    def _source(self, is_sampled: tuple[bool, ...]) -> str:
        """Return the C source, given which arguments differ from sample to sample.

        Its macros in capitals are those that native.py puts before every routine.
        """
        pointers = "".join(f", const double *restrict in{i}" for i in range(len(is_sampled)))
        loads = [
            f"const double a{i} = in{i}[p * steps[{2 * i}] + c * steps[{2 * i + 1}]{' + n' * own}];"
            for i, own in enumerate(is_sampled)
        ]
        loop = [
            "for (long p = 0; p < points; p++) for (long c = 0; c < cells; c++, out += samples)",
            '_Pragma("GCC ivdep") for (long n = 0; n < samples; n++) {',
            *loads,
            *self._lines,
            "}",
        ]
        return "\n".join([
            _TANH,
            "FOR_EACH_PROCESSOR void run(long points, long cells, long samples,",
            f"const long *restrict steps, double *restrict out{pointers}) {{",
            "const long size = points * cells * samples;",
            "if (samples == LANES) { const long samples = LANES;", *loop, "} else {", *loop, "}}",
        ])  # fmt: skip
