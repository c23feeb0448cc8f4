"""Forty studies as a user might first write them, with answers found without the package.

They test whether a plain run warns when its mesh spoils an answer, and is quiet otherwise. No mesh
is tuned to an error. Each function below is the exact answer for given parameters, and `known`
averages it over the laws and the observations in the study's own text. Where a formula leaves a
boundary out, that boundary is too far away to matter at 0.1%.
"""

import itertools
import math
import textwrap
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from scipy import interpolate, linalg, special, stats

type Array = Any  # A number, or a NumPy array of them
type Values = dict[str, float]
type Model = Callable[..., Values]
type Vector = Sequence[float]

NODES = 21  # Of the spline through a model's values, along each input
MODES = 120  # Of a cosine series, along each axis
FREQUENCIES = 512  # Of an inverse Laplace transform
CELLS = 2000  # Of a one-dimensional solve


@dataclass(frozen=True)
class Known:
    """A study's TOML text, with its true expected values and probabilities of exceedance."""

    name: str
    study: str
    means: Callable[[], dict[str, float]]
    chances: Callable[[], dict[tuple[str, float], float]] = dict


STUDIES: list[Known] = []


# Fragments of a study


def uniform(name: str, lower: float, upper: float) -> str:
    return f'[[parameter]]\nname = "{name}"\ndistribution = "uniform"\n{lower = }\n{upper = }'


def normal(name: str, mean: float, std: float, law: str = "normal") -> str:
    return f'[[parameter]]\nname = "{name}"\ndistribution = "{law}"\n{mean = }\n{std = }'


lognormal = partial(normal, law="lognormal")
CLOSED = '[[boundary]]\nwhere = "all"\nflux = 0'


def held(where: str, value: float | str) -> str:
    return f'[[boundary]]\nwhere = "{where}"\nvalue = "{value}"'


def inlet(value: float | str = 0) -> str:
    """A value on the left, and no diffusive flux elsewhere."""
    return f"{CLOSED}\n{held('left', value)}"


def conductivity(value: float | str) -> str:
    return f'[field]\nkind = "none"\nmean = "log({value})"'


# Averages over the inputs


def axis(law: dict[str, Any], count: int) -> tuple[Array, Array, Array]:
    """An input's values at the nodes, the spline from them to `count` midpoints, and weights."""
    nodes, middles = np.linspace(0, 1, NODES), (np.arange(count) + 0.5) / count
    spline = interpolate.make_interp_spline(nodes, np.eye(NODES), k=5)(middles)
    if law["distribution"] == "uniform":
        return law["lower"] + (law["upper"] - law["lower"]) * nodes, spline, np.ones(count)
    scores, weights = 10 * nodes - 5, stats.norm.pdf(10 * middles - 5)
    if law["distribution"] == "normal":
        return law["mean"] + law["std"] * scores, spline, weights
    variance = math.log1p((law["std"] / law["mean"]) ** 2)
    return law["mean"] * np.exp(math.sqrt(variance) * scores - variance / 2), spline, weights


@cache
def statistics(text: str, model: Model) -> tuple[Values, dict[tuple[str, float], float]]:
    """Means and chances by a dense midpoint rule, weighted by the likelihood of any data."""
    study = tomllib.loads(text)
    factor = {"distribution": "normal", "mean": 0, "std": 1}
    laws = study.get("parameter", []) + [factor for _ in study["field"].get("modes", [])]
    axes = [axis(law, (100_000, 2000, 160)[len(laws) - 1]) for law in laws]
    rows = [model(*inputs) for inputs in itertools.product(*(nodes for nodes, _, _ in axes))]

    def dense(name: str) -> Array:
        values = np.reshape([row[name] for row in rows], [NODES] * len(axes))
        for _, spline, _ in axes:
            values = np.tensordot(values, spline, (0, 1))
        return values

    weight = reduce(np.multiply.outer, [weights for _, _, weights in axes], np.ones(()))
    for seen in study.get("observation", []):
        ratio = dense(seen["name"]) / seen["value"]
        misfit = np.log(ratio.clip(1e-30)) if seen.get("log") else (ratio - 1) * seen["value"]
        weight = weight * np.exp(-0.5 * (misfit / seen["std"]) ** 2)
    weight = weight / weight.sum()
    means, chances = {}, {}
    for functional in study["functional"]:
        name = functional["name"]
        values = dense(name)
        means[name] = float(np.sum(weight * values))
        for level in functional.get("exceed", []):
            chances[name, float(level)] = float(np.sum(weight * (values > level)))
    return means, chances


def known(head: str, *tables: str, points: int = 32) -> Callable[[Model], Model]:
    """List a study. Its model takes the parameters in order, then the factors of any modes."""
    text = "\n\n".join([textwrap.dedent(head).strip(), *tables])
    if "field" not in tomllib.loads(text):
        text += '\n\n[field]\nkind = "none"'
    text += f"\n\n[sampling]\npoints = {points}\nshifts = 8\n"

    def add(model: Model) -> Model:
        truth = partial(statistics, text, model)
        STUDIES.append(Known(model.__name__, text, lambda: truth()[0], lambda: truth()[1]))
        return model

    return add


# Exact solutions. In one dimension the operator is -d u'' + v u' + k u, and u' = 0 at the outlet.


def roots(v: float, d: float, k: Array) -> tuple[Array, Array]:
    """The rates of the growing and the decaying exponential."""
    total = v + np.sqrt(v * v + 4 * d * k)
    return total / (2 * d), -2 * k / total


def column(x: Array, length: float, v: float, d: float, k: Array) -> Array:
    """The solution with u = 1 at the inlet."""
    up, down = roots(v, d, k)
    echo = up - down * np.exp((down - up) * (length - x))
    return np.exp(down * x) * echo / (up - down * np.exp((down - up) * length))


def green(x: Array, origin: float, length: float, v: float, d: float, k: Array) -> Array:
    """The solution for a unit source at `origin`, with u = 0 at the inlet."""
    up, down = roots(v, d, k)
    near, far = np.minimum(x, origin), np.maximum(x, origin)
    free = np.exp(down * (far - origin) + up * (near - origin)) / (d * (up - down))
    echoes = (1 - np.exp((down - up) * near)) * (up - down * np.exp((down - up) * (length - far)))
    return free * echoes / (up - down * np.exp((down - up) * length))


def cosines(y: float, centre: float, width: float, extent: float = 0) -> tuple[Array, Array]:
    """Squared wave numbers, and terms at y, of a unit load over `extent` between closed walls."""
    n = np.arange(MODES)
    wave = np.pi * n / width
    terms = np.cos(wave * y) * np.cos(wave * centre) * np.sinc(n * extent / (2 * width))
    return wave**2, terms * np.where(n, 2, 1) / width


