"""What estimators know of meshes: a model that has one, and a hierarchy of ever finer ones."""

from abc import ABC, abstractmethod
from typing import Self

from qmc_dolfinx.models.base import Model
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError


class MeshModel(Model):
    """A model that approximates an exact one, by its mesh and by the terms that it keeps."""

    label: str  # names the mesh for the user, and a level's random shifts
    unknowns: float  # roughly
    available_terms: int
    has_more_variance: bool  # whether the field is known to vary beyond these terms

    @abstractmethod
    def variant(self, *, terms: int = 0, with_field: bool | None = None) -> Self:
        """The same with other terms, or giving u at the vertices of `picture` too."""

    @abstractmethod
    def picture(self) -> tuple[Floats, Integers]:
        """The vertices and cells of the mesh on which fields are given."""

    @abstractmethod
    def check_memory(self, remedy: str, *, factor: float = 1.0, extra: float = 0.0) -> None:
        """Refuse it if a rank cannot hold `factor` such meshes and `extra` bytes."""

    @abstractmethod
    def hierarchy(self, *, coarsened: bool = False) -> "Hierarchy":
        """From this mesh on; if `coarsened`, from the coarsest that resolves the flow."""


class Hierarchy(ABC):
    order: int  # at best, the error falls by 2^order from one level to the next
    remedy: str  # for a level that is too large

    @abstractmethod
    def level(self, index: int) -> MeshModel:
        """Cheap: nothing is built before the model is used."""


def with_mesh(model: Model, feature: str) -> MeshModel:
    if not isinstance(model, MeshModel):
        raise InputError(f"{feature} needs a FiniteElementModel: leave it out for a function")
    return model
