"""From the inputs to the features that the forms are linear in: φ, products such as τ b⊗b in the
cells, and the data that parameters change. Arrays hold one sample in each column.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Protocol, Self, cast

import numpy as np

from qmc_dolfinx.expressions.formula import Values
from qmc_dolfinx.expressions.native import aligned
from qmc_dolfinx.expressions.sampled import Sampled
from qmc_dolfinx.fem.forms import tensor_entries
from qmc_dolfinx.fem.medium import Medium
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.support.arrays import Floats, Integers


class RandomFlow(Protocol):
    """φ at the nodes, or a Darcy flow."""

    @property
    def size(self) -> int: ...

    def at(self, draw: Draw) -> Floats: ...

    def take(self, places: Integers) -> Self: ...


@dataclass(frozen=True)
class CellFeatures:
    """The groups of a `Layout`, as one array (components, points, cells)."""

    groups: dict[str, int]
    shape: tuple[int, int]
    medium: Medium | None
    stabilization: str
    slopes: Floats  # (d, points, points): of the polynomial that fits values at the points
    data: dict[str, Sampled]  # what τ b is multiplied by, for the groups that hold data
    steady_tau_b: Floats | None = None  # in place of a medium

    @property
    def size(self) -> int:
        return sum(self.groups.values()) * self.shape[0] * self.shape[1]

    def fill(self, out: Floats, flow: Floats | None, parameters: Values) -> None:
        whole = out.reshape(-1, *self.shape, out.shape[1])
        places = dict(
            zip(self.groups, np.split(whole, np.cumsum(list(self.groups.values()))), strict=False)
        )
        if self.medium:
            self._fill_medium(whole, places, self.medium, flow, parameters)
            if (weight := self.medium.weight(parameters)) is not None:
                for name in places.keys() - self.data.keys():
                    places[name] *= weight
        for name, data in self.data.items():
            np.multiply(
                places.get("tau b", cast(Floats, self.steady_tau_b)),
                data.at(parameters),
                out=places[name],
            )

    def take(self, cells: Integers) -> "CellFeatures":
        return replace(
            self,
            shape=(self.shape[0], len(cells)),
            medium=self.medium and self.medium.take(cells),
            data={name: data.take(cells) for name, data in self.data.items()},
            steady_tau_b=None if self.steady_tau_b is None else self.steady_tau_b[:, :, cells],
        )

    def _fill_medium(
        self,
        whole: Floats,
        places: dict[str, Floats],
        medium: Medium,
        flow: Floats | None,
        parameters: Values,
    ) -> None:
        b = medium.random_velocity(flow, parameters)
        for place, part in zip(places.get("b", ()), b, strict=False):
            place[:] = part
        if "tensor" not in places:
            return
        parts, d, tensor = [*b, *(each.at(parameters) for each in medium.background)], len(b), []
        if medium.dispersivity:
            parts = b = [sum(parts[d + i :: d], parts[i]) for i in range(d)]
            tensor = medium.dispersion(b, parameters)
        if "tau b" in places:  # which leads, with the tensor after it
            # The cell's largest, so that a jump in it cannot outweigh the streamline diffusion
            largest = medium.diffusivity_along(None, b, parameters).max(axis=0, keepdims=True)
            medium.shapes.streamline(
                parts, self.stabilization, largest, whole[: d + len(places["tensor"])]
            )
        else:
            places["tensor"][:] = 0.0
        for place, entry in zip(places["tensor"], tensor, strict=False):
            place += entry
        kappa, pairs = medium.diffusivity.at(parameters), tensor_entries(d)
        tensor = [c + kappa if i == j else c for c, (i, j) in zip(tensor, pairs, strict=False)] or [
            kappa
        ]
        for name in places.keys() & {"tau b K", "tau b div K"}:
            factors = tensor
            if name == "tau b div K" and (weight := medium.weight(parameters)) is not None:
                # ∇·(θK)/θ, since all features are weighted by θ afterwards
                weighted = self._divergence(medium, [weight * entry for entry in tensor])
                factors = [component / weight for component in weighted]
            elif name == "tau b div K":
                factors = self._divergence(medium, tensor)
            for place, (part, factor) in zip(
                places[name], product(places["tau b"], factors), strict=True
            ):
                np.multiply(part, factor, out=place)

    def _divergence(self, medium: Medium, entries: list[Floats]) -> list[Floats]:
        full = (np.broadcast_to(entry, (*self.shape, entry.shape[-1])) for entry in entries)
        gradients, axes = (
            [medium.shapes.gradient(self.slopes, e) for e in full],
            range(len(self.slopes)),
        )
        if len(entries) == 1:
            return list(gradients[0])
        of = dict(zip(tensor_entries(len(axes)), gradients, strict=True))
        return [np.sum([of[min(i, j), max(i, j)][j] for j in axes], axis=0) for i in axes]


@dataclass(frozen=True)
class Features:
    flow: RandomFlow | None
    has_phi: bool  # whether the flow's own values are features
    cells: CellFeatures | None
    data: list[Sampled]

    @cached_property
    def _ends(self) -> list[int]:
        nodal = self.flow.size if self.flow and self.has_phi else 0
        sizes = [nodal, self.cells.size if self.cells else 0, *(data.size for data in self.data)]
        return np.cumsum([0, *sizes]).tolist()

    @property
    def size(self) -> int:
        return self._ends[-1]

    def flows(self, draw: Draw) -> Floats | None:
        return self.flow.at(draw) if self.flow else None

    def of(self, draw: Draw, flows: Floats | None = None) -> Floats:
        """(features, samples). `flows` are the draw's, if they are at hand."""
        flows, ends = self.flows(draw) if flows is None else flows, self._ends
        if flows is not None and ends[1] == ends[-1] > 0:
            return flows
        features = aligned(ends[-1], len(draw))
        with np.errstate(invalid="ignore", over="ignore"):  # the solver reports an overflow
            if ends[1]:
                features[: ends[1]] = flows
            if self.cells:
                self.cells.fill(features[ends[1] : ends[2]], flows, draw.values)
            for data, (start, stop) in zip(self.data, pairwise(ends[2:]), strict=True):
                features[start:stop] = data.at(draw.values)
        return features

    def groups(self) -> list[slice]:
        """Where the features of each kind stand."""
        ends = self._ends
        if self.cells:
            sizes = np.prod(self.cells.shape) * np.cumsum(list(self.cells.groups.values()))
            ends = [*ends[:2], *(ends[1] + sizes).tolist(), *ends[3:]]
        return [slice(start, stop) for start, stop in pairwise(ends) if stop > start]

    def restricted(self, wanted: Integers) -> tuple["Features", Integers]:
        """On just the nodes, cells and places of some features; and where they stand in those."""
        ends, positions = self._ends, np.empty_like(wanted)
        kinds = np.searchsorted(ends, wanted, side="right") - 1
        own = [wanted[kinds == kind] - start for kind, start in enumerate(ends[:-1])]
        nodes, cells, flow = np.unique(own[0]), None, None
        if self.cells and len(own[1]):
            layer, cell = np.divmod(own[1], self.cells.shape[1])
            chosen, local = np.unique(cell, return_inverse=True)
            cells, own[1] = self.cells.take(chosen), layer * len(chosen) + local
            if cells.medium and (random := cells.medium.random):
                nodes = np.union1d(nodes, random.dofs)
                random = replace(random, dofs=np.searchsorted(nodes, random.dofs))
                cells = replace(cells, medium=replace(cells.medium, random=random))
        if self.flow and len(nodes):
            flow, own[0] = self.flow.take(nodes), np.searchsorted(nodes, own[0])
        used = [kind for kind in range(2, len(own)) if len(own[kind])]
        part = Features(flow, self.has_phi, cells, [self.data[k - 2].take(own[k]) for k in used])
        for kind, start in zip([0, 1, *used], part._ends, strict=False):
            positions[kinds == kind] = start + (
                own[kind] if kind < 2 else np.arange(len(own[kind]))
            )
        return part, positions
