"""The levels of one multilevel run, and the evidence for the error that the finest leaves.

`Levels` needs only a hierarchy, and judges the error by the differences between its levels. A model
with a mesh has `AdaptedLevels`, whose residuals are a second witness, and which also choose the
field's terms and the accuracy in time. Arrays have an entry for each functional, and methods are
collective.
"""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.levels import LevelledModel
from qmc_dolfinx.core.models.with_mesh import AdaptedHierarchy, MeshModel, Residual
from qmc_dolfinx.core.records.mesh_record import Mesh
from qmc_dolfinx.results.estimates import SummandEstimate
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.estimators.evidence import mesh_error, not_resolved, steady_fall
from qmc_dolfinx.uq.estimators.laws import size_range
from qmc_dolfinx.uq.estimators.time_error import accurate_in_time
from qmc_dolfinx.uq.estimators.tolerances import total_for_chance
from qmc_dolfinx.uq.estimators.truncation import choose_terms
from qmc_dolfinx.uq.sampling.sampler import Sampler, Stopped

# The share of a value below which its error is lost in the rounding of a solve
_ROUNDING = 1e-13


class Levels:
    """Levels of which only their costs are known.

    Attributes:
        biases: The errors that no level and no sample can reduce, by their names in the budget.
        widening: How much further those errors may move a quantile.
        count: How many levels have been judged.
    """

    def __init__(self, sampler: Sampler, model: LevelledModel) -> None:
        self._sampler = sampler
        self._model = model
        self.widening = np.zeros(len(model.names))
        self.biases = {"truncation": self.widening}
        self.count = 0
        self._ratios = np.full(len(model.names), tuning.DECAY)

    def pilot(self) -> tuple[Model, Floats]:
        """Return a cheap model that shows the functionals' sizes, and bounds on those, (2, q)."""
        return self._model, np.outer([0.0, np.inf], np.ones(len(self.widening)))

    def start(self, tolerance: Floats) -> list[Model]:
        """Begin anew for a tolerance. Return the first level, after any cheaper models."""
        self.count = 0
        return [self._model]

    def finer(self, allowed: Floats) -> Model | None:
        """Return the next level to judge, or None if that is the first.

        Raise Stopped if more levels cannot bring the error down to what is `allowed`.
        """
        self._check_count()
        return self._model.refined().level(self.count) if self.count else None

    def judge(self, tolerances: Floats | None) -> None:
        """Examine the next level. `tolerances` are given if they differ among the functionals."""
        self.count += 1

    def error(self, differences: Sequence[SummandEstimate], tolerances: Floats) -> Floats:
        """Return the finest level's error, with NaN where the evidence is lacking."""
        error, self._ratios = steady_fall(differences, tolerances)
        return error

    def rough_error(self) -> Floats:
        """Return a guess at that error, which needs no evidence."""
        return np.zeros(len(self.widening))

    def ratio(self, index: int) -> float:
        """Return about the share of a functional's error that one more level leaves."""
        return float(self._ratios[index])

    def doubt(self, errors: Floats, why: str) -> str | None:
        """Return a remark on where the errors that are NaN arise, if that is known."""
        return None

    def why_biased(self, index: int, flag: str) -> str:
        """Return why one of the `biases` is too large for the tolerance that this flag sets."""
        return f"the error of {self._model.names[index]!r} stays too large. Raise {flag}."

    def finest_mesh(self) -> Mesh | None:
        """Return the finest mesh that has been judged, if there is one. It is not collective."""
        return None

    def _check_count(self) -> None:
        if self.count >= tuning.MOST_LEVELS:
            raise Stopped(
                f"the mesh error is not shown to be small enough on {tuning.MOST_LEVELS} levels. "
                "Check that the functionals are finite for this problem, or ask for a looser "
                "tolerance."
            )