def plume(at: Vector, origin: Vector, size: Vector, v: float, d: Vector, k: Array = 0) -> Array:
    """A unit point source in a rectangle or a box with a clean inlet, as a cosine series."""
    rates, terms = np.zeros(1), np.ones(1)
    for i in range(1, len(size)):
        squares, factors = cosines(at[i], origin[i], size[i])
        rates, terms = np.add.outer(rates, d[i] * squares).ravel(), np.outer(terms, factors).ravel()
    return green(at[0], origin[0], size[0], v, d[0], np.add.outer(k, rates)) @ terms


def drawdown(at: Vector, well: Vector, size: Vector, ratio: float = 1) -> float:
    """Drawdown times T_x / Q between fixed heads left and right, by images. T_y = ratio T_x."""
    images = np.add.outer(2 * size[1] * np.arange(-20, 21), [well[1], -well[1]])
    across = np.cosh(np.pi * (at[1] - images) / (size[0] * math.sqrt(ratio)))
    mirror, direct = (math.cos(np.pi * (at[0] + s * well[0]) / size[0]) for s in (1, -1))
    return np.log((across - mirror) / (across - direct)).sum() / (4 * np.pi * math.sqrt(ratio))


def centres(length: float) -> Array:
    return (np.arange(CELLS) + 0.5) * length / CELLS


def volumes(length: float, q: Array, d: Array, k: Array, f: Array = 0, load: Array = 0) -> Array:
    """Solve (q u - d u')' + k u = f by finite volumes, with the total flux `load` at the inlet.

    q and d are given on each cell's right face, and k and f at its centre.
    """
    h, ones = length / CELLS, np.ones(CELLS)
    own, other = (q / 2 + d / h) * ones, (q / 2 - d / h) * ones
    own[-1] += other[-1]
    diagonal = own - np.append(0, other[:-1]) + k * h
    right = f * h * ones + load * (np.arange(CELLS) == 0)
    return linalg.solve_banded((1, 1), np.array([np.roll(other, 1), diagonal, -own]), right)


@dataclass(frozen=True)
class Curve:
    """A breakthrough curve on a fine grid of times."""

    t: Array
    u: Array

    def at(self, time: float) -> float:
        return float(np.interp(time, self.t, self.u))

    def arrival(self, level: float) -> float:
        i = int(np.argmax(self.u >= level))
        step = slice(i - 1, i + 1)
        return float(np.interp(level, self.u[step], self.t[step]) if i else self.t[-1])

    def summary(self) -> Values:
        top, dose = np.argmax(self.u), np.trapezoid(self.u, self.t)
        return {"peak": self.u[top], "peak_time": self.t[top], "dose": dose}


def invert(transform: Callable[[Array], Array], end: float) -> Curve:
    """Invert a smooth curve's Laplace transform by a damped Fourier series of period 2 `end`."""
    count, damping = 16 * FREQUENCIES, 6 / end
    series = np.fft.irfft(transform(damping + 1j * np.pi * np.arange(FREQUENCIES) / end), 2 * count)
    t = np.linspace(0, end, count + 1)
    return Curve(t, series[: count + 1] * np.exp(damping * t) * count / end)


def pulse(s: Array, duration: float) -> Array:
    """The Laplace transform of t < duration."""
    return (1 - np.exp(-s * duration)) / s


# Steady transport along one axis


@known(
    """
    # BOD below a treatment plant. Metres, days, mg/L.
    mesh.bounds = [[0, 30000], [0, 40]]
    equation = { source = 0, velocity = ["speed", 0], diffusivity = 2e6, reaction = "decay" }
    functional = [
      { name = "town", point = [18000, 20], exceed = [9] },
      { name = "reach", kind = "average" },
    ]
    """,
    uniform("speed", 15000, 30000),
    lognormal("decay", 0.35, 0.1),
    inlet(12),
)
def river_bod(speed: float, decay: float) -> Values:
    """Two exponentials on a finite reach."""
    u = partial(column, length=30000, v=speed, d=2e6, k=decay)
    return {"town": 12 * u(18000), "reach": 12 * u(centres(30000)).mean()}


@known(
    """
    # Oxygen in a core of lake sediment. Centimetres, hours, mg/L.
    mesh = { bounds = [[0, 5], [0, 10]], cells = [10, 20] }
    equation = { source = 0, diffusivity = 0.04, reaction = "uptake" }
    functional = [
      { name = "demand", kind = "flux", boundary = "top", weight = -1 },
      { name = "stock", kind = "integral" },
    ]
    """,
    lognormal("uptake", 1.0, 0.3),
    normal("oxygen", 8, 0.8),
    CLOSED,
    held("top", "oxygen"),
)
def sediment_oxygen(uptake: float, oxygen: float) -> Values:
    """The hyperbolic cosine profile of diffusion with decay."""
    depth = math.sqrt(0.04 / uptake)
    stock = 5 * oxygen * depth * math.tanh(10 / depth)
    return {"demand": uptake * stock, "stock": stock}


@known(
    """
    # Chloride through a clay liner that is flushed from below. Metres, years, mg/L.
    mesh = { bounds = [[0, 5], [0, 1]], cells = [5, 20] }
    equation = { source = 0, velocity = [0, "-seepage"], diffusivity = "diffusion" }
    functional = [
      { name = "leakage", kind = "flux", boundary = "bottom", exceed = [500] },
      { name = "middle", point = [2.5, 0.5] },
    ]
    """,
    lognormal("seepage", 0.04, 0.015),
    uniform("diffusion", 0.012, 0.025),
    CLOSED,
    held("top", 2000),
    held("bottom", 0),
)
def clay_liner(seepage: float, diffusion: float) -> Values:
    """The exponential profile between two fixed values."""
    peclet = seepage / diffusion
    scale = -2000 / math.expm1(-peclet)
    return {"leakage": 5 * seepage * scale, "middle": -scale * math.expm1(-peclet / 2)}


@known(
    """
    # Sea salt diffuses into a bed with upwelling fresh water. Metres, days, g/L.
    mesh = { bounds = [[0, 1], [0, 2]], cells = [10, 40] }
    equation.source = 0
    equation.velocity = [0, "upwelling"]
    equation.diffusivity = 1e-4
    equation.stabilization = "supg"
    functional = [
      { name = "salt", kind = "integral" },
      { name = "probe", point = [0.5, 1.95] },
    ]
    """,
    uniform("upwelling", 0.002, 0.006),
    CLOSED,
    held("top", 35),
    held("bottom", 0.5),
)
def seabed_seepage(upwelling: float) -> Values:
    """An exponential boundary layer at the outflow."""
    depth = 1e-4 / upwelling
    return {"salt": 1 + 34.5 * depth, "probe": 0.5 + 34.5 * math.exp(-0.05 / depth)}


