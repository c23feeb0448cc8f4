"""Reads the functionals, the curves and the maps of a transient sample.

The steady readout gives a functional's value at one instant. Here that is taken at the functional's
time, or at all times to make the curve that its peak, integral or arrival comes from.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.layout import CurveLayout, Output, joined
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.sample import Extent
from qmc_dolfinx.fem.transient import tuning
from qmc_dolfinx.fem.transient.curve import Curve
from qmc_dolfinx.fem.transient.evolution import Evolution
from qmc_dolfinx.fem.transient.extremes import ExtremeInTime
from qmc_dolfinx.fem.transient.sample import SampleSystems, StateRows
from qmc_dolfinx.problem.clock import OF_CURVE
from qmc_dolfinx.problem.functionals import Functional


def curves_of(functionals: Sequence[Functional], end: float) -> CurveLayout:
    """Return which curves and arrivals a model reports after its functionals."""
    return CurveLayout(
        np.linspace(0, end, tuning.CURVE_INTERVALS + 1),
        tuple(functional.name for functional in functionals if functional.has_curve),
        {each.name: each.level for each in functionals if each.level is not None},
    )


class TimeReadout:
    """The functionals of u on one discretisation.

    Each is a function of some *outputs*, which are linear in u. Those of the head and the field do
    not change in time, and expressions are computed last, so neither is read here.

    `of_u` has the indices of the others. Of these, the `linear` ones have a few outputs and report
    a curve. A maximum or a minimum has an output for each node, and is among the `extremes`.
    """

    def __init__(self, discrete: Discretisation) -> None:
        self.functionals = functionals = discrete.on_mesh.functionals
        self.clock = discrete.on_mesh.clock
        self.layout = curves_of(functionals, self.clock.end)
        self._readout = discrete.readout
        self.of_u = [i for i, f in enumerate(functionals) if not f.of and f.expression is None]
        self.linear = [i for i in self.of_u if functionals[i].has_curve]
        self._parts = {}
        places = {}
        for i in self.of_u:
            self._parts[i], own_rows = discrete.readout.part(i)
            places[i] = np.arange(len(discrete.readout.rows))[own_rows]
        # The linear functionals are read together, since they are read again and again.
        together = np.concatenate([np.zeros(0, int), *(places[i] for i in self.linear)])
        self.linear_rows = StateRows(discrete, discrete.outputs[together])
        ends = np.cumsum([0, *(len(places[i]) for i in self.linear)])
        self._linear_places = [slice(*pair) for pair in pairwise(ends)]
        # A plain functional is its one output, with no parameter in its weight and no division.
        self._is_plain = all(self._parts[i].is_plain for i in self.linear)
        self.extremes = {
            i: ExtremeInTime(discrete, functionals[i], extreme)
            for i, extreme in discrete.readout.extremes()
        }
        self._discrete = discrete

    @cached_property
    def field_rows(self) -> StateRows:
        count = len(self._readout.rows)
        return StateRows(self._discrete, self._discrete.outputs_and_field[count:])

    def time_of(self, index: int) -> float | None:
        """Return the time at which a functional is taken, or None if it takes the whole curve."""
        time = self.functionals[index].time
        return None if time in OF_CURVE else self.clock.end if time is None else cast(float, time)

    def linear_values(
        self, sample: SampleSystems, evolution: Evolution, times: Floats | None = None
    ) -> Floats:
        """Return the linear functionals at some times, (times, k), or else as (steps, NODES, k)."""
        outputs = sample.outputs(self.linear_rows, evolution, times)
        if self._is_plain:
            return outputs
        at = evolution.steps.times if times is None else times
        pairs = zip(self.linear, self._linear_places, strict=True)
        return np.stack([self._instants(i, sample, outputs[..., own], at) for i, own in pairs], -1)

    def linear_floors(self, sample: SampleSystems) -> Floats:
        """Return for each linear functional the size that it would have where u is about 1."""
        floors = sample.noise_floors(self.linear_rows)
        if self._is_plain:
            return floors
        parameters = {**sample.parameters, **self.clock.at(np.array([self.clock.end]))}
        slopes = [self._parts[i].slope(None, parameters) for i in self.linear]
        pairs = zip(slopes, self._linear_places, strict=True)
        return np.array([np.abs(slope) @ floors[own] for slope, own in pairs])

    def curve(
        self, index: int, sample: SampleSystems, evolution: Evolution, tolerance: float
    ) -> Curve:
        """Return one functional's whole curve."""
        initial = None
        if extreme := self.extremes.get(index):
            values = extreme.curve(sample, evolution)
            initial = extreme.initial(sample)
        else:
            values = self.linear_values(sample, evolution)[..., self.linear.index(index)]
        return Curve(evolution.steps, values, tolerance * float(np.abs(values).max()), initial)

    def values(self, sample: SampleSystems, evolution: Evolution, extent: Extent) -> Floats:
        """Return the model's values: the functionals, the curves, the missed arrivals, the maps."""
        times = [self.time_of(i) for i in self.of_u]
        all_times = np.concatenate([self.layout.times, [time or 0.0 for time in times]])
        linear = self.linear_values(sample, evolution, all_times)
        count = len(self.layout.times)
        values = np.zeros(len(self.functionals))
        peaks = {}
        for row, (i, time) in enumerate(zip(self.of_u, times, strict=True), start=count):
            functional = self.functionals[i]
            if time is None:
                curve = self.curve(i, sample, evolution, extent.time_tolerance)
                is_early = extent.peaks_early and functional.time == "peak_time"
                values[i] = curve.earliest_peak_time() if is_early else curve.taken(functional)
                if i in extent.as_peaks:
                    peaks[i] = curve.peak()[1]
            elif i in self.extremes:
                outputs = sample.outputs(self.extremes[i].whole[1], evolution, all_times[[row]])
                values[i] = self._instants(i, sample, outputs, all_times[[row]])[0]
            else:
                values[i] = linear[row, self.linear.index(i)]
        arrivals = [i for i in self.of_u if self.functionals[i].time == "arrival"]
        blocks = {
            Output.FUNCTIONALS: self._readout.completed(values, sample.parameters),
            Output.CURVES: linear[:count].T.ravel(),
            Output.MISSED_ARRIVALS: (values[arrivals] >= self.clock.end).astype(float),
        }
        # This comes last, so that expressions have seen the arrival times.
        blocks[Output.FUNCTIONALS][list(peaks)] = list(peaks.values())
        if extent.with_field:
            maps = sample.outputs(self.field_rows, evolution, np.array(extent.field_times))
            blocks[Output.MAPS] = maps.ravel()
        return joined(blocks)

    def _instants(
        self, index: int, sample: SampleSystems, outputs: Floats, times: Floats
    ) -> Floats:
        """Return a functional's values from its outputs (…, rows) at the `times` (…)."""
        parameters = {**sample.parameters, **self.clock.at(times.ravel())}
        flat = outputs.reshape(times.size, outputs.shape[-1]).T
        return self._parts[index].values(flat, parameters).reshape(times.shape)


