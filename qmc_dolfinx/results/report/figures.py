"""The report's figures on how a run went: convergence, levels, errors, the mesh and the maps.

results/answer_figures.py draws the answer itself.

Each figure's name needs a caption in page.py. Those that start with "fields" join the answer.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.records.mesh_record import Mesh
from qmc_dolfinx.results.drawing import literal, new_figure
from qmc_dolfinx.results.estimates import Fields, is_total
from qmc_dolfinx.results.posterior import FieldSpread
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.results.summary import format_rate

_MOST_FUNCTIONALS = 10  # in one plot; the tables have them all
_MOST_MAPS = 5  # at earlier times; the files for ParaView have them all
MARKERS = "osD^v<>PX*"


def figures_of(result: Result) -> dict[str, Figure]:
    """Return the figures that the result has the data for, by the ends of their files' names."""
    figures = {}
    names = [literal(name) for name in result.functionals[:_MOST_FUNCTIONALS]]
    if not result.estimates:
        return {}
    if is_total(result.request):
        figures["levels"] = _levels(result, names)
    elif len(result.estimates) > 1:
        figures["convergence"], (axes,) = new_figure(1)
        draw_convergence(axes, result, names)
    if len(result.estimates[-1].terms) == 1:
        figures["shifts"] = _shifts(result, names[:3])
    if result.error_budget:
        figures["error-budget"] = _budget(result.error_budget, names)
    if result.mesh:
        figures["mesh"] = mesh_picture(result.mesh)
    if result.fields:
        figures["fields"] = field_maps(result.fields)
    for i, fields in enumerate(result.field_series[:-1][:_MOST_MAPS], 1):
        figures[f"fields-{i}"] = field_maps(fields)
    if result.posterior and result.posterior.field:
        figures["fields-posterior"] = _field_spread(result.posterior.field)
    return figures


def field_maps(fields: Fields) -> Figure:
    """Draw the mean, the deviation and the exceedance of u."""
    maps = {"Mean of u": (fields.mean, "viridis")}
    maps["Standard deviation of u"] = fields.standard_deviation, "magma"
    for level, chances in zip(fields.levels[:3], fields.exceedance, strict=False):
        maps[f"Chance that u > {level:.12g}"] = chances, "YlOrRd"
    when = "" if fields.time is None else f" at t = {fields.time:g}"
    return draw_maps(fields.vertices, fields.cells, {t + when: own for t, own in maps.items()})[0]


def _field_spread(field: FieldSpread) -> Figure:
    maps = {"Posterior mean of the field": (field.mean, "viridis")}
    maps["Its standard deviation"] = field.std, "magma"
    figure, panels = draw_maps(field.vertices, field.cells, maps)
    for axes in panels:
        axes.plot(*field.points.T[:2], "o", mfc="white", mec="black", ms=5)
    return figure


def draw_maps(
    points: Floats, triangles: Integers, maps: Mapping[str, tuple[Floats, str]]
) -> tuple[Figure, list[Axes]]:
    """Draw values at the vertices, each given with its colours by its title.

    A 3D mesh is cut by the plane halfway up.
    """
    values = np.column_stack([own for own, _ in maps.values()])
    titles = {title: colours for title, (_, colours) in maps.items()}
    points, triangles, values, where = in_plane(points, triangles, values)
    width, depth = np.ptp(points, axis=0)
    columns = 1 if width > 1.8 * depth else 2
    rows = -(-len(titles) // columns)
    size = (8, rows * (0.8 + 6.5 * depth / width)) if columns == 1 else (10, 4.2 * rows)
    figure = Figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(titles))]
    for axes, column, (title, colours) in zip(panels, values.T, titles.items(), strict=True):
        image = axes.tripcolor(
            points[:, 0],
            points[:, 1],
            column,
            triangles=triangles,
            shading="gouraud",
            cmap=colours,
            rasterized=True,
        )
        axes.set(title=title + where, aspect="equal", xlabel="x", ylabel="y")
        axes.margins(0)
        figure.colorbar(image, ax=axes, shrink=0.9)
    return figure, panels


def mesh_picture(mesh: Mesh) -> Figure:
    """Draw the mesh, and a close-up of its thinnest cell. In 3D, on the plane halfway up."""
    points, triangles, _, where = in_plane(mesh.vertices, mesh.cells, mesh.vertices)
    corners = points[triangles]
    edges = corners - np.roll(corners, 1, axis=1)
    areas = np.abs(np.linalg.det(edges[:, :2]))
    heights = np.maximum(areas / np.linalg.norm(edges, axis=2).max(axis=1), 1e-300)
    width, depth = np.ptp(points, axis=0)
    ratio = np.clip(width / depth, 1, 2.2)
    figure = Figure(figsize=(5.6 + 3.4 * ratio, 4.6), layout="compressed")
    whole, close = figure.subplots(1, 2, width_ratios=[ratio, 1])
    scale = LogNorm(max(heights.min(), 1e-13 * width) / 10, heights.max())
    for axes in (whole, close):
        cells = PolyCollection(
            list(corners), array=heights, norm=scale, cmap="Blues_r", rasterized=True
        )
        cells.set(edgecolor="#1c2128", linewidth=0.15 if axes is whole else 0.3)
        axes.add_collection(cells)
        axes.set(aspect="equal", xlabel="x", ylabel="y")
    whole.set_title(f"{len(mesh.cells):,} cells{where}")
    whole.margins(0)
    reach = min(width, depth) / 16
    centre = corners[heights.argmin()].mean(axis=0)
    x, y = centre.clip(points.min(axis=0) + 0.9 * reach, points.max(axis=0) - 0.9 * reach)
    close.set(
        title="Near the thinnest cell", xlim=(x - reach, x + reach), ylim=(y - reach, y + reach)
    )
    close.locator_params(nbins=4)
    figure.colorbar(cells, ax=close, shrink=0.9, label="thickness of a cell")
    return figure


