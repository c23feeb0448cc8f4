"""One functional, as a function of some outputs that are linear in u."""

from abc import ABC, abstractmethod

from qmc_dolfinx.expressions.formula import Values
from qmc_dolfinx.problem.rows import Rows
from qmc_dolfinx.support.arrays import Floats


class Reading(ABC):
    """One functional of some outputs."""

    rows: Rows
    is_linear = True
    is_plain = False  # whether it is its one output

    @abstractmethod
    def values(self, outputs: Floats, parameters: Values) -> Floats:
        """(samples,), from outputs (rows, samples)."""

    @abstractmethod
    def slope(self, outputs: Floats | None, parameters: Values) -> Floats:
        """The derivative by the outputs of one sample; without them, a typical one."""