@known(
    """
    # TCE passes an iron barrier that is one metre thick. Metres, days, ug/L.
    mesh = { bounds = [[0, 40], [0, 10]], cells = [80, 10] }
    equation.source = 0
    equation.velocity = [0.3, 0]
    equation.diffusivity = 1e-4
    equation.dispersivity = [0.3, 0.03]
    equation.reaction = "decay * (x > 20 and x < 21)"
    equation.stabilization = "supg"
    functional = [{ name = "compliance", point = [35, 5], exceed = [50] }]
    """,
    lognormal("decay", 1.5, 0.4),
    inlet(1000),
)
def reactive_barrier(decay: float) -> Values:
    """Wehner and Wilhelm's transmission of a reactive zone."""
    peclet = 0.3 / 0.0901
    a = math.sqrt(1 + 4 * decay / (0.3 * peclet))
    divisor = (1 + a) ** 2 - (1 - a) ** 2 * math.exp(-a * peclet)
    return {"compliance": 4000 * a * math.exp((1 - a) * peclet / 2) / divisor}


@known(
    """
    # Radon leaves a tailings pile through a film of still air. Metres, days, kBq/m3.
    mesh = { bounds = [[0, 20], [0, 6]], cells = [10, 12] }
    equation = { source = "emanation", diffusivity = "diffusion", reaction = 0.181, degree = 2 }
    boundary = [{ where = "all", flux = 0 }, { where = "top", value = 0, transfer = 2 }]
    functional = [
      { name = "exhalation", kind = "flux", boundary = "top", exceed = [200] },
      { name = "probe", point = [10, 5.2] },
      { name = "highest", kind = "max" },
    ]
    """,
    normal("emanation", 9, 1.5),
    lognormal("diffusion", 0.2, 0.06),
)
def radon_pile(emanation: float, diffusion: float) -> Values:
    """A hyperbolic cosine with a Robin condition."""
    m, deep = math.sqrt(0.181 / diffusion), emanation / 0.181
    scale = deep / (math.cosh(6 * m) + diffusion * m * math.sinh(6 * m) / 2)
    return {
        "exhalation": 20 * diffusion * m * scale * math.sinh(6 * m),
        "probe": deep - scale * math.cosh(5.2 * m),
        "highest": deep - scale,
    }


# Steady plumes


@known(
    """
    # An outfall near a river's bank, per metre of depth. Metres, seconds, grams.
    mesh = { bounds = [[0, 2000], [0, 60]], cells = [100, 12] }
    equation = { velocity = ["speed", 0], diffusivity = "mixing", stabilization = "supg" }
    source = [{ point = [100, 8], rate = 25 }]
    functional = [
      { name = "intake", point = [1500, 5], exceed = [2.5] },
      { name = "far_bank", point = [1900, 55] },
    ]
    """,
    uniform("speed", 0.4, 0.8),
    lognormal("mixing", 0.05, 0.012),
    inlet(),
)
def river_outfall(speed: float, mixing: float) -> Values:
    """A cosine series across the river."""
    u = partial(plume, origin=(100, 8), size=(2000, 60), v=speed, d=(mixing, mixing))
    return {"intake": 25 * u((1500, 5)), "far_bank": 25 * u((1900, 55))}


@known(
    """
    # Benzene from a leaking tank attenuates in a sand aquifer. Metres, days, grams.
    mesh = { bounds = [[0, 400], [0, 200]], cells = [40, 20] }
    equation = { diffusivity = 1e-4, dispersivity = [5, 0.5], reaction = "decay" }
    darcy.porosity = 0.3
    darcy.thickness = 8
    darcy.boundary = [{ where = "left", head = 22 }, { where = "right", head = 20 }]
    source = [{ point = [60, 100], rate = 40 }]
    functional = [
      { name = "fence", point = [160, 100], exceed = [1] },
      { name = "mass", kind = "integral", weight = 2.4 },
    ]
    """,
    lognormal("cond", 12, 3),
    uniform("decay", 0.001, 0.003),
    conductivity("cond"),
    inlet(),
)
def benzene_plume(cond: float, decay: float) -> Values:
    """A cosine series across the aquifer, whose first term holds the mass."""
    v = cond * 0.005 / 0.3
    d = (5 * v + 1e-4, 0.5 * v + 1e-4)
    return {
        "fence": 40 / 2.4 * plume((160, 100), (60, 100), (400, 200), v, d, decay),
        "mass": 40 * 400 * green(centres(400), 60, 400, v, d[0], decay).mean(),
    }


@known(
    """
    # Leachate enters along 60 m of a landfill's edge. Metres, years, mg/L.
    mesh = { bounds = [[0, 600], [0, 300]], cells = [40, 30] }
    equation.source = 0
    equation.velocity = [40, 0]
    equation.diffusivity = 0.03
    equation.dispersivity = [15, "spread"]
    equation.reaction = "decay"
    equation.degree = 2
    functional = [
      { name = "axis", point = [300, 150], exceed = [35] },
      { name = "flank", point = [300, 200] },
    ]
    """,
    uniform("spread", 1, 3),
    lognormal("decay", 0.1, 0.03),
    inlet("100 * (abs(y - 150) < 30)"),
    points=16,
)
def landfill_strip(spread: float, decay: float) -> Values:
    """The cosine series of a strip source in an aquifer of finite width."""

    def u(y: float) -> float:
        squares, terms = cosines(y, 150, 300, 60)
        return 6000 * column(300, 600, 40, 600.03, decay + (40 * spread + 0.03) * squares) @ terms

    return {"axis": u(150), "flank": u(200)}


@known(
    """
    # Nitrate under a septic drain field of 20 m by 10 m. Metres, days, mg/L.
    mesh.bounds = [[0, 200], [0, 100]]
    equation.source = "loading * (x > 40 and x < 60 and y > 45 and y < 55)"
    equation.velocity = ["speed", 0]
    equation.diffusivity = 1e-4
    equation.dispersivity = [3, 0.3]
    equation.reaction = 0.002
    functional = [
      { name = "highest", kind = "max", exceed = [30] },
      { name = "neighbour", point = [130, 50] },
    ]
    """,
    normal("loading", 0.3, 0.04),
    uniform("speed", 0.1, 0.25),
    inlet(),
    points=16,
)
def septic_field(loading: float, speed: float) -> Values:
    """A cosine series, with the Green's function integrated along the source."""
    squares, terms = cosines(50, 50, 100, 10)
    d = 3 * speed + 1e-4
    up, down = roots(speed, d, 0.002 + (0.3 * speed + 1e-4) * squares)
    terms = 10 * loading * terms / (d * (up - down))
    x = np.linspace(50, 60, 101)[:, None]
    inside = np.expm1(down * (x - 40)) / down - np.expm1(up * (x - 60)) / up
    beyond = (np.exp(90 * down) - np.exp(70 * down)) / down
    return {"highest": np.max(inside @ terms), "neighbour": beyond @ terms}


