"""Where a model's inputs and values stand in its arrays, so that nobody counts columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers


class Input(NamedTuple):
    """A block of y: one parameter, or the terms of a field."""

    name: str
    size: int = 1
    # So many of its last coordinates seed random numbers. The values have no slope by those.
    seeds: int = 0

    @property
    def is_smooth(self) -> np.ndarray:
        """Whether the values have a slope by each of its coordinates."""
        return np.arange(self.size) < self.size - self.seeds


def coordinates_of(inputs: Sequence[Input]) -> dict[str, Integers]:
    """Return the coordinates of y that each block takes, by its name."""
    ends = np.cumsum([each.size for each in inputs])
    pairs = zip(inputs, ends, strict=True)
    return {each.name: np.arange(end - each.size, end) for each, end in pairs if each.size}


class Output(Enum):
    """A block of a model's values. Stored work has them in this order."""

    FUNCTIONALS = "one value for each of the model's names"
    CURVES = "each linear functional at all the times of a transient problem"
    MISSED_ARRIVALS = "1 for each arrival that did not happen, and else 0"
    PARAMETERS = "those of a posterior's sample"
    PREDICTIONS = "what a posterior's sample predicts for the measurements"
    MAPS = "u at the vertices, for one time after another"
    WEIGHT = "by which the sample counts in means"


# The blocks that are kept of a few samples only, for bands and histograms
TRACED = Output.CURVES, Output.MISSED_ARRIVALS, Output.PARAMETERS, Output.PREDICTIONS


@dataclass(frozen=True)
class Outputs:
    """The sizes of the blocks in a model's values. Indexing gives a block's columns.

    >>> outputs = Outputs({Output.FUNCTIONALS: 2, Output.MAPS: 3})
    >>> outputs[Output.MAPS]
    slice(2, 5, None)
    """

    sizes: Mapping[Output, int]

    def __getitem__(self, output: Output) -> slice:
        order = list(Output)
        start = sum(self.sizes.get(each, 0) for each in order[: order.index(output)])
        return slice(start, start + self.sizes.get(output, 0))

    def columns(self, *outputs: Output) -> list[int]:
        return [i for each in map(self.__getitem__, outputs) for i in range(each.start, each.stop)]

    def only(self, *outputs: Output) -> "Outputs":
        """Return the layout of an array that has only the `columns` of these blocks."""
        return Outputs({output: self.sizes.get(output, 0) for output in outputs})


def joined(blocks: Mapping[Output, Floats]) -> Floats:
    """Return values from their blocks, which are arrays (…, columns)."""
    return np.concatenate([blocks[output] for output in Output if output in blocks], axis=-1)


@dataclass(frozen=True, eq=False)
class CurveLayout:
    """The curves and the arrivals of a transient model."""

    times: Floats = field(default_factory=lambda: np.zeros(0))
    names: tuple[str, ...] = ()
    arrivals: dict[str, float] = field(default_factory=dict)  # the level, by the arrival's name

    @property
    def sizes(self) -> dict[Output, int]:
        curves = len(self.times) * len(self.names)
        return {Output.CURVES: curves, Output.MISSED_ARRIVALS: len(self.arrivals)}

    def by_name(self, block: Floats) -> dict[str, Floats]:
        """Return each curve (…, times) from the block of all curves, (…, columns)."""
        curves = block.reshape(*block.shape[:-1], len(self.names), len(self.times))
        return dict(zip(self.names, np.moveaxis(curves, -2, 0), strict=True))
