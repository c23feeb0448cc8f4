"""What an estimate returns."""

from qmc_dolfinx.results import summary
from qmc_dolfinx.results.answer import answer_sections
from qmc_dolfinx.results.estimates import Outcome
from qmc_dolfinx.results.tables import as_html, as_text


class Result(Outcome):
    """What a run has found. Printing it gives its tables, and a notebook shows its pictures too.

    Arrays have an entry or a row for each functional. docs/python.md lists every attribute.

    Attributes
    ----------
    functionals : list of str
        Their names.
    mean, standard_error, variance : ndarray
        The expected values, their standard errors, and the functionals' own variances.
    interval : ndarray
        The 95% intervals for the sampling error, as rows (low, high).
    probabilities, quantiles : list
        The answers to `exceed` and `quantiles`, each with its own interval.
    error_budget : dict or None
        The errors of sampling, the mesh and the truncation, if they were estimated.
    converged : bool
        False if the run stopped early. Then `stop_reason` says why.
    estimates : list
        One for each number of points. The attributes above are those of the last.

    Examples
    --------
    >>> from qmc_dolfinx import FunctionModel, estimate
    >>> result = estimate(FunctionModel(lambda y: 1 + y[:, 0], 1, names="level"))
    >>> low, high = result.interval[0]
    >>> result.functionals, bool(low < 1 < high)
    (['level'], True)
    """

    def __repr__(self) -> str:
        return as_text(summary.sections(self))

    def _repr_html_(self) -> str:
        from qmc_dolfinx.results.answer_figures import WIDTH, answer_figures  # slow to load
        from qmc_dolfinx.results.drawing import as_image, render

        images = [
            as_image(render(f, "png"), caption, WIDTH) for _, caption, f in answer_figures(self)
        ]
        answer = as_html(summary.unfinished(self) + answer_sections(self))
        return "\n".join([answer, *images, as_html(summary.details(self))])
