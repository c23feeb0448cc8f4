"""Draws our standard errors beside those that the paper prints."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from qmc_dolfinx.paper.printed_tables import POINTS, Column
from qmc_dolfinx.report.figures import MARKERS, draw_convergence
from qmc_dolfinx.result.drawing import new_figure
from qmc_dolfinx.result.result import Result


def paper_figure(columns: Sequence[tuple[Column, Result]]) -> Figure:
    figure, panels = new_figure(len(columns))
    for axes, (column, result) in zip(panels, columns, strict=True):
        for i, errors in enumerate(column.errors):
            axes.plot(
                POINTS, errors, MARKERS[i], c=f"C{i}", mfc="none", ms=9, label=f"G{i + 1}, paper"
            )
        draw_convergence(axes, result, result.functionals)
        axes.set_title(column.title)
    return figure
