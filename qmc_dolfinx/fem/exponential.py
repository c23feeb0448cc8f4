"""exp(a) at some places: the stream function at the nodes, or the conductivity in the cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.formula import Evaluation
from qmc_dolfinx.expressions.sampled import Sampled, at_nodes, in_cells
from qmc_dolfinx.fem.walls import Walls
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError

_NEGLIGIBLE = 1e-8  # of the largest mode


@dataclass(frozen=True)
class Exponential:
    modes: Floats  # (terms, places)
    mean: Sampled
    amplitudes: dict[int, Evaluation]  # of the terms that parameters scale

    @property
    def size(self) -> int:
        return self.modes.shape[1]

    def at(self, draw: Draw) -> Floats:
        """(places, samples). Terms beyond those drawn are left out."""
        exponent = self.exponent(draw)
        exponent += self.mean.at(draw.values).T
        with np.errstate(over="ignore"):  # the solver names the sample
            return np.exp(exponent, out=exponent).T

    def exponent(self, draw: Draw) -> Floats:
        """a without its mean, (samples, places)."""
        factors = draw.factors[:, : len(self.modes)]
        if scaled := [j for j in self.amplitudes if j < factors.shape[1]]:
            factors = factors.copy()
            for j in scaled:
                factors[:, j] *= self.amplitudes[j]((), draw.values)
        return factors @ self.modes[: factors.shape[1]]

    def take(self, places: Integers) -> Self:
        """At some places, without the trailing terms that hardly change them."""
        modes = self.modes[:, places]
        heights = np.abs(modes).max(axis=1, initial=0.0)
        is_needed = heights >= _NEGLIGIBLE * heights.max(initial=0.0)
        count = len(modes) if self.amplitudes else np.flatnonzero(is_needed).max(initial=-1) + 1
        return replace(self, modes=np.ascontiguousarray(modes[:count]), mean=self.mean.take(places))


def stream_function(
    on_mesh: ProblemOnMesh, target: Coefficients, terms: int, options: Mapping[str, Any]
) -> Exponential:
    """At the nodes, one component after the other."""
    field, given = on_mesh.field, on_mesh.problem.field
    mean, count = at_nodes(target, "mean", given.mean), field.modes_for(terms)
    modes = field.modes(target, count)
    if given.walls:
        if mean.rest:
            raise InputError(
                "with walls, parameters may scale the parts of the mean, but not enter as in "
                f"{given.mean!r}: write that flow as a velocity",
                "mean",
            )
        walls = Walls(target, given.walls, field.reach, options)
        mean = replace(mean, tables=walls.levelled(mean.tables))
        modes = walls.levelled(modes) if given.kind == "file" else walls.calmed(modes)
    if field.components > 1:
        modes = np.einsum("mn,ij->mijn", modes, np.eye(3)).reshape(3 * count, 3 * len(target.nodes))
        modes = modes[:terms]
        mean = mean.mapped(lambda array: np.tile(array, 3))
    return _exponential(on_mesh, target, modes, mean)


def conductivity(
    on_mesh: ProblemOnMesh, target: Coefficients, terms: int, reference: Floats
) -> Exponential:
    """At the same points of each cell, point by point."""
    shape = len(reference), len(target.domain.cells)
    modes = on_mesh.field.expansion().in_cells(target, terms, reference)
    mean = in_cells(target, on_mesh.problem.field.mean, reference)
    if mean.tables.shape[1:] != (1, 1) or mean.rest:
        mean = mean.mapped(lambda array: np.broadcast_to(array, (len(array), *shape)))
    return _exponential(on_mesh, target, modes.reshape(terms, np.prod(shape)), mean.flat())


def _exponential(
    on_mesh: ProblemOnMesh, target: Coefficients, modes: Floats, mean: Sampled
) -> Exponential:
    if np.max(mean.at(target.typical[0])) > 300:
        raise InputError("the mean is a logarithm, that of exp(a): keep it below 300", "mean")
    components, epsilon = on_mesh.field.components, on_mesh.problem.epsilon
    amplitudes = {
        components * j + i: factor.function(0, epsilon)
        for j, factor in on_mesh.field.expansion().amplitudes().items()
        for i in range(components)
    }
    return Exponential(modes, mean, amplitudes)
