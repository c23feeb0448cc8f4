"""Reads the functionals of the head and of the field a, which need no solve for u.

Both are brought to the nodes of u's space, so every kind of functional applies to them as to u.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.flows.base import Flow
from qmc_dolfinx.fem.flows.exponential import Exponential
from qmc_dolfinx.fem.functionals.readout import key_of_flow
from qmc_dolfinx.fem.functionals.rows import DiscreteFunctional
from qmc_dolfinx.problem.fields.kinds import mean_of
from qmc_dolfinx.problem.functionals import point_of
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import AtPoints, Sampled, evaluated
from qmc_dolfinx.space.expressions.formula import Values


class FlowReadout:
    """`functionals` are those of the head and the field, by their numbers among all."""

    def __init__(
        self,
        on_mesh: ProblemOnMesh,
        lagrange: LagrangeSpace,
        flow: Flow,
        functionals: Mapping[int, DiscreteFunctional],
    ) -> None:
        self._on_mesh = on_mesh
        self._lagrange = lagrange
        self._flow = flow
        self._functionals = functionals
        self._fields: dict[int, Exponential] = {}
        self._fields_at_points: dict[int, Exponential] = {}
        # A mean from a raster or with zones is not smooth, so at a point it is not interpolated.
        # Walls change the field at the nodes, so with them it must be. A functional at a point has
        # no weight, and so is one plain row.
        self._means_at_points = {}
        points = []
        for i in functionals:
            given = on_mesh.functionals[i]
            if given.of == "field" and given.point is not None and not on_mesh.problem.field.walls:
                point = point_of(given, lagrange.domain, on_mesh.problem.epsilon)
                mean = evaluated(lagrange, mean_of(on_mesh.problem.field), AtPoints(point[None]))
                self._means_at_points[i] = mean
                points.append(point)
        self._points = np.reshape(points, (-1, lagrange.domain.dimension))
        self._point_of = {i: row for row, i in enumerate(self._means_at_points)}

    def values(
        self, draw: Draw, unknowns: Floats | None, chosen: Sequence[int] | None = None
    ) -> dict[str, Floats]:
        """Return the values (samples,) of all or the chosen ones, under the readout's keys.

        `unknowns` are the flow's for this draw, if they are at hand.
        """
        nodal: dict[str, Floats] = {}
        at_points: Floats | None = None  # a − mean, (points, samples)
        found = {}
        for i in self._functionals if chosen is None else chosen:
            functional = self._functionals[i]
            if i in self._point_of:
                if at_points is None:
                    at_points = self._at_points(draw).exponent(draw).T
                outputs = at_points[[self._point_of[i]]] + self._means_at_points[i].at(draw.values)
            else:
                of = str(self._on_mesh.functionals[i].of)
                if of not in nodal:
                    nodal[of] = np.ascontiguousarray(self.at_nodes(of, draw, unknowns))
                outputs = functional.rows.on_u @ nodal[of]
            is_plain = functional.is_plain
            found[key_of_flow(i)] = (
                outputs[0] if is_plain else functional.values(outputs, draw.values)
            )
        return found

    def rows_of(self, chosen: Sequence[int], parameters: Values) -> sparse.csr_array:
        """Return the rows by which some linear functionals act on the nodal values."""
        functionals = [self._functionals[i] for i in chosen]
        rows = [
            each.rows.on_u
            if each.is_plain
            else sparse.csr_array(each.slope(None, parameters)[None]) @ each.rows.on_u
            for each in functionals
        ]
        return sparse.vstack(rows, format="csr")

    def slopes_of_field(self, chosen: Sequence[int], draw: Draw) -> Floats:
        """Return the slopes of some functionals of the field by one sample's factors."""
        slopes = self.field(draw).pulled_back(self.rows_of(chosen, draw.row(0)), draw)
        if at_points := [row for row, i in enumerate(chosen) if i in self._point_of]:
            picking = np.eye(len(self._points))[[self._point_of[chosen[row]] for row in at_points]]
            slopes[at_points] = self._at_points(draw).pulled_back(picking, draw)
        return slopes

    def _at_points(self, draw: Draw) -> Exponential:
        """Return the field at the functionals' points. A rough one is not interpolated."""
        terms = draw.factors.shape[1]
        # Only its `exponent` and `pulled_back` may be used, since its mean is not that at the
        # points.
        if terms not in self._fields_at_points:
            if terms and (seen := self._on_mesh.field.expansion().seen_at(self._points)):
                found = Exponential(seen.modes, Sampled(np.zeros((1, 1))), {}, seen.remainder)
            else:
                rows = self.rows_of(list(self._point_of), {})
                nodal = self.field(draw)
                found = replace(nodal, modes=(rows @ nodal.modes.T).T)
            self._fields_at_points[terms] = found
        return self._fields_at_points[terms]

    def at_nodes(self, of: str, draw: Draw, unknowns: Floats | None) -> Floats:
        """Return the "head" or the "field" at the nodes, (nodes, samples)."""
        if of == "field":
            field = self.field(draw)
            return field.exponent(draw).T + field.mean.at(draw.values)
        if unknowns is None:  # then the flow is the same in all samples
            _, of_typical_samples = self._flow.typical(0)
            unknowns = cast(Floats, of_typical_samples)[:, :1].repeat(len(draw), axis=1)
        return self._flow.heads(unknowns)

    def field(self, draw: Draw) -> Exponential:
        """Return the field at the nodes, with the draw's number of terms."""
        terms = draw.factors.shape[1]
        if terms not in self._fields:
            self._fields[terms] = self._flow.at_nodes(terms)
        return self._fields[terms]
