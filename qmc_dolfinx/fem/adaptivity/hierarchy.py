"""The adapted meshes, each refined from the one before where its error arises.

Level 0 comes from first_mesh.py. A *survey* of a level solves a few samples with its own degree and
with one degree more (residual.py). That gives the level's error, and an indicator at each vertex,
by which marking.py chooses the cells to bisect for the next level. Meshes and surveys are stored in
the checkpoint. They depend on the problem and on the ratios of the tolerances, and for a
posterior on its pilot samples, but never on the ranks.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from qmc_dolfinx.core.arrays import Floats, fingerprint
from qmc_dolfinx.core.errors import RunError, SampleError
from qmc_dolfinx.core.models.with_mesh import (
    AdaptedHierarchy,
    MeshModel,
    Record,
    Residual,
    WorkSharing,
)
from qmc_dolfinx.core.records.mesh_record import Mesh
from qmc_dolfinx.core.revisions import (
    CLEAN_INFLOW,
    FINE_BESIDE_SOURCES,
    FITTED_TO_JUMPS,
    QUICK,
    WEIGHTED_BY_POROSITY,
)
from qmc_dolfinx.core.values import is_named
from qmc_dolfinx.fem.adaptivity import tuning
from qmc_dolfinx.fem.adaptivity.ancestor import first_ancestor
from qmc_dolfinx.fem.adaptivity.first_mesh import cells_at_points, first_mesh, sizes_at_sources
from qmc_dolfinx.fem.adaptivity.fitting import Fitter
from qmc_dolfinx.fem.adaptivity.in_time import TransientComparison
from qmc_dolfinx.fem.adaptivity.marking import bisections
from qmc_dolfinx.fem.adaptivity.residual import Comparison, paired_samples
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation, Scheme
from qmc_dolfinx.fem.discretisation.sample import Extent
from qmc_dolfinx.fem.discretisation.sizing import Size
from qmc_dolfinx.mesh.bisection import bisect
from qmc_dolfinx.mesh.domain import Domain, rough_point
from qmc_dolfinx.mesh.triangulation import Triangulation
from qmc_dolfinx.physics.keys import coefficients_of
from qmc_dolfinx.physics.stages import Solve
from qmc_dolfinx.problem.functionals import EXTREMES
from qmc_dolfinx.space.expressions.formula import Values
from qmc_dolfinx.space.expressions.separation import moving_part


class ResidualHierarchy(AdaptedHierarchy):
    """Implements `AdaptedHierarchy`, starting from the user's `own` discretisation.

    `model_on` makes the model for a level. `scales` weigh the functionals' errors against each
    other. If the `extent` has a field, every level refines the user's mesh, as maps on that mesh
    need. `MeshModel.adapted` says what `samples` and `seconds` do.
    """

    def __init__(
        self,
        own: Discretisation,
        terms: int,
        model_on: Callable[[Discretisation], MeshModel],
        sharing: WorkSharing,
        *,
        scales: Floats,
        extent: Extent,
        samples: Floats | None = None,
        seconds: float | None = None,
    ) -> None:
        keeps_mesh = extent.with_field
        self._extent = extent
        self._samples = samples
        if (
            seconds
        ):  # its meshes are small, and of a degree that the user's solver was not meant for
            own = type(own)(own.on_mesh, own.scheme, {})
        self._own = own
        self._is_transient = own.stage.solve is Solve.IN_TIME
        self._terms = terms
        self._model_on = model_on
        self._sharing = sharing
        self._scales = scales
        self._scales_of_surveys: list[Floats] = []
        self._seconds = seconds
        self._last_twin: tuple[Discretisation, Discretisation] | None = None
        self._meshes: list[Triangulation] = []
        self._levels: list[Discretisation] = []
        self._surveys: list[Record] = []
        problem = own.on_mesh.problem
        self._fit = Fitter(own)
        self._ancestor = own.domain if keeps_mesh else first_ancestor(own, self._seconds)
        self._name = self._stored_name(keeps_mesh)
        first = sharing.stored(f"adapted mesh 0 | {self._name}", self._first)
        self._degree = first["degree"]
        self._stabilization = first["stabilization"]
        self._narrowest = first.get("narrowest", 0.0)
        self._add(first["mesh"])
        self._lighter = first["lighter"] and Triangulation(**first["lighter"])
        self.summary = f"degree {self._degree} and stabilization {self._stabilization}"
        if self._degree == 1 and is_named(problem.degree):
            self.summary += " (with no degree named, it is often many times faster)"

    def level(self, index: int) -> MeshModel:
        return self._model_on(self._level(index))

    def cheaper(self) -> list[MeshModel]:
        mesh = self._meshes[0]
        degrees = {1} - {self._degree}
        if self._lighter and len(mesh.cells) > tuning.LEAST_SAVING * len(self._lighter.cells):
            mesh = self._lighter
            degrees = {1, self._degree}
        schemes = [self._scheme(mesh, k, self._stabilization, True) for k in sorted(degrees)]
        return [self._model_on(self._own.on(scheme)) for scheme in schemes]

    def residual(self, index: int) -> Residual:
        while len(self._surveys) <= index:
            self._surveys.append(self._survey(len(self._surveys)))
            self._scales_of_surveys.append(self._scales)
        found = self._surveys[index]
        errors = found["better"] - found["values"]
        pairs = errors[: len(errors) // 2 * 2].reshape(-1, 2, errors.shape[1]).mean(axis=1)
        signed = np.abs(errors.mean(axis=0))
        if len(pairs) > 1:
            signed += pairs.std(axis=0, ddof=1) / np.sqrt(len(pairs))
        unresolved = found["doubt"]  # the name under which result files hold it
        return Residual(
            np.maximum(tuning.SAFETY * signed, tuning.CANCELLING * found["size"]) + unresolved,
            found["size"] + unresolved,
            unresolved,
            list(map(rough_point, found["places"])),
            found["y"],
            found["better"],
        )

    def better(self, index: int) -> MeshModel:
        low = self._level(index)
        if not low.scheme.for_sample:
            return self._model_on(self._twin(low))
        scheme = self._scheme(self._meshes[index], self._degree + 1, self._stabilization)
        return self._model_on(self._own.on(scheme))

    def seconds(self, index: int) -> float:
        size = self._level(index).size(self._terms)  # which makes a new level, and is collective
        return _survey_seconds(size, self._sample_count(index), len(self._scales))

    def aim_at(self, scales: Floats) -> None:
        # They are rounded, so that the name under which meshes are stored says all of them.
        powers = np.rint(np.log2(scales / scales.max()))
        if not np.array_equal(2.0**powers, self._scales):
            self._scales = 2.0**powers
            self._name += f", from level {len(self._surveys)} scales {fingerprint(powers + 0.0)}"

    def check_memory(self, index: int, shortfall: float = 1.0) -> None:
        size = self._level(index).size(self._terms)
        if size.cells >= tuning.EXTRAPOLATED_FROM:
            growth = min(shortfall, 1e30) ** (size.dimension / (2 * size.degree))
            size = replace(size, cells=int(size.cells * growth))
        remedy = f"use a higher degree (--degree {size.degree + 1}), or " * (size.degree < 3)
        with_twin = replace(size, degree=size.degree + 1)
        with_twin.check(f"{remedy}ask for a looser --total-tol", extra=2 * size.own_bytes)

    def mesh(self, index: int) -> Mesh:
        domain = self._levels[index].domain
        facets = {label: domain.facet_vertices(f) for label, f in domain.facet_groups.items()}
        return Mesh(domain.vertices.copy(), domain.cells.copy(), dict(domain.cell_groups), facets)

    def _stored_name(self, keeps_mesh: bool) -> str:
        """Return all that the meshes depend on, as the ledger's keys hold it."""
        own = self._own
        problem = own.problem
        scales = " ".join(f"{scale:.0e}" for scale in self._scales / self._scales.max())
        parts = [
            f"degree {problem.degree if is_named(problem.degree) else 'chosen'}",
            problem.stabilization if is_named(problem.stabilization) else "tau chosen",
            f"{self._terms} terms, scales {scales}",
        ]
        if self._seconds:
            parts[:2] = [f"{QUICK} {self._seconds:g} s"]
        parts += own.accuracy(self._extent)
        if (fineness := own.on_mesh.field.fineness) > 1:
            parts.append(f"grid {fineness} times finer")
        if self._samples is not None:
            parts.append(f"at samples {fingerprint(self._samples)}")
        if keeps_mesh:
            parts.append("on the whole mesh")
        if own.on_mesh.transport.weight is not None:
            parts.append(WEIGHTED_BY_POROSITY)
        # Meshes that an earlier release stored still serve, unless they may have missed something.
        has_extreme = any(f.kind in EXTREMES for f in own.on_mesh.functionals)
        if has_extreme or own.has_jumps() or self._fit.is_needed(self._ancestor):
            parts.append(FITTED_TO_JUMPS)
        if own.has_clean_inflow:
            parts.append(CLEAN_INFLOW)
        if (sizes_at_sources(own.on_mesh) < tuning.AT_POINTS * own.on_mesh.domain.length).any():
            parts.append(FINE_BESIDE_SOURCES)
        return ", ".join(parts + own.on_mesh.revisions(own.options, is_adapted=True))

    def _first(self) -> Record:
        """Return the record of level 0: its meshes, and the degree and stabilization chosen."""
        problem = self._own.on_mesh.problem

        def discretise(mesh: Triangulation) -> Discretisation:
            return self._own.on(self._plain_scheme(mesh, 1, "none"))

        mesh, lighter, narrowest = first_mesh(
            self._ancestor,
            discretise,
            self._fit,
            self._terms,
            is_quick=bool(self._seconds),
            with_lighter=not (self._seconds or self._is_transient),
        )
        if any(moving_part(value) for _, value in coefficients_of(problem)):
            # The first mesh does not follow moving data, so it bounds no plume's width.
            narrowest = 0.0
        degree = problem.degree
        stabilization = problem.stabilization
        discrete = discretise(mesh)
        if self._seconds or not is_named(stabilization):
            stabilization = "supg" if discrete.flow.peclet(self._terms).max() > 1 else "none"
        size = replace(discrete.size(self._terms), degree=2)
        if self._seconds:
            seconds = _survey_seconds(size, tuning.QUICK_SAMPLES, len(self._scales))
            degree = 2 if seconds <= tuning.FIRST_SHARE * self._seconds else 1
        elif not is_named(degree):
            degree = 2 if replace(size, degree=3).seconds <= tuning.DEAR_SOLVE else 1
        return {
            "mesh": vars(mesh),
            "lighter": vars(lighter) if lighter else {},
            "narrowest": narrowest,
            "degree": degree,
            "stabilization": stabilization,
        }

    def _scheme(
        self, mesh: Triangulation, degree: int, stabilization: str, has_many_samples: bool = False
    ) -> Scheme:
        """Return the scheme on a mesh. Each sample cuts it anew if parameters move a jump."""

        def for_sample(values: Values) -> Scheme:
            return self._plain_scheme(self._fit.for_sample(mesh, values), degree, stabilization)

        if self._fit.is_moving(mesh):
            return replace(self._plain_scheme(mesh, degree, stabilization), for_sample=for_sample)
        return self._plain_scheme(mesh, degree, stabilization, has_many_samples)

    def _plain_scheme(
        self, mesh: Triangulation, degree: int, stabilization: str, has_many_samples: bool = False
    ) -> Scheme:
        return Scheme(
            f"{fingerprint(mesh.vertices, mesh.cells)}, degree {degree}, {stabilization}",
            f"{len(mesh.cells)} cells, degree {degree}",
            len(mesh.cells),
            partial(mesh.domain, self._ancestor),
            degree,
            stabilization,
            has_many_samples,
            is_adapted=True,
        )

    def _add(self, arrays: Record) -> None:
        self._meshes.append(Triangulation(**arrays))
        is_base = self._degree == 1 and not (self._levels or self._seconds)
        scheme = self._scheme(self._meshes[-1], self._degree, self._stabilization, is_base)
        self._levels.append(self._own.on(scheme))

    def _level(self, index: int) -> Discretisation:
        """Return a level, after surveying and refining all the coarser ones."""
        while (count := len(self._levels)) <= index:
            self.residual(count - 1)
            self._add(self._sharing.stored(f"adapted mesh {count} | {self._name}", self._refined))
        return self._levels[index]

    def _refined(self) -> Record:
        """Return the arrays of the mesh after the last, which must have been surveyed."""
        mesh = self._meshes[-1]
        index = len(self._meshes) - 1
        indicators = self._surveys[index]["indicators"]
        is_stalled = index > 0 and indicators.sum() > tuning.STALLED * self._error_before(index)
        times = bisections(mesh, indicators, self._degree, is_stalled=is_stalled)
        # Both degrees spread a point over the same cells, so only the levels' differences show
        # that.
        at_points = cells_at_points(mesh, self._own.on_mesh.points())
        times[at_points] = np.maximum(times[at_points], mesh.dimension)
        return vars(self._fit(bisect(mesh, times, 2 * tuning.MOST_GROWTH * len(mesh.cells))))

    def _error_before(self, index: int) -> float:
        """Return the sum of the indicators of the level before this one, in this one's scales."""
        survey = self._surveys[index - 1]
        errors = survey["size"] + survey["doubt"] + 1e-300
        then, now = ((errors / self._scales_of_surveys[k]).max() for k in (index - 1, index))
        return float(survey["indicators"].sum() * (now / then))

    def _sample_count(self, index: int) -> int:
        """Return the samples of a level's survey. The levels before it must have had theirs."""
        low = self._level(index)
        is_deterministic = low.is_deterministic(self._terms)
        if self._seconds and not is_deterministic:
            size = low.size(self._terms)
            seconds = _survey_seconds(size, tuning.FIRST_SAMPLES, len(self._scales))
            is_dear = seconds > tuning.SAMPLES_SHARE * self._seconds
            return tuning.QUICK_SAMPLES if is_dear else tuning.FIRST_SAMPLES
        if any(moving_part(v) for _, v in coefficients_of(low.problem)) and not is_deterministic:
            return tuning.MOVING_SAMPLES
        if index:  # more samples where they disagree on which cells matter
            disagreement = self._surveys[index - 1]["disagreement"]
            return tuning.SAMPLE_COUNTS[np.searchsorted(tuning.DISAGREEMENTS, disagreement)]
        return 1 if is_deterministic else tuning.FIRST_SAMPLES

    def _survey(self, index: int) -> Record:
        """Return a level's errors and indicators, from a few samples that the ranks share.

        Each level has samples of its own, or it would be fitted to the samples that judge it.
        """
        low = self._level(index)
        count = self._sample_count(index)
        y = paired_samples(index, count, low.on_mesh.inputs.dimension(self._terms))
        if self._samples is not None:
            rows = np.random.default_rng(index).choice(len(self._samples), count)
            y[:, : self._samples.shape[1]] = self._samples[rows, : y.shape[1]]
        shared = self._comparison(low)

        def compute(row: int) -> Record:
            own = low.for_sample(low.on_mesh.inputs.draw(y[[row]]).row(0))
            try:
                found = (shared if own is low else self._comparison(own)).at(y[row])
            except SampleError as error:
                raise RunError(f"adapting the mesh of {low.scheme.label}: {error.cause}") from None
            marks = found.sizes + found.downstream + found.unresolved / tuning.CANCELLING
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

        key = f"residual {index} | {self._name} | mesh {low.scheme.name}"
        return self._sharing.surveyed(key, shared, count, compute, summarise)

    def _twin(self, low: Discretisation) -> Discretisation:
        """Return a level with one degree more. Only the last is kept, since they are large."""
        if self._last_twin is None or self._last_twin[0] is not low:
            twin = replace(
                low.scheme,
                name=f"{low.scheme.name}, one degree more",
                make=lambda: low.domain,
                degree=self._degree + 1,
                stabilization="supg" if self._stabilization != "none" else "none",
                has_many_samples=False,
            )
            self._last_twin = low, self._own.on(twin)
        return self._last_twin[1]

    def _comparison(self, low: Discretisation) -> Comparison:
        """Pair a level with its twin of one degree more."""
        arguments = low, self._twin(low), self._terms, self._narrowest
        return (
            TransientComparison(*arguments, self._extent)
            if self._is_transient
            else Comparison(*arguments)
        )


def _on_level(mesh: Triangulation, domain: Domain, at_vertices: Floats) -> Floats:
    """Return values at a domain's vertices on the mesh from which that domain was made.

    A vertex that one sample's cuts have added gives its value to the nearest of the mesh's own.
    """
    rows = domain.node_rows.copy()
    if (is_added := rows >= len(mesh.vertices)).any():
        rows[is_added] = KDTree(mesh.vertices).query(domain.vertices[is_added])[1]
    return np.bincount(rows, at_vertices, len(mesh.vertices))


def _survey_seconds(size: Size, samples: int, functionals: int) -> float:
    """Return the nominal time of setting up a level of this size, and of surveying it."""
    twin = replace(size, degree=size.degree + 1)
    set_up = tuning.SET_UP[0] + tuning.SET_UP[1] * twin.entries / (size.dimension - 1)
    adjoint = tuning.ADJOINTS[size.is_transient]
    sample = size.seconds + twin.seconds + functionals * (adjoint[0] + adjoint[1] * twin.entries)
    return set_up * (1 + samples * size.is_remade) + samples * sample
