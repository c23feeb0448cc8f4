"""The finite element model, which joins a user's problem to the estimators.

For each row of y it draws the parameters and the field, has a `Discretisation` solve for u, and
reads off the functionals. Most of its methods implement `MeshModel`, where they are described. Its
variants, with other terms or on other meshes, are shallow copies that share what has been built.
"""

import weakref
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self, Unpack

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, fingerprint
from qmc_dolfinx.core.errors import InputError, RunError
from qmc_dolfinx.core.lattice.points import RULES
from qmc_dolfinx.core.lattice.weights import PaperTheory, Weights, product_weights
from qmc_dolfinx.core.models.base import Share
from qmc_dolfinx.core.models.effects import measured_effects
from qmc_dolfinx.core.models.layout import Input
from qmc_dolfinx.core.models.levels import Hierarchy
from qmc_dolfinx.core.models.limits import Limit
from qmc_dolfinx.core.models.observed import OF_OBSERVATIONS, Measurements, Observed
from qmc_dolfinx.core.models.with_mesh import (
    SMALLER,
    AdaptedHierarchy,
    MeshModel,
    Variation,
    WorkSharing,
)
from qmc_dolfinx.core.mpi.groups import Group
from qmc_dolfinx.core.records.events import Event, Ladder
from qmc_dolfinx.core.records.questions import Questions
from qmc_dolfinx.core.values import is_named, number
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation, Scheme
from qmc_dolfinx.fem.discretisation.shared import SharedDiscretisation
from qmc_dolfinx.fem.discretisation.sizing import Size, size_for
from qmc_dolfinx.fem.facts import MeshOfModel, SeriesOfModel
from qmc_dolfinx.fem.observed import ObservedOnMesh
from qmc_dolfinx.fem.realization import Realization, realization_of
from qmc_dolfinx.fem.remarks import remarks_of
from qmc_dolfinx.fem.transient.discretisation import TransientDiscretisation
from qmc_dolfinx.physics.stages import Solve, Stage
from qmc_dolfinx.problem.functionals import EXTREMES
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.problem.statement import Problem, has_code
from qmc_dolfinx.space.solvers.options import checked_options, has_factors

# Without `field_exceed`, so many of the functionals' thresholds get a map of exceedance.
_MOST_MAPS = 3
# The tails of so many parameters are probed one by one. The samples point to those of the others.
_MOST_PROBED = 8


