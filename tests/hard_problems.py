"""Seeded problems aimed at the estimators' blind spots, with answers from one-dimensional formulas.

As in exact_problems.py, most live on a turned unit square with the coordinates (ξ, η).
"""

import meshio
import numpy as np
from exact_problems import Case, write_square
from scipy import stats
from scipy.integrate import quad

from qmc_dolfinx import Boundary, Darcy, DarcyBoundary, Field, Functional, Parameter, Problem

NO_FIELD = Field(kind="none")


class Setting:
    """The random choices of one problem."""

    def __init__(self, seed, folder):
        self.source, self.folder, self.seed = np.random.default_rng([seed, 1]), folder, seed
        angle = self.source.uniform(0, 2 * np.pi) * (self.source.random() < 0.75)
        self.turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        self.xi, self.eta = (f"({a!r}*x + {b!r}*y)" for a, b in self.turn.tolist())

    def between(self, low, high):
        return float(np.exp(self.source.uniform(np.log(low), np.log(high))))

    def place(self):
        return float(self.source.uniform(0.15, 0.85))

    def point(self, along, across):
        return (np.array([along, across]) @ self.turn).tolist()

    def mesh(self):
        path = self.folder / f"square-{self.seed}.msh"
        write_square(path, self.source, self.turn)
        return path

    def strip(self, coordinate, width, *, may_be_smooth=True):
        """A shape of height 1 and this area, written in one of the ways that users have."""
        at, half = self.place(), width / 2
        ways = [
            f"(abs({coordinate} - {at!r}) < {half!r})",
            f"({at - half!r} < {coordinate} < {at + half!r})",
            f"(({coordinate} - {at!r})^2 <= {half**2!r})",
            f"where({coordinate} > {at - half!r}, 1, 0) * ({coordinate} < {at + half!r})",
            f"exp(-pi*(({coordinate} - {at!r})/{width!r})^2)",
            f"(1/cosh(2*({coordinate} - {at!r})/{width!r})^2)" if width > 4e-3 else None,
            f"max(0, 1 - abs({coordinate} - {at!r})/{width!r})",
        ]
        return str(self.source.choice([way for way in ways[: 7 if may_be_smooth else 4] if way]))

    def problem(self, boundaries, functional, **keys):
        walls = [Boundary(["bottom", "top"], flux=0), *boundaries]
        settings = {"source": 0, "field": NO_FIELD, **keys}
        return Problem(mesh=self.mesh(), boundaries=walls, functionals=[functional], **settings)


ACROSS = [Boundary("left", value=1), Boundary("right", value=0)]
AGAINST = [Boundary("left", value=0), Boundary("right", value=1)]
HEADS = [DarcyBoundary("left", head=1), DarcyBoundary("right", head=0)]
OUTFLOW = Functional("G", kind="flux", boundary="right")


def liner(s):
    """Resistances in series."""
    width, resistance = s.between(1e-5, 1e-2), s.between(0.05, 20)
    diffusivity = f"1/(1 + {resistance / width!r} * {s.strip(s.xi, width)})"
    truth = 1 / (1 + resistance)
    return s.problem(ACROSS, OUTFLOW, diffusivity=diffusivity), truth, truth * s.between(2e-3, 2e-2)


def liner_in_a_file(s):
    width, resistance, at = s.between(1e-4, 1e-2), s.between(0.05, 20), s.place()
    along = np.unique([*np.linspace(0, 1, 4), at, at + width])
    across = np.linspace(0, 1, int(s.source.integers(2, 7)))
    points = np.stack(np.meshgrid(along, across, indexing="ij"), axis=-1).reshape(-1, 2)
    index = np.arange(len(points)).reshape(len(along), -1)
    corners = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    quads = np.stack(corners, axis=-1).reshape(-1, 4)
    is_liner = np.abs(points[quads, 0].mean(axis=1) - at - width / 2) < width / 2
    values = {"k": [1 / (1 + resistance / width * is_liner)]}
    path, nodes = s.folder / f"k-{s.seed}.vtu", np.pad(points @ s.turn, ((0, 0), (0, 1)))
    meshio.write_points_cells(path, nodes, [("quad", quads)], cell_data=values)
    truth = 1 / (1 + resistance)
    problem = s.problem(ACROSS, OUTFLOW, diffusivity={"file": path, "name": "k"})
    return problem, truth, truth * s.between(2e-3, 2e-2)


def curved_liner(s):
    """A ring about a corner of the square, with the exact radial solution on the boundary."""
    width, resistance, radius = s.between(5e-4, 2e-2), s.between(0.1, 10), s.place() + 0.25
    contrast, r = resistance / width, f"sqrt(({s.xi} + 0.2)^2 + ({s.eta} + 0.1)^2)"
    inner, outer = radius - width / 2, radius + width / 2
    value = f"log({r}) + {contrast!r} * log(min(max({r}, {inner!r}), {outer!r}) / {inner!r})"
    along, across = s.place(), s.place()
    distance = np.hypot(along + 0.2, across + 0.1)
    truth = np.log(distance) + contrast * np.log(np.clip(distance, inner, outer) / inner)
    problem = s.problem(
        [Boundary("all", value=value)],
        Functional("G", point=s.point(along, across)),
        diffusivity=f"{1 / (1 + contrast)!r} if abs({r} - {radius!r}) < {width / 2!r} else 1",
    )
    return problem, truth, (1 + resistance) * s.between(5e-3, 2e-2)


