"""Computes the affine coefficients: the numbers in which a sample's linear system is linear.

The system depends on y in a nonlinear way, through exp(a) and SUPG's τ. But it is linear in one
long vector, with three sections:

    the nodal values of the potential φ, if the flow is a curl;
    products such as τ b⊗b at points of the cells, which layout.py lists;
    the user's coefficients that parameters change, such as a source.

So assembly is one product with a fixed matrix, and a reduced model can project that matrix once.
All arrays here have one sample in each column.

layout.py gives the order of the sections and of the groups.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.assembly.layout import Group, MediumGroup, TermGroup
from qmc_dolfinx.fem.flows.base import FlowUnknowns
from qmc_dolfinx.fem.flows.densities import SampledDensity
from qmc_dolfinx.fem.flows.inner_inflow import InnerInflow
from qmc_dolfinx.fem.flows.medium import Medium
from qmc_dolfinx.physics.stages import tensor_entries
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.coefficients.sampled import Sampled
from qmc_dolfinx.space.compiled.native import aligned
from qmc_dolfinx.space.expressions.formula import Values

_SECOND_ORDER = {MediumGroup.TAU_B_K, MediumGroup.TAU_B_DIV_K}


@dataclass(frozen=True)
class CellProducts:
    """The products in the cells. One sample's are an array (components, points, cells)."""

    # The number of components of each group of products
    groups: dict[Group, int]
    # (points, cells)
    shape: tuple[int, int]
    medium: Medium | None
    stabilization: str
    # (d, points, points): maps values at the points to reference derivatives there.
    slopes: Floats
    # The coefficient of each group that holds an uptake or a supply
    data: dict[TermGroup, Sampled | SampledDensity]
    # τ b itself, if no sample changes it. Then there is no `medium`.
    deterministic_tau_b: Floats | None = None

    @property
    def size(self) -> int:
        return sum(self.groups.values()) * self.shape[0] * self.shape[1]

    def fill(self, out: Floats, flow: Floats | None, parameters: Values) -> None:
        """Write the products into `out`, (size, samples), from the flow's unknowns."""
        whole = out.reshape(-1, *self.shape, out.shape[1])
        ends = np.cumsum(list(self.groups.values()))
        places = dict(zip(self.groups, np.split(whole, ends), strict=False))
        if self.medium:
            self._fill_medium(whole, places, self.medium, flow, parameters)
            if (weight := self.medium.weight(parameters)) is not None:
                for group in places.keys() - self.data.keys():
                    places[group] *= weight
        # This comes after the weighting, so that the upwind groups get the porosity with τ b.
        tau_b = places.get(MediumGroup.TAU_B, cast(Floats, self.deterministic_tau_b))
        for group, data in self.data.items():
            np.multiply(tau_b if group.is_upwind else 1.0, data.at(parameters), out=places[group])

    def take(self, cells: Integers) -> "CellProducts":
        """Return the same products in some of the cells."""
        return replace(
            self,
            shape=(self.shape[0], len(cells)),
            medium=self.medium and self.medium.take(cells),
            data={group: data.take(cells) for group, data in self.data.items()},
            deterministic_tau_b=None
            if self.deterministic_tau_b is None
            else self.deterministic_tau_b[:, :, cells],
        )

    def _fill_medium(
        self,
        whole: Floats,
        places: dict[Group, Floats],
        medium: Medium,
        flow: Floats | None,
        parameters: Values,
    ) -> None:
        """Fill in the groups that hold no uptake or supply. `places` are views of `whole`."""
        b = medium.random_velocity(flow, parameters)
        for place, part in zip(places.get(MediumGroup.VELOCITY, ()), b, strict=False):
            place[:] = part
        if MediumGroup.TENSOR not in places:
            return
        # The kernel for τ adds the given velocity to the random one itself, which saves a pass.
        addends = [*b, *(each.at(parameters) for each in medium.background)]
        d = len(b)
        if not medium.is_isotropic:
            addends = b = [sum(addends[d + i :: d], addends[i]) for i in range(d)]
        dispersion = medium.dispersion(b, parameters)
        if MediumGroup.TAU_B in places:
            # τ takes the cell's largest diffusivity, so that a jump cannot outweigh τ b⊗b.
            largest = medium.diffusivity_along_flow(b, parameters).max(axis=0, keepdims=True)
            tau_b_and_tensor = whole[: d + len(places[MediumGroup.TENSOR])]
            medium.geometry.streamline(addends, self.stabilization, largest, tau_b_and_tensor)
        else:
            places[MediumGroup.TENSOR][:] = 0.0
        for place, entry in zip(places[MediumGroup.TENSOR], dispersion, strict=False):
            place += entry
        if places.keys() & _SECOND_ORDER:
            tensor = medium.tensor(b, parameters, dispersion)
            self._fill_second_order(places, medium, tensor, parameters)

    def _fill_second_order(
        self,
        places: dict[Group, Floats],
        medium: Medium,
        tensor: list[Floats],
        parameters: Values,
    ) -> None:
        """Fill in the groups of SUPG's term −∇·(K∇u) τ b = −(K : ∇∇u + ∇·K · ∇u) τ b."""
        for group in places.keys() & _SECOND_ORDER:
            factors = tensor
            if (
                group is MediumGroup.TAU_B_DIV_K
                and (weight := medium.weight(parameters)) is not None
            ):
                # This is ∇·(θK)/θ, since every group is multiplied by θ afterwards.
                weighted = self._divergence(medium, [weight * entry for entry in tensor])
                factors = [component / weight for component in weighted]
            elif group is MediumGroup.TAU_B_DIV_K:
                factors = self._divergence(medium, tensor)
            products = product(places[MediumGroup.TAU_B], factors)
            for place, (part, factor) in zip(places[group], products, strict=True):
                np.multiply(part, factor, out=place)

    def _divergence(self, medium: Medium, entries: list[Floats]) -> list[Floats]:
        """Return the components of ∇·K, from the distinct entries of K or from its one scalar."""
        full = (np.broadcast_to(entry, (*self.shape, entry.shape[-1])) for entry in entries)
        gradients = [medium.geometry.gradient(self.slopes, e) for e in full]
        axes = range(len(self.slopes))
        if len(entries) == 1:
            return list(gradients[0])
        of = dict(zip(tensor_entries(len(axes)), gradients, strict=True))
        return [np.sum([of[min(i, j), max(i, j)][j] for j in axes], axis=0) for i in axes]