class FiniteElementModel(MeshModel):
    """The functionals of a problem's finite element solution, as a function of y.

    Creating it loads and checks the mesh, and forms are compiled on first use. One rank alone may
    create and call it.

    Parameters
    ----------
    problem : Problem
        What to solve.
    petsc_options : dict, optional
        Options that override the solver's, such as ``{"pc_factor_mat_solver_type": "mumps"}``.

    Attributes
    ----------
    dimension : int
        The number of inputs: first the parameters, and then the terms of the field.
    names : tuple of str
        The names of the functionals.

    Examples
    --------
    >>> from qmc_dolfinx import Field
    >>> model = FiniteElementModel(Problem(cells=8, field=Field(terms=4)))
    >>> model.dimension, model.names
    (4, ('G1', 'G2'))
    >>> model(np.zeros((5, 4))).shape
    (5, 2)
    """

    def __init__(self, problem: Problem, *, petsc_options: Mapping[str, Any] | None = None) -> None:
        if not isinstance(problem, Problem):
            raise InputError("a FiniteElementModel needs a Problem(...) or load_problem(file)")
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise RunError("this PETSc is not in real double precision: use a real DOLFINx build")
        self._options = checked_options(petsc_options or {})
        self.is_opaque = has_code(problem)
        # Its variants copy this reference, and so know that they are not the original.
        self._original = weakref.ref(self)
        self._set_up(problem)
        self._described = self.describe() if self.is_opaque else None

    def _set_up(self, problem: Problem) -> None:
        def check_size(stage: Stage, dimension: int, cells: int) -> None:
            terms = problem.field.nominal_terms
            size = size_for(
                problem, stage, dimension, cells, problem.degree, terms, problem.stabilization
            )
            # A run checks again, once it is known how many of the ranks share a solve.
            size = replace(size, has_factors=has_factors(self._options), ranks=MPI.COMM_WORLD.size)
            size.check(SMALLER)

        self.on_mesh = ProblemOnMesh(problem, check_size)
        self.names = tuple(functional.name for functional in self.on_mesh.functionals)
        functionals = self.on_mesh.functionals
        self.parameters = self.on_mesh.inputs.names
        self.questions = Questions.of(
            (f.exceed for f in functionals), (f.quantiles for f in functionals)
        )
        of_u = [f for f in functionals if f.point or f.kind in ("average", *EXTREMES)]
        of_u = [f for f in of_u if not f.of and f.time not in ("peak_time", "integral", "arrival")]
        self.field_levels = tuple(dict.fromkeys(t for f in of_u for t in f.exceed))[:_MOST_MAPS]
        self.terms = self.on_mesh.field.terms
        self.least_terms = self.on_mesh.field.least_terms
        self.is_random = bool(self.parameters or self.terms)
        self.discretisation = _discretised(self.on_mesh, self._options)
        self.extent = self.discretisation.extent
        self.curves = self.discretisation.curves
        self._refined = [self.discretisation]  # shared with the variants
        self._observed = self._with_predictions() if problem.observations else None

    def _follow_changes(self) -> None:
        """Start afresh if the user has changed a Constant, a Function or what a callable gives."""
        is_watched = self.is_opaque and self._original() is self
        if is_watched and self.describe() != self._described:
            self._set_up(self.on_mesh.problem)
            self._described = self.describe()

    def __call__(self, y: ArrayLike) -> Floats:
        self._follow_changes()
        return super().__call__(y)

    def _of(self, on_mesh: ProblemOnMesh) -> Self:
        """Return this model for a variant of its problem, without any measurements."""
        other = copy(self)
        other.on_mesh = on_mesh
        other.names = tuple(functional.name for functional in on_mesh.functionals)
        other.discretisation = _discretised(on_mesh, self._options)
        other.curves = other.discretisation.curves
        other._refined = [other.discretisation]
        other._observed = None
        return other

    def _with_predictions(self) -> Observed:
        """Return the measurements, with a twin of this model that has them as functionals."""
        twin = self._of(self.on_mesh.with_predictions())
        data = Measurements(self.on_mesh.problem.observations)
        return ObservedOnMesh(
            twin, data, np.arange(len(self.names), len(twin.names)), len(self.names)
        )

    def observed(self) -> Observed | None:
        return self._observed

    def solve(self, y: ArrayLike | None = None, **parameters: float) -> Realization:
        """Solve one sample, and return its fields. One rank alone may call this.

        Parameters
        ----------
        y : array_like, optional
            The inputs, (dimension,), each in [−½, ½]. By default all are at their medians.
        **parameters : float
            Values for some of the problem's parameters, in place of those that y gives.

        Returns
        -------
        Realization
            The fields u, φ and b on the mesh.

        Examples
        --------
        >>> sample = FiniteElementModel(Problem(cells=8)).solve()
        >>> sample.u.shape, sample.b.shape
        ((81,), (128, 2))
        """
        self._follow_changes()
        point = np.zeros(self.dimension) if y is None else np.asarray(y, dtype=float)
        # With nothing random, `dimension` is 1 and an empty y is right too.
        if point.shape not in ((self.dimension,), (self.terms + len(self.on_mesh.inputs.names),)):
            raise InputError(f"solve takes {self.dimension} parameters, not {point.shape}")
        named = {name: np.array([number(name, value)]) for name, value in parameters.items()}
        return realization_of(self.discretisation, self.on_mesh.inputs.draw(point[None], named))

    @property
    def dimension(self) -> int:  # type: ignore[override]
        return self.on_mesh.inputs.dimension(self.terms)

    def variant(self, *, terms: int = 0, **extent: Unpack[Variation]) -> Self:
        other = copy(self)
        other.terms = terms or self.terms
        other.extent = replace(self.extent, **extent)
        for time in extent.get("field_times", ()):
            self.on_mesh.clock.check_time("field_times", time)
        return other

    @property
    def with_field(self) -> bool:
        return self.extent.with_field

    @property
    def map_size(self) -> int:  # type: ignore[override]
        if not self.with_field:
            return 0
        return len(self.on_mesh.picture.vertices) * max(len(self.extent.field_times), 1)

    @property
    def mesh(self) -> MeshOfModel:
        return MeshOfModel(self.discretisation, self.terms, self.extent)

    @property
    def series(self) -> SeriesOfModel:
        return SeriesOfModel(self.discretisation, self.terms, self.extent)

    def shared_by(self, group: Group) -> Self:
        return self._on(SharedDiscretisation(self.discretisation, group))

    def refined(self) -> Hierarchy[MeshModel]:
        return _UniformHierarchy(self._refined, self._on)

    def adapted(
        self,
        sharing: WorkSharing,
        scales: Floats,
        samples: Floats | None = None,
        seconds: float | None = None,
    ) -> AdaptedHierarchy:
        from qmc_dolfinx.fem.adaptivity.hierarchy import (
            ResidualHierarchy,  # most runs do without it
        )

        return ResidualHierarchy(
            self.discretisation,
            self.terms,
            self._on,
            sharing,
            scales=scales,
            extent=self.extent,
            samples=samples,
            seconds=seconds,
        )

    def on_finer_grid(self) -> Self | None:
        on_mesh = self.on_mesh.on_finer_grid()
        return self._of(on_mesh) if on_mesh else None

    def _on(self, discretisation: Discretisation) -> Self:
        """Return this model on another mesh or with another degree."""
        other = copy(self)
        other.discretisation = discretisation
        return other

    @property
    def key(self) -> str:  # type: ignore[override]
        parts = [f"mesh {self.discretisation.scheme.name}", f"{self.terms} terms"]
        parts += self.discretisation.accuracy(self.extent)
        if self.with_field and self.extent.field_times:
            parts.append(f"maps at {fingerprint(self.extent.field_times)}")
        if self.extent.peaks_early and any(f.time == "peak_time" for f in self.on_mesh.functionals):
            parts.append("early peaks")
        if self.extent.as_peaks:
            parts.append(f"peaks for {self.extent.as_peaks}")
        if self.on_mesh.field.fineness > 1:
            parts.append(f"grid {self.on_mesh.field.fineness} times finer")
        if self.with_field:
            parts.append("field")
        return ", ".join(parts + self.revisions())

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.discretisation.scheme.label

    def events(self) -> list[Event]:
        return [event.in_dimension(self.dimension) for event in self.on_mesh.events]

    def ladders(self) -> list[Ladder] | None:
        if not (self.parameters or (self.terms and self.on_mesh.inputs.is_unbounded)):
            return None
        names = self.parameters
        axes = np.eye(len(names), self.dimension)
        ladders = [
            Ladder.into_tail(f"very {word} values of {name!r}", sign * axis)
            for name, axis in zip(names[:_MOST_PROBED], axes, strict=False)
            for word, sign in (("low", -1), ("high", 1))
        ]
        for j, y in self.on_mesh.meetings:
            value = self.on_mesh.problem.parameters[j].at([y])[0]
            ladders.append(Ladder.about(f"values of {names[j]!r} near {value:.4g}", axes[j], y))
        return ladders

    @property
    def size(self) -> Size:
        return self.discretisation.size(self.terms)

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.size.seconds

    @property
    def output_matrix(self) -> sparse.csr_array:
        """The matrix from a state to the readout's outputs, and to u at the vertices if asked."""
        discrete = self.discretisation
        return discrete.outputs_and_field if self.with_field else discrete.outputs

    def evaluate(self, y: Floats) -> Floats:
        return self.values_of(self.on_mesh.inputs.draw(y))

    def values_of(self, draw: Draw) -> Floats:
        """Return the values (samples, q) for inputs that are already in their own units."""
        return self.discretisation.values(draw, self.extent)

    def prepare(self, share: Share) -> None:
        self._follow_changes()
        self.on_mesh.field.expansion(share)

    def build(self) -> None:
        _ = self.output_matrix
        self.discretisation.build(self.terms)

    def describe(self) -> dict[str, Any]:
        return self.on_mesh.describe() | ({"petsc": self._options} if self._options else {})

    def identity(self) -> tuple[dict[str, Any], Floats]:
        problem = self.on_mesh.problem
        named = [key for key in ("degree", "stabilization") if is_named(getattr(problem, key))]
        return self.describe() | {"named": named, "asked": vars(self.questions)}, np.zeros(0)

    def peclet(self) -> float:
        """Return the largest cell Péclet number among a few typical samples."""
        return float(self.discretisation.flow.peclet(self.terms).max())

    def revisions(self) -> list[str]:
        return self.discretisation.revisions

    def limits(self) -> list[Limit]:
        return [*self.discretisation.limits, *(OF_OBSERVATIONS if self._observed else ())]

    def remarks(self) -> list[str]:
        return remarks_of(self.discretisation, self.terms)

    def input_blocks(self) -> list[Input]:
        return self.on_mesh.inputs.blocks(self.terms)

    def inputs(self, y: Floats) -> Floats:
        values = self.on_mesh.inputs.draw(y).values.values()
        return np.column_stack([*values, y[:, len(values) :]])

    def importance(self) -> Floats:
        heights = self.on_mesh.field.heights(self.on_mesh.linear, self.terms)
        return np.concatenate([np.ones(self.dimension - self.terms), heights])

    def theory(self) -> PaperTheory:
        """Return the paper's bounds on the derivatives, from which its weights follow."""
        # For each mode, the larger of its own and of its gradient's largest size
        _, bounds = self.on_mesh.field.bounds(self.on_mesh.linear, self.terms)
        bounds = bounds if self.terms else np.ones(1)
        return PaperTheory(bounds, self.on_mesh.problem.epsilon, self.on_mesh.domain.diameter)

    def weights(self, rule: str) -> Weights:
        # The paper's weights rest on bounds for the field's terms, which parameters do not have.
        if rule == "lattice" and not self.parameters:
            return self.theory().weights()
        heights = self.on_mesh.field.heights(self.on_mesh.linear, self.terms)
        # The quantile function of an unbounded law is singular, which the tent rule does not mend.
        smoothness = 1 if self.on_mesh.inputs.is_unbounded else RULES[rule].smoothness
        return product_weights(self._with_parameters(heights), smoothness)

    def _with_parameters(self, heights: Floats) -> Floats:
        """Return the modes' `heights`, preceded by one for each parameter.

        A parameter gets the height of a mode that would move the functionals as much. That is
        measured against the three highest modes.
        """
        if not (count := len(self.on_mesh.inputs.names)):
            return heights if self.terms else np.ones(1)
        leading = np.argsort(-heights, kind="stable")[:3]
        effects = measured_effects(
            self.variant(with_field=False), [*range(count), *(count + leading)]
        )
        if not self.terms or not heights.any():
            return np.concatenate([effects[:count], heights])
        scale = np.linalg.norm(heights[leading]) / np.linalg.norm(effects[count:])
        return np.concatenate([scale * effects[:count], heights])


