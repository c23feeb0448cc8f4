"""What an estimate returns."""

from qmc_dolfinx.result import summary
from qmc_dolfinx.result.estimates import Outcome


class Result(Outcome):
    """The estimates of a run. `mean` and its companions are those of the last one."""

    def __repr__(self) -> str:
        return summary.as_text(summary.sections(self))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.sections(self))
