"""`run --dry-run`: the resolved study, its size and its projected cost, with nothing solved."""

import os
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from qmc_dolfinx.cli.json_output import print_json
from qmc_dolfinx.estimators.request import remarks_on
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.jobs.job import settings_of
from qmc_dolfinx.models.hierarchy import SMALLER
from qmc_dolfinx.mpi.memory import format_bytes, memory_per_rank, ranks_on_node
from qmc_dolfinx.sampling.ledger import Ledger
from qmc_dolfinx.sampling.options import Sampling
from qmc_dolfinx.support.toml_text import as_toml


def print_plan(
    model: FiniteElementModel, sampling: Sampling, output: Path, ranks: int, as_json: bool
) -> None:
    """Print the study with its defaults filled in, as TOML with its size and cost in comments."""
    settings = settings_of(model, sampling)
    problem = model.on_mesh.problem
    settings |= model.on_mesh.describe(as_typed=True)
    settings["sampling"] |= sampling.request()
    # Files by their names here, where the result file has hashes of their contents
    files = {("mesh", "file"): problem.mesh, ("field", "modes"): problem.field.modes}
    for (table, key), path in files.items():
        if isinstance(path, Path):
            settings[table][key] = str(path)
    if problem.tags:
        settings["mesh"]["tags"] = list(map(str, problem.tags))
    else:
        settings["mesh"].pop("tags", None)
    if sampling.vector:
        sampling.vector.components(model.dimension)
        settings["sampling"]["vector"] = sampling.vector.name
    if not sampling.total_tol:
        _ = model.discretisation.outputs  # finds an empty region

    size = replace(model.size, ranks=sampling.ranks_per_solve)
    size.check(SMALLER)
    cores = os.cpu_count() or 1
    fitting = size.fewest_ranks(memory_per_rank() * ranks_on_node() / cores)
    remarks = remarks_on(model, sampling, Ledger())
    solves = None
    time = f"{1e3 * model.cost:.3g} ms a solve; how many are needed shows only during the run"
    if fitting and fitting > size.ranks:
        remarks.append(
            f"With a rank on each of this node's {cores} cores, --ranks-per-solve {fitting} fits."
        )
    if sampling.total_tol:
        remarks.append("The run adapts the mesh, so these figures are only those of its start.")
    if not sampling.is_adaptive and sampling.engine == "direct":
        solves = sum(sampling.points) * sampling.shifts * sampling.repeats
        total = timedelta(seconds=min(round(solves * model.cost / ranks), 10**13))
        time = f"{total} for {solves:,} solves on {ranks} rank(s)"
    plan = {
        "settings": settings,
        "output": str(output),
        "cells": size.cells,
        "unknowns": len(model.discretisation.lagrange.nodes),
        "peclet": model.peclet(),
        "solves": solves,
        "seconds_per_solve": model.cost,
        "bytes_per_rank": size.bytes,
        "ranks_per_solve_that_fits": fitting,
        "remarks": remarks,
    }
    if as_json:
        print_json(plan)
        return
    lines = [
        f"Size: {size.cells:,} cells, {plan['unknowns']:,} unknowns, {model.terms} terms",
        f"Cell Péclet number: up to {plan['peclet']:.3g}",
        f"Projected time: {time}",
        f"Projected memory: {format_bytes(size.bytes)} a rank",
        f"Output: {output}",
        *remarks,
    ]
    print(as_toml(settings), "", *(f"# {line}" for line in lines), sep="\n", flush=True)
