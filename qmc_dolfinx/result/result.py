"""What an estimate returns."""

from qmc_dolfinx.result import summary
from qmc_dolfinx.result.answer import answer_sections
from qmc_dolfinx.result.estimates import Outcome
from qmc_dolfinx.result.tables import as_html, as_text


class Result(Outcome):
    """The estimates of a run. `mean` and its companions are those of the last one."""

    def __repr__(self) -> str:
        return as_text(summary.sections(self))

    def _repr_html_(self) -> str:
        from qmc_dolfinx.result.answer_figures import WIDTH, answer_figures  # slow to load
        from qmc_dolfinx.result.drawing import as_image, render

        images = [
            as_image(render(f, "png"), caption, WIDTH) for _, caption, f in answer_figures(self)
        ]
        answer = as_html(summary.unfinished(self) + answer_sections(self))
        return "\n".join([answer, *images, as_html(summary.details(self))])
