"""The posterior as a model, so that every estimator works with it.

Its inputs pass through the proposal to the observed model's inputs. Its values are the user's
functionals and their curves, then the parameters and the predictions, then any maps, and last the
sample's weight.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Self, Unpack, cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.lattice.weights import Weights, product_weights
from qmc_dolfinx.core.models.base import Model, Wrapper
from qmc_dolfinx.core.models.layout import CurveLayout, Input, Output, Outputs, joined
from qmc_dolfinx.core.models.levels import Hierarchy
from qmc_dolfinx.core.models.limits import Limit
from qmc_dolfinx.core.models.observed import OF_OBSERVATIONS, Observed, inputs_of, scores_of
from qmc_dolfinx.core.models.with_mesh import (
    AdaptedHierarchy,
    FieldSeries,
    MeshFacts,
    MeshModel,
    Residual,
    Variation,
    WorkSharing,
)
from qmc_dolfinx.core.records.events import Event, Ladder
from qmc_dolfinx.core.records.mesh_record import Mesh
from qmc_dolfinx.uq.posterior.fitting import matched
from qmc_dolfinx.uq.posterior.proposal import OWN_SCORES, Proposal
from qmc_dolfinx.uq.posterior.search import Found

# A weight is cut off at e to this power times the usual one, so that its square does not overflow.
_HEAVIEST = 300.0
# The relative error of a prediction that a mesh check accepts, however exact the measurement is
_FAIR = 0.02


class PosteriorModel(Wrapper):
    """The weighted samples of an observed model, by the proposal that a search has found."""

    def __init__(self, observed: Observed, found: Found, proposal: Proposal) -> None:
        super().__init__(model := observed.model)
        self.is_weighted = True
        self._observed = observed
        self.found = found
        self.proposal = proposal
        # A model with fewer terms than the proposal ignores the last scores.
        self._scores = max(model.dimension, len(proposal.components[0].centre))
        self._for_map = observed
        if self._scores > model.dimension:
            ignoring = _Ignoring(model, self._scores)
            self._for_map = Observed(ignoring, observed.data, observed.columns, observed.count)
        self.dimension = OWN_SCORES + self._scores
        self.names = model.names[: observed.count]
        self.key = f"{model.key}, posterior {proposal.key}"
        effort = proposal.effort(observed)
        self.cost = model.cost + effort * observed.cost
        self.solves = model.solves + effort * observed.solves
        self.effective_share = found.pilot.share
        layout = model.curves
        self.curves = CurveLayout(
            layout.times,
            tuple(name for name in layout.names if name in self.names),
            {name: level for name, level in layout.arrivals.items() if name in self.names},
        )

    @property
    def outputs(self) -> Outputs:
        own = {
            Output.FUNCTIONALS: len(self.names),
            Output.PARAMETERS: len(self.parameters),
            Output.PREDICTIONS: len(self._observed.columns),
            Output.WEIGHT: 1,
        }
        return Outputs({**self.inner.outputs.sizes, **self.curves.sizes, **own})

    def evaluate(self, y: Floats) -> Floats:
        observed = self._observed
        model = observed.model
        inputs, log_weights = self.mapped(y)
        values = model.checked(inputs)
        predicted = values[:, observed.columns]
        log_weights -= (observed.data.residuals(predicted) ** 2).sum(axis=1) / 2
        weights = np.exp(np.minimum(log_weights - self.proposal.log_scale, _HEAVIEST))
        # The user's own functionals precede the predicted ones, in the curves and arrivals too.
        blocks = {
            output: values[:, model.outputs[output]][:, :size]
            for output, size in self.outputs.sizes.items()
        }
        blocks[Output.PARAMETERS] = model.inputs(inputs)[:, : len(model.parameters)]
        blocks[Output.PREDICTIONS] = predicted
        blocks[Output.WEIGHT] = weights[:, None]
        return joined(blocks)

    def mapped(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the observed model's inputs, and the log weights without the likelihood."""
        z, log_weights, *_ = self.proposal.sample(self._for_map, scores_of(y))
        return inputs_of(z[:, : self.inner.dimension]), log_weights

    def limits(self) -> list[Limit]:
        return [*self.inner.limits(), *OF_OBSERVATIONS]

    def input_blocks(self) -> list[Input]:
        return [Input("scores", self.dimension)]

    def inputs(self, y: Floats) -> Floats:
        return self.inner.inputs(self.mapped(y)[0])

    def events(self) -> list[Event]:
        """Return the prior's events, with their points padded to this model's inputs.

        The map leaves an input alone if no measurement informs it, so an event of such inputs is
        found as in the prior. For other events the points are only a guess at where u jumps.
        """
        own = ((0, 0), (0, 0), (OWN_SCORES, self._scores - self.inner.dimension))
        return [replace(e, points=np.pad(e.points, own)) for e in self.inner.events()]

    def ladders(self) -> list[Ladder] | None:
        """Return the prior's ladders, which serve as its events do."""
        model = self.inner
        if (ladders := model.ladders()) is None:
            return None
        return [each.padded(OWN_SCORES, self._scores - model.dimension) for each in ladders]

    def weights(self, rule: str) -> Weights:
        """Return the lattice's weights, which are the same for all rules.

        Of the proposal's own two inputs, the first picks the component, and so matters as much as
        any. The second scales Student's tails, and matters less.
        """
        of_model = self.inner.weights("tent").log_product
        importance = np.exp((of_model - of_model.max()) / 2)
        importance = np.pad(importance, (0, self._scores - len(importance)), mode="edge")
        components = self.proposal.components
        own = [1.0 if len(components) > 1 else 0.0, 0.3 if components[0].freedom else 0.0]
        # Scores are unbounded, so the integrand is singular at the ends of y.
        return product_weights(np.append(own, importance), smoothness=1)


