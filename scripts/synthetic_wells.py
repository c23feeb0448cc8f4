"""Writes the tables of the example `wells`, by measuring one synthetic aquifer.

The truth is the sample y = default_rng(5).uniform(−½, ½) of the example `aquifer`. The same
generator then gives the errors: 0.02 m for each head, and 10% for each concentration.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import qmc_dolfinx as qmc

WELLS = [(120, 150), (150, 380), (380, 100), (420, 290), (560, 250), (660, 370), (820, 250)]
SAMPLED = (3, 4)  # the wells in the plume, whose concentration is measured too

folder = Path(sys.argv[1])
problem = qmc.load_problem(folder / "aquifer.toml")
heads = [qmc.Functional(f"head {i}", of="head", point=point) for i, point in enumerate(WELLS)]
probes = [qmc.Functional(f"u {i}", point=WELLS[i]) for i in SAMPLED]
model = qmc.FiniteElementModel(
    replace(problem, functionals=[*problem.functionals, *heads, *probes])
)
source = np.random.default_rng(5)
truth, *values = model(source.uniform(-0.5, 0.5, model.dimension))
tables = {
    "heads": (range(len(WELLS)), values[: len(WELLS)] + 0.02 * source.normal(size=len(WELLS))),
    "samples": (SAMPLED, values[len(WELLS) :] * np.exp(0.1 * source.normal(size=len(SAMPLED)))),
}
for name, (wells, measured) in tables.items():
    rows = [
        f"MW-{i + 1} {name[:-1]},{WELLS[i][0]},{WELLS[i][1]},{value:.3g}\n"
        for i, value in zip(wells, measured, strict=True)
    ]
    (folder / f"wells-{name}.csv").write_text("".join(["name,x,y,value\n", *rows]))
print(f"The supply well truly has {truth:.3g} mg/l.")
