"""Cost against the total error for MC, QMC and multilevel QMC; whole processes on one core.

One level gets the finest mesh and the terms that multilevel chose, the same sampling error of
half the tolerance, and the fewest points that reach it. MC is projected from the variance and
the measured time a solve.
"""

import common  # isort: skip

import re

import numpy as np


def compare(tolerance: float) -> None:
    levels = common.run("--total-tol", tolerance)
    cells = levels["levels"][-1]["label"].split()[0]
    terms = re.findall(r"keeps (\d+) terms", " ".join(levels["remarks"]))[0]
    points = next(
        n
        for n in (2, 3, 4, 5, 7, 8, 11, 13, 16, 17, 19, 23, 29, 31, 32, 64)
        if max(common.run("--cells", 16, "--terms", terms, "--points", n)["standard_error"])
        <= tolerance / 2
    )
    single = common.run("--cells", cells, "--terms", terms, "--points", points)
    mc_solves = max(single["variance"]) / (tolerance / 2) ** 2
    mc = mc_solves * single["seconds"] / single["solves"]
    errors = [
        f"{np.abs(np.subtract(job['mean'], common.CONTINUUM)).max():.1e}"
        for job in (single, levels)
    ]
    gain = single["wall"] / levels["wall"]
    common.row(f"{tolerance:.0e}", cells, mc, single["wall"], levels["wall"], gain, *errors)


if __name__ == "__main__":
    common.run("--total-tol", 1)  # compiles the forms
    common.header(
        *("tolerance", "finest cells", "MC, s (projected)", "QMC, s", "multilevel, s"),
        *("QMC over multilevel", "QMC's error", "multilevel's error"),
    )
    for tolerance in (2e-2, 4e-3, 1e-3):
        compare(tolerance)