def inclusion(s):
    """A disc of another diffusivity in a uniform gradient."""
    radius, contrast = s.between(0.01, 0.25), s.between(1e-5, 1e5)
    along, across = s.source.uniform(0.3, 0.7, 2).tolist()
    square = f"(({s.xi} - {along!r})^2 + ({s.eta} - {across!r})^2)"
    dipole = (1 - contrast) / (1 + contrast) * radius**2
    problem = s.problem(
        [Boundary("all", value=f"({s.xi} - {along!r}) * (1 + {dipole!r} / {square})")],
        Functional("G", point=s.point(along + 1.1 * radius, across)),
        diffusivity=f"where({square} < {radius**2!r}, {contrast!r}, 1)",
    )
    return problem, 1.1 * radius + dipole / (1.1 * radius), radius * s.between(2e-3, 2e-2)


def fracture(s):
    """Layers in parallel, of which one is thin: in the conductivity, a mode or the velocity."""
    width, discharge = s.between(1e-4, 1e-2), s.between(0.05, 3)
    kind, keys = str(s.source.choice(["mean", "mode", "velocity"])), {"epsilon": 0.01}
    if kind == "velocity":
        speed = f"(1 + {discharge / width!r} * {s.strip(s.eta, width)})"
        keys["velocity"] = [f"{component!r} * {speed}" for component in s.turn[0].tolist()]
    elif kind == "mean":
        mean = f"log(1 + {discharge / width!r} * {s.strip(s.eta, width)})"
        keys |= {"field": Field(kind="none", mean=mean), "darcy": Darcy(boundaries=HEADS)}
    else:
        height = 2 * float(np.log(8 * discharge / width))
        modes = [f"{height!r} * {s.strip(s.eta, width, may_be_smooth=False)}"]
        keys |= {"field": Field(modes=modes), "darcy": Darcy(boundaries=HEADS)}
        discharge = width * (np.sinh(height / 2) / (height / 2) - 1)
    return s.problem(AGAINST, OUTFLOW, **keys), -1 - discharge, s.between(5e-3, 2e-2)


def tight_layer(s):
    """The water's age, behind a tight layer and in zones of two porosities."""
    width, resistance, sigma = s.between(1e-4, 1e-2), s.between(0.1, 5), s.between(0.1, 0.6)
    (first, second), edge, probe = s.source.uniform(0.05, 0.5, 2).tolist(), s.place(), s.place()
    mean = f"-log(1 + {resistance / width!r} * {s.strip(s.xi, width)})"
    problem = s.problem(
        [Boundary("right", flux=0)],
        Functional("G", point=s.point(probe, 0.4)),
        source=1,
        epsilon=1e-6,
        field=Field(mean=mean, modes=[sigma], distribution="normal"),
        darcy=Darcy(porosity=f"{first!r} if {s.xi} < {edge!r} else {second!r}", boundaries=HEADS),
    )
    pores = first * min(probe, edge) + second * max(probe - edge, 0)
    truth = pores * (1 + resistance) * np.exp(sigma**2 / 2)
    return problem, truth, truth * s.between(5e-3, 2e-2)


def hidden_peak(s):
    """The largest or least value lies in a narrow plume, beside a broad one that is lower."""
    width, height, at = s.between(3e-3, 1e-2), s.between(1.5, 4), 0.55 + s.place() / 3
    epsilon, sign = width**2 * s.between(0.03, 0.3), int(s.source.choice([-1, 1]))
    broad = f"exp(-(({s.eta} - 0.25)/0.08)^2)"
    narrow = f"{height!r} * exp(-(({s.eta} - {at!r})/{width!r})^2)"
    problem = s.problem(
        [Boundary("right", flux=0), Boundary("left", value=f"{sign} * ({broad} + {narrow})")],
        Functional("G", kind="max" if sign > 0 else "min", boundary="right"),
        epsilon=epsilon,
        velocity=s.turn[0].tolist(),
    )
    peaks = [h * w / np.sqrt(w**2 + 4 * epsilon) for h, w in ((1, 0.08), (height, width))]
    return problem, sign * max(peaks), s.between(0.03, 0.1)