class _UniformHierarchy(Hierarchy[MeshModel]):
    """The user's mesh, and its refinements in which every edge is halved."""

    def __init__(
        self, levels: list[Discretisation], model_on: Callable[[Discretisation], MeshModel]
    ) -> None:
        self._levels = levels
        self._model_on = model_on

    def level(self, index: int) -> MeshModel:
        own = self._levels[0]
        self._levels += [
            own.on(_scheme(own.on_mesh, k)) for k in range(len(self._levels), index + 1)
        ]
        return self._model_on(self._levels[index])


def _discretised(on_mesh: ProblemOnMesh, options: Mapping[str, Any]) -> Discretisation:
    """Return the problem on the user's own mesh."""
    kinds = {Solve.STEADY: Discretisation, Solve.IN_TIME: TransientDiscretisation}
    return kinds[on_mesh.transport.solve](on_mesh, _scheme(on_mesh, 0), options)


def _scheme(on_mesh: ProblemOnMesh, refinements: int) -> Scheme:
    """Return the user's own degree and stabilization, on their mesh refined so many times."""
    resolution = on_mesh.resolution << refinements
    domain = on_mesh.domain
    cells = len(domain.cells) << refinements * domain.dimension
    return Scheme(
        str(resolution),
        f"{resolution} cells a side" if on_mesh.is_box else f"{cells} cells",
        cells,
        partial(on_mesh.domain_at, resolution),
        int(on_mesh.problem.degree),
        str(on_mesh.problem.stabilization),
    )
