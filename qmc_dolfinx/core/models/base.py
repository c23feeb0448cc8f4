"""The one seam of the package: a model maps inputs y, (n, s), to values, (n, q).

Each of the s inputs is uniform on [−½, ½], and the model itself turns them into the random
parameters and the field. Estimators know a problem only through this class. So the finite element
model, its reduced model and a user's plain function all work with every estimator.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError, SampleError
from qmc_dolfinx.core.lattice.points import RULES
from qmc_dolfinx.core.lattice.weights import Weights, product_weights
from qmc_dolfinx.core.models.layout import CurveLayout, Input, Output, Outputs
from qmc_dolfinx.core.models.limits import Limit, Method
from qmc_dolfinx.core.records.events import Event, Ladder
from qmc_dolfinx.core.records.questions import Questions

# Runs a function on one rank, and returns its result on all ranks.
type Share = Callable[[Callable[[], Any]], Any]

WITHOUT_MESH = tuple(
    Limit("a function", method, "that has no mesh, as a FiniteElementModel does", is_strict=True)
    for method in (Method.REDUCED, Method.SHARED, Method.TOTAL, Method.BUDGET, Method.MAPS)
)


class Model(ABC):
    """A map from s uniform inputs to q values. Only the call, `dimension` and `names` are public.

    A subclass sets the attributes below and defines `evaluate`. The other methods tell estimators
    and jobs more about the model, and have harmless defaults.
    """

    dimension: int
    # The functionals. `outputs` says where they and any further values stand.
    names: tuple[str, ...]
    # Tells this model's stored work from that of other models in the same study.
    key: str
    # Names it for the user among its levels, and seeds the random shifts of that level.
    label = "model"
    # Nominal seconds of one sample. They are counted, never timed, so that runs repeat exactly.
    cost: float
    # Full finite element solves in one sample, which count towards `max_solves`. Only a reduced
    # model has none.
    solves = 1
    # The probabilities and quantiles that the user asks for.
    questions = Questions()
    # The curves and the arrivals of a transient problem
    curves = CurveLayout()
    # The number of values in its maps of u
    map_size = 0
    # The names of the uncertain parameters, which take the first inputs.
    parameters: tuple[str, ...] = ()
    # Thresholds in the units of u, for which `fields` maps the probability of exceedance.
    field_levels: tuple[float, ...] = ()

    # False if all samples have the same values, so that one solve serves for all.
    is_random = True
    # Whether it runs the user's code, of which `describe` knows only a few values.
    is_opaque = False

    # Whether each sample has a weight, which is then among its values. Means are weighted by it.
    is_weighted = False
    # About the effective sample size over the number of samples, which weights make less than 1.
    effective_share = 1.0

    def __call__(self, y: ArrayLike) -> Floats:
        """Return the values (..., q) at the inputs y, (..., s). One rank alone may call this."""
        parameters = np.asarray(y, dtype=float)
        if parameters.shape[-1:] != (self.dimension,):
            raise InputError(
                f"the model takes {self.dimension} parameters along the last axis, "
                f"not an array of shape {parameters.shape}"
            )
        values = self.checked(parameters.reshape(-1, self.dimension))
        return values.reshape(*parameters.shape[:-1], values.shape[1])

    @property
    def outputs(self) -> Outputs:
        """Where each block of the values stands."""
        sizes = {Output.FUNCTIONALS: len(self.names), **self.curves.sizes}
        return Outputs(sizes | {Output.MAPS: self.map_size, Output.WEIGHT: int(self.is_weighted)})

    def functionals(self, y: ArrayLike) -> Floats:
        """Return only the functionals (..., names) at the inputs y."""
        return self(y)[..., self.outputs[Output.FUNCTIONALS]]

    def checked(self, y: Floats) -> Floats:
        """Return `evaluate(y)`, or raise SampleError for the first row that is not finite."""
        return finite(self.evaluate(y))

    @abstractmethod
    def evaluate(self, y: Floats) -> Floats:
        """Return the values (n, q) at the inputs y, (n, s)."""

    def prepare(self, share: Share) -> None:  # noqa: B027
        """Settle what must be the same on every rank. A job calls this first, on all ranks."""

    def build(self) -> None:  # noqa: B027
        """Do now the heavy set-up that the first evaluation would do."""

    def describe(self) -> dict[str, Any]:
        """Return the settings that decide the values. Stored work is reused only if they agree."""
        return {}

    def identity(self) -> tuple[dict[str, Any], Floats]:
        """Return settings and computed values, by which ranks check that they have one model."""
        return self.describe(), np.zeros(0)

    def limits(self) -> list[Limit]:
        """Return what keeps any method from serving this model."""
        return list(WITHOUT_MESH)

    def rougher(self) -> "Model | None":
        """Return a far cheaper model that nearly has this one's values, if there is one at hand."""
        return None

    def input_blocks(self) -> list[Input]:
        """Return the blocks of y in their order."""
        return [Input("inputs", self.dimension)]

    def is_smooth(self) -> np.ndarray:
        """Say for each coordinate of y whether the values have a slope by it."""
        return np.concatenate([block.is_smooth for block in self.input_blocks()])

    def revisions(self) -> list[str]:
        """Return the parts of the method in use that an earlier release computed otherwise."""
        return []

    def remarks(self) -> list[str]:
        """Return warnings for the user."""
        return []

    def events(self) -> list[Event]:
        """Return the known conditions on y across which the values may jump."""
        return []

    def ladders(self) -> list[Ladder] | None:
        """Return probes of the inputs that few samples meet, or None if it is not to be probed."""
        return None

    def inputs(self, y: Floats) -> Floats:
        """Return y as users see it: the parameters in their own units, and then the rest of y."""
        return y

    def importance(self) -> Floats:
        """Return about how far each y_j moves the values, (s,)."""
        return 1 / np.arange(1, self.dimension + 1)

    def weights(self, rule: str) -> Weights:
        """Return the weights with which to build this rule's generating vector."""
        return product_weights(self.importance(), RULES[rule].smoothness)


