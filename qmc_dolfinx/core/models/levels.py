"""All that multilevel estimation needs of a model: ever finer levels, and their costs.

A level is a model, so its cost is that model's `cost`. Its `key` must tell it from the others, and
so must its `label`, which seeds its shifts. with_mesh.py has what a mesh can add to this.
"""

from abc import ABC, abstractmethod

from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.limits import Limit, Method


class Hierarchy[M: Model](ABC):
    """One model at ever finer resolutions."""

    @abstractmethod
    def level(self, index: int) -> M:
        """Return the model at one resolution, which is made at first use. This is collective."""


class LevelledModel(Model):
    """A model that approximates an exact one, and can do so ever better."""

    @abstractmethod
    def refined(self) -> Hierarchy[Model]:
        """Return the levels, which start at this model."""

    def limits(self) -> list[Limit]:
        return [limit for limit in super().limits() if limit.method is not Method.TOTAL]
