"""A problem on one mesh with one degree, which solves samples.

A sample passes through four steps. The flow gives its unknowns (flows/). Those and the parameters
give the affine coefficients, in which the linear system is linear (assembly/). PETSc solves that
system (solvers/). The result is the sample's *state*, from which one sparse matrix gives the
outputs that the functionals are made of (functionals/).

The state is u at the nodes. If a functional is a flux, the residuals of the Dirichlet nodes that it
needs follow, and then a 1 for given fluxes. So every output is linear in the state.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import RunError, SampleError
from qmc_dolfinx.core.models.layout import CurveLayout
from qmc_dolfinx.core.models.limits import Limit, Method
from qmc_dolfinx.core.revisions import (
    CLEAN_INFLOW,
    FITTED_TO_JUMPS,
    FLUX_FROM_RESIDUAL,
    TAU_FROM_SHAPE,
    WEIGHTED_BY_POROSITY,
)
from qmc_dolfinx.fem.assembly.affine_coefficients import AffineCoefficients
from qmc_dolfinx.fem.assembly.decomposition import AffineDecomposition
from qmc_dolfinx.fem.assembly.system import System
from qmc_dolfinx.fem.discretisation.conditions import Conditions
from qmc_dolfinx.fem.discretisation.flow_readout import FlowReadout
from qmc_dolfinx.fem.discretisation.sample import CellEquations, Extent, Sample, SteadySample
from qmc_dolfinx.fem.discretisation.sizing import Size, size_for
from qmc_dolfinx.fem.discretisation.uniqueness import check_posed, floating_pieces, not_unique
from qmc_dolfinx.fem.flows.base import Flow
from qmc_dolfinx.fem.flows.inner_inflow import inner_facets
from qmc_dolfinx.fem.flows.kinds import flow_of
from qmc_dolfinx.fem.flows.medium import centre_of, stretched_cells
from qmc_dolfinx.fem.functionals.readout import Readout
from qmc_dolfinx.fem.functionals.rows import Rows, evaluation_matrix
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.physics.darcy import OF_INNER_INFLOW
from qmc_dolfinx.physics.keys import Place
from qmc_dolfinx.physics.stages import uptake
from qmc_dolfinx.problem.functionals import limits_of
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import InCells, Sampled, evaluated
from qmc_dolfinx.space.expressions.formula import Values, is_uniform
from qmc_dolfinx.space.expressions.separation import moving_part
from qmc_dolfinx.space.solvers.options import has_factors
from qmc_dolfinx.space.solvers.sparse import Solver

# So many of the flow's values are made at a time, which is 2 MB and stays in the cache.
_BATCH_VALUES = 1 << 18
# The share of a row's absolute sum that is mere rounding: fifty roundings, as assembly may make.
_ROUNDING = 1e-14

OF_OWN_MESHES = tuple(
    Limit("a jump that parameters move", method, "each sample has an adapted mesh of its own")
    for method in (Method.REDUCED, Method.ADJOINT)
)


@dataclass(frozen=True)
class Scheme:
    """A mesh, with the degree and the stabilization on it. The mesh is made when first needed."""

    name: str  # in the keys of stored work
    label: str  # for the user
    cells: int
    make: Callable[[], Domain]
    degree: int
    stabilization: str
    has_many_samples: bool = True  # if so, tabulating the forms pays
    # Where parameters move a jump in the medium: this mesh, cut along it for one sample's values
    for_sample: Callable[[Values], "Scheme"] | None = None
    is_adapted: bool = False


class Discretisation:
    """Solves one problem on one scheme. Each part is built when it is first needed, and kept.

    `options` are PETSc's. Wherever a method takes `terms`, they are those of the field in use.
    """

    reuses_factors = False  # whether a sample takes dozens of solves with its factorisation

    def __init__(self, on_mesh: ProblemOnMesh, scheme: Scheme, options: Mapping[str, Any]) -> None:
        self.on_mesh = on_mesh
        self.scheme = scheme
        self.options = options
        self.problem = on_mesh.problem
        self.stage = on_mesh.transport
        self.is_flux = np.array([functional.kind == "flux" for functional in on_mesh.functionals])
        self._has_flux = bool(self.is_flux.any())

    def on(self, scheme: Scheme) -> Self:
        """Return the same problem on another scheme."""
        return type(self)(self.on_mesh, scheme, self.options)

    def for_sample(self, values: Values) -> Self:
        """Return what one sample is solved on: this, unless each sample has a mesh of its own."""
        return self.on(self.scheme.for_sample(values)) if self.scheme.for_sample else self

    def size(self, terms: int) -> Size:
        """Return the projected time and memory, without making the mesh."""
        scheme = self.scheme
        dimension = self.on_mesh.domain.dimension
        size = size_for(
            self.problem,
            self.stage,
            dimension,
            scheme.cells,
            scheme.degree,
            terms,
            scheme.stabilization,
        )
        return replace(
            size, has_factors=has_factors(self.options), is_remade=bool(scheme.for_sample)
        )

    @cached_property
    def revisions(self) -> list[str]:
        """The parts of the method in use that an earlier release computed otherwise."""
        revisions = [FLUX_FROM_RESIDUAL] if self._has_flux else []
        may_stretch_tau = self.scheme.stabilization == "supg" and not self.on_mesh.is_box
        if may_stretch_tau and stretched_cells(self.domain, "supg").any():
            revisions.append(TAU_FROM_SHAPE)
        if self.stage.weight is not None:
            revisions.append(WEIGHTED_BY_POROSITY)
        if self.has_jumps() and self.domain.is_adapted:
            revisions.append(FITTED_TO_JUMPS)
        if self.has_clean_inflow:
            revisions.append(CLEAN_INFLOW)
        is_adapted = self.scheme.is_adapted
        return revisions + self.on_mesh.revisions(self.options, is_adapted=is_adapted)

    @property
    def has_clean_inflow(self) -> bool:
        """Whether water may enter at facets inside the mesh that give u no value."""
        return bool(inner_facets(self.on_mesh, self.on_mesh.domain)[1].any())

    @cached_property
    def limits(self) -> list[Limit]:
        """What keeps any method from serving this problem on this scheme."""
        limits = [*self.stage.limits, *self.on_mesh.field.limits]
        limits += [limit for each in self.on_mesh.functionals for limit in limits_of(each)]
        if self.has_clean_inflow:
            limits.append(OF_INNER_INFLOW)
        return limits + list(OF_OWN_MESHES if self.scheme.for_sample else ())

    def has_jumps(self) -> bool:
        """Say whether the medium has a jump, or parameters move the boundary data.

        Release 0.2.0 treated both differently on adapted meshes, so its stored work is not reused.
        """
        for key, value in self.on_mesh.coefficients:
            if key.place is Place.FACETS and moving_part(value):
                return True
            is_followed_by_meshes = key.scale is not None or key.is_density
            if is_followed_by_meshes and not is_uniform(value):
                datum = self.on_mesh.linear.datum(value)
                if datum and datum.has_jumps:
                    return True
        return False

    @cached_property
    def domain(self) -> Domain:
        return self.scheme.make()

    @cached_property
    def lagrange(self) -> LagrangeSpace:
        return self.on_mesh.lagrange(self.domain, self.scheme.degree)

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.lagrange, self.stage)

    @cached_property
    def flow(self) -> Flow:
        return flow_of(self.on_mesh, self.lagrange, self.options)

    @cached_property
    def readout(self) -> Readout:
        on_mesh = self.on_mesh
        return Readout(
            self.lagrange, self.conditions, on_mesh.functionals, self.stage, on_mesh.wells
        )

    @cached_property
    def flow_readout(self) -> FlowReadout:
        return FlowReadout(self.on_mesh, self.lagrange, self.flow, self.readout.of_flow)

    @cached_property
    def rows(self) -> Rows:
        """One row for each functional, linearised at a typical sample.

        It shows where each looks.
        """
        return self.readout.linearised(None, self.lagrange.typical[0])

    @cached_property
    def flux_nodes(self) -> Integers:
        """The Dirichlet nodes whose residuals some flux functional needs."""
        return np.unique(self.readout.rows.on_residual.indices)

    @cached_property
    def system(self) -> System:
        self.check()
        decomposition = self.decomposition
        return System(
            self.lagrange,
            decomposition.forms,
            self.conditions,
            self.flux_nodes,
            (
                decomposition.deterministic(),
                decomposition.central() if self.conditions.varying else None,
            ),
            tabulate=self.scheme.has_many_samples,
            reuses_factors=self.reuses_factors,
        )

    @cached_property
    def central_system(self) -> Floats:
        """The system of one fixed sample, with no random field and typical parameters."""
        return self.system.random_part(self.decomposition.central()) + self.system.constant_part

    @cached_property
    def zero_state(self) -> Floats:
        """The state that has the Dirichlet values, and zero for every unknown and residual."""
        more = np.append(np.zeros(len(self.flux_nodes)), 1.0) if self._has_flux else np.zeros(0)
        return np.concatenate([self.conditions.values, more])

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.system.split(self.central_system)[0], self.domain, self.options)

    @cached_property
    def outputs(self) -> sparse.csr_array:
        """The matrix from a state to the readout's outputs."""
        rows = self.readout.rows
        if not self._has_flux:
            return self.readout.on_u_of_samples
        constant = sparse.csr_array(rows.constant[:, None])
        return sparse.hstack(
            [self.readout.on_u_of_samples, self.on_flux_nodes, constant], format="csr"
        )

    @cached_property
    def on_flux_nodes(self) -> sparse.csr_array:
        """The matrix from the residuals of the flux nodes to the outputs."""
        return self.readout.rows.on_residual[:, self.flux_nodes]

    @cached_property
    def outputs_and_field(self) -> sparse.csr_array:
        """The matrix from a state to the outputs, followed by u at the vertices of the maps."""
        field = self.at_vertices.copy()
        field.resize(field.shape[0], len(self.zero_state))
        return sparse.vstack([self.outputs, field], format="csr")

    def build(self, terms: int) -> None:
        """Do all the set-up that the first solve would do."""
        _ = self.solver, self.affine(terms)

    def check(self) -> None:
        check_posed(self.lagrange, self.on_mesh, self.conditions)

    def affine(self, terms: int) -> AffineCoefficients:
        """Return the map from samples to the affine coefficients of their systems."""
        return self.decomposition.with_terms(terms)

    def values(self, draw: Draw, extent: Extent) -> Floats:
        """Return the values (samples, q): the functionals, and u at the vertices if wanted."""
        if self.scheme.for_sample:
            return np.vstack([self._on_own_mesh(draw, row, extent) for row in range(len(draw))])
        if not self.is_deterministic(draw.factors.shape[1]):
            return self._values(draw, extent)
        if extent not in self._deterministic_values:
            self._deterministic_values[extent] = self._values(draw[:1], extent)
        return self._deterministic_values[extent].repeat(len(draw), axis=0)

    def _on_own_mesh(self, draw: Draw, row: int, extent: Extent) -> Floats:
        """Return one sample's values, from a mesh that is cut along that sample's own jumps."""
        try:
            return self.for_sample(draw.row(row)).values(draw[row : row + 1], extent)
        except SampleError as error:
            raise SampleError(error.cause, row) from None

    @cached_property
    def _deterministic_values(self) -> dict[Extent, Floats]:
        """The values that have been computed, if all samples have the same."""
        return {}

    def _values(self, draw: Draw, extent: Extent) -> Floats:
        matrix = self.outputs_and_field if extent.with_field else self.outputs
        parameters = draw.values
        outputs = []
        flows = []
        for sample in self.steady_samples(draw):
            outputs.append(matrix @ sample.state)
            if self.readout.of_flow and sample.flow is not None:
                flows.append(sample.flow)
        if self.readout.of_flow:
            unknowns = np.hstack(flows) if flows else None
            # The readout takes the functionals of the flow as it takes parameters, by name.
            parameters = parameters | self.flow_readout.values(draw, unknowns)
        columns = np.reshape(outputs, (len(draw), matrix.shape[0])).T
        return self.readout.values(columns, parameters).T

    def samples(self, draw: Draw, extent: Extent) -> Iterator[Sample]:
        """Solve each sample in turn. This is the one way to do so.

        Flows are made in large batches and systems in smaller ones, each as many as fit the cache.
        """
        affine = self.affine(draw.factors.shape[1])
        step = self.system.batch
        size = affine.flow.size if affine.flow else 1
        batch = max(_BATCH_VALUES // size // step, 1) * step
        done = 0
        try:
            for start in range(0, len(draw), batch):
                own = draw[start : start + batch]
                whole = affine.flows(own)
                for first in range(0, len(own), step):
                    rows = slice(first, first + step)
                    flows = None if whole is None else np.ascontiguousarray(whole[:, rows])
                    for sample in self._solved(own[rows], flows, extent):
                        yield sample
                        done += 1
        except SampleError as error:  # its row counts from the first sample that is not done
            raise SampleError(error.cause, done + error.row) from None

    def steady_samples(self, draw: Draw) -> Iterator[SteadySample]:
        """Return `samples` for a caller that has made sure that they are steady."""
        return cast(Iterator[SteadySample], self.samples(draw, self.extent))

    def last_u(self, draw: Draw) -> Floats:
        """Return u at the nodes for the one sample in `draw`, at the end if there is a time."""
        sample = next(self.samples(draw, replace(self.extent, with_field=True)))
        return np.asarray(sample.at_nodes(np.array(self.extent.field_times))[0])

    def _solved(self, draw: Draw, flows: Floats | None, extent: Extent) -> Iterator[Sample]:
        """Assemble a few samples together, and solve them one by one."""
        nodes = len(self.lagrange.nodes)
        assembled: list[tuple[Floats, CellEquations | None]]
        with np.errstate(invalid="ignore", over="ignore"):  # the solver reports an overflow
            affine = self.affine(draw.factors.shape[1]).of(draw, flows)
            if extent.with_cells:
                assembled = list(map(self._with_cells, affine.T))
            else:
                assembled = [(system, None) for system in self.system.assemble(affine)]
        for i, (system, cells) in enumerate(assembled):
            flow = self._flow_of(draw, flows, i, extent)
            yield SteadySample(flow, cells, self.solve(system), nodes, system)

    def _with_cells(self, affine: Floats) -> tuple[Floats, CellEquations]:
        system, matrix, load = self.system.with_cells(affine)
        dofs = self.lagrange.space.dofmap.list
        return system, CellEquations(dofs, matrix, load[None], sparse.csr_array((0, 0)))

    def _flow_of(self, draw: Draw, flows: Floats | None, row: int, extent: Extent) -> Floats | None:
        """Return one sample's flow. If no sample changes it, the coefficients did not need it."""
        if flows is not None:
            return flows[:, row : row + 1]
        unknowns = self.flow.unknowns(0) if extent.with_cells else None
        return unknowns.at(draw[row : row + 1]) if unknowns else None

    @property
    def extent(self) -> Extent:
        """What is wanted of a sample, unless a model says otherwise."""
        return Extent()

    @property
    def curves(self) -> CurveLayout:
        """The curves and the arrivals that follow the functionals among the values."""
        return CurveLayout()

    def instants(self, count: int) -> Floats:
        """Return so many times from the start to the end, or none if there is no time."""
        return np.zeros(0)

    def time_tolerance(self, extent: Extent) -> float | None:
        """Return the accuracy to which it integrates in time, if it does."""
        return None

    def accuracy(self, extent: Extent) -> list[str]:
        """Return what the keys of stored work must say of the accuracy that an extent asks for."""
        return []

    def uptakes(self, cells: Integers | None = None) -> list[Sampled]:
        """Return the rate of each stated uptake, such as a reaction, at the cells' centres."""
        places = InCells(centre_of(self.domain.dimension), cells)
        return [evaluated(self.lagrange, rate, places) for rate in self.stage.components_of(uptake)]

    def unused_options(self) -> list[str]:
        return self.solver.unused

    def is_deterministic(self, terms: int) -> bool:
        """Say whether all samples have the same solution."""
        modes = self.flow.exponential(terms).modes if terms else np.zeros((1, 1))
        # The first mode nearly always decides, which spares a scan of all.
        return not (self.problem.parameters or modes[0].any() or modes.any())

    @cached_property
    def decomposition(self) -> AffineDecomposition:
        return AffineDecomposition(
            self.on_mesh, self.lagrange, self.scheme.stabilization, self.conditions, self.flow
        )

    def solve(self, system: Floats) -> Floats:
        """Return the state for one system. A failure raises SampleError."""
        state = self.zero_state.copy()
        solver = self.solver
        self._check_held(system)
        try:
            state[self.system.free] = unknowns = solver.solve(system[self.system.solved])
        except RunError as error:
            raise SampleError(str(error), 0) from None
        if len(self.flux_nodes):
            matrix, rhs = self.system.split_flux_equations(system)
            state[len(self.lagrange.nodes) : -1] = rhs - matrix @ unknowns
        return state

    @cached_property
    def _floating(self) -> list[tuple[Integers, Floats]]:
        """For each piece of the mesh without a value: its cells, and 1 on its unknowns."""
        dofs = self.lagrange.space.dofmap.list
        pieces = floating_pieces(self.domain, self.conditions)
        return [(cells, np.isin(self.system.free, dofs[cells]).astype(float)) for cells in pieces]

    def _check_held(self, system: Floats) -> None:
        """Raise SampleError if this matrix maps a constant on some piece to mere rounding."""
        for cells, constant in self._floating:
            matrix = self.system.split(system)[0]
            if (np.abs(matrix @ constant) <= _ROUNDING * (abs(matrix) @ constant)).all():
                raise SampleError(not_unique(self.domain, cells), 0)

    def solve_again(self, load: Floats, *, transposed: bool = False) -> Floats:
        """Solve with the last matrix for a load (nodes,), with zero for all Dirichlet values."""
        free = self.system.free
        is_fixed = self.conditions.is_fixed
        solver = self.solver
        solve = solver.solve_transposed if transposed else solver.solve_again
        solution = np.zeros(len(load))
        solution[free] = solve(np.where(is_fixed, 0.0, load)[free])
        return np.where(is_fixed, 0.0, solution)

    def adjoint_loads(self, system: Floats, rows: Rows, chosen: Integers) -> Floats:
        """Return the derivatives of the chosen functionals by the unknowns, (chosen, unknowns)."""
        loads = rows.on_u[chosen].toarray()[:, self.system.free]
        if len(self.flux_nodes):
            matrix = self.system.split_flux_equations(system)[0]
            loads -= rows.on_residual[chosen].toarray()[:, self.flux_nodes] @ matrix
        return loads

    @cached_property
    def at_vertices(self) -> sparse.csr_array:
        """The matrix from the nodal values of u to its values at the vertices of the maps."""
        return evaluation_matrix(self.lagrange, self.on_mesh.picture.vertices)
