"""A stored run as one self-contained page, with its tables and figures beside it."""

import base64
import warnings
from pathlib import Path

import jinja2

from qmc_dolfinx.report.exports import as_csv, as_latex
from qmc_dolfinx.report.figures import figures_of, render
from qmc_dolfinx.result import summary
from qmc_dolfinx.result.result import Result
from qmc_dolfinx.storage.companions import write_companions
from qmc_dolfinx.support.files import check_writable, write_atomically
from qmc_dolfinx.support.toml_text import as_toml

_CAPTIONS = {
    "convergence": "The standard error against the number of points.",
    "levels": "Each level's contribution to the mean, and the solves spent on it.",
    "shifts": "The scatter of the shifts, from which the standard error comes.",
    "error-budget": "The three sources of error.",
    "mesh": "The finest adapted mesh. Darker cells are thinner.",
    "fields": "The mean and the standard deviation of the solution.",
}


def write_report(result: Result, title: str, page: Path, figure_format: str) -> list[Path]:
    """Write the page and the files that share its stem; returns their paths."""
    check_writable(page)
    parts, files, images = summary.sections(result), {}, []
    with warnings.catch_warnings():
        # For a name in a script that the font lacks
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, figure in figures_of(result).items():
            png = render(figure, "png")
            images.append((_CAPTIONS[name], base64.b64encode(png).decode()))
            picture = png if figure_format == "png" else render(figure, figure_format)
            files[f"-{name}.{figure_format}"] = picture
    earlier = [
        part
        for estimate in result.earlier
        for part in summary.estimate_sections(result.functionals, estimate)
    ]
    sampling = result.settings.get("sampling", {}) | result.request
    template = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    html = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        title=title,
        result=result,
        tables=summary.as_html(parts),
        figures=images,
        earlier=summary.as_html(earlier),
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
