"""The finite element model: one PETSc direct solve for each sample."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from qmc_dolfinx.fem.adaptivity.hierarchy import ResidualHierarchy
from qmc_dolfinx.fem.adaptivity.warnings import mesh_warnings
from qmc_dolfinx.fem.discretisation import Discretisation, Grid
from qmc_dolfinx.fem.flow_warnings import flow_warnings
from qmc_dolfinx.fem.realization import Realization, realization_of
from qmc_dolfinx.fem.shared import SharedDiscretisation
from qmc_dolfinx.fem.sizing import Size, size_for
from qmc_dolfinx.fem.solver_options import checked_options, has_factors
from qmc_dolfinx.fields.kinds import DEFAULT_TERMS
from qmc_dolfinx.lattice.points import RULES
from qmc_dolfinx.lattice.weights import PaperTheory, Weights, product_weights
from qmc_dolfinx.models.base import Share
from qmc_dolfinx.models.effects import measured_effects
from qmc_dolfinx.models.hierarchy import SMALLER, AdaptedHierarchy, Hierarchy, MeshModel, Workshop
from qmc_dolfinx.mpi.groups import Group
from qmc_dolfinx.problem.functionals import EXTREMES
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.problem.statement import Problem, is_named
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError, RunError, SampleError
from qmc_dolfinx.support.events import Event
from qmc_dolfinx.support.questions import Questions
from qmc_dolfinx.support.values import number

_MOST_MAPS = 3

# The share of resolved modes' variance that may lie within cells: about six cells to a wavelength.
# A flow averages what lies within a cell, which can cancel the effect of the rest.
_WITHIN_CELLS = 0.2


class FiniteElementModel(MeshModel):
    """The functionals of a problem's finite element solution, as a function of y.

    Creating it loads and checks the mesh; forms compile on first use. Not collective.

    Args:
        petsc_options: Override the solver's, as {"pc_factor_mat_solver_type": "mumps"}.
    """

    def __init__(self, problem: Problem, *, petsc_options: Mapping[str, Any] | None = None) -> None:
        if not isinstance(problem, Problem):
            raise InputError("a FiniteElementModel needs a Problem(...) or load_problem(file)")
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise RunError("this PETSc is not in real double precision: use a real DOLFINx build")
        self._options = checked_options(petsc_options or {})

        def check_size(dimension: int, cells: int) -> None:
            terms = problem.field.terms or DEFAULT_TERMS * (problem.field.kind != "none")
            size = size_for(problem, dimension, cells, problem.degree, terms, problem.stabilization)
            # A run checks again, once it is known how many of the ranks share a solve.
            size = replace(size, has_factors=has_factors(self._options), ranks=MPI.COMM_WORLD.size)
            size.check(SMALLER)

        self.on_mesh = ProblemOnMesh(problem, check_size)
        self.names = tuple(functional.name for functional in self.on_mesh.functionals)
        functionals, self.parameters = self.on_mesh.functionals, self.on_mesh.inputs.names
        self.questions = Questions.of(
            (f.exceed for f in functionals), (f.quantiles for f in functionals)
        )
        of_u = [f for f in functionals if f.point or f.kind in ("average", *EXTREMES)]
        self.field_levels = tuple(dict.fromkeys(t for f in of_u for t in f.exceed))[:_MOST_MAPS]
        self.terms, self.with_field = self.on_mesh.field.terms, False
        self.discretisation = Discretisation(self.on_mesh, _grid(self.on_mesh, 0), self._options)
        self._refined = [self.discretisation]  # shared with the variants

    def solve(self, y: ArrayLike | None = None, **parameters: float) -> Realization:
        """The fields u, φ and b of one sample. Not collective.

        Parameters that are named take those values; without y, all else is at its median.
        """
        point = np.zeros(self.dimension) if y is None else np.asarray(y, dtype=float)
        if point.shape not in ((self.dimension,), (self.terms + len(self.on_mesh.inputs.names),)):
            raise InputError(f"solve takes {self.dimension} parameters, not {point.shape}")
        named = {name: np.array([number(name, value)]) for name, value in parameters.items()}
        return realization_of(self.discretisation, self.on_mesh.inputs.draw(point[None], named))

    @property
    def dimension(self) -> int:  # type: ignore[override]
        return self.on_mesh.inputs.dimension(self.terms)

    def variant(self, *, terms: int = 0, with_field: bool | None = None) -> Self:
        other = copy(self)
        other.terms = terms or self.terms
        other.with_field = self.with_field if with_field is None else with_field
        return other

    def shared_by(self, group: Group) -> Self:
        problem = self.on_mesh.problem
        if problem.darcy or problem.field.walls:
            raise InputError(
                f"{'[darcy]' if problem.darcy else 'walls'} needs a solve of its own on the whole "
                "mesh, which ranks cannot share: leave out ranks_per_solve"
            )
        return self._on(SharedDiscretisation(self.discretisation, group))

    def refined(self) -> Hierarchy:
        return _UniformHierarchy(self._refined, self._on)

    def adapted(self, workshop: Workshop, scales: Floats) -> AdaptedHierarchy:
        return ResidualHierarchy(
            self.discretisation,
            self.terms,
            self._on,
            workshop,
            scales=scales,
            keeps_mesh=self.with_field,
        )

    def _on(self, discretisation: Discretisation) -> Self:
        other = copy(self)
        other.discretisation = discretisation
        return other

    def picture(self) -> tuple[Floats, Integers]:
        return self.on_mesh.picture.vertices.copy(), self.on_mesh.picture.cells.copy()

    def check_memory(self, remedy: str, *, factor: float = 1.0, extra: float = 0.0) -> None:
        self.size.check(remedy, factor=factor, extra=extra)

    @property
    def key(self) -> str:  # type: ignore[override]
        parts = [f"mesh {self.discretisation.grid.name}", f"{self.terms} terms"]
        return ", ".join(parts + ["field"] * self.with_field + self.revisions())

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.discretisation.grid.label

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.discretisation.grid.degree + 1

    @property
    def unknowns(self) -> float:  # type: ignore[override]
        return self.size.unknowns

    @property
    def available_terms(self) -> int:  # type: ignore[override]
        return self.on_mesh.field.available

    @property
    def terms_to_compare(self) -> int:  # type: ignore[override]
        is_listed = self.on_mesh.field.expansion().mean_square_beyond(0) is None
        return self.available_terms if is_listed else min(4 * self.terms, self.available_terms)

    def variance_beyond(self, terms: int) -> float:
        field = self.on_mesh.field
        return field.expansion().mean_square_beyond(terms // field.components) or 0.0

    def variance_missed(self, first: int) -> float:
        if not (left := self.variance_beyond(first)):
            return 0.0
        field, target = self.on_mesh.field, self.discretisation.target
        modes = field.modes(target, field.modes_for(self.terms))[first // field.components :]
        seen = sum(map(target.mean_square, modes))
        return max(left - seen, 0.0) / max(seen, 1e-9 * left)

    def resolves_terms(self, first: int) -> bool:
        field, target = self.on_mesh.field, self.discretisation.target
        modes = field.modes(target, field.modes_for(self.terms))[first // field.components :]
        dofs, volumes = target.space.dofmap.list, target.domain.volumes
        within_cells = sum(mode[dofs].var(axis=1) @ volumes for mode in modes)
        whole = sum((mode[dofs] ** 2).mean(axis=1) @ volumes for mode in modes)
        return bool(within_cells <= _WITHIN_CELLS * whole)

    def events(self) -> list[Event]:
        return [event.in_dimension(self.dimension) for event in self.on_mesh.events]

    @property
    def size(self) -> Size:
        return self.discretisation.size(self.terms)

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.size.seconds

    @property
    def outputs(self) -> sparse.csr_array:
        """The matrix from a state to the readout's outputs, and then the field's values."""
        parts = self.discretisation
        return parts.outputs_and_field if self.with_field else parts.outputs

    def evaluate(self, y: Floats) -> Floats:
        return self.values_of(self.on_mesh.inputs.draw(y))

    def values_of(self, draw: Draw) -> Floats:
        parts = self.discretisation
        if parts.grid.for_sample:
            return np.vstack([self._on_own_mesh(draw, row) for row in range(len(draw))])
        matrix = self.outputs
        outputs = np.array([matrix @ state for state in parts.solutions(draw)])
        return parts.readout.values(outputs.reshape(len(draw), matrix.shape[0]).T, draw.values).T

    def _on_own_mesh(self, draw: Draw, row: int) -> Floats:
        own = self._on(self.discretisation.for_sample(draw.row(row)))
        try:
            return own.values_of(draw[row : row + 1])
        except SampleError as error:
            raise SampleError(error.cause, row) from None

    def prepare(self, share: Share) -> None:
        self.on_mesh.field.expansion(share)

    def build(self) -> None:
        _ = self.outputs
        self.discretisation.build(self.terms)

    def describe(self) -> dict[str, Any]:
        return self.on_mesh.describe() | ({"petsc": self._options} if self._options else {})

    def identity(self) -> tuple[dict[str, Any], Floats]:
        problem = self.on_mesh.problem
        named = [key for key in ("degree", "stabilization") if is_named(getattr(problem, key))]
        return self.describe() | {"named": named, "asked": vars(self.questions)}, np.zeros(0)

    def peclet(self) -> float:
        return float(self.discretisation.flows.peclet(self.terms).max())

    def revisions(self) -> list[str]:
        return self.discretisation.revisions

    def is_certain(self) -> bool:
        parts = self.discretisation
        return parts.is_certain(self.terms) or not parts.features(self.terms).size

    @property
    def has_one_mesh(self) -> bool:  # type: ignore[override]
        return self.discretisation.grid.for_sample is None

    def mesh_warnings(self) -> list[str]:
        return mesh_warnings(self.discretisation, self.terms)

    def remarks(self) -> list[str]:
        remarks = list(self.on_mesh.remarks)
        vertices = self.on_mesh.domain.vertices
        if not self.on_mesh.is_box and len(np.unique(vertices, axis=0)) < len(vertices):
            remarks.append(
                "Warning: some nodes of the mesh coincide, so the facets between them are "
                "boundaries. Merge the nodes unless a wall is meant."
            )
        if self._options and (unused := self.discretisation.unused_options()):
            remarks.append(f"Warning: PETSc did not use {', '.join(unused)}: check the spelling.")
        captured = self.on_mesh.field.variance_captured(self.terms)
        if captured is not None:
            remarks.append(f"The {self.terms} terms capture {captured:.2%} of the variance.")
        return remarks + flow_warnings(self.discretisation, self.terms)

    def inputs(self, y: Floats) -> Floats:
        values = self.on_mesh.inputs.draw(y).values.values()
        return np.column_stack([*values, y[:, len(values) :]])

    def importance(self) -> Floats:
        heights = self.on_mesh.field.heights(self.on_mesh.linear, self.terms)
        return np.concatenate([np.ones(self.dimension - self.terms), heights])

    def theory(self) -> PaperTheory:
        """Each parameter counts as a mode that moves the functionals as much."""
        heights, slopes = self.on_mesh.field.bounds(self.on_mesh.linear, self.terms)
        bounds = self._with_parameters(heights, slopes)
        return PaperTheory(bounds, self.on_mesh.problem.epsilon, self.on_mesh.domain.diameter)

    def weights(self, rule: str) -> Weights:
        if rule == "lattice":
            return self.theory().weights()
        heights = self.on_mesh.field.heights(self.on_mesh.linear, self.terms)
        # The quantile function of an unbounded law is singular, which the fold does not mend.
        smoothness = 1 if self.on_mesh.inputs.is_unbounded else RULES[rule].smoothness
        return product_weights(self._with_parameters(heights, heights), smoothness)

    def _with_parameters(self, heights: Floats, sizes: Floats) -> Floats:
        if not (count := len(self.on_mesh.inputs.names)):
            return sizes if self.terms else np.ones(1)
        leading = np.argsort(-heights, kind="stable")[:3]
        effects = measured_effects(
            self.variant(with_field=False), [*range(count), *(count + leading)]
        )
        if not self.terms or not sizes.any():
            return np.concatenate([effects[:count], sizes])
        scale = np.linalg.norm(sizes[leading]) / np.linalg.norm(effects[count:])
        return np.concatenate([scale * effects[:count], sizes])


class _UniformHierarchy(Hierarchy):
    def __init__(
        self, levels: list[Discretisation], model_on: Callable[[Discretisation], MeshModel]
    ) -> None:
        self._levels, self._model_on = levels, model_on

    def level(self, index: int) -> MeshModel:
        own = self._levels[0]
        self._levels += [own.on(_grid(own.on_mesh, k)) for k in range(len(self._levels), index + 1)]
        return self._model_on(self._levels[index])


def _grid(on_mesh: ProblemOnMesh, refinements: int) -> Grid:
    resolution, domain = on_mesh.resolution << refinements, on_mesh.domain
    cells = len(domain.cells) << refinements * domain.dimension
    return Grid(
        str(resolution),
        f"{resolution} cells a side" if on_mesh.is_box else f"{cells} cells",
        cells,
        partial(on_mesh.domain_at, resolution),
        int(on_mesh.problem.degree),
        str(on_mesh.problem.stabilization),
    )
