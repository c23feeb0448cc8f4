"""Seeded problems with layers and small data, whose expectations are known without a mesh.

Each lives on a turned unit square or cube, with coordinates (ξ, η, ζ) and the flow exp(0.6 y) along
ξ. Solutions are Fourier series across the flow, or for a small source an integral of heat kernels.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import quad
from scipy.spatial import Delaunay
from scipy.special import chndtr

from qmc_dolfinx import Boundary, Field, Functional, Problem

FAMILIES = ("outflow", "hidden", "walls", "spill", "front", "region", "reaction", "corner", "cube")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
SPEEDS, WEIGHTS = np.exp(0.3 * _NODES), _WEIGHTS / 2


@dataclass
class Case:
    name: str
    problem: Problem
    truth: float
    tolerance: float


def series(
    epsilon,
    *,
    waves,
    inflow=0.0,
    outflow=0.0,
    source=0.0,
    reaction=0.0,
    along,
    across,
    speeds=SPEEDS,
):
    """E[Σ_m along(X_m) across_m], where −ε X″ + s X′ + (ε waves² + reaction) X = source.

    `along` is a place, an interval to average over, or "flux" for −ε X′(1). With `outflow` None,
    X′(1) = 0.
    """
    values = []
    for speed in speeds:
        decay = epsilon * waves**2 + reaction
        root = np.sqrt(speed**2 + 4 * epsilon * decay)
        fast, slow = (speed + root) / (2 * epsilon), -2 * decay / (speed + root)
        level = source / decay if np.any(source) else 0.0
        # X = level + a exp(slow ξ) + b exp(fast (ξ − 1))
        p, q, end = (
            (slow * np.exp(slow), fast, 0)
            if outflow is None
            else (np.exp(slow), 1, outflow - level)
        )
        b = (end - p * (inflow - level)) / (q - p * np.exp(-fast))
        a = inflow - level - b * np.exp(-fast)
        if isinstance(along, str):
            parts = -epsilon * (a * slow * np.exp(slow) + b * fast)
        elif np.ndim(along):
            low, high = along
            parts = level + a * np.exp(slow * low) * _growth(slow * (high - low))
            parts = parts + b * np.exp(fast * (high - 1)) * _growth(fast * (low - high))
        else:
            parts = level + a * np.exp(slow * along) + b * np.exp(fast * (along - 1))
        values.append(np.sum(parts * across))
    return WEIGHTS @ values


def _growth(x):
    return np.where(x == 0, 1.0, np.expm1(x) / np.where(x == 0, 1.0, x))


def spill(epsilon, width, offset, radius):
    """E[u] at an offset from a Gaussian source of unit mass, averaged over a disc."""

    def kernel(t, speed):
        spread, square = width**2 + 4 * epsilon * t, (offset[0] - speed * t) ** 2 + offset[1] ** 2
        if radius:
            return chndtr(2 * radius**2 / spread, 2, 2 * square / spread) / (np.pi * radius**2)
        return np.exp(-square / spread) / (np.pi * spread)

    reach = radius + 12 * np.sqrt(width**2 + 8 * epsilon * offset[0])
    return WEIGHTS @ [
        quad(kernel, max(offset[0] - reach, 0) / s, (offset[0] + reach) / s, (s,), limit=500)[0]
        for s in SPEEDS
    ]


def write_square(path, source, turn):
    """A gmsh file with named sides: a grid, or Delaunay's mesh of a shaken one."""
    n = int(source.integers(5, 15))
    points = np.indices([n + 1] * 2).reshape(2, -1).T / n
    if source.random() < 0.5:
        points += (points % 1 > 0) * source.uniform(-0.3, 0.3, points.shape) / n
    index = np.arange(len(points)).reshape(n + 1, n + 1)
    sides = {"left": index[0], "right": index[-1], "bottom": index[:, 0], "top": index[:, -1]}
    elements = [f"2 2 9 9 {a} {b} {c}" for a, b, c in Delaunay(points).simplices + 1]
    for tag, nodes in enumerate(sides.values(), start=1):
        elements += [f"1 2 {tag} {tag} {a + 1} {b + 1}" for a, b in pairwise(nodes)]
    sections = {
        "PhysicalNames": [f'1 {tag} "{name}"' for tag, name in enumerate(sides, start=1)],
        "Nodes": [f"{i} {x!r} {y!r} 0" for i, (x, y) in enumerate((points @ turn).tolist(), 1)],
        "Elements": [f"{i} {text}" for i, text in enumerate(elements, start=1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    path.write_text("\n".join([*lines, ""]))


def generate(seed, folder):
    """A problem with one functional; its mesh goes into the folder."""
    source, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]

    def between(low, high):
        return float(np.exp(source.uniform(np.log(low), np.log(high))))

    epsilon, degree = float(f"{between(1e-8, 1e-2):.1e}"), int(source.integers(1, 4))
    angle = source.uniform(0, 2 * np.pi) * (source.random() < 0.75 and family != "cube")
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    xi, eta = (f"({a!r}*x + {b!r}*y)" for a, b in turn.tolist())
    settings = {"source": 0, "field": Field(mean=f"log(2 - {eta})", modes=["0.6"])}
    tolerance = between(1e-3, 5e-3) / (1, 5, 10)[degree - 1]
    sides = ["bottom", "top"]
    if source.random() < 0.5:
        sides = [f"abs({eta}) < 1e-11", f"abs({eta} - 1) < 1e-11"]

    def functional(along, across):
        """At a place, or averaged over a box."""
        if not np.ndim(along):
            return Functional("G", point=(np.array([along, across]) @ turn).tolist())
        limits = f"{along[0]!r} < {xi} < {along[1]!r} and {across[0]!r} < {eta} < {across[1]!r}"
        return Functional("G", kind="average", region=limits)

    def modes(shape, waves, across):
        if not np.ndim(across):
            return shape(waves * across)
        return shape(waves * np.mean(across)) * np.sinc(waves * np.ptp(across) / (2 * np.pi))

    depth, height = 1 - epsilon * between(0.3, 4), float(source.uniform(0.15, 0.85))
    kind = str(source.choice(["point", "mean", "flux", "strip"]))
    along, across = {
        "point": (depth, height),
        "mean": ((0.0, 1.0), (0.0, 1.0)),
        "flux": ("flux", (0.0, 1.0)),
        "strip": ((depth, 1.0), (height - 0.1, height + 0.1)),
    }[kind]
    goal = Functional("G", kind="flux", boundary="right") if kind == "flux" else None
    odd = np.pi * np.arange(1, 40 / np.sqrt(epsilon) + 4000, 2)

    if family in ("outflow", "region"):
        if family == "region":
            kind, goal, size = "integral", None, between(1e-4, 3e-2)
            start = float(source.uniform(0.1, 0.9))
            along, across = (start, start + size), (height, height + size)
        waves = np.pi * np.array([1, 3])
        settings["boundaries"] = [Boundary("left", value=f"sin(pi*{eta}) + 0.4*sin(3*pi*{eta})")]
        data = {
            "waves": waves,
            "inflow": np.array([1, 0.4]),
            "across": modes(np.sin, waves, across),
        }
        truth = series(epsilon, along=along, **data)
        if family == "region":
            region = functional(along, across).region
            goal = Functional("G", kind="integral", region=region, weight=1 / size**2)
    elif family == "hidden":  # the outflow's value is nearly what the flow brings
        jump, waves = tolerance * between(10, 40), np.pi * np.array([0, 2])
        smooth = f"cos(2*pi*{eta})"
        settings["boundaries"] = [
            Boundary(sides, flux=0),
            Boundary("left", value=f"{smooth} + {jump!r}"),
            Boundary("right", value=smooth),
        ]
        ends = {"inflow": np.array([jump, 1]), "outflow": np.array([0, 1])}
        truth = series(
            epsilon, waves=waves, along=along, across=modes(np.cos, waves, across), **ends
        )
    elif family in ("walls", "reaction", "corner"):
        reaction = between(1, 100) * (family == "reaction")
        settings |= {"source": 1 + reaction, "reaction": reaction or None}
        near = min((epsilon / (1 + reaction)) ** 0.5 * between(0.3, 3), 0.4)
        data = {"waves": odd, "source": 4 * (1 + reaction) / odd, "reaction": reaction}
        if family == "corner":
            kind, goal, along, across = "point", None, depth, near
        elif kind == "point":
            along, across = height, near
        elif kind == "strip":
            along, across = across, (0.0, near)
        if kind == "flux" and source.random() < 0.5:
            kind, goal = "side flux", Functional("G", kind="flux", boundary=sides[0])
            tail = 2 * (1 + reaction) / (np.pi * (odd[-1] + np.pi))  # of the terms 4/waves²
            truth = series(epsilon, along=(0.0, 1.0), across=epsilon * odd, **data) + tail
            tolerance *= 10 * truth
        else:
            truth = series(epsilon, along=along, across=modes(np.sin, odd, across), **data)
    elif family == "front":
        kind, goal, along = "point", None, float(source.uniform(0.2, 0.9))
        across = height + min(np.sqrt(epsilon * along), 0.05) * source.uniform(-2, 2)
        settings["boundaries"] = [
            Boundary(["right", *sides], flux=0),
            Boundary("left", value=f"{eta} > {height!r}"),
        ]
        waves, tolerance = np.pi * np.arange(len(odd)), 4 * tolerance
        inflow = np.append(1 - height, -2 * np.sin(waves[1:] * height) / waves[1:])
        data = {"inflow": inflow, "outflow": None, "across": np.cos(waves * across)}
        truth = series(epsilon, waves=waves, along=along, **data)
    elif family == "spill":
        epsilon, width = min(epsilon, 2e-3), between(1e-4, 1e-2)
        centre, distance = source.uniform([0.15, 0.4], [0.3, 0.6]), between(0.05, 0.5)
        offset = distance, np.sqrt(width**2 + 4 * epsilon * distance) * source.uniform(-1, 1)
        radius = between(1e-4, 3e-2) * (kind in ("mean", "strip"))
        truth, kind = spill(epsilon, width, offset, radius), "disc" if radius else "point"
        (x0, y0), (x1, y1) = (np.array([centre, centre + offset]) @ turn).tolist()
        mass = 1.0 if source.random() < 0.5 else float(1 / truth)
        peak = f"exp(-((x - {x0!r})^2 + (y - {y0!r})^2)/{width!r}^2)"
        settings["source"] = f"{mass!r} * {peak} / (pi*{width!r}^2)"
        settings["boundaries"] = [Boundary(["right", *sides], flux=0)]
        disc = f"(x - {x1!r})^2 + (y - {y1!r})^2 < {radius!r}^2"
        goal = Functional(
            "G", **{"kind": "average", "region": disc} if radius else {"point": [x1, y1]}
        )
        truth *= mass
        tolerance *= 4 * truth
        if mass != 1 and not radius:  # a faint plume on a smooth background
            faint, waves = float(8 * tolerance), np.array([4 * np.pi])
            settings["source"] = f"{faint!r} * {settings['source']}"
            settings["boundaries"].append(Boundary("left", value=f"cos(4*pi*{eta})"))
            along, across = centre + offset
            data = {"inflow": 1.0, "outflow": None, "across": np.cos(waves * across)}
            truth, kind = faint + series(epsilon, waves=waves, along=along, **data), "faint"
    if family == "cube":  # in 3D a random stream function would also drive a flow across
        degree, tolerance = min(degree, 2), 4 * tolerance
        kind, along, across = (kind, along, across) if kind != "strip" else ("point", depth, height)
        cross = np.array([np.pi])
        settings |= {
            "mesh": "cube",
            "cells": int(source.integers(3, 6)),
            "velocity": [1, 0, 0],
            "field": Field(modes=["0"]),
        }
        settings["boundaries"] = [Boundary("left", value="sin(pi*y) * sin(pi*z)")]
        data = {
            "waves": np.sqrt(2) * cross,
            "inflow": 1.0,
            "across": modes(np.sin, cross, across) ** 2,
        }
        truth = series(epsilon, along=along, speeds=np.ones(8), **data)
        goal = Functional("G", point=[depth, height, height]) if kind == "point" else goal
    else:
        settings["mesh"] = folder / f"square-{seed}.msh"
        write_square(settings["mesh"], source, turn)
    goal = goal or (
        Functional("G", kind="average") if kind == "mean" else functional(along, across)
    )
    problem = Problem(
        epsilon=epsilon, degree=degree, stabilization="supg", functionals=[goal], **settings
    )
    name = f"{seed}: {family}, {kind}, ε = {epsilon:.0e}, degree {degree}"
    return Case(name, problem, float(truth), float(tolerance))