class AdaptedLevels(Levels):
    """Meshes that are adapted to the problem, each with its residual."""

    _model: MeshModel

    def pilot(self) -> tuple[Model, Floats]:
        first = self._adapted(self._model)[0].level(0).variant(with_field=False)
        return first, size_range(self._sampler, first)

    def start(self, tolerance: Floats) -> list[Model]:
        """Choose the accuracy in time, the terms and the first mesh."""
        sampler = self._sampler
        model = self._model
        hierarchy, cheaper = self._adapted(model)
        aim = tuning.TIME_SHARE * tolerance
        model, in_time = accurate_in_time(sampler, model, hierarchy.level(0), aim)
        if model is not self._model:
            hierarchy, cheaper = self._adapted(model)
        share = tuning.TRUNCATION_SHARE
        of_chances = share * total_for_chance(sampler.sampling, 0.5)
        omitted = choose_terms(sampler, hierarchy, cheaper, share * tolerance, of_chances)
        self._terms = terms = omitted.terms
        self.biases = {"truncation": omitted.of_means, **in_time}
        self.widening = omitted.of_quantiles
        # The meshes must resolve the terms that are added, if those are to meet the tolerance.
        if terms > model.terms and (omitted.of_means <= tuning.BIAS_SHARE * tolerance).all():
            hierarchy, cheaper = self._adapted(model.variant(terms=terms))
        self._hierarchy = hierarchy
        self._residuals: list[Residual] = []
        self.count = 0
        keeps = f"keeps {terms} term{'s' * (terms > 1)} of the field, and " if terms else ""
        sampler.remark(f"Multilevel sampling {keeps}uses {hierarchy.summary}.")
        return [each.variant(terms=terms) for each in (*cheaper, hierarchy.level(0))]

    def finer(self, allowed: Floats) -> Model | None:
        if not self.count:
            return None
        last = self._residuals[-1]
        if (allowed < _ROUNDING * np.abs(last.better_values).max(axis=0)).any():
            raise Stopped("this tolerance is below the values' rounding. Ask for a looser one.")
        self._check_count()
        # A bound on unresolved data vanishes once they are resolved, so it predicts nothing.
        shortfall = float(((last.error - last.unresolved) / allowed).max())
        self._check_fits(self._hierarchy, self.count - 1, shortfall)
        model = self._hierarchy.level(self.count).variant(terms=self._terms)
        self._check_fits(self._hierarchy, self.count)
        return model

    def judge(self, tolerances: Floats | None) -> None:
        if tolerances is not None:
            self._hierarchy.aim_at(tolerances)
        self._residuals.append(self._hierarchy.residual(self.count))
        self.count += 1

    def error(self, differences: Sequence[SummandEstimate], tolerances: Floats) -> Floats:
        return mesh_error(differences, self._residuals, tolerances)

    def rough_error(self) -> Floats:
        return self._residuals[-1].error

    def ratio(self, index: int) -> float:
        last, residual = self._residuals[-2:]
        ratio = residual.size[index] / (last.size[index] + 1e-300)
        return float(np.clip(ratio, 1 / tuning.MOST_GAIN, tuning.DECAY))

    def doubt(self, errors: Floats, why: str) -> str | None:
        if not self.count:
            return None
        return not_resolved(self._model.names, errors, self._residuals[-1], why)

    def why_biased(self, index: int, flag: str) -> str:
        if max(reversed(self.biases), key=lambda name: self.biases[name][index]) == "time":
            return (
                f"the error in time of {self._model.names[index]!r} stays above this tolerance, as "
                f"that of a flat peak's time does. Raise {flag}, or ask for an arrival."
            )
        more = "" if self._model.least_terms == self._terms else ", or --terms for more modes"
        return f"the field is too rough for this tolerance. Raise {flag}{more}."

    def finest_mesh(self) -> Mesh | None:
        return self._hierarchy.mesh(self.count - 1) if self.count else None

    def better(self) -> MeshModel:
        """Return the model that judged the finest level."""
        return self._hierarchy.better(self.count - 1).variant(terms=self._terms)

    def _adapted(self, model: MeshModel) -> tuple[AdaptedHierarchy, list[MeshModel]]:
        """Return the model's hierarchy, and the cheaper models that go below its first level."""
        hierarchy = model.adapted(self._sampler, np.ones(len(model.names)))
        self._check_fits(hierarchy, 0)
        # The reduced model is cheaper still, and needs no help.
        return hierarchy, hierarchy.cheaper() if self._sampler.sampling.engine != "reduced" else []

    def _check_fits(self, hierarchy: AdaptedHierarchy, index: int, shortfall: float = 1.0) -> None:
        try:
            self._sampler.team.on_all(lambda: hierarchy.check_memory(index, shortfall))
        except InputError as error:
            raise Stopped(f"the finest level does not fit in memory: {error}.") from None


def levels_of(sampler: Sampler, model: LevelledModel) -> Levels:
    return (AdaptedLevels if isinstance(model, MeshModel) else Levels)(sampler, model)