class _Ignoring(Wrapper):
    """A model that takes more inputs than it uses."""

    def __init__(self, model: Model, dimension: int) -> None:
        super().__init__(model)
        self.dimension = dimension

    def evaluate(self, y: Floats) -> Floats:
        return self.inner.evaluate(y[:, : self.inner.dimension])

    def input_blocks(self) -> list[Input]:
        return [*super().input_blocks(), Input("ignored", self.dimension - self.inner.dimension)]


class PosteriorOnMesh(PosteriorModel, MeshModel):
    """The posterior of a model with a mesh. Its variants and levels share the proposal.

    `gains` (functionals, measurements) say how far an error in a prediction moves a posterior mean.
    """

    def __init__(self, observed: Observed, found: Found, proposal: Proposal, gains: Floats) -> None:
        super().__init__(observed, found, proposal)
        self._gains = gains
        self._model = model = cast(MeshModel, observed.model)
        self.terms = model.terms
        self.least_terms = len(proposal.components[0].centre) - len(model.parameters)

    @property
    def mesh(self) -> MeshFacts:
        return self._model.mesh

    @property
    def series(self) -> FieldSeries:
        return self._model.series

    def variant(self, *, terms: int = 0, **extent: Unpack[Variation]) -> Self:
        return self._with(self._model.variant(terms=terms, **extent))

    def _with(self, model: MeshModel) -> Self:
        return type(self)(self._observed.on(model), self.found, self.proposal, self._gains)

    def refined(self) -> Hierarchy[MeshModel]:
        return _Levels(self._model.refined(), self._with)

    def adapted(
        self,
        sharing: WorkSharing,
        scales: Floats,
        samples: Floats | None = None,
        seconds: float | None = None,
    ) -> AdaptedHierarchy:
        # A check also says how far the parameters move, so it needs every prediction to be fair.
        data = self._observed.data
        fair = np.maximum(data.widths(), _FAIR * np.abs(data.values))
        is_check = bool(seconds)  # only the mesh check has a limit on its time
        loosest = fair if is_check else np.inf

        def all_scales(own: Floats) -> Floats:
            """A prediction must be as accurate as the functional that it moves most needs."""
            of_predictions = 1 / ((np.abs(self._gains) / own[:, None]).max(axis=0) + 1e-30)
            return np.append(own, np.minimum(of_predictions.clip(max=1e6 * own.max()), loosest))

        pilot = self.found.pilot
        chosen = np.random.default_rng(0).choice(len(pilot.z), len(pilot.z), p=pilot.weights)
        inputs = inputs_of(pilot.z[chosen])
        hierarchy = self._model.adapted(sharing, all_scales(scales), inputs, seconds)
        effects = np.hstack([np.eye(len(scales)), self._gains])
        return _AdaptedLevels(hierarchy, self._with, effects, all_scales)

    def compared_with(self, better: MeshModel, y: Floats) -> Floats:
        """The counterpart is the nearest sample that fits the measurements as this one does."""
        observed = self._observed
        other = cast(PosteriorOnMesh, better)._observed
        inputs = self.mapped(y[None, : self.dimension])[0]
        own = observed.model(inputs[0])
        main = self.proposal.components[int(self.proposal.shares.argmax())]
        z = np.zeros(other.model.dimension)
        z[: inputs.shape[1]] = scores_of(inputs[0])[: len(z)]
        directions = np.zeros((len(z), main.directions.shape[1]))
        directions[: len(main.directions)] = main.directions[: len(z)]
        predicted = own[observed.columns]
        moved = inputs_of(matched(other, z, predicted, directions, main.slopes, main.scales))
        values = np.array(
            [each[self.outputs[Output.FUNCTIONALS]] for each in (own, other.model(moved))]
        )
        count = len(self.parameters)
        parameters = [observed.model.inputs(inputs)[0], other.model.inputs(moved[None])[0]]
        return np.hstack([values, [each[:count] for each in parameters]])

    def functionals_at(self, y: Floats) -> Floats:
        """Here y is a `Residual`'s, which holds the observed model's inputs, already mapped."""
        values = self._model.functionals_at(y)
        predicted = values[:, self._observed.columns]
        return values[:, self.outputs[Output.FUNCTIONALS]] + predicted @ self._gains.T


