"""Draws our standard errors beside those in the tables of Ko, Li and Yu's paper.

A `Column` is one experiment in those tables. It has the printed errors of the paper's two point
values, G1 and G2, for each number of lattice points in POINTS.
"""

from collections.abc import Sequence

from matplotlib.figure import Figure

from qmc_dolfinx.cli.paper.printed_tables import POINTS, Column
from qmc_dolfinx.results.drawing import new_figure
from qmc_dolfinx.results.report.figures import MARKERS, draw_convergence
from qmc_dolfinx.results.result import Result


def paper_figure(columns: Sequence[tuple[Column, Result]]) -> Figure:
    """Return a panel for each column, given with our result for the same experiment."""
    figure, panels = new_figure(len(columns))
    for axes, (column, result) in zip(panels, columns, strict=True):
        # Functional i has the marker and the colour that `draw_convergence` gives it.
        for i, errors in enumerate(column.errors):
            axes.plot(
                POINTS, errors, MARKERS[i], c=f"C{i}", mfc="none", ms=9, label=f"G{i + 1}, paper"
            )
        draw_convergence(axes, result, result.functionals)
        axes.set_title(column.title)
    return figure
