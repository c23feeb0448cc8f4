"""The interface that every kind of flow has. Assembly, both engines and the adaptation use only it.

The velocity is b = b₀ + the flow's own part, where b₀ is the velocity that the user gives. A kind
of flow describes its own part by a vector of *unknowns* for each sample: the nodal values of a
potential, or the fluxes in the cells. This module says how to get those unknowns from a sample, and
the velocity from them.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.flows.exponential import Exponential, nodal_exponential
from qmc_dolfinx.fem.flows.medium import (
    CellGeometry,
    CellVelocity,
    Medium,
    SampledDiffusion,
    centre_of,
)
from qmc_dolfinx.physics.stages import Diffusion, advection
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import InCells, evaluated

# So many cells are looked at together, which keeps a large mesh's temporary arrays in the cache.
_CHUNK = 1 << 14


class FlowUnknowns(ABC):
    """The map from samples to the unknowns of a flow."""

    cost = 0.0  # nominal seconds that a reduced model spends on it for each sample

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of unknowns."""

    @abstractmethod
    def at(self, draw: Draw) -> Floats:
        """Return the unknowns of each sample, (size, samples)."""

    @abstractmethod
    def take(self, places: Integers) -> "FlowUnknowns":
        """Return the map that gives only the unknowns with these indices, and costs less."""

    def train(self, snapshots: Floats | None, draw: Draw) -> dict[str, Any] | None:
        """Return the arrays of a reduced flow, or None if `take` is already cheap.

        `snapshots` are the unknowns of some solved samples, (samples, size), and `draw` holds many
        more samples, which need not be solved.
        """
        return None

    def reduced(self, trained: dict[str, Any] | None) -> "FlowUnknowns":
        """Return the cheap map that the arrays from `train` describe."""
        return self