class _Levels(Hierarchy[MeshModel]):
    """The posterior on each level of the observed model's hierarchy."""

    def __init__(
        self, levels: Hierarchy[MeshModel], posterior_of: Callable[[MeshModel], MeshModel]
    ) -> None:
        self._levels = levels
        self._posterior_of = posterior_of

    def level(self, index: int) -> MeshModel:
        return self._posterior_of(self._levels.level(index))


class _AdaptedLevels(_Levels, AdaptedHierarchy):
    """The same on adapted meshes. `effects` map all values' errors to the posterior means'.

    `all_scales` adds the predictions' scales to the functionals'.
    """

    def __init__(
        self,
        levels: AdaptedHierarchy,
        posterior_of: Callable[[MeshModel], MeshModel],
        effects: Floats,
        all_scales: Callable[[Floats], Floats],
    ) -> None:
        super().__init__(levels, posterior_of)
        self._adapted = levels
        self._effects = effects
        self._all_scales = all_scales
        self.summary = levels.summary

    def cheaper(self) -> list[MeshModel]:
        return []  # a crude mesh would have quite another posterior

    def residual(self, index: int) -> Residual:
        own = self._adapted.residual(index)
        sizes = np.abs(self._effects)
        return Residual(
            sizes @ own.error,
            sizes @ own.size,
            sizes @ own.unresolved,
            [own.places[i] for i in (sizes * own.size).argmax(axis=1)],
            own.y,
            own.better_values @ self._effects.T,
        )

    def better(self, index: int) -> MeshModel:
        return self._posterior_of(self._adapted.better(index))

    def seconds(self, index: int) -> float:
        return self._adapted.seconds(index)

    def aim_at(self, scales: Floats) -> None:
        self._adapted.aim_at(self._all_scales(scales))

    def check_memory(self, index: int, shortfall: float = 1.0) -> None:
        self._adapted.check_memory(index, shortfall)

    def mesh(self, index: int) -> Mesh:
        return self._adapted.mesh(index)
