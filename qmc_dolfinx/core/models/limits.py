"""The pairs of features that do not go together, and the one place that acts on them.

Whatever rules a method out says so with a `Limit`: a stage, a field, a model or an option. A run
then refuses the pair, or goes on without the method and says so. docs/reference.md lists the pairs,
and a test holds that table to the code.
"""

from collections.abc import Collection, Iterable
from enum import Enum
from typing import NamedTuple

from qmc_dolfinx.core.errors import InputError


class Method(Enum):
    """A way to compute that not everything supports, with what can take its place."""

    REDUCED = "the reduced engine", "the direct engine"
    ADJOINT = "slopes by adjoints", "differences, which take a solve for each term"
    MESH_CHECK = "the mesh check", "the signs of a coarse mesh"
    SHARED = "ranks_per_solve", None
    SENSITIVITY = "sensitivity", None
    TOTAL = "a total tolerance", None
    BUDGET = "error_budget", None
    MAPS = "fields", None

    def __init__(self, words: str, fallback: str | None) -> None:
        self.words = words
        self.fallback = fallback


class Limit(NamedTuple):
    """A feature that rules out a method."""

    feature: str  # in words for the user
    method: Method
    why: str
    # Whether asking for the method by name is a mistake, even though another could take its place
    is_strict: bool = False

    @property
    def refuses(self) -> bool:
        return self.is_strict or self.method.fallback is None

    def __str__(self) -> str:
        return f"{self.method.words} cannot be used with {self.feature}, since {self.why}"


def refuse(limits: Iterable[Limit], asked: Collection[Method]) -> None:
    """Raise InputError if a method that the user has asked for can have no stand-in."""
    for limit in limits:
        if limit.method in asked and limit.refuses:
            # The words of a method that is one key point to that key's line in a study file.
            raise InputError(f"{limit}: leave out one of the two", limit.method.words)


def downgrade(limits: Iterable[Limit], method: Method, *, is_asked: bool = False) -> str | None:
    """Return the remark that a run must make if it cannot use the method, or else None.

    The remark is a warning if the user has asked for the method by name.
    """
    for limit in limits:
        if limit.method is method:
            text = f"{limit}. Using {method.fallback}."
            return f"Warning: {text}" if is_asked else text[0].upper() + text[1:]
    return None


def on_one_rank(feature: str) -> Limit:
    """Return the limit of a feature whose solve ranks cannot share."""
    return Limit(feature, Method.SHARED, "that needs each solve on one rank")