@known(
    """
    # A biofilm on a channel's bed takes up ammonium. Metres, seconds, mg/L.
    mesh = { bounds = [[0, 200], [0, 0.5]], cells = [50, 10] }
    equation = { source = 0, velocity = [0.15, 0], diffusivity = "mixing", stabilization = "supg" }
    boundary = [
      { where = "all", flux = 0 },
      { where = "left", value = 2 },
      { where = "bottom", value = 0, transfer = "uptake" },
    ]
    functional = [
      { name = "outlet", kind = "average", boundary = "right" },
      { name = "removal", kind = "flux", boundary = "bottom" },
    ]
    """,
    uniform("mixing", 2e-4, 6e-4),
    lognormal("uptake", 3e-4, 1e-4),
)
def biofilm_channel(mixing: float, uptake: float) -> Values:
    """The eigenfunction series of plug flow over a Robin wall."""
    start, biot = np.pi * np.arange(MODES), 0.5 * uptake / mixing
    z = start + np.arctan(math.sqrt(biot) / (1 + start))
    for _ in range(20):
        z -= (z - start - np.arctan(biot / z)) / (1 + biot / (z * z + biot * biot))
    terms = 8 * np.sin(z) / (2 * z + np.sin(2 * z))
    down = roots(0.15, mixing, 4 * mixing * z * z)[1]
    return {
        "outlet": terms @ (np.exp(200 * down) * np.sin(z) / z),
        "removal": uptake * terms @ (np.cos(z) * np.expm1(200 * down) / down),
    }


@known(
    """
    # Bacteria from a drain die off in a still lagoon, per metre of depth. Metres, days.
    mesh.bounds = [[0, 1000], [0, 600]]
    equation = { diffusivity = 8000, reaction = 1.2 }
    source = [{ point = [300, 50], rate = 5e7 }]
    functional = [
      { name = "beach", point = [520, 20] },
      { name = "jetty", point = [330, 90] },
      { name = "lagoon", kind = "average" },
    ]
    """,
    CLOSED,
    points=8,
)
def lagoon_drain() -> Values:
    """Images of the Bessel function K0 in four closed shores. Nothing is random."""
    xs, ys = (np.add.outer(2 * n * np.arange(-2, 3), [c, -c]) for n, c in ((1000, 300), (600, 50)))

    def u(x: float, y: float) -> float:
        r = np.hypot.outer(xs - x, ys - y)
        return 5e7 * special.k0(r * math.sqrt(1.2 / 8000)).sum() / (2 * np.pi * 8000)

    return {"beach": u(520, 20), "jetty": u(330, 90), "lagoon": 5e7 / (1.2 * 6e5)}


@known(
    """
    # Groundwater crosses a site from its north-west corner. Metres, days, grams.
    mesh = { bounds = [[0, 500], [0, 400]], cells = [50, 40] }
    equation.velocity = [0.24, -0.18]
    equation.diffusivity = 1e-4
    equation.dispersivity = ["spread", "spread / 10"]
    equation.stabilization = "supg"
    source = [{ point = [100, 320], rate = "leak" }]
    boundary = [{ where = "all", flux = 0 }, { where = ["left", "top"], value = 0 }]
    functional = [{ name = "well", point = [300, 170], exceed = [1.5] }]
    """,
    uniform("spread", 4, 10),
    lognormal("leak", 20, 5),
)
def oblique_plume(spread: float, leak: float) -> Values:
    """The Bessel function K0 of a point source in the plane, 250 m along its axis."""
    along, across = 0.3 * spread + 1e-4, 0.03 * spread + 1e-4
    return {"well": leak * special.k0e(37.5 / along) / (2 * np.pi * math.sqrt(along * across))}


# Heads, wells and recharge


@known(
    """
    # The water table between two canals. Metres, days.
    mesh = { bounds = [[0, 2000], [0, 500]], cells = [40, 10] }
    equation.diffusivity = 1
    darcy.porosity = 0.25
    darcy.thickness = 25
    darcy.recharge = "rain"
    darcy.boundary = [{ where = "left", head = 3 }, { where = "right", head = 1 }]
    functional = [
      { name = "farm", of = "head", point = [820, 260], exceed = [4] },
      { name = "level", of = "head", kind = "average" },
    ]
    """,
    lognormal("cond", 10, 3),
    normal("rain", 7e-4, 1e-4),
    conductivity("cond"),
)
def recharge_mound(cond: float, rain: float) -> Values:
    """The parabola of uniform recharge."""
    bend = rain / (50 * cond)
    return {"farm": 2.18 + bend * 820 * 1180, "level": 2 + bend * 2000**2 / 6}


@known(
    """
    # A supply well between two rivers. Heads are above the rivers' stage. Metres, days.
    mesh = { bounds = [[0, 1000], [0, 1000]], cells = 25 }
    equation.diffusivity = 1
    darcy.porosity = 0.2
    darcy.thickness = 20
    darcy.well = [{ point = [410, 520], rate = "-pumping" }]
    darcy.boundary = [{ where = ["left", "right"], head = 0 }]
    functional = [
      { name = "piezometer", of = "head", point = [420, 520] },
      { name = "wetland", of = "head", point = [650, 700], exceed = [-0.5] },
    ]
    """,
    lognormal("cond", 15, 4),
    uniform("pumping", 800, 1400),
    conductivity("cond"),
)
def supply_well(cond: float, pumping: float) -> Values:
    """Image wells of a strip."""
    points = {"piezometer": (420, 520), "wetland": (650, 700)}
    scale = -pumping / (20 * cond)
    return {name: scale * drawdown(at, (410, 520), (1000, 1000)) for name, at in points.items()}


@known(
    """
    # Two wells dewater a pit in anisotropic ground. Metres, days.
    mesh = { bounds = [[0, 400], [0, 300]], cells = [32, 24] }
    equation = { diffusivity = 1, degree = 2 }
    darcy.thickness = 12
    darcy.anisotropy = [1, 0.4]
    darcy.well = [{ point = [170, 150], rate = -300 }, { point = [230, 150], rate = -300 }]
    darcy.boundary = [{ where = "left", head = 0 }, { where = "right", head = -1 }]
    functional = [
      { name = "pit", of = "head", point = [200, 155], exceed = [-4] },
      { name = "building", of = "head", point = [260, 220] },
    ]
    """,
    lognormal("cond", 8, 2),
    conductivity("cond"),
    points=16,
)
def pit_dewatering(cond: float) -> Values:
    """Image wells of a strip, in stretched coordinates."""

    def head(at: Vector) -> float:
        cones = sum(drawdown(at, (x, 150), (400, 300), 0.4) for x in (170, 230))
        return -at[0] / 400 - 25 / cond * cones

    return {"pit": head((200, 155)), "building": head((260, 220))}


