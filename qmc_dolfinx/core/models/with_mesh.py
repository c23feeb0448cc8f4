"""The interfaces through which estimators use meshes.

A `MeshModel` approximates an exact model, by its `mesh` and by truncating the field's `series`. Its
adapted levels have residuals, which show their error. Estimators ask for those, and know nothing of
how they are made. fem/model.py and fem/adaptivity/hierarchy.py implement the interfaces.

A collective method must be called on all ranks together.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self, TypedDict, Unpack, cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.levels import Hierarchy, LevelledModel
from qmc_dolfinx.core.records.mesh_record import Mesh

if TYPE_CHECKING:
    from qmc_dolfinx.core.mpi.groups import Group

SMALLER = "use fewer cells or terms, or a lower degree"
# The share of a level's estimated error that one degree more leaves. That estimate is 1.5 times
# the gap between the degrees, so this is half of the gap.
# It must change with `SAFETY` in fem/adaptivity/tuning.py.
_LEFT_IN_BETTER = 1 / 3

type Record = dict[str, Any]  # arrays and scalars, as a checkpoint holds them


class FieldSeries(ABC):
    """What is known of the random field's series, of which a model keeps the first terms."""

    @property
    @abstractmethod
    def available_terms(self) -> int:
        """The most terms that the field can give."""

    @property
    @abstractmethod
    def terms_to_compare(self) -> int:
        """The terms of the longer series that is solved to measure the truncation error."""

    @abstractmethod
    def variance_beyond(self, terms: int) -> float:
        """Return the field's known variance beyond so many terms.

        Only ratios of it have meaning.
        """

    @abstractmethod
    def variance_missed(self, first: int) -> float:
        """Of the field's variance beyond the `first` terms, return the part that this model lacks,
        divided by the part that it has.

        It lacks the terms that it omits, and what its mesh does not resolve of the terms that it
        keeps.
        """

    @abstractmethod
    def resolves_terms(self, first: int) -> bool:
        """Say whether the mesh follows the modes that this model has beyond the `first` terms."""

    @abstractmethod
    def grid_error(self) -> Floats:
        """Return how far a whole field's roughness below its grid may move each functional."""


class MeshFacts(ABC):
    """What is known of a model's discretisation, and what one solve on it shows.

    Arrays have an entry for each functional that is solved for. A posterior has more of those than
    it has names, since its predictions follow.
    """

    # Roughly the size of the linear system
    unknowns: float
    # At best, the functionals' error falls as the mesh size to this power.
    order: int
    # The relative accuracy of the integration in time, or None if the problem is steady
    time_tolerance: float | None
    # The times of the maps of u in a transient problem
    field_times: tuple[float, ...]

    @abstractmethod
    def mass_balance(self) -> dict[str, float]:
        """Return the median sample's mass balance, or nothing if the problem has no use for one."""

    @abstractmethod
    def conserves_mass(self) -> bool:
        """Say whether the exact solution's mass balance is sure to close."""

    @abstractmethod
    def value_range(self) -> Floats:
        """Return the bounds (2, functionals) that the data put on all samples' exact values."""

    @abstractmethod
    def size_range(self) -> Floats:
        """Return the bounds (2, functionals) on the sizes that errors are relative to.

        Below the first, a functional counts as zero. The second bounds one whose zero is arbitrary.
        This takes a solve.
        """

    @abstractmethod
    def picture(self) -> tuple[Floats, Integers]:
        """Return the vertices and the cells of the mesh on which maps of u are given."""

    @abstractmethod
    def check_memory(self, remedy: str, *, factor: float = 1.0, extra: float = 0.0) -> None:
        """Raise InputError if a rank cannot hold `factor` such meshes and `extra` bytes."""

    @abstractmethod
    def is_deterministic(self) -> bool:
        """Say whether all samples have the same solution."""

    @abstractmethod
    def warnings(self) -> list[str]:
        """Return the signs that this mesh is too coarse, for when no finer one is solved on."""

    @abstractmethod
    def field_at(self, y: Floats) -> Floats | None:
        """Return the field a at the vertices of the `picture`, (n, vertices), if it is random."""

    @abstractmethod
    def observed_points(self) -> Floats:
        """Return the points at which something was measured, (n, d)."""


class Variation(TypedDict, total=False):
    """What a variant of a model may want of each sample."""

    with_field: bool  # u at the vertices, after the functionals
    field_times: tuple[float, ...]  # the times at which, if the problem is transient
    time_tolerance: float
    peaks_early: bool  # that a curve which levels off peaks as early as that tolerance allows
    as_peaks: tuple[int, ...]  # the numbers of the arrivals that give their curve's peak instead


