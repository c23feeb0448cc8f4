"""Evaluates exp(a) for the random field a = mean + Σ y_j ψ_j, at fixed places.

For a curl, the places are the nodes and exp(a) is the stream function. For a Darcy flow, they are
points in the cells and exp(a) is the conductivity.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.fem.flows.walls import Walls
from qmc_dolfinx.problem.fields.expansion import Remainder, Seen
from qmc_dolfinx.problem.fields.kinds import mean_of, walls_of
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import AtNodes, InCells, Sampled, evaluated
from qmc_dolfinx.space.expressions.formula import Evaluation

# A mode below this share of the largest is dropped from a reduced model, which is corrected.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class Exponential:
    """exp(a) at some places, as a function of the samples."""

    modes: Floats  # (terms, places)
    mean: Sampled
    amplitudes: dict[int, Evaluation]  # by term: the factor of a mode that parameters scale
    remainder: Remainder | None = None

    @property
    def size(self) -> int:
        return self.modes.shape[1]

    def at(self, draw: Draw) -> Floats:
        """Return exp(a), (places, samples). Terms beyond those in the draw are left out."""
        exponent = self.exponent(draw)
        exponent += self.mean.at(draw.values).T
        with np.errstate(over="ignore"):  # the solver names the sample
            return np.exp(exponent, out=exponent).T

    def exponent(self, draw: Draw) -> Floats:
        """Return a − mean, (samples, places)."""
        factors = draw.factors[:, : len(self.modes)]
        if scaled := [j for j in self.amplitudes if j < factors.shape[1]]:
            factors = factors.copy()
            for j in scaled:
                factors[:, j] *= self.amplitudes[j]((), draw.values)
        exponent = factors @ self.modes[: factors.shape[1]]
        # The last factor of a whole field has no mode, but seeds the rest of the field. A draw with
        # fewer terms has no such rest.
        if self.remainder and factors.shape[1] == len(self.modes):
            exponent += self.remainder(factors[:, -1])
        return exponent

    def pulled_back(self, slopes: Floats | sparse.csr_array, draw: Draw) -> Floats:
        """Turn slopes by a at the places, (m, places), into those by one sample's factors."""
        by_factors = np.asarray(slopes @ self.modes.T)
        for j, amplitude in self.amplitudes.items():
            by_factors[:, j : j + 1] *= amplitude((), draw.values)
        return by_factors

    def take(self, places: Integers) -> Self:
        """Return it at some places only, without the trailing terms that hardly change them."""
        modes = self.modes[:, places]
        heights = np.abs(modes).max(axis=1, initial=0.0)
        is_needed = heights >= _NEGLIGIBLE * heights.max(initial=0.0)
        count = len(modes) if self.amplitudes else np.flatnonzero(is_needed).max(initial=-1) + 1
        return replace(self, modes=np.ascontiguousarray(modes[:count]), mean=self.mean.take(places))


def nodal_exponential(
    on_mesh: ProblemOnMesh, lagrange: LagrangeSpace, terms: int, options: Mapping[str, Any]
) -> Exponential:
    """Return exp(a) at the nodes. A vector potential's components come one after the other."""
    field = on_mesh.field
    given = on_mesh.problem.field
    mean = evaluated(lagrange, mean_of(given), AtNodes("mean"))
    count = field.modes_for(terms)
    modes = field.modes(lagrange, count)
    remainder = field.expansion().remainder_at_nodes(lagrange) if terms else None
    if given.walls:
        if mean.rest:
            raise InputError(
                "with walls, parameters may scale the parts of the mean, but not enter as in "
                f"{given.mean!r}: write that flow as a velocity",
                "mean",
            )
        walls = Walls(lagrange, walls_of(given), field.reach, options)
        mean = replace(mean, tables=walls.levelled(mean.tables))
        modes = walls.levelled(modes) if given.kind == "file" else walls.calmed(modes)
        if (rough := remainder) is not None:
            remainder = lambda factors: walls.calmed(rough(factors))  # noqa: E731
    if field.components > 1:
        # Term 3j + i is mode j in component i, and the places are (components, nodes).
        modes = np.einsum("mn,ij->mijn", modes, np.eye(3)).reshape(
            3 * count, 3 * len(lagrange.nodes)
        )
        modes = modes[:terms]
        mean = mean.mapped(lambda array: np.tile(array, 3))
    return replace(_exponential(on_mesh, lagrange, modes, mean), remainder=remainder)


def cell_exponential(
    on_mesh: ProblemOnMesh, lagrange: LagrangeSpace, terms: int, reference: Floats
) -> Exponential:
    """Return exp(a) at these reference points of every cell, ordered as (points, cells)."""
    shape = len(reference), len(lagrange.domain.cells)
    modes, remainder = Seen(np.zeros(0), None)
    if terms:
        modes, remainder = on_mesh.field.expansion().seen_in_cells(lagrange, terms, reference)
    mean = evaluated(lagrange, mean_of(on_mesh.problem.field), InCells(reference))
    if mean.tables.shape[1:] != (1, 1) or mean.rest:
        mean = mean.mapped(lambda array: np.broadcast_to(array, (len(array), *shape)))
    exponential = _exponential(on_mesh, lagrange, modes.reshape(terms, np.prod(shape)), mean.flat())
    return replace(exponential, remainder=remainder)


def _exponential(
    on_mesh: ProblemOnMesh, lagrange: LagrangeSpace, modes: Floats, mean: Sampled
) -> Exponential:
    if np.max(mean.at(lagrange.typical[0])) > 300:
        raise InputError("the mean is a logarithm, that of exp(a): keep it below 300", "mean")
    components = on_mesh.field.components
    epsilon = on_mesh.problem.epsilon
    amplitudes = {
        components * j + i: factor.function(0, epsilon)
        for j, factor in on_mesh.field.expansion().amplitudes().items()
        for i in range(components)
    }
    return Exponential(modes, mean, amplitudes)