@known(
    """
    # Nitrate leaches from fields between a divide and a stream. Metres, years, mg/L.
    mesh = { bounds = [[0, 1500], [0, 300]], cells = [60, 6] }
    equation = { diffusivity = 0.03, dispersivity = [20, 2], reaction = "decay" }
    darcy.porosity = 0.3
    darcy.thickness = 15
    darcy.recharge = "rain"
    darcy.recharge_value = "80 * (x > 300 and x < 700)"
    darcy.boundary = [{ where = "right", head = 10 }]
    functional = [
      { name = "stream", kind = "average", boundary = "right", exceed = [12] },
      { name = "highest", kind = "max" },
    ]
    """,
    uniform("rain", 0.2, 0.35),
    lognormal("decay", 0.03, 0.01),
    conductivity(5000),
    CLOSED,
)
def nitrate_recharge(rain: float, decay: float) -> Values:
    """A fine solve of the ordinary differential equation along the flow."""
    x = centres(1500)
    q = rain * (x + x[0])
    farmed = np.clip((200 - abs(x - 500)) / (2 * x[0]) + 0.5, 0, 1)
    u = volumes(1500, q, 20 * q + 4.5 * 0.03, 4.5 * decay, 80 * rain * farmed)
    return {"stream": u[-1], "highest": u.max()}


@known(
    """
    # Treated water is injected into a confined aquifer, and the flow is radial. Metres, days.
    mesh = { bounds = [[-100, 100], [-100, 100]], cells = 40 }
    equation = { diffusivity = 1e-4, dispersivity = [2, 0.2], stabilization = "supg" }
    time.end = 60
    darcy.porosity = "pores"
    darcy.thickness = 10
    darcy.well = [{ point = [0, 0], rate = 400, value = 1 }]
    darcy.boundary = [{ where = "all", head = "30 - 400 / (4 * pi * 200) * log(x^2 + y^2)" }]
    functional = [
      { name = "arrival", point = [30, 0], time = "arrival", level = 0.1 },
      { name = "share", point = [30, 0], time = 20 },
    ]
    """,
    uniform("pores", 0.2, 0.32),
    conductivity(20),
    CLOSED,
    points=8,
)
def injection_well(pores: float) -> Values:
    """A fine solve of the radial equation's Laplace transform."""
    r, q = centres(80), 400 / (20 * np.pi * pores)

    def transform(s: complex) -> complex:
        return np.interp(30, r, volumes(80, q, 2 * q + 1e-4 * (r + r[0]), s * r, load=q / s))

    curve = invert(np.vectorize(transform), 60)
    return {"arrival": curve.arrival(0.1), "share": curve.at(20)}


@known(
    """
    # A well draws from a salty river and a clean lake at the same level. Metres, days, mg/L.
    mesh = { bounds = [[0, 600], [0, 400]], cells = [30, 20] }
    equation = { diffusivity = 1e-4, dispersivity = [5, 0.5], stabilization = "supg" }
    darcy.porosity = 0.25
    darcy.thickness = 15
    darcy.well = [{ point = [150, 200], rate = "-pumping" }]
    darcy.boundary = [{ where = ["left", "right"], head = 50 }]
    functional = [{ name = "pumped", point = [150, 200], exceed = [150] }]
    """,
    lognormal("river", 180, 40),
    uniform("pumping", 1000, 2000),
    conductivity(40),
    inlet("river"),
    held("right", 20),
)
def bank_filtration(river: float, _pumping: float) -> Values:
    """The water balance: each shore's share falls linearly with the well's distance."""
    return {"pumped": 0.75 * river + 0.25 * 20}


# Random fields


@known(
    """
    # A well captures all of a leak in a buried valley with one open end. Metres, days, grams.
    mesh = { bounds = [[0, 300], [0, 150]], cells = [30, 15] }
    equation = { diffusivity = 1e-3, dispersivity = [5, 1], stabilization = "supg" }
    field.kind = "matern"
    field.distribution = "normal"
    field.mean = 2.3
    field.variance = 0.5
    field.correlation_length = 60
    field.terms = 40
    darcy.porosity = 0.25
    darcy.thickness = 10
    darcy.well = [{ point = [240, 75], rate = -150 }]
    darcy.boundary = [{ where = "left", head = 20 }]
    source = [{ point = [110, 60], rate = "leak" }]
    functional = [{ name = "pumped", point = [240, 75], exceed = [2.5] }]
    """,
    lognormal("leak", 300, 75),
    inlet(),
)
def pump_and_treat(leak: float) -> Values:
    """The mass balance, which holds in every field."""
    return {"pumped": leak / 150}


@known(
    """
    # A solvent decays on its way through three formations in series. Metres, days, ug/L.
    mesh = { bounds = [[0, 300], [0, 50]], cells = [30, 5] }
    equation = { source = 0, diffusivity = 1e-4, dispersivity = [10, 1], reaction = 0.001 }
    field.mean = "log(8)"
    field.distribution = "normal"
    field.modes = ["0.4 * (x < 100)", "0.7 * (x >= 100 and x < 200)", "0.4 * (x >= 200)"]
    darcy.porosity = 0.3
    darcy.boundary = [{ where = "left", head = 3 }, { where = "right", head = 0 }]
    functional = [
      { name = "spring", kind = "average", boundary = "right", exceed = [40] },
      { name = "piezometer", of = "head", point = [100, 25] },
    ]
    """,
    inlet(100),
    points=64,
)
def formations_in_series(*factors: float) -> Values:
    """The harmonic mean of the conductivities, and two exponentials."""
    resistance = 100 / 8 * np.exp(-np.array([0.4, 0.7, 0.4]) * factors)
    v = 3 / resistance.sum() / 0.3
    return {
        "spring": 100 * column(300, 300, v, 10 * v + 1e-4, 0.001),
        "piezometer": 3 - 0.3 * v * resistance[0],
    }


@known(
    """
    # Infiltration through horizontally bedded ground needs this head. Metres, days.
    mesh = { bounds = [[0, 10], [0, 20]], cells = [4, 40] }
    equation = { source = 0, diffusivity = 0.01 }
    field.kind = "gaussian"
    field.distribution = "normal"
    field.mean = "log(0.5)"
    field.variance = 0.6
    field.correlation_length = [10000, 2]
    field.terms = 20
    darcy.porosity = 0.35
    darcy.boundary = [{ where = "top", inflow = 0.05 }, { where = "bottom", head = 0 }]
    functional = [
      { name = "top", of = "head", kind = "average", boundary = "top" },
      { name = "midway", of = "head", point = [5, 10] },
    ]
    """,
    points=128,
)
def bedded_ground() -> Values:
    """The lognormal mean of the resistance of layers in series."""
    gradient = 0.05 / 0.5 * math.exp(0.6 / 2)
    return {"top": 20 * gradient, "midway": 10 * gradient}


