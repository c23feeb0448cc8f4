"""Snapshots are the full solves that a reduced model is trained on, each with a few adjoints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.fem.reduced import tuning
from qmc_dolfinx.problem.parameters import probability


@dataclass(frozen=True)
class Snapshots:
    """Solutions and adjoints at some inputs. Indexing it selects samples."""

    # (samples, s)
    y: Floats
    # (samples, size of a state): u at the nodes, and what fluxes need after it
    states: Floats
    adjoints: Floats  # (samples, k, unknowns)
    functionals: Integers  # (samples, k): the functional of each adjoint
    flows: Floats | None = None  # the flow's own solutions, if its reduced model needs them

    def __getitem__(self, rows: slice | np.ndarray) -> "Snapshots":
        return Snapshots(
            **{name: each[rows] for name, each in vars(self).items() if each is not None}
        )

    @classmethod
    def joined(cls, parts: Sequence[Mapping[str, Any]]) -> "Snapshots":
        names = [entry.name for entry in fields(cls) if parts[0].get(entry.name) is not None]
        return cls(**{name: np.concatenate([part[name] for part in parts]) for name in names})


def is_rough(model: FiniteElementModel) -> bool:
    """Say whether the affine coefficients have kinks and jumps in y, which take more training."""
    return model.discretisation.scheme.stabilization == "supg-paper"


def training_points(model: FiniteElementModel, source: np.random.Generator, count: int) -> Floats:
    """Return random inputs (count, s), of which half are moved to where errors tend to gather."""
    y = source.random((count, model.dimension)) - 0.5
    if is_rough(model):
        # τ b is a direction, which swings round in the thin layer where the leading mode
        # vanishes. Uniform samples would hardly see that layer.
        y[::2, -max(model.terms, 1)] *= 10 ** (-3 * source.random(len(y[::2])))
    if model.on_mesh.inputs.is_unbounded:
        # The many reduced samples reach far into the tails, where few corrections will look.
        y[1::2] = (
            ndtr(
                ndtri(probability(y[1::2]))
                * source.uniform(1, tuning.WIDEST_SPREAD, (count // 2, 1))
            )
            - 0.5
        )
    else:
        # Errors gather at the ends of a range, unless training does, as Chebyshev's points do.
        y[1::2] = np.sin(np.pi * y[1::2]) / 2
    return y


def take_snapshots(model: FiniteElementModel, y: Floats, first: int = 0) -> Snapshots:
    """Solve at the inputs y, and solve adjoints with each sample's factors.

    `first` is the number of the first sample, which decides whose turn it is among the functionals.
    """
    discrete = model.discretisation
    draw = model.on_mesh.inputs.draw(y)
    count = len(model.names)
    taken = min(count, tuning.ADJOINTS)
    functionals = (first * taken + np.arange(len(y) * taken).reshape(len(y), taken)) % count
    states = []
    adjoints = []
    flows = []
    for i, sample in enumerate(discrete.steady_samples(draw)):
        rows = discrete.readout.linearised(discrete.outputs @ sample.state, draw.row(i))
        loads = discrete.adjoint_loads(sample.system, rows, functionals[i])
        adjoints.append(list(map(discrete.solver.solve_transposed, loads)))
        states.append(sample.state)
        if sample.flow is not None and discrete.flow.needs_snapshots:
            flows.append(sample.flow[:, 0])
    return Snapshots(
        y, np.array(states), np.array(adjoints), functionals, np.array(flows) if flows else None
    )
