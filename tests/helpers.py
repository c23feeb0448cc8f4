"""What many tests share: small models, and ways to start the product in other processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qmc_dolfinx as qmc

ROOT = Path(__file__).parents[1]
SMALL = ["--cells", "8", "--terms", "10"]
MPIRUN = shutil.which(
    "mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)


def sample_file(name):
    """Other people's meshes and vectors are not in the repository."""
    path = ROOT.parent / "shared" / "samples" / name
    if not path.exists():
        pytest.skip("the sample files are not beside this checkout")
    return path


def small_model(terms=10, nu=5, **problem):
    settings = {"cells": 8, "field": qmc.Field(terms=terms, nu=nu), **problem}
    return qmc.FiniteElementModel(qmc.Problem(**settings))


def without_randomness(**problem):
    """The model of a deterministic problem, to be called at y = [0]."""
    return qmc.FiniteElementModel(qmc.Problem(field=qmc.Field(terms=1), **problem))


def exponential_model(dimension=6, **options):
    """exp(Σ y_j/j), with its exact mean and variance."""
    a = 1 / np.arange(1, dimension + 1)
    model = qmc.FunctionModel(lambda y: np.exp(y @ a), dimension, names=["f"], **options)
    mean, square = np.prod(np.sinh(a / 2) / (a / 2)), np.prod(np.sinh(a) / a)
    return model, mean, square - mean**2


def gauss_rule(dimension, order):
    """A tensor rule on [−½, ½]^s."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    index = np.indices([order] * dimension).reshape(dimension, -1).T
    return nodes[index] / 2, np.prod(weights[index] / 2, axis=1)


def command(*arguments, ranks=1):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, cwd=None, env=None):
    return subprocess.run(
        command(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=300,
        cwd=cwd,
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
    )


def numbers_of(result):
    """All that must repeat to the last bit."""
    return [
        (e.points, e.solves, e.mean.tolist(), e.standard_error.tolist(), e.variance.tolist())
        for e in result.estimates
    ]


def gmsh_text(nodes, cells):
    """A gmsh 2.2 file of triangles."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(nodes))]
    lines += [f"{i} {' '.join(map(str, [*node, 0][:3]))}" for i, node in enumerate(nodes, 1)]
    lines += ["$EndNodes", "$Elements", str(len(cells))]
    lines += [f"{i} 2 2 0 1 {a + 1} {b + 1} {c + 1}" for i, (a, b, c) in enumerate(cells, 1)]
    return "\n".join([*lines, "$EndElements", ""])


def grid(n):
    """The nodes and triangles of the unit square, as DOLFINx divides it."""
    nodes = [(i / n, j / n) for j in range(n + 1) for i in range(n + 1)]
    corners = [j * (n + 1) + i for j in range(n) for i in range(n)]
    cells = [cell for k in corners for cell in ((k, k + 1, k + n + 2), (k, k + n + 1, k + n + 2))]
    return np.array(nodes), np.array(cells)
