"""What estimators know of meshes: a model that has one, and a hierarchy of ever finer ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self

from qmc_dolfinx.models.base import Model
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError
from qmc_dolfinx.support.mesh_record import Mesh

if TYPE_CHECKING:
    from qmc_dolfinx.mpi.groups import Group

SMALLER = "use fewer cells or terms, or a lower degree"

type Record = dict[str, Any]  # arrays and scalars, as a checkpoint holds them


class MeshModel(Model):
    """A model that approximates an exact one, by its mesh and by the terms that it keeps."""

    label: str  # names the mesh for the user, and a level's random shifts
    unknowns: float  # roughly
    order: int  # at best, the error falls as the mesh size to this power
    terms: int  # of the field; their y are the last
    available_terms: int
    has_one_mesh: bool  # or else each sample has its own
    terms_to_compare: int  # that show what the truncation leaves out

    @abstractmethod
    def variance_beyond(self, terms: int) -> float:
        """What the field is known to have beyond so many terms, in units of its own."""

    @abstractmethod
    def variance_missed(self, first: int) -> float:
        """Of the variance beyond the first terms: what this model lacks, over what it has.

        It lacks its own omitted terms, and what its mesh does not resolve of the others.
        """

    @abstractmethod
    def resolves_terms(self, first: int) -> bool:
        """Whether the mesh follows the modes of this model's terms beyond the first."""

    @abstractmethod
    def variant(self, *, terms: int = 0, with_field: bool | None = None) -> Self:
        """The same with other terms, or giving u at the vertices of `picture` too."""

    @abstractmethod
    def shared_by(self, group: "Group") -> Self:
        """The same for the leader of a group, whose ranks then share each solve."""

    @abstractmethod
    def picture(self) -> tuple[Floats, Integers]:
        """The vertices and cells of the mesh on which fields are given."""

    @abstractmethod
    def check_memory(self, remedy: str, *, factor: float = 1.0, extra: float = 0.0) -> None:
        """Refuse it if a rank cannot hold `factor` such meshes and `extra` bytes."""

    @abstractmethod
    def is_certain(self) -> bool:
        """Whether all samples have the same solution."""

    @abstractmethod
    def mesh_warnings(self) -> list[str]:
        """For a run that stays on this mesh."""

    @abstractmethod
    def refined(self) -> "Hierarchy":
        """From this mesh on, with every edge halved from level to level."""

    @abstractmethod
    def adapted(self, workshop: "Workshop", scales: Floats) -> "AdaptedHierarchy":
        """Collective: meshes that make each functional's error small against its scale."""


class Hierarchy(ABC):
    @abstractmethod
    def level(self, index: int) -> MeshModel:
        """Collective."""


@dataclass(frozen=True)
class Residual:
    """What a few fixed samples say of one level, without any other. Arrays end in (q)."""

    error: Floats  # an estimate on the safe side
    size: Floats  # the sum of the error's local parts with no cancelling, which falls steadily
    unresolved: Floats  # the part of both that is a bound on data that the level misses
    places: list[str]  # where most of it is made
    y: Floats
    better_values: Floats  # at y, more accurate than the level's own


class AdaptedHierarchy(Hierarchy):
    """Every level resolves the data and the boundary layers."""

    summary: str  # what was chosen for the user

    @abstractmethod
    def cheaper(self) -> list[MeshModel]:
        """Models that follow level 0 at a part of its cost, the cheapest first."""

    @abstractmethod
    def residual(self, index: int) -> Residual:
        """Collective."""

    @abstractmethod
    def check_memory(self, index: int, shortfall: float = 1.0) -> None:
        """Refuse a level that was made, or one with `shortfall` times less error, as too large."""

    @abstractmethod
    def mesh(self, index: int) -> Mesh:
        """Of a level that was made."""


class Work(Protocol):
    @property
    def cost(self) -> float:
        """Nominal seconds of a solve."""

    def build(self) -> None: ...


class Workshop(Protocol):
    """Where a hierarchy has its work shared among the ranks and kept. Methods are collective."""

    def stored(self, key: str, make: Callable[[], Record]) -> Record:
        """What rank 0 makes, unless the checkpoint has it."""

    def surveyed(
        self,
        key: str,
        work: Work,
        count: int,
        compute: Callable[[int], Record],
        summarise: Callable[[list[Record]], Record],
    ) -> Record:
        """The summary of so many tasks of two solves each, unless the checkpoint has it."""


def with_mesh(model: Model, feature: str) -> MeshModel:
    if not isinstance(model, MeshModel):
        raise InputError(f"{feature} needs a FiniteElementModel: leave it out for a function")
    return model
