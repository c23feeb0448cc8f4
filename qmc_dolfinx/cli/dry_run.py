"""`run --dry-run`: the resolved study, its size and its projected cost, with nothing solved."""

import os
from dataclasses import replace
from datetime import timedelta
from math import ceil, factorial, prod
from pathlib import Path

import numpy as np

from qmc_dolfinx.cli.json_output import print_json
from qmc_dolfinx.cli.study_file import Study
from qmc_dolfinx.core.models.limits import refuse
from qmc_dolfinx.core.models.with_mesh import SMALLER
from qmc_dolfinx.core.mpi.memory import format_bytes, memory_per_rank, ranks_on_node
from qmc_dolfinx.core.toml_text import as_toml
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.jobs.checkpoint import default_output
from qmc_dolfinx.jobs.job import settings_of
from qmc_dolfinx.problem.statement import SHAPES, Problem, cells_of, tags_of
from qmc_dolfinx.uq.estimators.request import remarks_on
from qmc_dolfinx.uq.sampling.ledger import Ledger
from qmc_dolfinx.uq.sampling.options import Sampling

# A box with more cells than this, by dimension, is examined with so many in its place.
_MOST_CELLS = {2: 40_000, 3: 20_000}
# The warnings and the Péclet number take about ten solves, so only below these nominal seconds.
_LOOKED_AT = 0.5


def _stand_in(problem: Problem) -> tuple[Problem, float]:
    """Return the problem, with fewer cells if it is a large box, and how much larger they are."""
    has_own_nodes = not isinstance(problem.field.modes, tuple | None)
    if problem.cells is None or has_own_nodes:
        return problem, 1.0
    dimension = SHAPES[str(problem.mesh)]
    counts = np.broadcast_to(problem.cells, dimension).tolist()
    shrinking = (factorial(dimension) * prod(counts) / _MOST_CELLS[dimension]) ** (1 / dimension)
    if shrinking < 1.2:
        return problem, 1.0
    fewer = [ceil(count / shrinking) for count in counts]
    cells = fewer if isinstance(problem.cells, tuple) else fewer[0]
    return replace(problem, cells=cells), (prod(counts) / prod(fewer)) ** (1 / dimension)


def print_plan(
    study: Study, sampling: Sampling, output: Path | None, ranks: int, as_json: bool
) -> None:
    """Print the study with its defaults filled in, as TOML with its size and cost in comments."""
    problem = study.problem()
    stand_in, shrinking = _stand_in(problem)
    with study.locating():
        model = FiniteElementModel(stand_in, petsc_options=study.petsc_options())
    refuse(model.limits(), sampling.methods)
    settings = settings_of(model, sampling)
    typed = model.on_mesh.describe(as_typed=True)
    size = replace(model.size, ranks=sampling.ranks_per_solve)
    unknowns = len(model.discretisation.lagrange.nodes)
    if stand_in is not problem:
        settings["mesh"]["cells"] = typed["mesh"]["cells"] = np.array(problem.cells).tolist()
        counts = np.broadcast_to(cells_of(problem), size.dimension).tolist()
        size = replace(size, cells=factorial(size.dimension) * prod(counts))
        unknowns = prod(size.degree * count + 1 for count in counts)
    output = output or default_output(Path("results"), study.name, settings)
    # This comes last, since the output's name is a hash of the settings as a run stores them.
    settings |= typed
    settings["sampling"] |= sampling.request()
    # Files by their names here, where the result file has hashes of their contents
    files = {("mesh", "file"): problem.mesh, ("field", "modes"): problem.field.modes}
    for (table, key), path in files.items():
        if isinstance(path, Path):
            settings[table][key] = str(path)
    if problem.tags:
        settings["mesh"]["tags"] = list(map(str, tags_of(problem)))
    else:
        settings["mesh"].pop("tags", None)
    if sampling.vector:
        sampling.vector.components(model.dimension)
        settings["sampling"]["vector"] = sampling.vector.name
    if not sampling.is_total:
        _ = model.discretisation.outputs  # finds an empty region

    size.check(SMALLER)
    cores = os.cpu_count() or 1
    fitting = size.fewest_ranks(memory_per_rank() * ranks_on_node() / cores)
    remarks = list(model.on_mesh.remarks)
    peclet = None
    if stand_in is problem and size.seconds < _LOOKED_AT:
        remarks = remarks_on(model, Ledger(), with_signs=not sampling.is_total)
    else:
        remarks.append("The mesh is large, so its warnings are left to the run itself.")
    if model.cost < _LOOKED_AT:
        peclet = model.peclet() / shrinking
    solves = None
    time = f"{1e3 * size.seconds:.3g} ms a solve; how many are needed shows only during the run"
    if fitting and fitting > size.ranks:
        remarks.append(
            f"With a rank on each of this node's {cores} cores, --ranks-per-solve {fitting} fits."
        )
    if sampling.is_total:
        remarks.append("The run adapts the mesh, so these figures are only those of its start.")
    if not sampling.is_adaptive and sampling.engine == "direct":
        solves = sum(sampling.points) * sampling.shifts * sampling.repeats if model.is_random else 1
        total = timedelta(seconds=min(round(solves * size.seconds / ranks), 10**13))
        time = f"{total} for {solves:,} solves on {ranks} rank(s)"
    plan = {
        "settings": settings,
        "output": str(output),
        "cells": size.cells,
        "unknowns": unknowns,
        "peclet": peclet,
        "solves": solves,
        "seconds_per_solve": size.seconds,
        "bytes_per_rank": size.bytes,
        "ranks_per_solve_that_fits": fitting,
        "remarks": remarks,
    }
    if as_json:
        print_json(plan)
        return
    lines = [
        f"Size: {size.cells:,} cells, {plan['unknowns']:,} unknowns, {model.terms} terms",
        *([] if peclet is None else [f"Cell Péclet number: up to {peclet:.3g}"]),
        f"Projected time: {time}",
        f"Projected memory: {format_bytes(size.bytes)} a rank",
        f"Output: {output}",
        *remarks,
    ]
    print(as_toml(settings), "", *(f"# {line}" for line in lines), sep="\n", flush=True)