class Flow(ABC):
    """A problem's flow on one mesh. `terms` is always the number of the field's modes in use."""

    made_from = "stream function"  # what exp(a) is to it, in words for the user
    # What follows if it enters where u has no value, and the remedy
    on_free_inflow = (
        "the problem may be ill-posed. That may happen in some samples only. Give the inflow a "
        "value, or if eddies cross a wall there, list it under the field's walls"
    )
    averages_field = False  # whether it averages the field over cells, and so feels its roughness
    potentials = 0  # components of a potential φ, if the matrix is linear in its nodal values
    has_cell_velocity = False  # whether it takes the velocity at points of the cells instead
    needs_snapshots = False  # whether a reduced model is trained on solved unknowns

    def __init__(
        self, on_mesh: ProblemOnMesh, lagrange: LagrangeSpace, options: Mapping[str, Any]
    ) -> None:
        self._on_mesh = on_mesh
        self._problem = on_mesh.problem
        self._lagrange = lagrange
        self._options = options
        self._exponentials: dict[int, Exponential] = {}
        self._typical: dict[int, tuple[Draw, Floats | None]] = {}

    @abstractmethod
    def unknowns(self, terms: int) -> FlowUnknowns | None:
        """Return the map from samples to the flow's unknowns, or None if it has none."""

    @abstractmethod
    def _velocity(self, reference: Floats, cells: Integers) -> CellVelocity | None:
        """Return the map from the unknowns to the velocity at reference points of some cells."""

    def exponential(self, terms: int) -> Exponential:
        """Return exp(a) at the places where this flow needs it."""
        if terms not in self._exponentials:
            self._exponentials[terms] = self._make_exponential(terms)
        return self._exponentials[terms]

    def _make_exponential(self, terms: int) -> Exponential:
        return nodal_exponential(self._on_mesh, self._lagrange, terms, self._options)

    def at_nodes(self, terms: int) -> Exponential:
        """Return exp(a) at the nodes, for pictures."""
        return self.exponential(terms)

    def interpolated_field(self, draw: Draw) -> Floats:
        """Return the nodal values through which the flow sees one sample's a − mean.

        The shape is (components, nodes). They are zero if the flow takes the modes exactly.
        """
        terms = draw.factors.shape[1]
        nodes = len(self._lagrange.nodes)
        if not terms:
            return np.zeros((1, nodes))
        return self.exponential(terms).exponent(draw).reshape(-1, nodes)

    def dissipation(self, draw: Draw, unknowns: Floats | None) -> Floats | None:
        """Return how strongly the field in each cell steers one sample's flow elsewhere, (cells,).

        It is None if the field acts only where it is.
        """
        return None

    def heads(self, unknowns: Floats) -> Floats:
        """Return the head at the nodes, (nodes, samples), if this flow has one."""
        raise TypeError("only a Darcy flow has a head")

    def with_response(
        self, draw: Draw, unknowns: Floats, water: Floats, reference: Floats
    ) -> tuple[Floats, Floats]:
        """Return one sample's flux, and its response to adding `water` in each cell.

        That response is the adjoint of the head there. Both are (cells, points, d) at the reference
        points, and scaled so that their product is a density of friction.
        """
        raise TypeError("only a Darcy flow has a head")

    def inflow_matrix(self, facets: Integers, points: Floats) -> sparse.csr_array:
        """Return the map from the first unknowns to the flux from inner facets into their cells.

        It has a row for each of the `points`, (facets, p, d), and sums over both sides.
        """
        raise TypeError("only a Darcy flow gains water inside the mesh")

    def unknowns_of_cells(self) -> Integers:
        """Return each cell's own unknowns, (cells, n), if the flow `has_cell_velocity`."""
        raise TypeError("only a Darcy flow has unknowns in the cells")

    def slopes(
        self, draw: Draw, on_heads: sparse.csr_array | None, on_cells: Floats | None
    ) -> Floats:
        """Return the slopes (m, terms) of m functionals by the field's factors.

        They have weights on the nodal heads, (m, nodes), or else on the cells' unknowns, (m, cells,
        n). The one sample in `draw` must be the last that this flow has solved.
        """
        raise TypeError("only a Darcy flow has an adjoint")

    def typical(self, terms: int) -> tuple[Draw, Floats | None]:
        """Return a few fixed samples, and the flow's unknowns for them."""
        if terms not in self._typical:
            draw = self._on_mesh.inputs.typical(terms)
            if not terms and not self._problem.parameters:  # then all samples are the same
                draw = draw[:1]
            unknowns = self.unknowns(terms)
            found = np.ascontiguousarray(unknowns.at(draw)) if unknowns else None
            self._typical[terms] = draw, found
        return self._typical[terms]

    def medium(
        self, reference: Floats, stabilization: str = "none", cells: Integers | None = None
    ) -> Medium:
        """Return the velocity and the diffusion at reference points of some cells, or of all."""
        stage = self._on_mesh.transport
        chosen = np.arange(len(self._lagrange.domain.cells)) if cells is None else cells
        at = partial(evaluated, self._lagrange, places=InCells(reference, cells))
        laws = [term.coefficient for term in stage.terms_with(Diffusion)]
        return Medium(
            CellGeometry.of(self._lagrange, stabilization, chosen),
            self._velocity(reference, chosen),
            None if stage.porosity is None else at(stage.porosity),
            list(map(at, stage.components_of(advection))),
            [SampledDiffusion(law, list(map(at, law.components))) for law in laws],
            stage.weight is not None,
        )

    def peclet(self, terms: int) -> Floats:
        """Return each cell's largest Péclet number |b| h/(2ε) among the typical samples."""
        domain = self._lagrange.domain
        draw, unknowns = self.typical(terms)
        largest = np.zeros(len(domain.cells))
        for start in range(0, len(largest), _CHUNK):
            cells = np.arange(start, min(start + _CHUNK, len(largest)))
            medium = self.medium(
                centre_of(domain.dimension), cells=cells if len(largest) > _CHUNK else None
            )
            with np.errstate(all="ignore"):
                b = medium.velocity(unknowns, draw.values)
                speeds = np.sqrt(sum(part * part for part in b))
                ratios = speeds / medium.diffusivity_along_flow(b, draw.values)
            largest[cells] = ratios.max(axis=2).ravel() * medium.geometry.sizes / 2
        return largest
