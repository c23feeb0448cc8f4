"""Randomised point sets in [−½, ½]^s: shifted lattices, Monte Carlo, and users' generators.

A set has one independent randomisation for each repeat and shift. Any range of its points can be
made on any rank from the seed alone, a few hundred at a time.

The random streams and their fingerprint are part of the stored format, since a resumed run makes
its points again.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmc_dolfinx.core.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.lattice.sizes import floor_power_of_two

# Points are made so many at a time, so that 200 coordinates of each stay in the cache.
# It must be a power of two, so that a chunk of a sequence is its first point plus the first chunk.
CHUNK = 256

# (dimension, seed) -> a function (start, stop) -> those points of a randomised set in [0, 1]^s
type Generator = Callable[[int, int], Callable[[int, int], ArrayLike]]


@dataclass(frozen=True)
class Stream:
    """A named family of independent randomisations, one for each repeat and shift."""

    seed: int
    name: str

    def seeds(self, repeat: int, shift: int) -> np.random.SeedSequence:
        key = (zlib.crc32(self.name.encode()), repeat, shift)
        return np.random.SeedSequence(self.seed, spawn_key=key)

    def uniform(self, repeat: int, shift: int, skip: int = 0) -> np.random.Generator:
        """Return the random generator of one randomisation, after skipping so many numbers."""
        bits = np.random.PCG64(self.seeds(repeat, shift))
        bits.advance(skip)
        return np.random.Generator(bits)


def streams_fingerprint() -> str:
    """Return a hash of the kinds of random numbers in use, which NumPy may change in a release."""
    source = Stream(0, "fingerprint").uniform(0, 0, skip=3)
    normals = [source.standard_normal(8, kind) for kind in (np.float64, np.float32)]
    orders = source.permuted(np.arange(16)), source.choice(16, 8)
    return fingerprint(source.random(8), *normals, *orders, np.random.default_rng(0).random(8))


class PointSet(ABC):
    def __init__(self, stream: Stream, dimension: int) -> None:
        self.stream = stream
        self.dimension = dimension

    @abstractmethod
    def chunks(self, repeat: int, shift: int, start: int, stop: int) -> Iterator[Floats]:
        """Yield the points start … stop − 1 of one randomisation, as arrays (n ≤ CHUNK, s)."""

    def record(self, repeats: int, shifts: int) -> dict[str, Floats | Integers]:
        """Return what a result file keeps of the points, besides the seed."""
        return {}


class Lattice(PointSet):
    """y_i = frac(i z/N + Δ) − ½, or with `tent` its fold ½ − |2 frac(i z/N + Δ) − 1|.

    With `embedded`, i runs in bit-reversed order, so that the first 2^m points are a lattice.
    """

    def __init__(
        self, stream: Stream, vector: Integers, points: int, *, tent: bool, embedded: bool
    ) -> None:
        super().__init__(stream, len(vector))
        self._vector = vector % points
        self._points = points
        self._tent = tent
        self._embedded = embedded
        self._first = self._unshifted(np.arange(min(CHUNK, points)))

    def shift(self, repeat: int, shift: int) -> Floats:
        return self.stream.uniform(repeat, shift).random(self.dimension)

    def chunks(self, repeat: int, shift: int, start: int, stop: int) -> Iterator[Floats]:
        centred_shift = self.shift(repeat, shift) - 0.5
        # Point origin + i is point origin plus point i, in either order of the points.
        origins = np.arange(start - start % CHUNK, stop, CHUNK)
        for origin, offset in zip(origins, self._unshifted(origins) + centred_shift, strict=True):
            y = self._first[max(start - origin, 0) : stop - origin] + offset
            y -= np.rint(y)
            if self._tent:
                np.abs(y, out=y)
                y *= -2.0
                y += 0.5
            yield y

    def record(self, repeats: int, shifts: int) -> dict[str, Floats | Integers]:
        table = [[self.shift(r, k) for k in range(shifts)] for r in range(repeats)]
        return {"vector": self._vector, "random_shifts": np.array(table)}

    def _unshifted(self, index: Integers) -> Floats:
        if self._embedded:
            digits = np.arange(self._points.bit_length() - 1)
            index = ((index[:, None] >> digits & 1) << digits[::-1]).sum(axis=1)
        return np.outer(index, self._vector) % self._points / self._points


class MonteCarlo(PointSet):
    """Independent uniform points; a "shift" is a batch of them."""

    def chunks(self, repeat: int, shift: int, start: int, stop: int) -> Iterator[Floats]:
        source = self.stream.uniform(repeat, shift, skip=start * self.dimension)
        for first in range(start, stop, CHUNK):
            y = source.random((min(CHUNK, stop - first), self.dimension))
            y -= 0.5
            yield y


class GeneratedPoints(PointSet):
    """A user's generator, seeded anew for each shift.

    It is asked only for [0, 2) and [2^m, 2^(m+1)), since many accept no other ranges.
    """

    def __init__(self, stream: Stream, dimension: int, generator: Generator) -> None:
        super().__init__(stream, dimension)
        self._seeded = lru_cache(maxsize=1)(partial(_seeded, generator, dimension))
        self._octave = lru_cache(maxsize=1)(self._generate)

    def chunks(self, repeat: int, shift: int, start: int, stop: int) -> Iterator[Floats]:
        seed = int(self.stream.seeds(repeat, shift).generate_state(1)[0])
        while start < stop:
            low = floor_power_of_two(start) if start >= 2 else 0
            end = min(stop, start + CHUNK, max(2 * low, 2))
            yield self._octave(seed, low)[start - low : end - low] - 0.5
            start = end

    def check_randomised(self) -> None:
        """Refuse a generator that gives every shift the same points."""
        first, second = (np.vstack(list(self.chunks(0, shift, 0, 4))) for shift in (0, 1))
        # In another order they would still have the same mean.
        if np.array_equal(np.sort(first, axis=0), np.sort(second, axis=0)):
            raise InputError(
                "the rule gives every shift the same points, so their scatter would show no "
                "error: randomise it with the seed that it is given, as by scramble=True",
                "rule",
            )

    def _generate(self, seed: int, low: int) -> Floats:
        high = max(2 * low, 2)
        points = np.asarray(self._seeded(seed)(low, high), dtype=float)
        expected = (high - low, self.dimension)
        if points.shape != expected or not ((points >= 0) & (points <= 1)).all():
            raise InputError(
                f"the rule must give points {low} to {high - 1} as an array of shape {expected} "
                f"with values in [0, 1]; it gave shape {points.shape} with values from "
                f"{points.min(initial=np.inf):g} to {points.max(initial=-np.inf):g}"
            )
        return points


def is_scipy_engine(rule: Any) -> bool:
    """Say whether it is an engine of scipy.stats.qmc or its class, without loading that module."""
    return hasattr(rule, "fast_forward") and hasattr(rule, "reset")


def _seeded(generator: Any, dimension: int, seed: int) -> Callable[[int, int], ArrayLike]:
    """Return the function (start, stop) → points of a user's generator, for one seed."""
    if isinstance(generator, type) and is_scipy_engine(generator):
        made = generator(dimension, seed=seed)
    elif is_scipy_engine(generator):  # each shift needs its own, made as the user made this one
        settings = generator._init_quad | {"d": dimension, "scramble": generator.scramble}
        made = type(generator)(**settings, seed=seed)
    else:
        made = generator(dimension, seed)
    if not is_scipy_engine(made):
        return made

    def points(start: int, stop: int) -> ArrayLike:
        made.reset()
        return (made.fast_forward(start) if start else made).random(stop - start)

    return points


@dataclass(frozen=True)
class Rule:
    smoothness: int  # of the kernel that its generating vector is built with; 0 if it has none
    # Makes the points from (stream, dimension), or from the arguments of `Lattice` with a vector.
    points: Callable[..., PointSet]


RULES = {
    "tent": Rule(2, partial(Lattice, tent=True)),
    "lattice": Rule(1, partial(Lattice, tent=False)),
    "mc": Rule(0, MonteCarlo),
}
