"""Gives each summand its randomised points.

A lattice rule needs a generating vector, which is dear to build. Rank 0 builds each one once, and
the ledger keeps it. An embedded vector serves every power of two up to its size.
"""

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.core.lattice.cbc import build_embedded_vector, build_vector
from qmc_dolfinx.core.lattice.points import RULES, GeneratedPoints, PointSet, Stream
from qmc_dolfinx.core.lattice.weights import for_jumps
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.mpi.team import Team
from qmc_dolfinx.uq.sampling.ledger import Ledger
from qmc_dolfinx.uq.sampling.options import Sampling
from qmc_dolfinx.uq.sampling.summands import Summand

# A sequence's vector is extended in stages, so that short runs do not pay for a long one.
STAGES = (1 << 14, 1 << 17, 1 << 20)


class PointSets:
    """The point sets of one run. `has_jumps` says that probabilities or quantiles are asked for.

    Their integrands are discontinuous, and for that the vector is built with other weights.
    """

    def __init__(self, team: Team, ledger: Ledger, sampling: Sampling, *, has_jumps: bool) -> None:
        self._team = team
        self._ledger = ledger
        self._sampling = sampling
        self._vectors: dict[str, Integers] = {}
        self._has_jumps = has_jumps

    def limits(self, summand: Summand) -> tuple[int, int]:
        """Return the fewest and the most points that the summand's sequence is good for."""
        sampling = self._sampling
        if sampling.vector and not summand.auxiliary:
            return sampling.vector.least, sampling.vector.most
        return 2, 1 << 40 if sampling.rule == "mc" and not summand.auxiliary else STAGES[-1]

    def of(self, summand: Summand) -> PointSet:
        """Return the summand's points, with shifts of its own. This is collective."""
        sampling = self._sampling
        dimension = summand.fine.dimension
        stream = Stream(sampling.seed, summand.stream)
        rule = "tent" if summand.auxiliary else sampling.rule
        if not isinstance(rule, str):
            generated = GeneratedPoints(stream, dimension, rule)
            self._team.on_all(generated.check_randomised)
            return generated
        if not RULES[rule].smoothness:
            return RULES[rule].points(stream, dimension)
        size = summand.points
        if sampling.vector and not summand.auxiliary:
            vector = self._team.on_all(lambda: sampling.vector.components(dimension))
        else:
            if summand.embedded:
                size = next(stage for stage in STAGES if stage >= size)
            vector = self._vector(rule, summand.fine, size, summand.embedded)
        return RULES[rule].points(stream, vector, size, embedded=summand.embedded)

    def _vector(self, rule: str, model: Model, size: int, embedded: bool) -> Integers:
        """Return the generating vector, (dimension,). An embedded one extends the stage before."""
        # The key names no model, so the first one of a dimension fixes the vector for all.
        key = f"vector | {rule} | {model.dimension} terms | {'up to ' * embedded}{size} points"
        if key in self._vectors:
            return self._vectors[key]
        earlier = None
        if embedded and size > STAGES[0]:
            stage = STAGES[STAGES.index(size) - 1]
            earlier = self._vector(rule, model, stage, embedded), stage

        def stored_or_built() -> Integers:
            if key not in self._ledger.products:
                weights = model.weights(rule)
                weights = for_jumps(weights) if self._has_jumps else weights
                if embedded:
                    vector = build_embedded_vector(size, weights, earlier)
                else:
                    vector = build_vector(size, weights)
                self._ledger.products[key] = {"vector": vector}
            return self._ledger.products[key]["vector"]

        self._vectors[key] = self._team.on_root(stored_or_built)
        return self._vectors[key]
