"""A smooth map from standard normal scores ξ towards one part of the posterior.

Measurements inform only a few directions among the scores, and the others keep their prior. The
informed ones start from Laplace's Gaussian. That is too crude for the *stiff* directions, in which
the posterior is a narrow and curved valley. So for each sample those are fitted to the measurements
by a few Gauss–Newton steps, with all other scores held. Their scatter is added afterwards.

The fit depends only on the other scores. So the map is triangular, and its density is known exactly
however inexact the fit and its slopes are.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg
from scipy.special import gammainccinv, gammaln, ndtr

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import SampleError
from qmc_dolfinx.core.models.observed import Observed
from qmc_dolfinx.uq.posterior import tuning
from qmc_dolfinx.uq.posterior.fitting import linearised_at, residuals_at
from qmc_dolfinx.uq.posterior.limits import stand_ins

type FitRule = tuple[bool, ...]  # for each Gauss–Newton step, whether it takes fresh slopes


@dataclass(frozen=True)
class Component:
    """The map about one linearisation, with k informed directions among s scores.

    A sample's *spread* η has k coordinates. It follows Student's law, which `shift` and `scatter`
    then move and stretch. Scores beyond the first s are left as they are.
    """

    centre: Floats  # (s,): the mean of Laplace's Gaussian
    directions: Floats  # (s, k), orthonormal, with the stiffest first
    slopes: Floats  # (m, k): of the residuals along them; its columns are orthogonal
    freedom: float  # of Student's law, or 0 for the normal one
    shift: Floats  # (k,)
    scatter: Floats  # (k, k), lower triangular
    surprises: Floats  # (m,): each measurement's gap from what the others predict, in deviations
    misfit: float  # of all measurements together; it follows χ² with m degrees of freedom
    # With limits, (m,): the factors on the gaps in their stand-ins, and their residuals at `centre`
    scales: Floats = field(default_factory=lambda: np.ones(1))
    at_centre: Floats = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def with_limits(cls, observed: Observed, z: Floats, anchor: Floats | None) -> "Component":
        """Return the component about z for measurements of which some are limits (limits.py)."""
        predicted, slopes = observed.linearised(z)
        gaps = observed.data.gaps(predicted)
        slopes = observed.data.gap_slopes(predicted)[:, None] * slopes
        scales, targets = stand_ins(observed.data, z, gaps, slopes)
        residuals = scales * gaps - targets
        slopes = scales[:, None] * slopes
        own = cls.about(z, residuals, slopes, is_linear=False, anchor=anchor)
        return replace(own, scales=scales, at_centre=residuals + slopes @ (own.centre - z))

    @classmethod
    def about(
        cls,
        z: Floats,
        residuals: Floats,
        slopes: Floats,
        is_linear: bool,
        anchor: Floats | None = None,
    ) -> "Component":
        """Return the component for the residuals and their slopes (m, s) at z.

        An `anchor` in a rare event stands in for the prior's centre. No slope leads there, so its
        direction joins the informed ones, along which pilots adapt the map.
        """
        left, sizes, directions = linalg.svd(slopes, full_matrices=False)
        at_zero = residuals - slopes @ z
        centre = -(at_zero @ left * sizes / (1 + sizes**2)) @ directions
        # Under the prior, `at_zero` has the covariance I + J Jᵀ, whose inverse is this.
        precision = np.eye(len(left)) - left * (sizes**2 / (1 + sizes**2)) @ left.T
        weighed = precision @ at_zero
        surprises = weighed / np.sqrt(np.maximum(np.diag(precision), 1e-15))
        count = int((sizes > (1e-9 if is_linear else tuning.INFORMED)).sum())
        along = left[:, :count] * sizes[:count]
        informed = directions[:count]
        if anchor is not None:
            centre += anchor - (directions @ anchor * sizes**2 / (1 + sizes**2)) @ directions
            apart = anchor - informed @ anchor @ informed
            if (length := np.linalg.norm(apart)) > tuning.INFORMED:
                informed = np.vstack([informed, apart / length])
                along = np.pad(along, ((0, 0), (0, 1)))
                count += 1
        freedom = max(tuning.FREEDOM_PER_DIRECTION * count, tuning.LEAST_FREEDOM)
        return cls(
            centre,
            np.ascontiguousarray(informed.T),
            along,
            0.0 if is_linear else float(freedom),
            np.zeros(count),
            np.eye(count),
            surprises,
            float(at_zero @ weighed),
        )

    @property
    def stiff(self) -> int:
        """The number of stiff directions."""
        return int((np.linalg.norm(self.slopes, axis=0) > tuning.STIFF).sum())

    def forward(
        self, observed: Observed, rule: FitRule, scores: Floats, size: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return z, its spread, and the logarithm of its density over the prior's.

        `scores` are (n, s or more). `size` is one more score for each sample, for Student's law.
        """
        along = scores[:, : len(self.centre)] @ self.directions
        rest = scores - self._lifted(along, scores)
        if self.freedom:
            half = self.freedom / 2
            along = along * np.sqrt(half / gammainccinv(half, ndtr(size)))[:, None]
        spread = self.shift + along @ self.scatter.T
        z, factors = self._in_valley(observed, rule, rest, spread)
        stiff = self.stiff
        z += self._lifted(np.linalg.solve(factors.mT, spread[:, :stiff, None])[..., 0], z)
        return z, spread, self._log_density(z, rest, along, factors)

    def backward(self, observed: Observed, rule: FitRule, z: Floats) -> tuple[Floats, Floats]:
        """Return the spread that leads to each z, and the same logarithm of its density."""
        moved = z.copy()
        moved[:, : len(self.centre)] -= self.centre
        along = moved[:, : len(self.centre)] @ self.directions
        spread = along * self._inverse_deviations
        rest = moved - self._lifted(along, z)
        valley, factors = self._in_valley(observed, rule, rest, spread)
        stiff = self.stiff
        gaps = (z - valley)[:, : len(self.centre)] @ self.directions[:, :stiff]
        spread[:, :stiff] = (gaps[:, None] @ factors)[:, 0]
        standard = np.linalg.solve(self.scatter, (spread - self.shift).T).T
        return spread, self._log_density(z, rest, standard, factors)

    @property
    def _inverse_deviations(self) -> Floats:
        """One over Laplace's standard deviation along each direction."""
        return np.asarray(np.sqrt(1 + (self.slopes**2).sum(axis=0)))

    def _lifted(self, along: Floats, like: Floats) -> Floats:
        """Return the scores, in the shape of `like`, that go so far along the first directions."""
        scores = np.zeros(like.shape)
        scores[:, : len(self.centre)] = along @ self.directions[:, : along.shape[1]].T
        return scores

    def _in_valley(
        self, observed: Observed, rule: FitRule, rest: Floats, spread: Floats
    ) -> tuple[Floats, Floats]:
        """Return z with its stiff scores fitted, and Cholesky's factors of their precision."""
        stiff = self.stiff
        along = spread / self._inverse_deviations
        along[:, :stiff] = 0.0
        z = rest + self._lifted(along, rest)
        z[:, : len(self.centre)] += self.centre
        slopes = self.slopes[None, :, :stiff]
        for is_fresh in rule if stiff else ():
            inside = np.clip(z, -tuning.LARGEST_SCORE, tuning.LARGEST_SCORE)
            if is_fresh:
                pairs = [self._linearised(observed, row) for row in inside]
                residuals, slopes = (np.array(each) for each in zip(*pairs, strict=True))
            else:
                residuals = np.nan_to_num(residuals_at(observed, inside), posinf=0.0, neginf=0.0)
            if (is_limit := observed.data.is_limit).any():
                # A limit makes no valley to follow, so its stand-in stays linear in the scores.
                moved = (z[:, : len(self.centre)] - self.centre) @ self.directions
                residuals = np.where(is_limit, self.at_centre + moved @ self.slopes.T, residuals)
                slopes = np.where(is_limit[:, None], self.slopes[:, :stiff], slopes)
            gradient = z[:, : len(self.centre)] @ self.directions[:, :stiff]
            gradient += (residuals[:, None] @ slopes)[:, 0]
            step = np.linalg.solve(slopes.mT @ slopes + np.eye(stiff), -gradient[..., None])[..., 0]
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / tuning.LONGEST_STEP, 1.0)
            z += self._lifted(step, z)
        return z, np.linalg.cholesky(slopes.mT @ slopes + np.eye(stiff))

    def _linearised(self, observed: Observed, z: Floats) -> tuple[Floats, Floats]:
        """Return the residuals at z and their stiff slopes.

        Where the model fails, they are zero residuals and the centre's slopes, so z stays in place.
        """
        directions = self._lifted(np.eye(self.stiff), np.zeros((self.stiff, len(z)))).T
        try:
            residuals, slopes = linearised_at(observed, z, directions)
            # Far larger slopes would make the precision singular to rounding.
            if np.abs(slopes).max() < 1e6 and np.isfinite(residuals).all():
                return residuals, slopes
        except SampleError:
            pass
        return np.zeros(len(self.slopes)), self.slopes[:, : self.stiff]

    def _log_density(self, z: Floats, rest: Floats, standard: Floats, factors: Floats) -> Floats:
        """Return the logarithm of the density of z over the prior's, from its standard spread."""
        count = len(self.shift)
        squares = (standard**2).sum(axis=1)
        of_spread = -squares / 2
        if freedom := self.freedom:
            half = (freedom + count) / 2
            constant = gammaln(half) - gammaln(freedom / 2) - count / 2 * np.log(freedom / 2)
            of_spread = constant - half * np.log1p(squares / freedom)
        volume = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        volume += (
            np.log(self._inverse_deviations[self.stiff :]).sum()
            - np.log(np.diag(self.scatter)).sum()
        )
        # Dividing by the prior leaves (|z|² − |rest|²) / 2, which is written so as not to cancel.
        return np.asarray(of_spread + volume + ((z - rest) * (z + rest)).sum(axis=1) / 2)
