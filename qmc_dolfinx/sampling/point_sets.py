"""The point set of each term, with its generating vector built once and kept in the ledger."""

from qmc_dolfinx.lattice.cbc import build_embedded_vector, build_vector
from qmc_dolfinx.lattice.points import RULES, GeneratedPoints, PointSet, Stream
from qmc_dolfinx.lattice.weights import for_jumps
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.mpi.team import Team
from qmc_dolfinx.sampling.ledger import Ledger
from qmc_dolfinx.sampling.options import Sampling
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Integers

# A sequence's vector is extended in stages, so that short runs do not pay for a long one.
STAGES = (1 << 14, 1 << 17, 1 << 20)


class PointSets:
    def __init__(self, team: Team, ledger: Ledger, sampling: Sampling) -> None:
        self._team, self._ledger, self._sampling = team, ledger, sampling
        self._vectors: dict[str, Integers] = {}
        self.has_jumps = False  # whether probabilities or quantiles are asked for

    def limits(self, term: Term) -> tuple[int, int]:
        """The fewest and the most points that the term's sequence is good for."""
        sampling = self._sampling
        if sampling.vector and not term.auxiliary:
            return sampling.vector.least, sampling.vector.most
        return 2, 1 << 40 if sampling.rule == "mc" and not term.auxiliary else STAGES[-1]

    def of(self, term: Term) -> PointSet:
        """Collective."""
        sampling, dimension = self._sampling, term.fine.dimension
        stream = Stream(sampling.seed, term.stream)
        rule = "tent" if term.auxiliary else sampling.rule
        if not isinstance(rule, str):
            generated = GeneratedPoints(stream, dimension, rule)
            self._team.on_all(generated.check_randomised)
            return generated
        if not RULES[rule].smoothness:
            return RULES[rule].points(stream, dimension)
        size = term.points
        if sampling.vector and not term.auxiliary:
            vector = self._team.on_all(lambda: sampling.vector.components(dimension))
        else:
            if term.embedded:
                size = next(stage for stage in STAGES if stage >= size)
            vector = self._vector(rule, term.fine, size, term.embedded)
        return RULES[rule].points(stream, vector, size, embedded=term.embedded)

    def _vector(self, rule: str, model: Model, size: int, embedded: bool) -> Integers:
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
                weights = for_jumps(weights) if self.has_jumps else weights
                if embedded:
                    vector = build_embedded_vector(size, weights, earlier)
                else:
                    vector = build_vector(size, weights)
                self._ledger.products[key] = {"vector": vector}
            return self._ledger.products[key]["vector"]

        self._vectors[key] = self._team.on_root(stored_or_built)
        return self._vectors[key]