@dataclass(frozen=True)
class AffineCoefficients:
    """The map from samples to their whole vectors of affine coefficients."""

    flow: FlowUnknowns | None
    has_phi: bool  # whether the flow's unknowns are themselves the first section
    cells: CellProducts | None
    data: list[Sampled | InnerInflow]

    @cached_property
    def _ends(self) -> list[int]:
        """The boundaries of the sections, from 0 to the size. Each datum has its own section."""
        nodal = self.flow.size if self.flow and self.has_phi else 0
        sizes = [nodal, self.cells.size if self.cells else 0, *(data.size for data in self.data)]
        return np.cumsum([0, *sizes]).tolist()

    @property
    def size(self) -> int:
        return self._ends[-1]

    @property
    def flow_cost(self) -> float:
        """The nominal seconds that the flow's unknowns take for one sample of a reduced model."""
        return self.flow.cost if self.flow else 0.0

    def flows(self, draw: Draw) -> Floats | None:
        """Return the flow's unknowns (size, samples), or None if no sample changes the flow."""
        return self.flow.at(draw) if self.flow else None

    def of(self, draw: Draw, flows: Floats | None = None) -> Floats:
        """Return the coefficients (size, samples). Pass the draw's `flows` if they are at hand."""
        flows = self.flows(draw) if flows is None else flows
        ends = self._ends
        if flows is not None and ends[1] == ends[-1] > 0:
            return flows
        affine = aligned(ends[-1], len(draw))
        with np.errstate(invalid="ignore", over="ignore"):  # the solver reports an overflow
            if ends[1]:
                affine[: ends[1]] = flows
            if self.cells:
                self.cells.fill(affine[ends[1] : ends[2]], flows, draw.values)
            for data, (start, stop) in zip(self.data, pairwise(ends[2:]), strict=True):
                if isinstance(data, InnerInflow):
                    affine[start:stop] = data.entering(flows, draw.values)
                else:
                    affine[start:stop] = data.at(draw.values)
        return affine

    def groups(self) -> list[slice]:
        """Return the slices of φ, of each product in the cells, and of each datum."""
        ends = self._ends
        if self.cells:
            sizes = np.prod(self.cells.shape) * np.cumsum(list(self.cells.groups.values()))
            ends = [*ends[:2], *(ends[1] + sizes).tolist(), *ends[3:]]
        return [slice(start, stop) for start, stop in pairwise(ends) if stop > start]

    def restricted(self, wanted: Integers) -> tuple["AffineCoefficients", Integers]:
        """Return a cheaper map that includes the `wanted` coefficients, and their positions in it.

        It works on only the nodes and cells that they need, so its cost does not grow with the
        mesh.
        """
        ends = self._ends
        # Section 0 is φ, section 1 the cells' products, and each later one a user's coefficient.
        sections = np.searchsorted(ends, wanted, side="right") - 1
        own = [wanted[sections == k] - start for k, start in enumerate(ends[:-1])]
        unknowns = np.unique(own[0])  # those of the flow that are needed
        cells = None
        if self.cells and len(own[1]):
            layer, cell = np.divmod(own[1], self.cells.shape[1])
            chosen, local = np.unique(cell, return_inverse=True)
            cells, unknowns = _with_own_unknowns(self.cells.take(chosen), unknowns)
            own[1] = layer * len(chosen) + local
        flow = None
        if self.flow and len(unknowns):
            flow = self.flow.take(unknowns)
            own[0] = np.searchsorted(unknowns, own[0])
        used = [k for k in range(2, len(own)) if len(own[k])]
        # An `InnerInflow` cannot be taken apart, but its limit rules the reduced engine out.
        data = [cast(Sampled, self.data[k - 2]).take(own[k]) for k in used]
        part = AffineCoefficients(flow, self.has_phi, cells, [*data])
        positions = np.empty_like(wanted)
        for k, start in zip([0, 1, *used], part._ends, strict=False):
            within = own[k] if k < 2 else np.arange(len(own[k]))
            positions[sections == k] = start + within
        return part, positions


def _with_own_unknowns(cells: CellProducts, unknowns: Integers) -> tuple[CellProducts, Integers]:
    """Add the flow's unknowns that these cells need, and renumber the cells to that list."""
    if not (cells.medium and (random := cells.medium.random)):
        return cells, unknowns
    unknowns = np.union1d(unknowns, random.dofs)
    random = replace(random, dofs=np.searchsorted(unknowns, random.dofs))
    return replace(cells, medium=replace(cells.medium, random=random)), unknowns