class Wrapper(Model):
    """A model that is made from another, and is like it in all that it does not override.

    A subclass that changes the inputs must override what describes them, from `input_blocks` on.
    """

    def __init__(self, inner: Model) -> None:
        self.inner = inner
        self.dimension = inner.dimension
        self.names = inner.names
        self.key = inner.key
        self.label = inner.label
        self.cost = inner.cost
        self.solves = inner.solves
        self.questions = inner.questions
        self.curves = inner.curves
        self.map_size = inner.map_size
        self.parameters = inner.parameters
        self.field_levels = inner.field_levels
        self.is_random = inner.is_random
        self.is_opaque = inner.is_opaque
        self.is_weighted = inner.is_weighted
        self.effective_share = inner.effective_share

    @property
    def outputs(self) -> Outputs:
        return self.inner.outputs

    def evaluate(self, y: Floats) -> Floats:
        return self.inner.evaluate(y)

    def prepare(self, share: Share) -> None:
        self.inner.prepare(share)

    def build(self) -> None:
        self.inner.build()

    def describe(self) -> dict[str, Any]:
        return self.inner.describe()

    def identity(self) -> tuple[dict[str, Any], Floats]:
        return self.inner.identity()

    def limits(self) -> list[Limit]:
        return self.inner.limits()

    def revisions(self) -> list[str]:
        return self.inner.revisions()

    def remarks(self) -> list[str]:
        return self.inner.remarks()

    def input_blocks(self) -> list[Input]:
        return self.inner.input_blocks()

    def events(self) -> list[Event]:
        return self.inner.events()

    def ladders(self) -> list[Ladder] | None:
        return self.inner.ladders()

    def inputs(self, y: Floats) -> Floats:
        return self.inner.inputs(y)

    def importance(self) -> Floats:
        return self.inner.importance()

    def weights(self, rule: str) -> Weights:
        return self.inner.weights(rule)


def finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values).all(axis=1)))
        raise SampleError(
            "the model's value is not finite; check the model there, or any expression", row
        )
    return values
