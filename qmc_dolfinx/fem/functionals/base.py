"""The interface of one functional on a mesh.

A functional may be nonlinear, as a maximum is, or depend on parameters. So it is split in two:
*outputs* that are linear in u and that no sample changes, and a cheap function of those outputs.
"""

from abc import ABC, abstractmethod

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.functionals.rows import Rows
from qmc_dolfinx.space.expressions.formula import Values


class DiscreteFunctional(ABC):
    """One functional, as a function of the outputs that its `rows` give."""

    rows: Rows
    is_linear = True
    is_plain = False  # whether it has one output, which is its value

    @abstractmethod
    def values(self, outputs: Floats, parameters: Values) -> Floats:
        """Return the values (samples,), from the outputs (rows, samples)."""

    @abstractmethod
    def slope(self, outputs: Floats | None, parameters: Values) -> Floats:
        """Return the derivative by the outputs, (rows,), at one sample's or else at typical
        ones.
        """
