"""The reduced model's samples a second, points included, beside the plain loop's."""

import common  # isort: skip

import numpy as np
from plain_loop import PlainLoop

import qmc_dolfinx as qmc
from qmc_dolfinx.mpi.dispatch import Supervisor
from qmc_dolfinx.mpi.team import Team, world
from qmc_dolfinx.paper.tables import GOAL as ENGINE_GOAL
from qmc_dolfinx.paper.tables import GOAL as PAPER_GOAL
from qmc_dolfinx.reduced.training import train
from qmc_dolfinx.sampling.ledger import Ledger
from qmc_dolfinx.sampling.options import Sampling
from qmc_dolfinx.sampling.rounds import Sampler

if __name__ == "__main__":
    full, plain = qmc.FiniteElementModel(qmc.Problem()), PlainLoop()
    y = np.random.default_rng(1).random((400, 200)) - 0.5
    truth = plain(y)
    common.header(
        "sized for", "vectors", "features", "% of σ missed", "µs a sample", "times the plain loop"
    )
    for name, goal in (("`paper`", PAPER_GOAL), ("`--engine reduced`", ENGINE_GOAL)):
        reduced, _ = train(Sampler(Team(world()), Sampling(), Ledger(), Supervisor()), full, goal)
        missed = (np.sqrt(np.mean((reduced(y) - truth) ** 2, axis=0)) / truth.std(axis=0)).max()
        rounds = []
        for seed in range(5):
            theirs = common.seconds(lambda: plain(y[:100])) / 100
            ours = qmc.estimate(reduced, points=16001, seed=seed).estimates[-1].seconds / (
                16001 * 16
            )
            rounds.append([1e6 * ours, theirs / ours])
        cost, ratio = np.median(rounds, axis=0)
        common.row(
            name, reduced.vectors, len(reduced.reduction.features), 100 * missed, cost, round(ratio)
        )