def in_plane(
    points: Floats, cells: Integers, values: Floats
) -> tuple[Floats, Integers, Floats, str]:
    """Return a 2D mesh and its values (vertices, k) as they are, or a 3D one's cut halfway up.

    Last come the words that say where the cut is.
    """
    if points.shape[1] == 2:
        return points, cells, values, ""
    height = points[:, 2].min() + 0.500001 * np.ptp(points[:, 2])  # off any layer of vertices
    section, triangles = _slice(np.hstack([points, values]), cells, height)
    return section[:, :2], triangles, section[:, 3:], f" at z = {height:.3g}"


def _slice(data: Floats, tetrahedra: Integers, height: float) -> tuple[Floats, Integers]:
    """Cut tetrahedra at z = height. Return the rows of `data` there, and triangles over them.

    `data` has a row (x, y, z, values…) for each vertex.
    """
    cells = np.take_along_axis(tetrahedra, np.argsort(data[tetrahedra, 2]), axis=1)
    below = (data[cells, 2] < height).sum(axis=1)
    # By the number of vertices below the plane: triangles, each given by three cut edges
    cuts = [(1, "01 02 03"), (2, "02 03 13"), (2, "02 12 13"), (3, "03 13 23")]
    edges = np.vstack([
        cells[below == count][:, [int(i) for i in corners.replace(" ", "")]].reshape(-1, 2)
        for count, corners in cuts
    ])  # fmt: skip
    low = data[edges[:, 0]]
    high = data[edges[:, 1]]
    share = (height - low[:, 2:3]) / (high[:, 2:3] - low[:, 2:3])
    return low + share * (high - low), np.arange(len(edges)).reshape(-1, 3)


def _positive(values: Floats) -> Floats:
    """Return values fit for a logarithmic axis, with NaN for those that are not positive."""
    return np.where(values > 0, values, np.nan) if (values > 0).any() else values + 1e-300


def draw_convergence(axes: Axes, result: Result, names: Sequence[str]) -> None:
    """Draw the standard errors against the number of points, with their fitted lines."""
    estimates = sorted(result.estimates, key=lambda estimate: estimate.points)
    points = np.array([estimate.points for estimate in estimates])
    errors = _positive(np.array([e.standard_error for e in estimates]))
    rates = result.rates
    for i, name in enumerate(names):
        if rates is not None and np.isfinite(rates[i, 0]):
            line = points ** -rates[i, 0]
            axes.plot(points, line * np.exp(np.mean(np.log(errors[:, i] / line))), c=f"C{i}", lw=1)
            name = f"{name}, rate {format_rate(*rates[i])}"
        axes.plot(points, errors[:, i], MARKERS[i], c=f"C{i}", ms=5, label=name)
    axes.set(xscale="log", yscale="log", xlabel="points N in a shift", ylabel="standard error")
    shown = points[:: -(-len(points) // 8)]
    axes.set_xticks(shown, list(map(str, shown)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(fontsize="small")


def _shifts(result: Result, names: Sequence[str]) -> Figure:
    figure, panels = new_figure(len(names))
    final = result.estimates[-1]
    for i, (axes, name) in enumerate(zip(panels, names, strict=True)):
        gaps = final.terms[0].shift_means[..., i].ravel() - final.mean[i]
        axes.axhspan(-final.half_width[i], final.half_width[i], alpha=0.2, label="95% interval")
        axes.plot(np.arange(1, len(gaps) + 1), gaps, "o", ms=4, label="one shift")
        axes.set(title=name, xlabel="shift", ylabel="the shift's mean less the estimate")
        axes.locator_params(axis="x", integer=True)
    panels[0].legend(fontsize="small")
    return figure


def _levels(result: Result, names: Sequence[str]) -> Figure:
    figure, (sizes, work) = new_figure(2)
    terms = result.estimates[-1].terms
    means = _positive(np.abs([term.mean for term in terms]))
    places = range(len(terms))
    for i, name in enumerate(names):
        sizes.semilogy(places, means[:, i], marker=MARKERS[i], label=name)
    sizes.set_ylabel("size of the level's contribution")
    sizes.legend(fontsize="small")
    work.bar(places, [term.solves for term in terms], log=True)
    work.set(ylabel="solves", ylim=(1, None))
    for axes in (sizes, work):
        axes.set_xticks(places, [literal(term.label) for term in terms], rotation=30, ha="right")
    return figure


def _budget(budget: dict[str, Floats], names: Sequence[str]) -> Figure:
    figure, (axes,) = new_figure(1)
    kinds: list[str] = [
        kind for kind in ("sampling", "mesh", "truncation", "time") if kind in budget
    ]
    width = 0.8 / len(names)
    errors = _positive(np.array([budget[kind] for kind in kinds]))
    for i, name in enumerate(names):
        axes.bar(
            np.arange(len(kinds)) - 0.4 + (i + 0.5) * width,
            errors[:, i],
            width,
            log=True,
            label=name,
        )
    if np.isnan(budget["mesh"]).any():
        kinds[1] = "mesh (not resolved for all)"
    axes.set_xticks(range(len(kinds)), kinds)
    axes.set(
        ylabel="estimated error", xlim=(-0.6, len(kinds) - 0.4), ylim=(np.nanmin(errors) / 30, None)
    )
    axes.legend(fontsize="small")
    return figure
