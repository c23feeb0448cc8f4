"""Whole processes, on one core, to a half-width: `--engine auto` beside Tasmanian's sparse grids.

It needs `pip install Tasmanian`. That wheel lacks the links from libtasmanian*.so to the versioned
libraries beside them, so make those too. Arguments name the cases to run.
"""

import common  # isort: skip

import json
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np

SCRIPT = Path(__file__).resolve()
MOST_SOLVES = 12_000
# The tolerance, and the exact discrete means where they are known
CASES = {
    "paper": (1e-6, common.DISCRETE),
    "epsilon": (1e-5, common.SMALL_EPSILON),
    "plume": (2e-4, None),
}


def sparse_grid(case: str, study: str) -> None:
    """Anisotropic Gauss–Legendre grids, deepened until two agree. No point is solved twice."""
    import Tasmanian

    if case == "plume":  # it is given our own direct engine, which is faster than a plain loop
        import qmc_dolfinx as qmc

        model = qmc.FiniteElementModel(qmc.load_problem(study))
        heights = model.importance()
    else:
        from plain_loop import PlainLoop

        model = PlainLoop(epsilon=0.1 if case == "paper" else 0.025)
        heights = np.abs(model.modes).max(axis=1)
    weights = np.rint(30 + 10 * np.log2(heights.max() / heights)).astype(int)
    known, mean, count = {}, np.inf, 0
    # Shallower grids would agree by all leaving out the second mode.
    for depth in range(int(2 * np.sort(weights)[1] / weights.min()) + 2, 100):
        grid = Tasmanian.makeGlobalGrid(
            len(weights), 0, depth, "qptotal", "gauss-legendre", weights
        )
        if grid.getNumPoints() == count:
            continue
        points, count = grid.getPoints() / 2, grid.getNumPoints()
        keys = [point.round(12).tobytes() for point in points + 0.0]
        new = [i for i, key in enumerate(keys) if key not in known]
        if len(known) + len(new) > MOST_SOLVES:
            break
        known |= zip([keys[i] for i in new], model(points[new]), strict=True)
        shares = grid.getQuadratureWeights()
        last, mean = mean, shares @ np.array([known[key] for key in keys]) / shares.sum()
        if np.abs(mean - last).max() <= CASES[case][0]:
            break
    print(json.dumps({"mean": mean.tolist(), "solves": len(known)}))


def compare(case: str, plume: Path) -> None:
    (tolerance, truth), study = (
        CASES[case],
        {"epsilon": ["--epsilon", 0.025], "plume": [plume]}.get(case, []),
    )
    common.run(*study, "--tol", 1, "--engine", "reduced")  # compiles the forms
    ours, theirs = [], []
    for seed in range(common.SEEDS):
        ours.append(common.run(*study, "--tol", tolerance, "--engine", "auto", "--seed", seed))
        # It has no seed. A long run is timed once.
        is_long = theirs and theirs[-1]["wall"] > 20
        theirs.append(theirs[-1] if is_long else common.process(SCRIPT, "grid", case, plume))
    truth = truth or np.mean([job["mean"] for job in ours], axis=0)
    for name, jobs in (("`--engine auto`", ours), ("Tasmanian", theirs)):
        error = median(np.abs(np.subtract(job["mean"], truth)).max() for job in jobs)
        gain = median(other["wall"] / job["wall"] for job, other in zip(jobs, theirs, strict=True))
        figures = (median(job[key] for job in jobs) for key in ("solves", "wall"))
        common.row(f"{case}, ±{tolerance:g}", name, *figures, gain, f"{error:.1e}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["grid"]:
        sparse_grid(*sys.argv[2:])
        sys.exit()
    with tempfile.TemporaryDirectory() as name:
        plume = common.release_in(Path(name)) / "demos" / "plume.toml"
        plume.write_text(plume.read_text().replace("fields = true", ""))
        common.header("case", "method", "solves", "seconds", "times Tasmanian", "error")
        for case in sys.argv[1:] or CASES:
            compare(case, plume)
