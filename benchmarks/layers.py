"""--total-tol on studies with exact answers: its time on two ranks, and its error over ten seeds.

The argument is a folder of studies with an answers.json, which gives each one's `mean`.
"""

import common  # isort: skip

import json
import sys
from pathlib import Path


def errors(study: Path, truth: list[float]) -> None:
    """In tolerances, of the worst functional. The meshes do not depend on the seed, so all seeds
    share them.
    """
    from mpi4py import MPI

    import numpy as np

    from qmc_dolfinx import FiniteElementModel
    from qmc_dolfinx.cli.study_file import Study
    from qmc_dolfinx.core.mpi.dispatch import Supervisor
    from qmc_dolfinx.core.mpi.team import Team
    from qmc_dolfinx.uq.estimators.request import Request
    from qmc_dolfinx.uq.sampling.ledger import Ledger

    model, products, misses = FiniteElementModel(Study(study).problem()), {}, []
    with Team(MPI.COMM_WORLD) as team:
        # Without randomness every seed gives the same.
        for seed in range(1 if model.mesh.is_deterministic() else 10):
            sampling = Study(study, {"seed": seed}).sampling()
            request = Request(team, model, sampling, Ledger(products=products), Supervisor())
            request.run()
            mean = team.on_root(lambda: request.result_so_far(None).mean)  # noqa: B023
            misses.append((mean - truth) / sampling.total_tol)
        if team.is_root:
            print(json.dumps({"rms": np.sqrt(np.mean(np.square(misses), axis=0)).max()}))


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    answers = json.loads((folder / "answers.json").read_text())
    if sys.argv[2:]:
        errors(folder / f"{sys.argv[2]}.toml", answers[sys.argv[2]]["mean"])
        sys.exit()
    common.header("study", "RMS error, tolerances", "seconds", "finest level")
    for name in answers:
        rms = common.process(Path(__file__).resolve(), folder, name, ranks=2)["rms"]
        job = common.run(folder / f"{name}.toml", ranks=2)
        common.row(name, rms, job["wall"], job["levels"][-1]["label"])
