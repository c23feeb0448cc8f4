"""One column of each table at N = 4001: the reduced model alone beside the direct engine, on
the same 32 shifts. Run it under mpirun; it keeps its work in results/check and resumes.
"""

import common  # isort: skip

from pathlib import Path

import qmc_dolfinx as qmc
from qmc_dolfinx.cli.paper import tables as paper
from qmc_dolfinx.cli.paper.printed_tables import COLUMNS
from qmc_dolfinx.core.mpi.signals import StopRequest
from qmc_dolfinx.core.mpi.team import Team, world
from qmc_dolfinx.jobs.job import Job, JobOptions
from qmc_dolfinx.uq.sampling.options import Sampling

RULE = {"rule": "lattice", "points": 4001, "shifts": 32}

if __name__ == "__main__":
    with Team(world()) as team:
        if team.is_root:
            common.header("column", "direct e1", "direct e2", "reduced over direct, e1", "e2")
        for column in (COLUMNS[i] for i in (0, 3, 5, 6, 7)):
            model = paper.model_of(column)
            output = Path("results", "check", f"direct-{column.epsilon}-{column.nu}.h5")
            direct = qmc.estimate(model, mesh_check=False, output=output, **RULE).standard_error
            job = Job(team, model, Sampling(**RULE), JobOptions(), StopRequest())
            ratios = job.run(paper.reduced_model_alone).standard_error / direct
            if team.is_root:
                common.row(
                    column.title, *(f"{e:.2e}" for e in direct), *(f"{r:.3f}" for r in ratios)
                )
