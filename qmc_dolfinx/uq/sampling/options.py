"""The options that say how to sample: a study's [sampling] table, or `estimate`'s keywords."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats, fingerprint, rounded_fingerprint
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.lattice.points import RULES, GeneratedPoints, Stream, is_scipy_engine
from qmc_dolfinx.core.lattice.sizes import check_lattice_size
from qmc_dolfinx.core.lattice.vector_files import VectorFile, read_vector
from qmc_dolfinx.core.models.limits import Limit, Method, downgrade, refuse
from qmc_dolfinx.core.records.questions import as_thresholds
from qmc_dolfinx.core.values import choice, number, switch, whole

ENGINES = ("direct", "reduced", "auto")
TARGETS = ("tol", "rtol", "total_tol", "total_rtol")
# The range of half-widths for Sobol' indices. Tighter ones are dear, and change no decision.
_INDEX_TARGETS = 0.005, 0.05
MAX_RANDOMISATIONS = 100_000

_ON_ONE_RANK = "it needs each solve on one rank"
OF_SHARED_SOLVES = (
    Limit("ranks_per_solve", Method.TOTAL, _ON_ONE_RANK),
    Limit("ranks_per_solve", Method.BUDGET, _ON_ONE_RANK),
    Limit("ranks_per_solve", Method.REDUCED, _ON_ONE_RANK, is_strict=True),
    Limit("ranks_per_solve", Method.MESH_CHECK, _ON_ONE_RANK),
)


@dataclass(kw_only=True)
class Sampling:
    """The sampling options, checked on creation. docs/reference.md says what each one means."""

    rule: Any = "tent"
    vector: Any = None
    points: Any = None
    shifts: int = 16
    repeats: int = 1
    seed: int = 0
    engine: str = "direct"
    basis: int | None = None
    tol: float | None = None
    rtol: float | None = None
    total_tol: float | None = None
    total_rtol: float | None = None
    max_solves: int | None = None
    error_budget: bool = False
    mesh_check: bool = True
    fields: bool = False
    field_exceed: Any = ()
    field_times: Any = ()
    sensitivity: bool = False
    ranks_per_solve: int = 1

    def __post_init__(self) -> None:
        if not self.is_generated:
            self.rule = choice("rule", self.rule, tuple(RULES))
        self.engine = choice("engine", self.engine, ENGINES)
        self.shifts = whole("shifts", self.shifts, 2, MAX_RANDOMISATIONS)
        self.repeats = whole("repeats", self.repeats, 1, MAX_RANDOMISATIONS // self.shifts)
        self.seed = whole("seed", self.seed, 0, 2**63 - 1)
        self.error_budget = switch("error_budget", self.error_budget)
        self.mesh_check = switch("mesh_check", self.mesh_check)
        self.field_exceed = list(as_thresholds("field_exceed", self.field_exceed))
        self.field_times = sorted(as_thresholds("field_times", self.field_times))
        self.fields = switch("fields", self.fields) or bool(self.field_exceed or self.field_times)
        self.sensitivity = switch("sensitivity", self.sensitivity)
        for key in TARGETS:
            if getattr(self, key) is not None:
                setattr(self, key, number(key, getattr(self, key), above=0))
        if self.max_solves is not None:
            self.max_solves = whole("max_solves", self.max_solves, 1, 10**15)
        if self.basis is not None:
            # The limit is the reduced engine's `MOST_VECTORS`.
            self.basis = whole("basis", self.basis, 1, 96)
            if self.engine != "reduced":
                raise InputError("basis sizes the reduced model: add --engine reduced", "basis")
        total = "total_tol" if self.total_tol else "total_rtol"
        if self.is_total and (self.tol or self.rtol):
            raise InputError(f"{total} takes the place of tol and rtol: keep one", total)
        if (self.total_rtol or 0.0) >= 1:
            raise InputError("total_rtol is a share below 1: write 0.02 for 2%", "total_rtol")
        self.ranks_per_solve = whole("ranks_per_solve", self.ranks_per_solve, 1, 1 << 20)
        refuse(self.limits, self.methods)
        self._read_vector()
        self._read_points()

    @property
    def methods(self) -> set[Method]:
        """The methods that these options ask for by name."""
        is_asked = {
            Method.REDUCED: self.engine == "reduced",
            Method.SHARED: self.ranks_per_solve > 1,
            Method.SENSITIVITY: self.sensitivity,
            Method.TOTAL: self.is_total,
            Method.BUDGET: self.error_budget,
            Method.MAPS: self.fields,
        }
        return {method for method in is_asked if is_asked[method]}

    @property
    def limits(self) -> tuple[Limit, ...]:
        return OF_SHARED_SOLVES if self.ranks_per_solve > 1 else ()

    @property
    def is_adaptive(self) -> bool:
        """Whether a tolerance decides the number of points."""
        return any(getattr(self, key) for key in TARGETS)

    @property
    def is_total(self) -> bool:
        """Whether a tolerance covers the mesh too, which the run then adapts."""
        return bool(self.total_tol or self.total_rtol)

    @property
    def wants_mesh_check(self) -> bool:
        """Whether the user's mesh is to be checked. A total tolerance and a budget do more."""
        return self.mesh_check and not (self.is_total or self.error_budget)

    @property
    def checks_mesh(self) -> bool:
        return self.wants_mesh_check and not downgrade(self.limits, Method.MESH_CHECK)

    @property
    def is_generated(self) -> bool:
        """Whether the points come from the user's own generator, and not from a named rule."""
        return callable(self.rule) or is_scipy_engine(self.rule)

    @property
    def is_lattice(self) -> bool:
        return not self.is_generated and RULES[self.rule].smoothness > 0

    def target(self, mean: Floats) -> Floats:
        """Return the half-width that meets `tol` or `rtol`, whichever is looser, for each mean."""
        return np.maximum(self.tol or 0.0, (self.rtol or 0.0) * np.abs(mean))

    def total_target(self, sizes: Floats) -> Floats:
        """Return the error that meets `total_tol` or `total_rtol`, whichever is looser."""
        return np.maximum(self.total_tol or 0.0, (self.total_rtol or 0.0) * sizes)

    @property
    def index_target(self) -> float:
        """The half-width to reach for Sobol' indices, whose scale is not the functionals'."""
        asked = max(getattr(self, key) or 0.0 for key in TARGETS)
        return float(np.clip(asked, *_INDEX_TARGETS))

    def identity(self, dimension: int) -> dict[str, Any]:
        """Return the options that stored work depends on. The rest only say how much is wanted."""
        rule = self.rule
        if self.is_generated:
            generated = GeneratedPoints(Stream(0, "probe"), dimension, rule)
            rule = f"generator {rounded_fingerprint(np.vstack(list(generated.chunks(0, 0, 0, 4))))}"
        settings = {"rule": rule, "seed": self.seed, "engine": self.engine, "fields": self.fields}
        if self.vector:
            settings["vector"] = f"contents {fingerprint(self.vector.vector)}"
        return settings

    def request(self) -> dict[str, Any]:
        """Return the options that say how much work is wanted, as a result records them.

        The text of the points and the tolerances is also in the key of a stored reduced model.
        """
        keys = ["points", "shifts", "repeats", "basis", *TARGETS, "max_solves", "error_budget"]
        keys += ["field_exceed", "field_times", "sensitivity"]
        if self.ranks_per_solve > 1:
            keys.append("ranks_per_solve")
        return {key: getattr(self, key) for key in keys if getattr(self, key)}

    def _read_vector(self) -> None:
        """Replace the path of a generating vector by the file's checked contents."""
        if self.vector is None or isinstance(self.vector, VectorFile):
            return
        if not isinstance(self.vector, str | os.PathLike):
            raise InputError("vector must be the path of a generating vector's file", "vector")
        if not self.is_lattice:
            raise InputError("a vector is for the rules tent and lattice: choose one", "vector")
        self.vector = read_vector(Path(self.vector))
        if self.is_adaptive and self.vector.least == self.vector.most:
            raise InputError(
                f"the vector in {self.vector.name} is for one N only, and a tolerance needs an "
                "embedded one: give such a vector, or none",
                "vector",
            )

    def _read_points(self) -> None:
        """Turn `points` into a checked list of sizes, or leave it None under a tolerance."""
        if self.is_adaptive:
            if self.points is not None:
                raise InputError("a tolerance takes the place of points: keep one", "points")
            return
        given = self.points
        if given is None:
            given = 256 if self.is_generated else 251
            if self.vector:
                given = min(max(256, self.vector.least), self.vector.most)
        sizes = given if isinstance(given, list | tuple | np.ndarray) else [given]
        if not 0 < len(sizes) <= 100:
            raise InputError("points must be one number, or a list of up to 100", "points")
        self.points = list(dict.fromkeys(whole("points", n, 1, 10**12) for n in sizes))
        for size in self.points:
            if self.vector:
                self.vector.check_size(size)
            elif self.is_lattice:
                check_lattice_size(size)