class SampleWatch:
    """Tells the integration what a readout will take from one sample. It is a `Watch`."""

    def __init__(self, readout: TimeReadout, sample: SampleSystems, extent: Extent) -> None:
        self._readout = readout
        self._sample = sample
        functionals = [readout.functionals[i] for i in readout.linear]
        own_times = [readout.time_of(i) or 0.0 for i in readout.linear]
        self.times = _positive([*readout.layout.times, *own_times])
        state_times = list(extent.field_times if extent.with_field else ())
        is_searched = [functional.is_searched for functional in functionals]
        self._extremes = []
        for i, extreme in readout.extremes.items():
            if (time := readout.time_of(i)) is None:
                functionals.append(readout.functionals[i])
                is_searched.append(True)
                self._extremes.append(extreme)
            else:
                state_times.append(time)
        self.is_searched = np.array(is_searched, bool)
        self.state_times = _positive(state_times)
        # An arrival at a low level needs its curve as accurate as that level.
        self._levels = np.array([abs(f.level or np.inf) for f in functionals])
        self._floors = np.append(
            readout.linear_floors(sample), [tuning.FAINT] * len(self._extremes)
        )

    def watched(self, evolution: Evolution) -> tuple[Floats, Floats, Floats]:
        curves = smooth = self._readout.linear_values(self._sample, evolution)
        for extreme in self._extremes:
            envelope, pieces = extreme.watched(self._sample, evolution)
            curves = np.dstack([curves, envelope])
            smooth = np.dstack([smooth, pieces])
        floors = self._floors * evolution.typical_size
        # A flux is singular in the first step, which must not set its scale.
        peaks = np.abs(evolution.steps.at(curves, self.times)).max(axis=0)
        peaks[self.is_searched] = np.abs(curves[..., self.is_searched]).max(axis=(0, 1))
        # An error is relative to the curve's peak, or to u's typical size if the plume misses it.
        scales = np.maximum(peaks, floors)
        # An arrival's level lowers that scale, but not down to the rounding noise.
        scales = np.minimum(scales, self._levels)
        return curves, smooth, np.maximum(scales, tuning.FAINT * floors)


def _positive(times: ArrayLike) -> Floats:
    distinct = np.unique(times)
    return np.asarray(distinct[distinct > 0], dtype=float)
