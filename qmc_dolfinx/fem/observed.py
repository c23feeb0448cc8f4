"""Predicts a finite element model's measurements, and their slopes, with no more work than needed.

The field needs no solve, and a head only the Darcy flow's. The slopes by the field's terms come
from adjoints, which take one back-substitution for each measurement with the factors that the
sample already has. The slopes by the few parameters are differences, and so are all in time.
"""

from typing import Protocol, cast

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.models.limits import Limit, Method
from qmc_dolfinx.core.models.observed import STEP, Observed, inputs_of
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.functionals.readout import key_of_flow
from qmc_dolfinx.fem.functionals.rows import Rows
from qmc_dolfinx.problem.functionals import EXTREMES, OF_EXTREMES, Functional
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw

# The share of a whole sample's cost that a prediction takes, by the dearest thing measured
_COSTS = {"field": 0.02, "head": 0.6, "u": 1.0}
# So many adjoints cost about as much as one more prediction.
_ADJOINTS_IN_A_SOLVE = 16


class _ModelOnMesh(Protocol):
    """What the predictions use of a finite element model."""

    on_mesh: ProblemOnMesh
    terms: int

    @property
    def discretisation(self) -> Discretisation: ...

    def build(self) -> None: ...


class ObservedOnMesh(Observed):
    """The measurements are the model's last functionals."""

    @property
    def _own(self) -> _ModelOnMesh:
        return cast(_ModelOnMesh, self.model)

    @property
    def _measured(self) -> list[Functional]:
        return list(self._own.on_mesh.functionals[self.count :])

    @property
    def _dearest(self) -> str:
        """What must be computed for a prediction: the "field", the "head" or "u"."""
        if self._own.discretisation.scheme.for_sample:
            return "u"
        return max((each.of or "u" for each in self._measured), key=_COSTS.__getitem__)

    def limits(self) -> list[Limit]:
        """Only the stages that a prediction needs count, and only the field's terms need slopes."""
        own = self._own
        if not own.terms:
            return []
        limits = own.discretisation.limits if self._dearest == "u" else own.on_mesh.flow.limits
        if any(each.kind in EXTREMES for each in self._measured):
            limits = [*limits, OF_EXTREMES]
        return [limit for limit in limits if limit.method is Method.ADJOINT]

    @property
    def _has_adjoints(self) -> bool:
        return bool(self._own.terms) and not self.limits()

    @property
    def solves(self) -> int:
        return int(self._dearest != "field")

    @property
    def cost(self) -> float:
        return _COSTS[self._dearest] * self.model.cost

    def effort(self, directions: int) -> int:
        if not self._has_adjoints:
            return super().effort(directions)
        return 2 + len(self.model.parameters) + len(self.columns) // _ADJOINTS_IN_A_SOLVE

    def predicted(self, z: Floats) -> Floats:
        if self._dearest == "u":
            return super().predicted(z)
        draw = self._own.on_mesh.inputs.draw(inputs_of(z))
        return self._of_flow(draw, self._flows(draw))

    def linearised(self, z: Floats, directions: Floats | None = None) -> tuple[Floats, Floats]:
        if not self._has_adjoints:
            return super().linearised(z, directions)
        inputs = self._own.on_mesh.inputs
        count = len(inputs.names)
        values, by_terms = self._with_adjoints(z)
        if not self._own.on_mesh.field.is_normal:  # then a factor is y itself
            # This is dy/dz. A normal factor is z already.
            by_terms *= np.exp(-(z[count:] ** 2) / 2) / np.sqrt(2 * np.pi)
        slopes = np.pad(by_terms, ((0, 0), (count, 0)))
        if count:
            slopes[:, :count] = (self.predicted(z + STEP * np.eye(count, len(z))) - values).T / STEP
        return values, slopes if directions is None else slopes @ directions

    def _flows(self, draw: Draw) -> Floats | None:
        unknowns = self._own.discretisation.flow.unknowns(self._own.terms)
        return unknowns.at(draw) if unknowns and self._dearest == "head" else None

    def _of_flow(self, draw: Draw, flows: Floats | None) -> Floats:
        columns = self.columns.tolist()
        found = self._own.discretisation.flow_readout.values(draw, flows, columns)
        return np.column_stack([found[key_of_flow(i)] for i in columns])

    def _with_adjoints(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the predictions (m,) and their slopes by the field's factors, (m, terms)."""
        own = self._own
        own.build()  # its own solves must not come between the sample's and the adjoints
        discrete = own.discretisation
        draw = own.on_mesh.inputs.draw(inputs_of(z[None]))
        kinds = np.array([each.of or "u" for each in self._measured])
        slopes = np.zeros((len(kinds), own.terms))
        if self._dearest == "u":
            sample = next(discrete.steady_samples(draw))
            state = sample.state
            system = sample.system
            flows = cast(Floats, sample.flow)
            of_flow = discrete.flow_readout.values(draw, flows)
            parameters = draw.values | of_flow
            values = discrete.readout.values((discrete.outputs @ state)[:, None], parameters)
            values = values[self.columns, 0]
            chosen = self.columns[kinds == "u"]
            rows = discrete.readout.linearised(discrete.outputs @ state, {**draw.row(0), **of_flow})
            slopes[kinds == "u"] = _slopes_of_u(discrete, draw, flows, state, system, rows, chosen)
        else:
            values = self._of_flow(draw, self._flows(draw))[0]
        if (kinds == "head").any():
            on_heads = self._rows(self.columns[kinds == "head"], draw)
            # The flow that was just solved is still in its solver, with its factors.
            slopes[kinds == "head"] = discrete.flow.slopes(draw, on_heads, None)
        if (kinds == "field").any():
            of_field = self.columns[kinds == "field"].tolist()
            slopes[kinds == "field"] = discrete.flow_readout.slopes_of_field(of_field, draw)
        return values, slopes

    def _rows(self, columns: Integers, draw: Draw) -> sparse.csr_array:
        """Return the rows by which some measurements act on the nodal head or field."""
        return self._own.discretisation.flow_readout.rows_of(columns.tolist(), draw.row(0))


def _slopes_of_u(
    discrete: Discretisation,
    draw: Draw,
    flows: Floats,
    state: Floats,
    system: Floats,
    rows: Rows,
    chosen: Integers,
) -> Floats:
    """Return the slopes of some functionals of u by the field's factors, (chosen, terms).

    A functional changes by its adjoint times the change of the residual L − A u at the same u.
    """
    terms = draw.factors.shape[1]
    affine = discrete.affine(terms)
    loads = discrete.adjoint_loads(system, rows, chosen)
    adjoints = np.array(list(map(discrete.solver.solve_transposed, loads)))
    on_residuals = rows.on_residual[chosen].toarray()
    if not discrete.flow.has_cell_velocity:
        # A curl needs no solve, so the systems of all the moved terms are assembled quickly.
        u = state[discrete.system.free]
        pairs = zip(adjoints, on_residuals[:, discrete.flux_nodes], strict=True)
        probes = np.array([discrete.system.probe(u, *pair) for pair in pairs])
        is_smooth = discrete.on_mesh.inputs.blocks(terms)[-1].is_smooth
        values = {name: each.repeat(terms) for name, each in draw.values.items()}
        moved = Draw(values, draw.factors + STEP * np.diag(is_smooth))
        batch = discrete.system.batch
        changes = [
            (discrete.system.assemble(affine.of(moved[start : start + batch])) - system) @ probes.T
            for start in range(0, terms, batch)
        ]
        return np.vstack(changes).T / STEP
    # A cell's equations depend only on its own fluxes, so all cells are moved at once.
    dofs = discrete.lagrange.space.dofmap.list
    weights = np.zeros(on_residuals.shape)
    weights[:, discrete.system.free] = adjoints
    # A node whose value varies is an unknown, but its equation is not that of its cells.
    weights = np.where(discrete.conditions.is_fixed, on_residuals, weights)[:, dofs]

    def weighed(moved: Floats) -> Floats:
        _, matrix, load = discrete.system.with_cells(affine.of(draw, moved)[:, 0])
        residuals = load - matrix @ state[: len(discrete.lagrange.nodes)]
        return np.einsum("mcn,cn->mc", weights, residuals.reshape(dofs.shape))

    places = discrete.flow.unknowns_of_cells()
    step = 1e-6 * (np.abs(flows[places]).max() or 1.0)
    unmoved = weighed(flows)
    forces = np.empty((len(chosen), *places.shape))
    for i, own in enumerate(places.T):
        moved_flows = flows.copy()
        moved_flows[own] += step
        forces[..., i] = (weighed(moved_flows) - unmoved) / step
    return discrete.flow.slopes(draw, None, forces)
