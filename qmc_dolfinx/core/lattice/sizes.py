"""The numbers of points that a lattice rule can take: primes and powers of two."""

from itertools import count
from math import isqrt

from qmc_dolfinx.core.errors import InputError

MAX_POINTS = 1 << 24


def prime_factors(n: int) -> set[int]:
    factors = set()
    for divisor in range(2, isqrt(n) + 1):
        while n % divisor == 0:
            factors.add(divisor)
            n //= divisor
    return factors | ({n} - {1})


def is_prime(n: int) -> bool:
    return prime_factors(n) == {n}


def is_power_of_two(n: int) -> bool:
    return n.bit_count() == 1


def floor_power_of_two(x: float) -> int:
    """Return the largest power of two up to x, and 1 below that."""
    return 1 << (max(int(x), 1).bit_length() - 1)


def primitive_root(prime: int) -> int:
    exponents = [(prime - 1) // factor for factor in prime_factors(prime - 1)]
    return next(g for g in count(2) if all(pow(g, e, prime) != 1 for e in exponents))


def check_lattice_size(n: int) -> None:
    if n > MAX_POINTS:
        raise InputError(
            f"a lattice rule takes at most {MAX_POINTS} points, not {n}: use more shifts", "points"
        )
    if is_prime(n) or is_power_of_two(n):
        return
    below = next(m for m in range(n, 1, -1) if is_prime(m))
    above = next(m for m in count(n) if is_prime(m))
    power = floor_power_of_two(4 * n / 3)
    raise InputError(
        f"a lattice rule cannot take {n} points: the nearest primes are {below} and {above}, "
        f"and the nearest power of two is {power}",
        "points",
    )
