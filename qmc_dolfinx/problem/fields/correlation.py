"""The correlation of a stationary field between two points, as geostatistics defines it."""

from dataclasses import dataclass
from math import log

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from qmc_dolfinx.core.arrays import Floats


@dataclass(frozen=True)
class Correlation:
    """The correlation at the distance r. Calling it on points (m, d) and (n, d) gives (m, n).

    It is exp(−r²/(2ℓ²)) if ν is None. Otherwise it is Matérn's 2^(1−ν)/Γ(ν) t^ν K_ν(t), where t =
    √(2ν) r/ℓ.
    """

    length: Floats  # one, or one for each axis
    nu: float | None
    axes: Floats | None = None  # the directions of the lengths as columns, if they are turned
    is_spherical: bool = False  # then it is 1 − 3r/(2ℓ) + r³/(2ℓ³) up to ℓ, and 0 beyond

    @property
    def is_gaussian(self) -> bool:
        return self.nu is None and not self.is_spherical

    @property
    def is_rough(self) -> bool:
        """Whether the field has no slope, so that it varies on the smallest scales too."""
        return self.is_spherical or (self.nu is not None and self.nu <= 1)

    def __call__(self, first: Floats, second: Floats) -> Floats:
        if self.axes is not None:
            first = first @ self.axes
            second = second @ self.axes
        if np.ndim(self.length):
            r = cdist(first / self.length, second / self.length)
        else:
            r = cdist(first, second) / self.length
        if self.is_spherical:
            r = np.minimum(r, 1.0)
            return np.asarray(1 - 1.5 * r + 0.5 * r**3)
        if self.nu is None:
            r *= r
            r *= -0.5
            return np.exp(r, out=r)
        t = np.sqrt(2 * self.nu) * r
        polynomials = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}
        if self.nu in polynomials:
            values = np.full_like(t, polynomials[self.nu][0])
            for coefficient in polynomials[self.nu][1:]:  # in place, which halves the time
                values *= t
                values += coefficient
            values *= np.exp(np.negative(t, out=t), out=t)
            return values
        with np.errstate(all="ignore"):
            logs = (1 - self.nu) * log(2) - special.gammaln(self.nu) + self.nu * np.log(t) - t
            values = np.exp(logs + np.log(special.kve(self.nu, t)))
        return np.where(np.isfinite(values), values, np.where(t < 1, 1.0, 0.0))


def axes_of(angles: float | tuple[float, ...]) -> Floats:
    """Return the directions of the correlation lengths as columns, from angles in degrees.

    The first angle turns them anticlockwise about z. In 3D the others then turn them about the
    fixed axes y and x, as in GSTools.

    >>> axes_of(90.0).round(12)[:, 0]
    array([0., 1.])
    """
    turns = np.radians(np.atleast_1d(angles))
    axes = np.eye(2 if len(turns) == 1 else 3)
    for turn, (i, j) in zip(turns, ((0, 1), (2, 0), (1, 2)), strict=False):
        rotation = np.eye(len(axes))
        rotation[[i, j], [i, j]] = np.cos(turn)
        rotation[j, i] = np.sin(turn)
        rotation[i, j] = -np.sin(turn)
        axes = rotation @ axes
    return axes
