"""Whole processes, on one core, to a half-width: both engines, and QMCPy on the plain loop.

QMCPy is asked for E[G1] alone, while our engines meet the tolerance for both functionals.
"""

import common  # isort: skip

import json
import sys
from pathlib import Path


def qmcpy_job(setting: str, tolerance: float) -> None:
    import qmcpy
    from plain_loop import PlainLoop

    plain = PlainLoop()
    if setting == "best":
        points = qmcpy.DigitalNetB2(200, replications=16, alpha=2, seed=0)
    else:
        points = qmcpy.Lattice(200, seed=0)
    integrand = qmcpy.CustomFun(qmcpy.Uniform(points, -0.5, 0.5), lambda y: plain(y)[..., 0])
    if setting == "best":
        criterion = qmcpy.CubQMCRepStudentT(integrand, tolerance, n_init=16, alpha=0.05)
    else:
        criterion = qmcpy.CubQMCLatticeG(integrand, tolerance)
    mean, data = criterion.integrate()
    print(json.dumps({"mean": [float(mean)], "solves": int(data.n_total)}))


def compare(tolerance: float) -> None:
    script = Path(__file__).resolve()
    jobs = {
        "`--engine reduced`": common.run("--tol", tolerance, "--engine", "reduced"),
        "`--engine direct`": common.run("--tol", tolerance),
        "QMCPy, best": common.process(script, "best", tolerance),
        "QMCPy, default": common.process(script, "default", tolerance),
    }
    for name, job in jobs.items():
        error, gain = (
            abs(job["mean"][0] - common.DISCRETE[0]),
            jobs["QMCPy, best"]["wall"] / job["wall"],
        )
        common.row(f"±{tolerance:.0e}", name, job["solves"], job["wall"], gain, f"{error:.1e}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        qmcpy_job(sys.argv[1], float(sys.argv[2]))
    else:
        common.run("--tol", 1, "--engine", "reduced")  # compiles the forms, for us and for them
        common.process(Path(__file__).resolve(), "best", 1)
        common.header("half-width", "method", "solves", "seconds", "times QMCPy's best", "error")
        compare(1e-4)
        compare(1e-6)