@known(
    """
    # A tracer front crosses an aquifer whose conductivity undulates along it. Metres, days.
    mesh = { bounds = [[0, 200], [0, 20]], cells = [20, 2] }
    equation = { source = 0, diffusivity = 1e-4, dispersivity = [1, 0.1], stabilization = "supg" }
    time.end = 1000
    field.mean = "log(15)"
    field.distribution = "normal"
    field.modes = ["0.25", "0.5 * cos(pi * x / 100)"]
    darcy.porosity = 0.25
    darcy.boundary = [{ where = "left", head = 12 }, { where = "right", head = 10 }]
    functional = [
      { name = "first", point = [120, 10], time = "arrival", level = 0.01, exceed = [180] },
      { name = "half", point = [120, 10], time = "arrival", level = 0.5 },
    ]
    """,
    inlet(1),
)
def undulating_aquifer(level: float, wave: float) -> Values:
    """The harmonic mean as a Bessel function I0, and the column's Laplace transform."""
    v = 0.6 * math.exp(0.25 * level) / special.i0(0.5 * wave)
    curve = invert(lambda s: column(120, 200, v, v + 1e-4, s) / s, 1000)
    return {"first": curve.arrival(0.01), "half": curve.arrival(0.5)}


# Transient transport


@known(
    """
    # Bromide breaks through a sand column. Centimetres, hours.
    mesh = { bounds = [[0, 30], [0, 5]], cells = [60, 2] }
    equation.source = 0
    equation.velocity = ["speed", 0]
    equation.diffusivity = 0.04
    equation.dispersivity = ["spread", 0.05]
    equation.degree = 2
    time.end = 20
    functional = [
      { name = "half", point = [30, 2.5], time = "arrival", level = 0.5, exceed = [8] },
      { name = "effluent", kind = "average", boundary = "right", time = 8 },
    ]
    """,
    normal("speed", 4, 0.3),
    lognormal("spread", 0.5, 0.15),
    inlet(1),
)
def sand_column(speed: float, spread: float) -> Values:
    """The Laplace transform of a finite column."""
    curve = invert(lambda s: column(30, 30, speed, spread * speed + 0.04, s) / s, 20)
    return {"half": curve.arrival(0.5), "effluent": curve.at(8)}


@known(
    """
    # A spill of half an hour travels 15 km to a water works. Metres, seconds, mg/L.
    mesh = { bounds = [[0, 20000], [0, 50]], cells = [50, 2] }
    equation.source = 0
    equation.velocity = ["speed", 0]
    equation.diffusivity = "mixing"
    equation.stabilization = "supg"
    time.end = 54000
    functional = [
      { name = "peak", point = [15000, 25], time = "peak", exceed = [30] },
      { name = "peak_time", point = [15000, 25], time = "peak_time" },
    ]
    """,
    uniform("speed", 0.45, 0.7),
    lognormal("mixing", 30, 9),
    inlet("100 * (t < 1800)"),
)
def river_spill(speed: float, mixing: float) -> Values:
    """The Laplace transform of a pulse in a finite reach."""
    reach = partial(column, 15000, 20000, speed, mixing)
    return invert(lambda s: 100 * pulse(s, 1800) * reach(s), 54000).summary()


@known(
    """
    # A sorbing pesticide leaches to one metre below the surface. Metres, days, ug/L.
    mesh = { bounds = [[0, 1], [-2, 0]], cells = [2, 40] }
    equation.source = 0
    equation.velocity = [0, -0.01]
    equation.diffusivity = 5e-5
    equation.dispersivity = [0.08, 0.008]
    equation.retardation = "sorption"
    equation.reaction = "decay"
    time.end = 1000
    functional = [
      { name = "peak", point = [0.5, -1], time = "peak", exceed = [3] },
      { name = "dose", point = [0.5, -1], time = "integral" },
    ]
    """,
    uniform("sorption", 2, 4),
    lognormal("decay", 0.012, 0.003),
    CLOSED,
    held("top", "50 * (t < 30)"),
)
def pesticide_leaching(sorption: float, decay: float) -> Values:
    """The Laplace transform of a pulse with retardation and decay."""
    soil = partial(column, 1, 2, 0.01, 8.5e-4)
    return invert(lambda s: 50 * pulse(s, 30) * soil(sorption * s + decay), 1000).summary()


@known(
    """
    # A pipeline leaks for a month, 150 m upstream of a well. Metres, days, grams.
    mesh = { bounds = [[0, 300], [0, 120]], cells = [30, 12] }
    equation = { diffusivity = 1e-4, dispersivity = [4, 0.8], retardation = 1.5 }
    time.end = 2000
    darcy.porosity = 0.25
    darcy.thickness = 6
    darcy.boundary = [{ where = "left", head = 31.5 }, { where = "right", head = 30 }]
    source = [{ point = [50, 60], rate = "500 * (t < 30)" }]
    functional = [
      { name = "peak", point = [200, 60], time = "peak" },
      { name = "peak_time", point = [200, 60], time = "peak_time", exceed = [500] },
    ]
    """,
    lognormal("cond", 25, 5),
    conductivity("cond"),
    inlet(),
    points=16,
)
def pipeline_leak(cond: float) -> Values:
    """The Laplace transform of a cosine series."""
    v = cond * 0.005 / 0.25
    u = partial(plume, (200, 60), (50, 60), (300, 120), v, (4 * v + 1e-4, 0.8 * v + 1e-4))
    return invert(lambda s: 500 / 1.5 * pulse(s, 30) * u(1.5 * s), 2000).summary()


@known(
    """
    # A patch of dye drifts along a coast for three hours. Metres, seconds, ug/L.
    mesh = { bounds = [[0, 4000], [0, 2000]], cells = [40, 20] }
    equation = { source = 0, velocity = ["current", 0], diffusivity = "mixing" }
    time = { end = 10800, initial = "100 * exp(-((x - 600)^2 + (y - 1000)^2) / (2 * 80^2))" }
    functional = [
      { name = "highest", kind = "max", exceed = [20] },
      { name = "buoy", point = [1500, 1050], time = "peak" },
    ]
    """,
    uniform("current", 0.12, 0.2),
    lognormal("mixing", 1.5, 0.4),
    inlet(),
    points=16,
)
def dye_patch(current: float, mixing: float) -> Values:
    """A Gaussian that drifts and widens."""
    t = np.linspace(0, 10800, 2001)
    variance = 80**2 + 2 * mixing * t
    centre = 100 * 80**2 / variance
    buoy = centre * np.exp(-((900 - current * t) ** 2 + 50**2) / (2 * variance))
    return {"highest": centre[-1], "buoy": buoy.max()}


