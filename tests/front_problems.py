"""Seeded transient problems with sharp fronts, and the exact solutions that give their answers."""

import numpy as np
from exact_problems import Case
from hard_problems import NO_FIELD, Setting
from scipy.optimize import brentq, minimize_scalar
from scipy.special import erfc, erfcx

from qmc_dolfinx import Boundary, Functional, Parameter, Problem, Time


def step_response(x, t, speed, diffusivity, retardation=1.0, reaction=0.0):
    """u in a clean half-line whose end is held at 1 from t = 0 (Ogata and Banks; Bear)."""
    t = np.maximum(t, 1e-300) / retardation
    root = np.sqrt(speed**2 + 4 * diffusivity * reaction)
    width = 2 * np.sqrt(diffusivity * t)
    ahead = np.exp((speed - root) * x / (2 * diffusivity)) * erfc((x - root * t) / width)
    with np.errstate(over="ignore"):
        image = (x + root * t) / width
        behind = np.exp((speed + root) * x / (2 * diffusivity) - image**2) * erfcx(image)
    return (ahead + behind) / 2


def pulse_response(x, t, duration, *medium):
    return step_response(x, t, *medium) - step_response(x, t - duration, *medium)


def peak_of(curve, end):
    """The time and the value of a curve's maximum."""
    times = np.linspace(0, end, 20001)
    best = times[curve(times).argmax()]
    bounds = best - times[1], min(best + times[1], end)
    found = minimize_scalar(lambda t: -curve(t), bounds=bounds, options={"xatol": 1e-12})
    return found.x, -found.fun


def _column(s, inflow, end, epsilon, functional, **keys):
    keys = {"velocity": s.turn[0].tolist(), **keys}
    sides = [Boundary("right", flux=0), Boundary("left", value=inflow)]
    return s.problem(sides, functional, epsilon=epsilon, time=Time(end), **keys)


def front(s):
    """A point in a front, or just beside it, while it passes."""
    epsilon, along = s.between(1e-4, 3e-3), 0.7 * s.place()
    time = along + float(s.source.uniform(-2, 2) * np.sqrt(2 * epsilon * along))
    probe = Functional("G", point=s.point(along, 0.4), time=time)
    truth = step_response(along, time, 1, epsilon)
    return _column(s, 1, 0.9, epsilon, probe), truth, s.between(5e-3, 2e-2)


def early_arrival(s):
    """A low level arrives well before the front, and long before a coarse mesh's wiggles end."""
    epsilon, along, level = s.between(2e-4, 3e-3), 0.7 * s.place(), s.between(1e-3, 0.5)
    probe = Functional("G", point=s.point(along, 0.6), time="arrival", level=level)
    truth = brentq(lambda t: step_response(along, t, 1, epsilon) - level, 1e-6, 1)
    return _column(s, 1, 0.9, epsilon, probe), truth, truth * s.between(3e-3, 2e-2)


def short_pulse(s):
    """A late and brief release, whose peak a coarse mesh smears out."""
    epsilon, along, duration = s.between(2e-4, 3e-3), 0.6 * s.place(), s.between(1e-4, 3e-2)
    start, kind = 0.2 * s.place(), str(s.source.choice(["peak", "peak_time"]))
    inflow = f"({start!r} < t < {start + duration!r}) / {duration!r}"
    time, peak = peak_of(lambda t: pulse_response(along, t - start, duration, 1, epsilon), 1)
    truth = peak / duration if kind == "peak" else time
    probe = Functional("G", point=s.point(along, 0.5), time=kind)
    return _column(s, inflow, 0.9, epsilon, probe), truth, truth * s.between(5e-3, 2e-2)


def uncertain_front(s):
    """Sorption and decay, with a speed that moves the front back and forth over the point."""
    epsilon, along, retardation = s.between(3e-4, 3e-3), 0.6 * s.place(), s.between(1, 10)
    reaction, time = s.between(0.1, 3), along * retardation
    nodes, weights = np.polynomial.legendre.leggauss(200)
    truth = (
        weights @ step_response(along, time, 1 + 0.2 * nodes, epsilon, retardation, reaction) / 2
    )
    problem = _column(
        s,
        1,
        time,
        epsilon,
        Functional("G", point=s.point(along, 0.5)),
        velocity=[f"speed * {component!r}" for component in s.turn[0].tolist()],
        parameters=[Parameter("speed", "uniform", lower=0.8, upper=1.2)],
        retardation=retardation,
        reaction=reaction,
    )
    return problem, truth, truth * s.between(1e-2, 3e-2)


def small_puff(s):
    """A spill far smaller than a cell drifts past a point. That or its maximum is asked for."""
    width, across, time = s.between(3e-3, 3e-2), 0.3 + 0.4 * s.place(), 0.5 * s.place()
    epsilon = s.between(1e-4, 2e-3)
    variance = width**2 + 2 * epsilon * time
    offset = float(s.source.uniform(0, 1.5) * np.sqrt(variance))
    truth = width**2 / variance
    probe = Functional("G", kind="max")
    if s.source.random() < 0.7:
        probe = Functional("G", point=s.point(0.25 + time, across + offset))
        truth *= np.exp(-(offset**2) / (2 * variance))
    initial = f"exp(-(({s.xi} - 0.25)^2 + ({s.eta} - {across!r})^2) / {2 * width**2!r})"
    problem = Problem(
        mesh=s.mesh(),
        source=0,
        epsilon=epsilon,
        velocity=s.turn[0].tolist(),
        field=NO_FIELD,
        time=Time(time, initial=initial),
        functionals=[probe],
    )
    return problem, truth, truth * s.between(1e-2, 4e-2)


KINDS = (front, early_arrival, short_pulse, uncertain_front, small_puff)


def generate_front(seed, folder):
    """A problem with one functional; its mesh goes into the folder."""
    kind = KINDS[seed % len(KINDS)]
    problem, truth, tolerance = kind(Setting(seed, folder))
    return Case(f"{seed}: {kind.__name__}", problem, float(truth), float(tolerance))
