"""The full solves that a reduced model is trained on, each with a few adjoints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.problem.parameters import probability
from qmc_dolfinx.support.arrays import Floats, Integers

_ADJOINTS = 3  # of each solve; with more functionals, the solves take them in turn
_WIDEST = 1.8  # times the standard deviations of unbounded inputs


@dataclass(frozen=True)
class Snapshots:
    y: Floats
    states: Floats
    adjoints: Floats  # (samples, k, unknowns)
    functionals: Integers  # (samples, k): whose they are
    flows: Floats | None = None  # Darcy's

    def __getitem__(self, rows: slice | np.ndarray) -> "Snapshots":
        return Snapshots(
            **{name: each[rows] for name, each in vars(self).items() if each is not None}
        )

    @classmethod
    def joined(cls, parts: Sequence[Mapping[str, Any]]) -> "Snapshots":
        names = [entry.name for entry in fields(cls) if parts[0].get(entry.name) is not None]
        return cls(**{name: np.concatenate([part[name] for part in parts]) for name in names})


def is_rough(model: FiniteElementModel) -> bool:
    """Whether the features have kinks and jumps in y, and so take more training."""
    return model.discretisation.grid.stabilization == "supg-paper"


def training_points(model: FiniteElementModel, source: np.random.Generator, count: int) -> Floats:
    y = source.random((count, model.dimension)) - 0.5
    if is_rough(model):
        # τ b is a direction, which swings round in the thin layer where the leading mode
        # vanishes. Uniform samples would hardly see that layer.
        y[::2, -max(model.terms, 1)] *= 10 ** (-3 * source.random(len(y[::2])))
    if model.on_mesh.inputs.is_unbounded:
        # The many reduced samples reach far into the tails, where few corrections will look.
        y[1::2] = (
            ndtr(ndtri(probability(y[1::2])) * source.uniform(1, _WIDEST, (count // 2, 1))) - 0.5
        )
    else:
        # Errors gather at the ends of a range, unless training does, as Chebyshev's points do.
        y[1::2] = np.sin(np.pi * y[1::2]) / 2
    return y


def take_snapshots(model: FiniteElementModel, y: Floats, first: int = 0) -> Snapshots:
    """`first` is the number of the first sample. Adjoints reuse the sample's factors."""
    parts, draw, count = model.discretisation, model.on_mesh.inputs.draw(y), len(model.names)
    taken = min(count, _ADJOINTS)
    functionals = (first * taken + np.arange(len(y) * taken).reshape(len(y), taken)) % count
    states, adjoints, flows = [], [], []
    for i, (state, system, flow) in enumerate(parts.solved(draw)):
        rows = parts.readout.linearised(parts.outputs @ state, draw.row(i))
        loads = parts.adjoint_loads(system, rows, functionals[i])
        adjoints.append(list(map(parts.solver.solve_transposed, loads)))
        states.append(state)
        flows += [flow] if flow is not None and model.on_mesh.problem.darcy else []
    return Snapshots(
        y, np.array(states), np.array(adjoints), functionals, np.array(flows) if flows else None
    )