@known(
    """
    # Chloride enters a concrete wall with 50 mm of cover. Millimetres, years, % of cement.
    mesh = { bounds = [[0, 400], [0, 200]], cells = [10, 5] }
    equation = { source = 0, diffusivity = "diffusion" }
    time.end = 50
    functional = [
      { name = "steel_at_20", point = [50, 100], time = 20 },
      { name = "steel_at_50", point = [50, 100], exceed = [0.6] },
      { name = "uptake", kind = "integral" },
    ]
    """,
    lognormal("diffusion", 20, 5),
    normal("surface", 2.5, 0.4),
    inlet("surface"),
)
def concrete_chloride(diffusion: float, surface: float) -> Values:
    """The complementary error function of a half-space."""
    steel = {f"steel_at_{t}": surface * math.erfc(25 / math.sqrt(diffusion * t)) for t in (20, 50)}
    return steel | {"uptake": 400 * surface * math.sqrt(50 * diffusion / np.pi)}


@known(
    """
    # Clean groundwater flushes a block of contaminated aquifer. Metres, days, mg/L.
    mesh = { bounds = [[0, 400], [0, 160]], cells = [80, 32] }
    equation.source = 0
    equation.velocity = [0.2, 0]
    equation.diffusivity = 1e-4
    equation.dispersivity = [4, 0.4]
    equation.retardation = 2
    equation.degree = 2
    time = { end = 1825, initial = "10 * (x > 60 and x < 120 and y > 60 and y < 100)" }
    functional = [
      { name = "on_site", kind = "integral", region = "x < 250" },
      { name = "well", point = [220, 80], time = "peak" },
    ]
    """,
    inlet(),
    points=2,
)
def block_flushing() -> Values:
    """A product of error functions. Nothing is random."""

    def block(offset: Array, half: float, spread: Array) -> Array:
        edges = [special.erf((half + s * offset) / np.sqrt(4 * spread)) for s in (1, -1)]
        return sum(edges) / 2

    t = np.linspace(1, 1825, 4000)
    well = 10 * block(130 - 0.1 * t, 30, 0.40005 * t) * block(0, 20, 0.04005 * t)
    profile = block(centres(250) - 90 - 182.5, 30, 0.40005 * 1825)
    return {"on_site": 400 * 250 * profile.mean(), "well": well.max()}


@known(
    """
    # When does PFAS from a fire training area reach a private well? Metres, years, mg.
    mesh = { bounds = [[0, 1000], [0, 400]], cells = [40, 16] }
    equation.velocity = [60, 0]
    equation.diffusivity = 0.02
    equation.dispersivity = [10, 1]
    equation.retardation = "sorption"
    time.end = 50
    source = [{ point = [150, 200], rate = 20000 }]
    functional = [
      { name = "arrival", point = [650, 220], time = "arrival", level = 0.1, exceed = [15] },
      { name = "final", point = [650, 220] },
    ]
    """,
    uniform("sorption", 1.5, 4),
    inlet(),
)
def pfas_arrival(sorption: float) -> Values:
    """The Laplace transform of a cosine series."""
    u = partial(plume, (650, 220), (150, 200), (1000, 400), 60, (600.02, 60.02))
    curve = invert(lambda s: 20000 * u(sorption * s) / s, 50)
    return {"arrival": curve.arrival(0.1), "final": curve.at(50)}


@known(
    """
    # The daily swing of a stream's temperature enters its bed. Metres, hours, kelvin.
    mesh = { bounds = [[0, 0.5], [-2, 0]], cells = [2, 40] }
    equation = { source = 0, velocity = [0, "-seepage"], diffusivity = "thermal", degree = 2 }
    time.end = 72
    functional = [
      { name = "warmest", point = [0.25, -0.3], time = "peak", exceed = [1] },
      { name = "shallow", point = [0.25, -0.1], time = 57 },
    ]
    """,
    uniform("seepage", 0.002, 0.02),
    lognormal("thermal", 0.0028, 0.0003),
    CLOSED,
    held("top", "4 * sin(2 * pi * t / 24)"),
)
def streambed_heat(seepage: float, thermal: float) -> Values:
    """The Laplace transform of a sine that enters a finite column."""
    w = 2 * np.pi / 24

    def curve(depth: float) -> Curve:
        return invert(lambda s: 4 * w / (s * s + w * w) * column(depth, 2, seepage, thermal, s), 72)

    return {"warmest": curve(0.3).u.max(), "shallow": curve(0.1).at(57)}


@known(
    """
    # A slug of salt is poured into a stream for a minute, per metre of depth. Metres, seconds, g.
    mesh = { bounds = [[0, 300], [0, 10]], cells = [100, 5] }
    equation = { velocity = ["speed", 0], diffusivity = 0.02, dispersivity = [2, 0.02], degree = 2 }
    time.end = 1500
    source = [{ point = [30, 5], rate = "100 * (t < 60)" }]
    functional = [
      { name = "peak", point = [230, 2], time = "peak" },
      { name = "dose", point = [230, 2], time = "integral", exceed = [2000] },
    ]
    """,
    uniform("speed", 0.25, 0.45),
    inlet(),
    points=16,
)
def salt_slug(speed: float) -> Values:
    """The Laplace transform of a cosine series."""
    d = (2 * speed + 0.02, 0.02 * speed + 0.02)
    u = partial(plume, (230, 2), (30, 5), (300, 10), speed, d)
    return invert(lambda s: 100 * pulse(s, 60) * u(s), 1500).summary()


# Three dimensions


@known(
    """
    # Sulphur dioxide from a 50 m stack, under an inversion at 300 m. Metres, seconds, mg.
    mesh = { shape = "cube", bounds = [[0, 3000], [0, 1000], [0, 300]], cells = [20, 10, 6] }
    equation = { velocity = ["wind", 0, 0], diffusivity = "mixing", stabilization = "supg" }
    source = [{ point = [300, 500, 50], rate = 50000 }]
    functional = [
      { name = "school", point = [900, 500, 2], exceed = [0.9] },
      { name = "village", point = [2400, 550, 2] },
    ]
    """,
    uniform("wind", 3, 6),
    lognormal("mixing", 10, 2.5),
    inlet(),
    points=16,
)
def stack_plume(wind: float, mixing: float) -> Values:
    """A double cosine series."""
    u = partial(plume, origin=(300, 500, 50), size=(3000, 1000, 300), v=wind, d=[mixing] * 3)
    return {"school": 50000 * u((900, 500, 2)), "village": 50000 * u((2400, 550, 2))}


