"""Small problems in real units that once had confident wrong answers, each with its true value."""

import numpy as np
from scipy import integrate, optimize, stats
from scipy.special import erfc, erfcx, k0e

from qmc_dolfinx import (
    Boundary,
    Darcy,
    DarcyBoundary,
    Field,
    Functional,
    Observation,
    Parameter,
    Problem,
    Source,
    Time,
    Well,
)

NO_FIELD = Field(kind="none")
CLOSED = Boundary("all", flux=0)


def uniform(name, lower, upper):
    return Parameter(name, "uniform", lower=lower, upper=upper)


def column(length, cells, inlet, *functionals, **keys):
    """A strip one cell wide, with a value at its inlet."""
    keys = {"source": 0, "field": NO_FIELD} | keys
    return Problem(
        bounds=[[0, length], [0, length / cells]],
        cells=[cells, 1],
        boundaries=[CLOSED, Boundary("left", value=inlet)],
        functionals=functionals,
        **keys,
    )


def ogata_banks(x, t, speed, diffusivity):
    spread = np.sqrt(4 * diffusivity * t)
    ahead, behind = (x - speed * t) / spread, (x + speed * t) / spread
    return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2


def plume(*functionals, rate="leak", cells=(20, 6), **keys):
    """A steady leak at (100, 50), in a current of 1 with a diffusivity of 0.5."""
    keys = {"parameters": [uniform("leak", 50, 150)] * (rate == "leak")} | keys
    return Problem(
        bounds=[[0, 400], [0, 100]],
        cells=list(cells),
        source=0,
        velocity=[1, 0],
        diffusivity=0.5,
        stabilization="supg",
        field=NO_FIELD,
        sources=[Source([100, 50], rate=rate)],
        boundaries=[CLOSED, Boundary("left", value=0)],
        functionals=functionals,
        **keys,
    )


def in_plume(x, y):
    """Its value for a leak of 1, by the Bessel function. The walls are too far to matter."""
    r = np.hypot(x - 100, y - 50)
    return np.exp(x - 100 - r) * k0e(r) / np.pi


def pumped(*functionals, mean="log(10)", **keys):
    """A well at the origin that pumps 1000 from an aquifer 10 thick, with Thiem's heads around."""
    far = "1000 / (2 * pi * 10 * 10) * log(sqrt(x^2 + y^2) / 1000)" if not keys else 0
    return Problem(
        bounds=[[-1000, 1000], [-1000, 1000]],
        cells=12,
        source=0,
        diffusivity=1000,
        field=Field(kind="none", mean=mean),
        darcy=Darcy(
            thickness=10,
            boundaries=[DarcyBoundary("all", head=far)],
            wells=[Well([0, 0], rate=-1000)],
        ),
        functionals=functionals,
        **keys,
    )


def thiem(radius):
    return 1000 / (2 * np.pi * 100) * np.log(radius / 1000)


def fence(level, end):
    """The first time at which u reaches a level anywhere beyond x = 100."""
    arrival = Functional("fence", kind="max", region="x > 100", time="arrival", level=level)
    problem = column(
        300,
        30,
        1000,
        arrival,
        velocity=["speed", 0],
        diffusivity=2,
        time=Time(end),
        parameters=[uniform("speed", 0.8, 1.2)],
    )

    def time(speed):
        return optimize.brentq(lambda t: 1000 * ogata_banks(100, t, speed, 2) - level, 1, 200)

    return problem, integrate.fixed_quad(np.vectorize(time), 0.8, 1.2)[0] / 0.4


def failing_liner(threshold, std):
    """The inlet doubles if a normal load passes a threshold, and a measurement suggests it has."""
    problem = column(
        500,
        50,
        f"10 + 10 * (load > {threshold})",
        Functional("far", point=[200, 5]),
        velocity=[0.2, 0],
        diffusivity=1,
        reaction="decay",
        parameters=[
            Parameter("decay", "lognormal", mean=0.002, std=0.0005),
            Parameter("load", "normal", mean=0, std=1),
        ],
        observations=[Observation(point=[20, 5], value=16.5, std=std)],
    )
    sigma = np.sqrt(np.log(1 + 0.25**2))
    z = np.linspace(-7, 7, 2001)
    slopes = (0.2 - np.sqrt(0.04 + 4 * 0.002 * np.exp(sigma * z - sigma**2 / 2))) / 2
    inlets = np.array([[10], [20]])
    weights = stats.norm.pdf(z) * stats.norm.pdf(inlets * np.exp(20 * slopes), 16.5, std)
    weights *= [[stats.norm.cdf(threshold)], [stats.norm.sf(threshold)]]
    return problem, (weights * inlets * np.exp(200 * slopes)).sum() / weights.sum()


def close_cores(places, values, target):
    """Cores of a field with a nugget, and the mean and deviation at a target by simple kriging."""
    cores = [
        Observation(of="field", point=place, value=value, std=0.05)
        for place, value in zip(places, values, strict=True)
    ]
    problem = Problem(
        bounds=[[0, 100], [0, 100]],
        cells=8,
        source=0,
        diffusivity=1000,
        field=Field(kind="exponential", terms="all", correlation_length=40, nugget=0.5),
        functionals=[Functional("a", of="field", point=target)],
        observations=cores,
    )
    points = np.array([*places, target], dtype=float)
    covariance = np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 40)
    covariance += 0.5 * np.eye(len(points))
    weights = np.linalg.solve(
        covariance[:-1, :-1] + 0.05**2 * np.eye(len(places)), covariance[:-1, -1]
    )
    return problem, weights @ values, np.sqrt(1.5 - weights @ covariance[:-1, -1])
