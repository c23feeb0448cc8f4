"""Follows a maximum or a minimum of u through time.

Just after a jump in the data, finite elements overshoot by some per cent, however fine the mesh.
So the highest computed value is no guide to the true one. But by the maximum principle, u first
reaches any new height at t = 0, on the edge of the region, where it has a given value, or where
mass is supplied. The peak and the arrival of a maximum are sought only there.
"""

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.functionals.extremes import Extreme
from qmc_dolfinx.fem.transient.curve import AT_SHARES
from qmc_dolfinx.fem.transient.evolution import Evolution
from qmc_dolfinx.fem.transient.sample import SampleSystems, StateRows
from qmc_dolfinx.problem.functionals import Functional


class ExtremeInTime:
    """One functional of the kind "max" or "min", on one discretisation."""

    def __init__(self, discrete: Discretisation, functional: Functional, extreme: Extreme) -> None:
        self._discrete = discrete
        self._functional = functional
        self.whole = self._with_rows(extreme)
        self._is_record = functional.kind == "max" and functional.is_searched
        self._narrowed: dict[bytes, tuple[Extreme, StateRows]] = {}
        self._uptakes = discrete.uptakes() if self._is_record else []

    def initial(self, sample: SampleSystems) -> float | None:
        """Return the exact maximum at t = 0, or None if the maximum principle does not apply."""
        if not self._is_record:
            return None
        # Between the nodes, the interpolant of a jump overshoots too.
        _, rows = self.whole
        highest = min((rows.on_nodes @ sample.initial).max(), sample.initial.max())
        # A reaction raises u from within if either of the two is negative.
        grows = any(rate.at(sample.parameters).min() < 0 for rate in self._uptakes)
        return None if grows or highest < 0 else float(highest)

    def searched(self, sample: SampleSystems) -> tuple[Extreme, StateRows]:
        """Return the functional on only the places at which this sample's is sought."""
        if self.initial(sample) is None:
            return self.whole
        system = self._discrete.system
        is_driven = self._discrete.conditions.is_fixed.copy()
        # A load of any kind drives its node: a source, a flux or a value.
        for each in sample.steady:
            is_driven[system.free] |= system.split(each)[1] != 0
        extreme, _ = self.whole
        is_kept = extreme.is_on_edge_or_at(is_driven)
        if not is_kept.any():  # then u never passes its start, and the lowest place shows as much
            is_kept[(extreme.rows.on_u @ sample.initial).argmin()] = True
        if (key := is_kept.tobytes()) not in self._narrowed:
            self._narrowed = {key: self._with_rows(extreme.narrowed(is_kept))}
        return self._narrowed[key]

    def watched(self, sample: SampleSystems, evolution: Evolution) -> tuple[Floats, Floats]:
        """Return the curve (steps, NODES), and in each step that of one place which decides it.

        The first has kinks where the place changes, so only the second shows a step's error.
        """
        extreme, rows = self.searched(sample)
        signed = extreme.sign * sample.outputs(rows, evolution)
        places = self._deciding(signed).argmax(axis=1)
        pieces = signed[np.arange(len(signed)), :, places]
        return extreme.sign * signed.max(axis=2), extreme.sign * pieces

    def curve(self, sample: SampleSystems, evolution: Evolution) -> Floats:
        """Return the values (steps, NODES) from which the functional is taken.

        A polynomial through a kink would overshoot. So where a maximum is searched, each step
        follows the one place that decides it.
        """
        extreme, rows = self.searched(sample)
        outputs = sample.outputs(rows, evolution)
        if self._is_record:
            pairs = zip(outputs, self._deciding(outputs), strict=True)
            return np.array([own @ extreme.slope(deciding, {}) for own, deciding in pairs])
        flat = outputs.reshape(-1, outputs.shape[2]).T
        return extreme.values(flat, {}).reshape(outputs.shape[:2])

    def _deciding(self, outputs: Floats) -> Floats:
        """Return each step's outputs when they first reach the level, or else when highest."""
        level = np.inf if self._functional.level is None else self._functional.level
        found = np.empty((len(outputs), outputs.shape[2]))
        for row, own in zip(found, outputs, strict=True):
            at_shares = AT_SHARES.T @ own
            row[:] = at_shares[np.minimum(at_shares.max(axis=1), level).argmax()]
        return found

    def _with_rows(self, extreme: Extreme) -> tuple[Extreme, StateRows]:
        on_state = extreme.rows.on_u.copy()
        on_state.resize(len(extreme.rows), len(self._discrete.zero_state))
        return extreme, StateRows(self._discrete, on_state)
