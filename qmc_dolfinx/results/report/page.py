"""A stored run as one self-contained page, with its tables and figures beside it."""

from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from qmc_dolfinx.core.errors import is_warning
from qmc_dolfinx.core.files import check_writable, write_atomically
from qmc_dolfinx.core.toml_text import as_toml
from qmc_dolfinx.results import summary
from qmc_dolfinx.results.answer import answer_sections
from qmc_dolfinx.results.answer_figures import WIDTH, answer_figures
from qmc_dolfinx.results.companions import write_companions
from qmc_dolfinx.results.drawing import as_image, render
from qmc_dolfinx.results.report.exports import as_csv, as_latex, curves_as_csv, statistics_as_csv
from qmc_dolfinx.results.report.figures import figures_of
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.results.tables import as_html

_CAPTIONS = {
    "convergence": "The standard error against the number of points.",
    "levels": "Each level's contribution to the mean, and the solves spent on it.",
    "shifts": "The scatter of the shifts, from which the standard error comes.",
    "error-budget": "The sources of error.",
    "mesh": "The finest adapted mesh. Darker cells are thinner.",
    "fields-posterior": "The field is still unknown where it deviates much. Dots are observations.",
    "fields": "The statistics of the solution, as far as its mesh resolves them.",
}


def write_report(result: Result, title: str, page: Path, figure_format: str) -> list[Path]:
    """Write the page and the files that share its stem, and return their paths."""
    check_writable(page)
    parts = summary.sections(result, verbose=True)
    files = {}

    def image(name: str, caption: str, figure: Figure, width: str = "") -> str:
        png = render(figure, "png")
        files[f"-{name}.{figure_format}"] = (
            png if figure_format == "png" else render(figure, figure_format)
        )
        return as_image(png, caption, width)

    answers = [image(*each, WIDTH) for each in answer_figures(result)]
    images = {
        name: image(name, _CAPTIONS[name.rstrip("-0123456789")], figure)
        for name, figure in figures_of(result).items()
    }
    maps = [images.pop(name) for name in list(images) if name.startswith("fields")]
    if result.curves:
        files["-curves.csv"] = curves_as_csv(result).encode()
    if result.probabilities or result.quantiles or result.sensitivity:
        files["-statistics.csv"] = statistics_as_csv(result).encode()
    earlier = [
        part
        for estimate in result.earlier
        for part in summary.estimate_sections(result.functionals, estimate)
    ]
    sampling = result.settings.get("sampling", {}) | result.request
    template = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    html = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        title=title,
        warnings=list(filter(is_warning, result.remarks)),
        result=result,
        answer=as_html(summary.unfinished(result) + answer_sections(result)),
        answer_figures=[*answers, *maps[1:], *maps[:1]],
        tables=as_html(summary.details(result)),
        figures=images.values(),
        earlier=as_html(earlier),
        settings=as_toml(result.settings | {"sampling": sampling}),
    )
    files = {
        page.suffix: html.encode(),
        "-estimates.csv": as_csv(result).encode(),
        "-tables.tex": as_latex(parts).encode(),
        **files,
    }
    paths = [page.with_name(page.stem + ending) for ending in files]
    for path, content in zip(paths, files.values(), strict=True):
        write_atomically(path, content)
    return paths + write_companions(result, page)
