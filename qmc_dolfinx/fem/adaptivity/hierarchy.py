"""Levels that the adjoint-weighted residual refines, one from the other.

They depend on the problem alone: not on the seed, the tolerance or the ranks.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from qmc_dolfinx.expressions.formula import Values
from qmc_dolfinx.expressions.selection import select_facets
from qmc_dolfinx.expressions.separation import moving_part
from qmc_dolfinx.fem.adaptivity.first_mesh import first_mesh
from qmc_dolfinx.fem.adaptivity.fitting import Fitter
from qmc_dolfinx.fem.adaptivity.marking import MOST_GROWTH, bisections
from qmc_dolfinx.fem.adaptivity.residual import Comparison, paired_samples
from qmc_dolfinx.fem.discretisation import Discretisation, Grid
from qmc_dolfinx.mesh.bisection import bisect
from qmc_dolfinx.mesh.domain import Domain, rough_point, unit_box
from qmc_dolfinx.mesh.triangulation import Triangulation
from qmc_dolfinx.models.hierarchy import AdaptedHierarchy, MeshModel, Record, Residual, Workshop
from qmc_dolfinx.problem.functionals import EXTREMES
from qmc_dolfinx.problem.statement import coefficients_of, files_of, is_named, selections_of
from qmc_dolfinx.support.arrays import Floats, fingerprint
from qmc_dolfinx.support.errors import InputError, RunError, SampleError
from qmc_dolfinx.support.mesh_record import Mesh
from qmc_dolfinx.support.revisions import FITTED_TO_JUMPS, WEIGHTED_BY_POROSITY

_COARSEST_BOX = {2: 12, 3: 5}  # cells a side, at most, for degree 2
# Correlation lengths this unequal make strata. Cells flatter than the second would resolve all
# else too badly.
_STRATIFIED, _FLATTEST = 8.0, 64.0
_DEAR = 10.0  # nominal seconds of a solve with degree 3, above which the degree chosen is 1
_FIRST_SAMPLES, _MOVING_SAMPLES = 4, 12  # the second where parameters move the data about
_SAFETY, _CANCELLING = 1.5, 0.1  # for the signed error, and for the sum of its parts' sizes
_EXTRAPOLATED_FROM = 20_000  # cells; on fewer, the error may still fall faster than theory says


class ResidualHierarchy(AdaptedHierarchy):
    """`scales` weigh the functionals' errors against each other."""

    def __init__(
        self,
        own: Discretisation,
        terms: int,
        model_on: Callable[[Discretisation], MeshModel],
        workshop: Workshop,
        *,
        scales: Floats,
        keeps_mesh: bool,
    ) -> None:
        self._own, self._terms, self._model_on = own, terms, model_on
        self._workshop, self._scales = workshop, scales
        self._meshes: list[Triangulation] = []
        self._levels: list[Discretisation] = []
        self._surveys: list[Record] = []
        problem = own.on_mesh.problem
        self._name = ", ".join([
            f"degree {problem.degree if is_named(problem.degree) else 'chosen'}",
            problem.stabilization if is_named(problem.stabilization) else "tau chosen",
            f"{terms} terms, scales {' '.join(f'{s:.0e}' for s in scales / scales.max())}",
        ]) + ", on the whole mesh" * keeps_mesh  # fmt: skip
        if own.on_mesh.porosity_weight is not None:
            self._name += f", {WEIGHTED_BY_POROSITY}"
        self._fit = Fitter(own)
        self._ancestor = own.domain if keeps_mesh else _coarsened(own)
        # Meshes that an earlier release stored serve on, unless they may have missed something.
        has_extreme = any(f.kind in EXTREMES for f in own.on_mesh.functionals)
        if has_extreme or own.has_jumps() or self._fit.is_needed(self._ancestor):
            self._name += f", {FITTED_TO_JUMPS}"
        first = workshop.stored(f"adapted mesh 0 | {self._name}", self._first)
        self._degree, self._stabilization = first["degree"], first["stabilization"]
        self._narrowest = first.get("narrowest", 0.0)
        self._add(first["mesh"])
        self._lighter = first["lighter"] and Triangulation(**first["lighter"])
        self.summary = f"degree {self._degree} and stabilization {self._stabilization}"
        if self._degree == 1 and is_named(problem.degree):
            self.summary += " (with no degree named, it is often many times faster)"

    def level(self, index: int) -> MeshModel:
        return self._model_on(self._level(index))

    def cheaper(self) -> list[MeshModel]:
        mesh, degrees = self._meshes[0], {1} - {self._degree}
        if self._lighter and len(mesh.cells) > 1.3 * len(self._lighter.cells):
            mesh, degrees = self._lighter, {1, self._degree}
        grids = [self._grid(mesh, k, self._stabilization, True) for k in sorted(degrees)]
        return [self._model_on(self._own.on(grid)) for grid in grids]

    def residual(self, index: int) -> Residual:
        while len(self._surveys) <= index:
            self._surveys.append(self._survey(len(self._surveys)))
        found = self._surveys[index]
        errors = found["better"] - found["values"]
        pairs = errors[: len(errors) // 2 * 2].reshape(-1, 2, errors.shape[1]).mean(axis=1)
        signed = np.abs(errors.mean(axis=0))
        if len(pairs) > 1:
            signed += pairs.std(axis=0, ddof=1) / np.sqrt(len(pairs))
        return Residual(
            np.maximum(_SAFETY * signed, _CANCELLING * found["size"]) + found["doubt"],
            found["size"] + found["doubt"],
            found["doubt"],
            list(map(rough_point, found["places"])),
            found["y"],
            found["better"],
        )

    def check_memory(self, index: int, shortfall: float = 1.0) -> None:
        size = self._level(index).size(self._terms)
        if size.cells >= _EXTRAPOLATED_FROM:
            growth = min(shortfall, 1e30) ** (size.dimension / (2 * size.degree))
            size = replace(size, cells=int(size.cells * growth))
        remedy = f"use a higher degree (--degree {size.degree + 1}), or " * (size.degree < 3)
        with_twin = replace(size, degree=size.degree + 1)
        with_twin.check(f"{remedy}ask for a looser --total-tol", extra=2 * size.own_bytes)

    def mesh(self, index: int) -> Mesh:
        domain = self._levels[index].domain
        facets = {label: domain.facet_vertices(f) for label, f in domain.facet_groups.items()}
        return Mesh(domain.vertices.copy(), domain.cells.copy(), dict(domain.cell_groups), facets)

    def _first(self) -> Record:
        problem = self._own.on_mesh.problem

        def discretise(mesh: Triangulation) -> Discretisation:
            return self._own.on(self._plain_grid(mesh, 1, "none"))

        mesh, lighter, narrowest = first_mesh(self._ancestor, discretise, self._fit, self._terms)
        if any(moving_part(value) for _, value in coefficients_of(problem)):
            narrowest = 0.0
        degree, stabilization, parts = problem.degree, problem.stabilization, discretise(mesh)
        if not is_named(stabilization):
            stabilization = "supg" if parts.flows.peclet(self._terms).max() > 1 else "none"
        if not is_named(degree):
            degree = 2 if replace(parts.size(self._terms), degree=3).seconds <= _DEAR else 1
        return {
            "mesh": vars(mesh),
            "lighter": vars(lighter) if lighter else {},
            "narrowest": narrowest,
            "degree": degree,
            "stabilization": stabilization,
        }

    def _grid(
        self, mesh: Triangulation, degree: int, stabilization: str, has_many_samples: bool = False
    ) -> Grid:
        def for_sample(values: Values) -> Grid:
            return self._plain_grid(self._fit.for_sample(mesh, values), degree, stabilization)

        if self._fit.is_moving(mesh):
            return replace(self._plain_grid(mesh, degree, stabilization), for_sample=for_sample)
        return self._plain_grid(mesh, degree, stabilization, has_many_samples)

    def _plain_grid(
        self, mesh: Triangulation, degree: int, stabilization: str, has_many_samples: bool = False
    ) -> Grid:
        return Grid(
            f"{fingerprint(mesh.vertices, mesh.cells)}, degree {degree}, {stabilization}",
            f"{len(mesh.cells)} cells, degree {degree}",
            len(mesh.cells),
            partial(mesh.domain, self._ancestor),
            degree,
            stabilization,
            has_many_samples,
        )

    def _add(self, arrays: Record) -> None:
        self._meshes.append(Triangulation(**arrays))
        is_base = self._degree == 1 and not self._levels
        grid = self._grid(self._meshes[-1], self._degree, self._stabilization, is_base)
        self._levels.append(self._own.on(grid))

    def _level(self, index: int) -> Discretisation:
        while (count := len(self._levels)) <= index:
            self.residual(count - 1)
            self._add(self._workshop.stored(f"adapted mesh {count} | {self._name}", self._refined))
        return self._levels[index]

    def _refined(self) -> Record:
        mesh, indicators = self._meshes[-1], self._surveys[len(self._meshes) - 1]["indicators"]
        sizes = [each["indicators"].sum() for each in self._surveys[: len(self._meshes)]]
        is_stalled = len(sizes) > 1 and sizes[-1] > 0.6 * sizes[-2]
        times = bisections(mesh, indicators, self._degree, is_stalled=is_stalled)
        return vars(self._fit(bisect(mesh, times, 2 * MOST_GROWTH * len(mesh.cells))))

    def _survey(self, index: int) -> Record:
        """Each level has samples of its own, or it would be fitted to those that judge it."""
        low, count = self._level(index), _FIRST_SAMPLES
        if index:  # more samples where they disagree on which cells matter
            disagreement = self._surveys[index - 1]["disagreement"]
            count = (1, 2, 4, 6)[np.searchsorted([1 + 1e-6, 1.15, 1.9], disagreement)]
        elif low.is_certain(self._terms):
            count = 1
        if any(moving_part(value) for _, value in coefficients_of(low.problem)):
            count = _MOVING_SAMPLES
        y = paired_samples(index, count, low.on_mesh.inputs.dimension(self._terms))
        shared = self._comparison(low)

        def compute(row: int) -> Record:
            own = low.for_sample(low.on_mesh.inputs.draw(y[[row]]).row(0))
            try:
                found = (shared if own is low else self._comparison(own)).at(y[row])
            except SampleError as error:
                raise RunError(f"adapting the mesh of {low.grid.label}: {error.cause}") from None
            marks = found.sizes + found.downstream + found.unresolved / _CANCELLING
            weighed = marks / self._scales[:, None]
            return {
                "values": found.values,
                "better": found.better,
                "size": found.sizes.sum(axis=1),
                "doubt": found.unresolved.sum(axis=1),
                "places": own.domain.vertices[weighed.argmax(axis=1)],
                "indicators": _on_level(self._meshes[index], own.domain, weighed.max(axis=0)),
            }

        def summarise(samples: list[Record]) -> Record:
            each = {key: np.array([sample[key] for sample in samples]) for key in samples[0]}
            means = {key: each[key].mean(axis=0) for key in ("size", "doubt", "indicators")}
            spread = each["indicators"].max(axis=0).sum() / (means["indicators"].sum() + 1e-300)
            return each | means | {"y": y, "places": each["places"][0], "disagreement": spread}

        key = f"residual {index} | {self._name} | mesh {low.grid.name}"
        return self._workshop.surveyed(key, shared, count, compute, summarise)

    def _comparison(self, low: Discretisation) -> Comparison:
        twin = replace(
            low.grid,
            make=lambda: low.domain,
            degree=self._degree + 1,
            stabilization="supg" if self._stabilization == "supg-paper" else self._stabilization,
            has_many_samples=False,
        )
        return Comparison(low, self._own.on(twin), self._terms, self._narrowest)


def _on_level(mesh: Triangulation, domain: Domain, at_vertices: Floats) -> Floats:
    """Values at a domain's vertices, on the mesh that it was made from. Any vertices that one
    sample's cuts have added give theirs to the nearest.
    """
    rows = domain.node_rows.copy()
    if (is_added := rows >= len(mesh.vertices)).any():
        rows[is_added] = KDTree(mesh.vertices).query(domain.vertices[is_added])[1]
    return np.bincount(rows, at_vertices, len(mesh.vertices))


def _coarsened(own: Discretisation) -> Domain:
    """A user's own mesh, or a coarse box if nothing in the problem is tied to the fine one."""
    on_mesh, problem = own.on_mesh, own.problem
    if not on_mesh.is_box or files_of(problem) or not isinstance(problem.field.modes, tuple | None):
        return on_mesh.domain
    cells = on_mesh.resolution
    while cells > _COARSEST_BOX[on_mesh.domain.dimension]:
        cells = -(-cells // 2)
    coarse = on_mesh.domain_at(cells)
    # Thin strata get cells as flat as they are, which bisection then keeps.
    lengths = np.minimum(problem.field.correlation_length or 1.0, 1.0)
    if lengths.min() < 1 / cells and lengths.max() > _STRATIFIED * lengths.min():
        sizes = np.minimum(lengths / lengths.min(), _FLATTEST)
        counts = np.ceil(cells * np.prod(sizes) ** (1 / len(sizes)) / sizes).clip(min=2)
        coarse = unit_box(len(sizes), counts.astype(int).tolist())
    try:
        for _, where in selections_of(problem):
            select_facets(coarse, "where", where, problem.epsilon)
    except InputError:  # a selection falls between the coarse facets' midpoints
        return on_mesh.domain
    return coarse