@known(
    """
    # A source zone at the water table feeds a plume in depth. Metres, days, mg/L.
    mesh = { shape = "cube", bounds = [[0, 150], [0, 60], [0, 12]], cells = [15, 12, 6] }
    equation.source = 0
    equation.velocity = [0.15, 0, 0]
    equation.diffusivity = 1e-4
    equation.dispersivity = [6, 0.3]
    equation.reaction = "decay"
    functional = [
      { name = "screen", point = [80, 30, 10], exceed = [3] },
      { name = "outlet", kind = "average", boundary = "right" },
    ]
    """,
    lognormal("decay", 0.002, 0.0006),
    inlet("20 * (abs(y - 30) < 10 and z > 8)"),
    points=16,
)
def patch_source(decay: float) -> Values:
    """The double cosine series of a patch source."""
    (across, wide), (down, deep) = cosines(30, 30, 60, 20), cosines(10, 10, 12, 4)
    rates = decay + 0.0451 * np.add.outer(across, down)
    return {
        "screen": 1600 * wide @ column(80, 150, 0.15, 0.9001, rates) @ deep,
        "outlet": 1600 / 720 * column(150, 150, 0.15, 0.9001, decay),
    }


@known(
    """
    # A cube of cemented waste leaches in a tank for 64 days. Centimetres, days.
    mesh = { shape = "cube", bounds = [[0, 10], [0, 10], [0, 10]], cells = 12 }
    equation = { source = 0, diffusivity = "diffusion" }
    time = { end = 64, initial = 1 }
    functional = [
      { name = "remaining", kind = "average", exceed = [0.3] },
      { name = "core", point = [5, 5, 5] },
    ]
    """,
    lognormal("diffusion", 0.03, 0.008),
    held("all", 0),
    points=16,
)
def leaching_cube(diffusion: float) -> Values:
    """The cube of a slab's sine series."""
    n = np.pi * np.arange(1, MODES, 2)
    terms = 4 / n * np.exp(-(n**2) * diffusion * 0.64)
    return {"remaining": (terms @ (2 / n)) ** 3, "core": (terms @ np.sin(n / 2)) ** 3}


# Posteriors


@known(
    """
    # A pumping test between two ditches predicts the drawdown under a house. Metres, days.
    mesh = { bounds = [[0, 500], [0, 400]], cells = [25, 20] }
    equation.diffusivity = 1
    darcy.thickness = 15
    darcy.well = [{ point = [250, 200], rate = -600 }]
    darcy.boundary = [{ where = ["left", "right"], head = 0 }]
    observation = [
      { name = "P1", of = "head", point = [275, 205], value = -1.42, std = 0.05 },
      { name = "P2", of = "head", point = [245, 265], value = -0.98, std = 0.05 },
    ]
    functional = [{ name = "house", of = "head", point = [355, 130], exceed = [-0.58] }]
    """,
    lognormal("cond", 10, 5),
    conductivity("cond"),
)
def pumping_test(cond: float) -> Values:
    """Image wells of a strip."""
    points = {"P1": (275, 205), "P2": (245, 265), "house": (355, 130)}
    return {name: -40 / cond * drawdown(at, (250, 200), (500, 400)) for name, at in points.items()}


@known(
    """
    # Two samples fix a drug's load and decay in a river. Kilometres, days, ng/L.
    mesh = { bounds = [[0, 60], [0, 0.1]], cells = [60, 2] }
    equation = { source = 0, velocity = [25, 0], diffusivity = 4, reaction = "decay" }
    observation = [
      { name = "bridge", point = [8, 0.05], value = 410, std = 25 },
      { name = "weir", point = [27, 0.05], value = 255, std = 20 },
    ]
    functional = [{ name = "intake", point = [50, 0.05], exceed = [160] }]
    """,
    lognormal("decay", 0.5, 0.25),
    normal("load", 450, 80),
    inlet("load"),
)
def river_survey(decay: float, load: float) -> Values:
    """Two exponentials on a finite reach."""
    stations = {"bridge": 8, "weir": 27, "intake": 50}
    return {name: load * column(x, 60, 25, 4, decay) for name, x in stations.items()}


@known(
    """
    # A tracer seen at 20 m predicts the peak at 70 m. Metres, days, mg/L.
    mesh = { bounds = [[0, 100], [0, 10]], cells = [20, 2] }
    equation.source = 0
    equation.velocity = [0.7, 0]
    equation.diffusivity = 1e-4
    equation.dispersivity = ["spread", 0.1]
    equation.stabilization = "supg"
    time.end = 200
    observation = [
      { name = "day_20", point = [20, 5], time = 20, value = 9, std = 1.5 },
      { name = "day_28", point = [20, 5], time = 28, value = 26, std = 2 },
      { name = "day_40", point = [20, 5], time = 40, value = 10, std = 1.5 },
    ]
    functional = [
      { name = "peak", point = [70, 5], time = "peak", exceed = [14] },
      { name = "peak_time", point = [70, 5], time = "peak_time" },
    ]
    """,
    lognormal("spread", 0.8, 0.3),
    inlet("100 * (t < 5)"),
    points=8,
)
def tracer_test(spread: float) -> Values:
    """The Laplace transform of a pulse in a finite column."""

    def curve(x: float) -> Curve:
        d = 0.7 * spread + 1e-4
        return invert(lambda s: 100 * pulse(s, 5) * column(x, 100, 0.7, d, s), 200)

    near = curve(20)
    return curve(70).summary() | {f"day_{t}": near.at(t) for t in (20, 28, 40)}


@known(
    """
    # Three wells size a chromium source, per metre of pore depth. Metres, days, grams.
    mesh = { bounds = [[0, 500], [0, 200]], cells = [25, 10] }
    equation.velocity = [0.25, 0]
    equation.diffusivity = 1e-4
    equation.dispersivity = [8, "spread"]
    source = [{ point = [80, 100], rate = "leak" }]
    observation = [
      { name = "MW1", point = [130, 100], value = 4.6, std = 0.15, log = true },
      { name = "MW2", point = [180, 120], value = 1.1, std = 0.15, log = true },
      { name = "MW3", point = [260, 95], value = 2.3, std = 0.15, log = true },
    ]
    functional = [
      { name = "receptor", point = [420, 110], exceed = [1.6] },
      { name = "outlet", kind = "average", boundary = "right" },
    ]
    """,
    lognormal("leak", 20, 10),
    uniform("spread", 0.4, 2),
    inlet(),
)
def source_strength(leak: float, spread: float) -> Values:
    """A cosine series across the aquifer."""
    wells = {"MW1": (130, 100), "MW2": (180, 120), "MW3": (260, 95), "receptor": (420, 110)}
    u = partial(plume, origin=(80, 100), size=(500, 200), v=0.25, d=(2.0001, spread / 4 + 1e-4))
    outlet = -leak / 50 * math.expm1(-20 / 2.0001)
    return {name: leak * u(at) for name, at in wells.items()} | {"outlet": outlet}