class MeshModel(LevelledModel):
    """A model that approximates an exact one, by its mesh and by truncating the field's series.

    Its `refined` levels start at its own mesh, and halve every edge.
    """

    # The terms of the field's series that are kept. They take the last inputs.
    terms: int
    # The fewest terms that a run which chooses them may start from
    least_terms = 0

    @property
    @abstractmethod
    def mesh(self) -> MeshFacts: ...

    @property
    @abstractmethod
    def series(self) -> FieldSeries: ...

    @abstractmethod
    def variant(self, *, terms: int = 0, **extent: Unpack[Variation]) -> Self:
        """Return this model with another number of terms, or with other wishes for each sample."""

    def shared_by(self, group: "Group") -> Self:
        """Return this model for the leader of a group of ranks that share each solve."""
        raise TypeError("this model lacks the limit that rules out shared solves")

    @abstractmethod
    def refined(self) -> Hierarchy["MeshModel"]: ...

    @abstractmethod
    def adapted(
        self,
        sharing: "WorkSharing",
        scales: Floats,
        samples: Floats | None = None,
        seconds: float | None = None,
    ) -> "AdaptedHierarchy":
        """Return meshes that make each functional's error small against its entry in `scales`.

        The errors are those at some of the `samples` of y, or by default at the prior's. With
        nominal `seconds`, the meshes start cheaply enough for a few levels in that time, whatever
        degree and stabilization the user has named. This is collective.
        """

    def on_finer_grid(self) -> "MeshModel | None":
        """Return the model with a finer grid for its whole field, or None if it can have none."""
        return None

    def functionals_at(self, y: Floats) -> Floats:
        """Return what a `Residual` of this model's hierarchy has as better values, at its y."""
        return self.functionals(y)

    def compared_with(self, better: "MeshModel", y: Floats) -> Floats:
        """Return the functionals of one sample, and those of its counterpart on a better mesh.

        The result is (2, functionals). A posterior's is followed by the parameters, which move too.
        """
        return np.array([model.functionals(y[: model.dimension]) for model in (self, better)])


@dataclass(frozen=True)
class Residual:
    """The mesh error of one level, as the adjoint-weighted residual of a few samples shows it.

    It needs no other level. The first four attributes have an entry for each functional.
    """

    # An estimate of the error, on the safe side.
    error: Floats
    # The sum of the sizes of the cells' contributions. Nothing cancels in it, so it falls steadily.
    size: Floats
    # The part of both that is a bound on coefficients which the mesh does not resolve.
    unresolved: Floats
    # Where most of the error arises, in words for the user.
    places: list[str]
    # The inputs of the samples, (samples, s).
    y: Floats
    # The functionals at y, (samples, q), more accurate than the level's own.
    better_values: Floats

    @property
    def error_of_better(self) -> Floats:
        """About the error of the better values. What no degree resolves is left in them whole."""
        return _LEFT_IN_BETTER * (self.error - self.unresolved) + self.unresolved


class AdaptedHierarchy(Hierarchy["MeshModel"]):
    """A hierarchy in which every level resolves the coefficients and the boundary layers."""

    # The degree and the stabilization that were chosen, in words for the user.
    summary: str

    @abstractmethod
    def cheaper(self) -> list[MeshModel]:
        """Return models that follow level 0 at a fraction of its cost, the cheapest first."""

    @abstractmethod
    def residual(self, index: int) -> Residual:
        """Return the estimate of one level's error. This is collective."""

    @abstractmethod
    def better(self, index: int) -> MeshModel:
        """Return the model that gives the better values of a level's residual."""

    @abstractmethod
    def seconds(self, index: int) -> float:
        """Return the nominal time of setting up a level and finding its residual."""

    @abstractmethod
    def aim_at(self, scales: Floats) -> None:
        """Replace the scales, for the levels whose residuals are still to be found."""

    @abstractmethod
    def check_memory(self, index: int, shortfall: float = 1.0) -> None:
        """Raise InputError if a rank cannot hold this level, which must have been made.

        With a `shortfall`, it checks the finer level that would have so many times less error.
        """

    @abstractmethod
    def mesh(self, index: int) -> Mesh:
        """Return the mesh of a level that has been made."""


class Work(Protocol):
    """Anything that tasks need on each rank, and that is set up only if some task is missing."""

    @property
    def cost(self) -> float:
        """Nominal seconds of one solve."""

    def build(self) -> None: ...


class WorkSharing(Protocol):
    """What a hierarchy needs from the sampler: its work shared among ranks, and checkpointed.

    Both methods are collective.
    """

    def stored(self, key: str, make: Callable[[], Record]) -> Record:
        """Return the record under this key. Rank 0 makes it unless the checkpoint has it."""

    def surveyed(
        self,
        key: str,
        work: Work,
        count: int,
        compute: Callable[[int], Record],
        summarise: Callable[[list[Record]], Record],
    ) -> Record:
        """Return `summarise` of the results of `compute(0)` … `compute(count − 1)`.

        The ranks share those tasks, each of which counts as two solves. Only the summary is stored
        in the end, and nothing is computed if the checkpoint has it.
        """


def with_mesh(model: Model) -> MeshModel:
    """Return a model that must have a mesh, since its limits allow a method that needs one."""
    return cast(MeshModel, model)