def omitted_modes(s):
    """The discharge of a layered field has the mean exp(σ²/2), wherever its variance lies."""
    variance, keys = s.between(0.1, 1), {"distribution": "normal"}
    if s.source.random() < 0.5:
        modes = [f"0.003*cos({j}*{s.eta})" for j in range(int(s.source.integers(20, 90)))]
        modes.insert(int(s.source.integers(17, len(modes) + 1)), variance**0.5)
        field = Field(modes=modes, **keys)
    else:
        s.turn, lengths = np.eye(2), [1e6, s.between(2e-3, 0.3)]
        keys |= [{"kind": "gaussian"}, {"kind": "matern", "nu": 0.5}][s.source.integers(2)]
        field = Field(variance=variance, correlation_length=lengths, terms=8, **keys)
    problem = s.problem(AGAINST, OUTFLOW, epsilon=2e-3, field=field, darcy=Darcy(boundaries=HEADS))
    return problem, -np.exp(variance / 2), s.between(0.03, 0.1)


def _of_a_load(s, source, parameters, **keys):
    """With an eighth of the source at the centre."""
    centre = Functional("G", point=s.point(0.5, 0.5))
    return s.problem([], centre, source=source, epsilon=1, parameters=parameters, **keys)


def rare_event(s):
    probability, share = s.between(1e-5, 1e-2), s.between(0.1, 1)
    level, joint = stats.norm.isf([probability, probability**0.5]).tolist()
    ways = [
        f"(a > {level!r})",
        f"(a + b < {-level * 2**0.5!r})",
        f"(a > {joint!r}) * (b > {joint!r})",
        f"(abs(a - 0.3) < {probability / float(stats.norm.pdf(0.3)) / 2!r})",
        f"(1 + erf(1000*(b - {level!r})))/2",
    ]
    source = f"8 + 0.1*(a + b) + {8 * share / probability!r} * {s.source.choice(ways)}"
    parameters = [Parameter(name, "normal", mean=0, std=1) for name in "ab"]
    return _of_a_load(s, source, parameters), 1 + share, share * s.between(0.05, 0.3)


def heavy_tail(s):
    sigma = s.between(1, 2.5)
    law = {"mean": 1, "std": float(np.sqrt(np.expm1(sigma**2)))}
    if s.source.random() < 0.5:
        return _of_a_load(s, "8*a", [Parameter("a", "lognormal", **law)]), 1.0, s.between(0.03, 0.1)
    modes = [sigma / 3**0.5] * 3  # the same law, from a field
    problem = s.problem(
        AGAINST,
        OUTFLOW,
        epsilon=1e-3,
        field=Field(mean=-(sigma**2) / 2, modes=modes, distribution="normal"),
        darcy=Darcy(boundaries=HEADS),
    )
    law = stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2))
    return problem, -law.expect(lambda q: q / -np.expm1(-q / 1e-3)), s.between(0.1, 0.2)


def moving_liner(s):
    """A liner whose place and thickness are uncertain."""
    width, resistance = s.between(1e-4, 1e-2), s.between(0.1, 10)
    parameters = [
        Parameter("place", "uniform", lower=0.3, upper=0.7),
        Parameter("size", "uniform", lower=0.5, upper=1.5),
    ]
    diffusivity = f"1/(1 + {resistance / width!r} * (abs({s.xi} - place) < size * {width / 2!r}))"
    truth = quad(lambda size: 1 / (1 + resistance * size), 0.5, 1.5)[0]
    problem = s.problem(ACROSS, OUTFLOW, diffusivity=diffusivity, parameters=parameters)
    return problem, truth, truth * s.between(5e-3, 2e-2)


def moving_leak(s):
    """A slot in the inflow. The mean solves the problem with the slot's mean, by linearity."""
    width, epsilon, along, across = (
        s.between(1e-4, 1e-2),
        s.between(3e-3, 3e-2),
        s.place(),
        s.place(),
    )
    waves = np.pi * np.arange(1, 2000)
    inflow = 2 * (np.sin(0.6 * waves) - np.sin(0.3 * waves)) / (0.3 * waves)
    inflow *= np.sinc(waves * width / (2 * np.pi))
    decay = (1 - np.sqrt(1 + 4 * epsilon**2 * waves**2)) / (2 * epsilon)
    truth = 1 + inflow * np.exp(decay * along * 0.8) @ np.cos(waves * across)
    slot = f"(abs({s.eta} - place) < {width / 2!r}) / {width!r}"
    problem = s.problem(
        [Boundary("right", flux=0), Boundary("left", value=slot)],
        Functional("G", point=s.point(along * 0.8, across)),
        epsilon=epsilon,
        velocity=s.turn[0].tolist(),
        parameters=[Parameter("place", "uniform", lower=0.3, upper=0.6)],
    )
    return problem, truth, s.between(0.03, 0.1)


KINDS = (
    liner,
    liner_in_a_file,
    curved_liner,
    inclusion,
    fracture,
    tight_layer,
    hidden_peak,
    omitted_modes,
    rare_event,
    heavy_tail,
    moving_liner,
    moving_leak,
)


def generate_hard(seed, folder):
    """A problem with one functional; its files go into the folder."""
    kind = KINDS[seed % len(KINDS)]
    problem, truth, tolerance = kind(Setting(seed, folder))
    return Case(f"{seed}: {kind.__name__}", problem, float(truth), float(tolerance))
