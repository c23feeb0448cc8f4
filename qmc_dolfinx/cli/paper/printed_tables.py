"""The figures printed in the tables of Ko, Li and Yu, for comparison only."""

from dataclasses import dataclass

POINTS = (4001, 8009, 16001, 32003, 64007, 120011)
SHIFTS = 32
REPEATS = 10


@dataclass(frozen=True)
class Column:
    """One experiment of the paper: its settings, and the standard errors and rates printed
    for it.
    """

    table: int
    rule: str
    epsilon: float
    nu: float
    stabilization: str
    errors: tuple[tuple[float, ...], ...]  # of G1 and of G2, at each of POINTS
    rates: tuple[tuple[float, float, float], ...]  # of each: the rate and its 90% interval

    @property
    def title(self) -> str:
        method = "MC" if self.rule == "mc" else "QMC"
        supg = ", SUPG" if self.stabilization != "none" else ""
        return f"Table {self.table}: {method}, ε = {self.epsilon:g}, ν = {self.nu:g}{supg}"


COLUMNS = (
    Column(
        1, "lattice", 0.1, 5, "none",
        ((1.62e-5, 8.24e-6, 4.14e-6, 2.09e-6, 1.08e-6, 5.47e-7),
         (1.61e-5, 8.44e-6, 4.10e-6, 2.16e-6, 1.05e-6, 5.45e-7)),
        ((0.99, 0.97, 1.01), (0.99, 0.97, 1.02)),
    ),
    Column(
        1, "mc", 0.1, 5, "none",
        ((8.91e-4, 7.21e-4, 5.21e-4, 3.66e-4, 2.45e-4, 1.86e-4),
         (8.63e-4, 7.24e-4, 5.03e-4, 3.56e-4, 2.39e-4, 1.81e-4)),
        ((0.48, 0.43, 0.52), (0.48, 0.43, 0.53)),
    ),
    Column(
        2, "lattice", 0.05, 5, "none",
        ((1.38e-4, 7.28e-5, 3.49e-5, 1.90e-5, 1.02e-5, 5.27e-6),
         (1.41e-4, 7.66e-5, 3.52e-5, 1.97e-5, 1.09e-5, 5.54e-6)),
        ((0.95, 0.93, 0.98), (0.95, 0.9, 0.99)),
    ),
    Column(
        2, "lattice", 0.025, 5, "none",
        ((1.47e-3, 7.40e-4, 3.91e-4, 2.05e-4, 1.07e-4, 7.15e-5),
         (1.51e-3, 7.93e-4, 4.06e-4, 2.15e-4, 1.18e-4, 7.55e-5)),
        ((0.9, 0.85, 0.95), (0.89, 0.85, 0.94)),
    ),
    Column(
        3, "lattice", 0.05, 6, "none",
        ((5.84e-5, 3.05e-5, 1.46e-5, 7.69e-6, 4.00e-6, 2.02e-6),
         (5.87e-5, 3.13e-5, 1.46e-5, 7.79e-6, 3.89e-6, 2.03e-6)),
        ((0.98, 0.96, 1.01), (0.99, 0.97, 1.01)),
    ),
    Column(
        3, "lattice", 0.05, 7, "none",
        ((2.58e-5, 1.30e-5, 6.32e-6, 3.37e-6, 1.72e-6, 8.53e-7),
         (2.51e-5, 1.32e-5, 6.27e-6, 3.44e-6, 1.66e-6, 8.56e-7)),
        ((0.99, 0.97, 1.02), (0.99, 0.96, 1.02)),
    ),
    Column(
        4, "lattice", 0.001, 10, "supg-paper",
        ((5.79e-1, 3.00e-1, 1.62e-1, 1.21e-1, 6.43e-2, 3.49e-2),
         (5.42e-1, 2.97e-1, 1.68e-1, 1.30e-1, 6.14e-2, 3.49e-2)),
        ((0.79, 0.71, 0.87), (0.78, 0.69, 0.87)),
    ),
    Column(
        4, "lattice", 0.001, 12, "supg-paper",
        ((4.36e-1, 2.43e-1, 3.18e-1, 5.99e-2, 3.93e-2, 2.07e-2),
         (4.46e-1, 2.13e-1, 2.06e-1, 6.21e-2, 3.61e-2, 2.21e-2)),
        ((0.93, 0.62, 1.25), (0.9, 0.72, 1.08)),
    ),
)  # fmt: skip
