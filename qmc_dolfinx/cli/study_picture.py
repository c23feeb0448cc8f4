"""Draws a study as it was understood: where its conditions and quantities are, and one sample.

A 3D study is cut by the plane halfway up, and its points are seen from above.
"""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.models.with_mesh import with_mesh
from qmc_dolfinx.fem.realization import Realization, frames_of
from qmc_dolfinx.problem.functionals import boundary_of, point_of, region_of
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.results.drawing import literal
from qmc_dolfinx.results.report.figures import in_plane
from qmc_dolfinx.space.coefficients.sampled import AtPoints, evaluated
from qmc_dolfinx.space.coefficients.selection import select_facets, select_region

if TYPE_CHECKING:
    from qmc_dolfinx.fem.model import FiniteElementModel

_ARROWS = 18  # along the longer side
_MOST_LABELS = 12  # of points; more would cover the picture
_MOST_LINES = 20_000  # cells, beyond which the mesh would be drawn as a solid block


def study_picture(model: "FiniteElementModel", sample: Realization) -> Figure:
    """Return four panels: the conditions on u and the points, the field, the flow, and u."""
    on_mesh = model.on_mesh
    width, depth = np.ptp(sample.vertices[:, :2], axis=0)
    figure = Figure(
        figsize=(12, 2.4 + 9.4 * np.clip(depth / width, 0.3, 0.8)), layout="constrained"
    )
    layout, field, flow, solution = panels = figure.subplots(2, 2).ravel()
    _draw_layout(layout, model)
    domain = on_mesh.picture
    counts = domain.to_vertices(np.ones(len(domain.cells)))
    b = np.column_stack([domain.to_vertices(part) / counts for part in sample.b.T])
    frames = frames_of(sample)
    time, u = frames[len(frames) // 2]
    when = "" if time is None else f" at t = {time:g}"
    # Of a vector potential, the first component is drawn.
    log_phi = np.log(sample.phi.reshape(len(u), -1)[:, 0])
    values = np.column_stack([log_phi, np.linalg.norm(b, axis=1), u, b[:, :2]])
    points, triangles, values, where = in_plane(sample.vertices, sample.cells, values)
    maps = (
        (field, f"The field: log of the {model.discretisation.flow.made_from}", "viridis"),
        (flow, "The speed", "Blues"),
        (solution, f"u{when}", "YlOrRd"),
    )
    for (axes, title, colours), own in zip(maps, values.T, strict=False):
        # A constant gets a wide scale, so that its rounding is not drawn as a pattern.
        size = max(np.abs(own).max(), float(axes is field)) or 1.0
        slack = 0.1 * size if np.ptp(own) < 1e-9 * size else 0.0
        limits = {"vmin": own.min() - slack, "vmax": own.max() + slack}
        image = axes.tripcolor(
            *points.T, triangles, own, shading="gouraud", cmap=colours, rasterized=True, **limits
        )
        figure.colorbar(image, ax=axes, shrink=0.8)
        axes.set_title(title + where)
    _draw_flow(flow, on_mesh, points, values[:, 3:])
    for axes in panels:
        axes.set_aspect("equal" if 0.15 < depth / width < 6 else "auto")
        axes.margins(0.02)
        axes.locator_params(axis="x", nbins=5)  # map coordinates have long labels
    return figure


def _draw_layout(axes: Axes, model: "FiniteElementModel") -> None:
    on_mesh = model.on_mesh
    problem = on_mesh.problem
    domain = on_mesh.domain
    if len(domain.cells) < _MOST_LINES:
        points, triangles, _, _ = in_plane(domain.vertices, domain.cells, domain.vertices)
        axes.triplot(*points.T, triangles, c="#c9d1d9", lw=0.4)
    conditions = on_mesh.transport.conditions_on(domain, problem.epsilon)
    listed = np.concatenate([domain.boundary[:0], *(facets for facets, _ in conditions)])
    parts = [(np.setdiff1d(domain.boundary, listed), "not listed: u = 0")]
    parts += [(facets, condition.text) for facets, condition in conditions]
    _draw_facets(axes, on_mesh, parts)
    _name_boundaries(axes, on_mesh)
    located = {f.name: point_of(f, domain, problem.epsilon) for f in on_mesh.functionals if f.point}
    observed = model.observed()
    measured = with_mesh(observed.model if observed else model).mesh.observed_points()
    marks = {
        ("sources", "*", "#c0392b"): on_mesh.points(s for s in on_mesh.spots if not s.has_water),
        ("wells", "v", "#1f6feb"): on_mesh.wells,
        ("observations", "s", "#2da44e"): measured,
        ("functionals", "o", "#1c2128"): np.array(list(located.values())),
    }
    for (label, marker, colour), places in marks.items():
        if len(places):
            size = 5 if marker in "os" else 11
            axes.plot(*np.array(places).T[:2], marker, c=colour, ms=size, label=label)
    for functional in on_mesh.functionals:
        if functional.boundary:
            facets = select_facets(domain, "boundary", boundary_of(functional), problem.epsilon)
            middles = domain.midpoints(facets)
            # The boundary's own name stands at its middle, so this one goes to an end.
            located[functional.name] = middles[middles.sum(axis=1).argmin()]
        elif functional.region:
            cells, regions = select_region(domain, region_of(functional))
            is_inside = np.isin(np.arange(len(domain.cells)), cells)
            for region in regions:
                is_inside |= (
                    evaluated(on_mesh.linear, region, AtPoints(domain.midpoints())).fixed > 0
                )
            if is_inside.any():
                axes.plot(*domain.midpoints()[is_inside].T[:2], ".", c="#1c2128", ms=2)
                located[functional.name] = domain.midpoints()[is_inside].mean(axis=0)
    by_place: dict[tuple[float, float], list[str]] = {}
    for name, place in list(located.items())[:_MOST_LABELS]:
        by_place.setdefault((place[0], place[1]), []).append(name)
    for spot, names in by_place.items():
        axes.annotate(literal(", ".join(names)), spot, (6, 6), textcoords="offset points")
    axes.set_title("The mesh, and the conditions on u")
    _legend(axes)


def _draw_flow(axes: Axes, on_mesh: ProblemOnMesh, points: Floats, b: Floats) -> None:
    """Draw the flow's direction at evenly spread vertices, and a Darcy flow's conditions."""
    places = ((points - points.min(axis=0)) / np.ptp(points, axis=0).max() * _ARROWS + 0.5).astype(
        int
    )
    chosen = np.unique(places, axis=0, return_index=True)[1]
    directions = b[chosen] / (np.linalg.norm(b[chosen], axis=1, keepdims=True) + 1e-300)
    if directions.any():
        axes.quiver(
            *points[chosen].T, *directions.T, pivot="middle", scale=1.8 * _ARROWS, width=0.003
        )
    if conditions := on_mesh.flow.conditions_on(on_mesh.domain, on_mesh.problem.epsilon):
        _draw_facets(axes, on_mesh, [(facets, each.text) for facets, each in conditions])
        _legend(axes)


def _draw_facets(axes: Axes, on_mesh: ProblemOnMesh, parts: list[tuple[Integers, str]]) -> None:
    """Draw each set of facets in a colour of its own. In 3D, only their edges near the cut."""
    domain = on_mesh.domain
    for i, (facets, label) in enumerate(part for part in parts if len(part[0])):
        corners = domain.vertices[domain.facet_vertices(facets)]
        if domain.dimension == 3:
            heights = corners[..., 2] - (domain.lower[2] + domain.upper[2]) / 2
            corners = corners[(heights.min(axis=1) <= 0) & (heights.max(axis=1) > 0)]
        lines = LineCollection(
            list(corners[..., :2]), color=f"C{(i + 1) % 10}", lw=3, label=literal(label)
        )
        axes.add_collection(lines)


def _name_boundaries(axes: Axes, on_mesh: ProblemOnMesh) -> None:
    domain = on_mesh.domain
    # A name with a colon is a file format's own, such as gmsh:bounding_entities.
    named = {name: own for name, own in domain.facet_groups.items() if len(own) and ":" not in name}
    # A gmsh file has each name's number too.
    words = {name: own for name, own in named.items() if not name.lstrip("-").isdigit()} or named
    for name, facets in list(words.items())[:_MOST_LABELS]:
        middles = domain.midpoints(facets)
        if domain.dimension == 2 or np.ptp(middles[:, 2]) > 0:
            place = middles[np.linalg.norm(middles - middles.mean(axis=0), axis=1).argmin(), :2]
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
            offset = (
                (0, -12) if np.ptp(middles[:, :2], axis=0).max() < 0.1 * domain.length else (0, 0)
            )
            axes.annotate(
                literal(name),
                tuple(place),
                offset,
                textcoords="offset points",
                ha="center",
                va="center",
                style="italic",
                bbox=box,
            )


def _legend(axes: Axes) -> None:
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3, fontsize="small", frameon=False
    )
