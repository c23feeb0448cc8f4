"""Builds a lattice rule's generating vector z by the fast component-by-component (CBC) method.

The components are chosen one at a time, each to make the worst-case error e² of merit.py least.
Trying N candidates on N points would take N² steps. But ordered by the powers of a generator, the
points form *cycles*, on which multiplying by a candidate is a rotation. One FFT for each cycle then
gives the merit of all candidates at once (Nuyens and Cools, 2006). A prime N has one cycle, and a
power of two has one for each smaller power.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.lattice.merit import kernel, start_sums
from qmc_dolfinx.core.lattice.sizes import check_lattice_size, is_power_of_two, primitive_root
from qmc_dolfinx.core.lattice.weights import Weights

# The logarithm of the share of the largest weight below which a coordinate is not searched.
_NEGLIGIBLE = np.log(1e-9)
_ROUNDING = 2 * np.finfo(float).eps


def build_vector(points: int, weights: Weights) -> Integers:
    """Return the generating vector for one N, a prime or a power of two.

    >>> build_vector(256, Weights(np.log([2 * np.pi**2 * 0.7] * 3))).tolist()
    [1, 75, 23]
    """
    check_lattice_size(points)
    return _construct(points, weights, [points])


def build_embedded_vector(
    points: int, weights: Weights, earlier: tuple[Integers, int] | None = None
) -> Integers:
    """Return a vector that is good for every power of two from 16 up to `points`.

    `earlier` is a vector and the number of points that it was built for. The new one equals
    it modulo that number, so a sequence can go on from where the earlier one ends.
    """
    smallest = 2 * earlier[1] if earlier else min(16, points)
    sizes = [1 << m for m in range(points.bit_length()) if 1 << m >= smallest]
    return _construct(points, weights, sizes, earlier)


class _Search:
    """Keeps the sums over the chosen components, and rates the candidates for the next one."""

    def __init__(self, points: int, cycles: list[Integers], weights: Weights) -> None:
        self._points = points
        self._smoothness = weights.smoothness
        self._fixed = [0, points // 2] if points % 2 == 0 else [0]  # k that no candidate moves
        self._kernels = [kernel(cycle / points, weights.smoothness) for cycle in cycles]
        self._spectra = [fft.rfft(values) for values in self._kernels]
        self._twice = [np.tile(values, 2) for values in self._kernels]  # so that a slice rotates
        self._fixed_kernel = kernel(np.array(self._fixed) / points, weights.smoothness)
        self._sums = start_sums(weights, len(self._fixed) + sum(map(len, cycles)))

    def choose(self, candidate: int) -> None:
        """Add the candidate with this place in the last cycle as the next component."""
        rotated = [v[candidate % (len(v) // 2) :][: len(v) // 2] for v in self._twice]
        self._sums.append(np.concatenate([self._fixed_kernel, *rotated]))

    def regret(self, sizes: Sequence[int]) -> Floats:
        """Return how far each candidate is from the best, summed over the lattices of these sizes.

        For one size, that is the relative excess of its increase in e² over the least increase. An
        excess within the rounding of the FFT counts as none.
        """
        empty, factor = self._sums.next_factor()
        start = len(self._fixed)
        fixed = float(factor[:start] @ self._fixed_kernel)
        moving = np.zeros(1)
        regret = np.zeros(1)
        noise = 1e-300
        # Cycles come from short to long. With a power of two, those so far make a smaller lattice.
        for values, spectrum in zip(self._kernels, self._spectra, strict=True):
            length = len(values)
            part = factor[start : start + length]
            start += length
            correlation = fft.irfft(np.conj(fft.rfft(part)) * spectrum, length)
            moving = (2 * correlation.reshape(-1, len(moving)) + moving).ravel()
            regret = regret[None].repeat(length // len(regret), axis=0).ravel()
            noise += _ROUNDING * np.abs(part).sum()
            size = 4 * length if self._points % 2 == 0 else self._points
            if size in sizes:
                best = moving.min()
                increase = best + fixed + empty * float(size) ** (1 - 2 * self._smoothness)
                regret += np.maximum(moving - best - noise, 0.0) / max(increase, noise)
        return regret


def _construct(
    points: int,
    weights: Weights,
    sizes: Sequence[int],
    earlier: tuple[Integers, int] | None = None,
) -> Integers:
    """Return a vector for so many points that is good for all the `sizes`."""
    vector = np.ones(weights.dimension, dtype=np.int64)
    if points <= 4:
        return vector
    cycles = _cycles(points)
    candidates = np.minimum(cycles[-1], points - cycles[-1])
    searches = [_Search(points, cycles, weights)]
    if weights.smoothness == 2 and points > 4096:
        # N⁻⁴ sinks into rounding here; the first-order kernel decides among the ties.
        searches.append(_Search(points, cycles, replace(weights, smoothness=1)))
    uses = np.zeros(len(candidates), dtype=int)
    searched = weights.dimension
    if len(sizes) > 1 and weights.log_order is None and not earlier:
        # A sequence's search is dear, and cannot matter for trailing coordinates of no weight.
        matters = weights.log_product > weights.log_product.max() + _NEGLIGIBLE
        searched = int(np.flatnonzero(matters).max()) + 1
    for j in range(searched):
        allowed = np.arange(len(candidates))
        if earlier:
            residue = int(earlier[0][j])
            modulus = earlier[1]
            allowed = np.flatnonzero(np.isin(candidates % modulus, (residue, -residue % modulus)))
        # Extreme weights make a repeated component look free, yet it ties two coordinates.
        allowed = allowed[uses[allowed] == uses[allowed].min()]
        for search in searches:
            if j > 0 and len(allowed) > 1:
                regret = search.regret(sizes)[allowed]
                allowed = allowed[regret <= regret.min() * (1 + 1e-9)]
        chosen = int(allowed[np.argmin(candidates[allowed])])
        uses[chosen] += 1
        for search in searches:
            search.choose(chosen)
        vector[j] = candidates[chosen]
    # The coordinates that were not searched get the least used candidates, in a fixed random order.
    unused = np.lexsort((np.random.default_rng(0).random(len(uses)), uses))
    vector[searched:] = np.resize(candidates[unused], len(vector) - searched)
    if earlier:  # z and N − z have the same merit, and one of them continues the earlier vector
        vector = np.where(vector % earlier[1] == earlier[0], vector, points - vector)
    return vector


def _cycles(points: int) -> list[Integers]:
    """Return the cycles of point numbers k, with one of each pair ±k.

    The last has the candidates.
    """
    if not is_power_of_two(points):
        return [_powers(primitive_root(points), (points - 1) // 2, points)]
    units = _powers(5, points // 4, points)
    sizes = [1 << m for m in range(2, points.bit_length())]
    return [units[: size // 4] % size * (points // size) for size in sizes]


def _powers(base: int, count: int, modulus: int) -> Integers:
    """Return base⁰, base¹, … modulo the modulus, by doubling the list."""
    powers = np.ones(1, dtype=np.int64)
    while len(powers) < count:
        powers = np.append(powers, powers * pow(base, len(powers), modulus) % modulus)
    return powers[:count]
