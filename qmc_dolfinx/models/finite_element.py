"""The finite element model: one PETSc direct solve for each sample."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

from mpi4py import MPI  # noqa: F401

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from qmc_dolfinx.models.base import Model, Share, kernel_of
from qmc_dolfinx.models.discretisation import Discretisation, Realization
from qmc_dolfinx.models.sizing import Size
from qmc_dolfinx.problem.description import Problem
from qmc_dolfinx.problem.instance import DEFAULT_TERMS, Instance
from qmc_dolfinx.rules.weights import PaperTheory, Weights, product_weights
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError, RunError, quoted


class FiniteElementModel(Model):
    """The functionals of a problem's finite element solution, as a function of y.

    Creating it loads and checks the mesh; forms compile on first use. Not collective.

    Args:
        petsc_options: Override the solver's, as {"pc_factor_mat_solver_type": "mumps"}.
    """

    has_mesh = True

    def __init__(self, problem: Problem, *, petsc_options: Mapping[str, Any] | None = None) -> None:
        if not isinstance(problem, Problem):
            raise InputError("a FiniteElementModel needs a Problem(...) or load_problem(file)")
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise RunError("this PETSc is not in real double precision: use a real DOLFINx build")
        self._options = _solver_options(petsc_options or {})

        def check_size(dimension: int, cells: int) -> None:
            terms, stabilized = (
                problem.field.terms or DEFAULT_TERMS,
                problem.stabilization != "none",
            )
            self._size = Size(dimension, cells, problem.degree, terms, stabilized)
            self._size.check("use fewer cells or terms, or a lower degree")

        self.instance = Instance(problem, check_size)
        self.names = tuple(functional.name for functional in self.instance.functionals)
        self.dimension, self.resolution = self.instance.terms, self.instance.resolution
        self.with_field = False
        self._meshes: dict[int, Discretisation] = {}  # shared with the variants

    def solve(self, y: ArrayLike) -> Realization:
        """The fields u, φ and b for one vector of parameters. Not collective."""
        parameters = np.asarray(y, dtype=float)
        if parameters.shape != (self.dimension,):
            raise InputError(f"solve takes {self.dimension} parameters, not {parameters.shape}")
        return self.discretisation.realization(parameters)

    def variant(
        self, *, resolution: int = 0, terms: int = 0, with_field: bool | None = None
    ) -> Self:
        """The same problem on another mesh, with other terms, or giving the field u too."""
        other = copy(self)
        other.resolution, other.dimension = resolution or self.resolution, terms or self.dimension
        other.with_field = self.with_field if with_field is None else with_field
        return other

    @property
    def key(self) -> str:  # type: ignore[override]
        return f"mesh {self.resolution}, {self.dimension} terms" + ", field" * self.with_field

    @property
    def size(self) -> Size:
        cells = self.instance.cells_at(self.resolution)
        return replace(self._size, cells=cells, terms=self.dimension)

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.size.seconds

    @property
    def discretisation(self) -> Discretisation:
        if self.resolution not in self._meshes:
            built = Discretisation(self.instance, self.resolution, self._options)
            self._meshes[self.resolution] = built
        return self._meshes[self.resolution]

    @property
    def outputs(self) -> sparse.csr_array:
        """The matrix from the nodal values of u to the model's values."""
        parts = self.discretisation
        return parts.functionals_and_field if self.with_field else parts.functionals

    def evaluate(self, y: Floats) -> Floats:
        outputs = self.outputs
        values = [outputs @ u for u in self.discretisation.solutions(y)]
        return np.array(values).reshape(len(y), outputs.shape[0])

    def prepare(self, share: Share) -> None:
        self.instance.expansion(share)

    def build(self) -> None:
        _ = self.outputs, self.discretisation.solver
        self.discretisation.flow(self.dimension)

    def describe(self) -> dict[str, Any]:
        return self.instance.describe() | ({"petsc": self._options} if self._options else {})

    def peclet(self) -> float:
        return self.discretisation.peclet(self.dimension)

    def remarks(self) -> list[str]:
        remarks = []
        if self.instance.problem.stabilization == "none" and (peclet := self.peclet()) > 1:
            remarks.append(
                f"Warning: the cell Péclet number reaches {peclet:.3g}. Above 1 Galerkin "
                "solutions oscillate: use --stabilization supg or a finer mesh."
            )
        vertices = self.instance.domain.vertices
        if not self.instance.is_box and len(np.unique(vertices, axis=0)) < len(vertices):
            remarks.append(
                "Warning: some nodes of the mesh coincide, so the facets between them are "
                "boundaries. Merge the nodes unless a wall is meant."
            )
        if self._options and (unused := self.discretisation.solver.unused):
            remarks.append(f"Warning: PETSc did not use {', '.join(unused)}: check the spelling.")
        captured = self.instance.expansion().variance_captured(self.dimension)
        if captured is not None:
            remarks.append(f"The {self.dimension} terms capture {captured:.2%} of the variance.")
        return remarks

    def theory(self) -> PaperTheory:
        instance = self.instance
        _, bounds = instance.expansion().bounds(instance.linear, self.dimension)
        return PaperTheory(bounds, instance.problem.epsilon, instance.domain.diameter)

    def weights(self, rule: str) -> Weights:
        if rule == "lattice":
            return self.theory().weights()
        heights, _ = self.instance.expansion().bounds(self.instance.linear, self.dimension)
        return product_weights(heights, kernel_of(rule))


def _solver_options(given: Mapping[str, Any]) -> dict[str, str]:
    options = {}
    for key, value in given.items():
        name = str(key).strip().lstrip("-_").lower()
        text = "" if value is None else str(value).strip()
        text = text.lower() if name.endswith("_type") or isinstance(value, bool) else text
        if (
            not name.isidentifier()
            or len(name) > 200
            or not isinstance(value, str | int | float | None)
        ):
            raise InputError(
                f"{quoted(key)} is not a PETSc option with a value: write, for example, "
                "pc_factor_mat_solver_type=mumps"
            )
        options[name] = text
    return options
