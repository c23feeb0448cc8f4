"""Generates small studies that combine the features at random. tests/laws.py judges them.

A study is drawn once, without units: its length, its speed and its u are all about 1. A `Statement`
then says how to write it down, so that one study can be stated in many ways.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import qmc_dolfinx as qmc


@dataclass(frozen=True)
class Statement:
    length: float = 1.0  # the units: how many of them make the study's own
    time: float = 1.0
    u: float = 1.0
    origin: tuple = (0.0, 0.0, 0.0)
    is_turned: bool = False  # x and y change places
    is_reworded: bool = False  # expressions are written in another way
    inlet: float = 1.0  # factors on the data at the boundary and at t = 0, and on those inside
    inside: float = 1.0
    has_vague_observation: bool = False
    has_tables: bool = False  # observations and a pulse are read from files


def drawn(seed):
    """Returns the features and the numbers of one study."""
    rng = np.random.default_rng([29, seed])

    def chance(p):
        return bool(rng.random() < p)

    def pick(*options):
        return options[rng.integers(len(options))]

    def between(low, high):
        return round(float(rng.uniform(low, high)), 3)

    s = SimpleNamespace(seed=seed)
    s.is_3d = chance(0.04)
    s.sides = [1.0, between(0.35, 0.6), 0.3][: 2 + s.is_3d]
    s.cells = [6, 3, 2] if s.is_3d else [pick(8, 12, 20), pick(4, 6, 10)]
    s.degree = pick(None, None, 2)
    s.flow = pick("given", "darcy", "darcy", "stream")
    is_darcy = s.flow == "darcy"
    s.field = {"given": "none", "stream": "sine"}.get(s.flow) or pick(
        "none", "none", "gaussian", "whole"
    )
    s.diffusivity = between(0.02, 0.08)
    s.dispersivity = between(0.02, 0.08) * chance(0.5)
    s.reaction = between(0.2, 1.5) * chance(0.4)
    s.end = between(0.8, 2.5) * chance(0.1 if s.is_3d else 0.3)
    s.retardation = between(1.2, 2.0) * (chance(0.4) and s.end > 0)
    s.pulse = between(0.15, 0.5) * (chance(0.6) and s.end > 0)
    s.has_initial = chance(0.25) and s.end > 0
    s.transfer = between(1, 5) * chance(0.2)
    s.porosity_slope = between(0.2, 0.8) * (chance(0.25) and is_darcy)
    s.thickness = between(0.05, 0.2) * (chance(0.5) and is_darcy and not s.is_3d)
    s.recharge = between(0.1, 0.5) * (chance(0.3) and is_darcy and not s.is_3d)
    s.well = pick(-1, -1, 1) * between(0.05, 0.2) * (chance(0.3) and is_darcy and not s.is_3d)
    s.anisotropy = between(0.3, 0.8) * (chance(0.2) and is_darcy)
    s.source = pick(None, None, "point", "spot", "zone")
    s.place = [between(0.2, 0.4), between(0.3, 0.7), 0.437]
    s.probe = [between(0.55, 0.75), between(0.3, 0.7), 0.4]
    s.uncertain = {
        name
        for name, p in (("load", 0.7), ("speed", 0.5), ("decay", 0.5), ("stop", 0.3), ("fail", 0.1))
        if chance(p) and {"decay": s.reaction, "stop": s.pulse}.get(name, True)
    }
    s.load_law = pick("uniform", "lognormal", "triangular")
    kinds = ["point", "outlet", "mass", "highest", "flux"] + ["head"] * is_darcy
    s.functionals = [
        (kind, pick(None, "early", "peak", "integral", "arrival") if s.end else None)
        for kind in rng.choice(kinds, pick(1, 2, 2), replace=False).tolist()
    ]
    s.has_ratio = chance(0.15)
    s.has_questions = chance(0.25)
    s.is_observed = chance(0.15) and bool(s.uncertain) and not s.end
    s.engine = pick("direct", "direct", "auto")
    s.has_walls = chance(0.5) and s.flow == "stream"
    s.has_non_detect = chance(0.6 if s.is_observed else 0.1) and bool(s.uncertain) and not s.end
    # New features are drawn last, so that each seed keeps its older ones.
    s.skew = between(-0.5, 0.5) * chance(0.25)
    s.vertical = between(0.1, 0.5) * (s.is_3d and s.dispersivity > 0)
    return s


class Stated:
    """One statement of a study: its `problem`, and the `units` of its functionals."""

    def __init__(self, study, statement=None):
        self.s = s = study
        self.how = how = statement or Statement()
        self.d = d = len(s.sides)
        self.axes = [1, 0, 2][:d] if how.is_turned else [0, 1, 2][:d]
        self.inlet, self.outlet = ("bottom", "top") if how.is_turned else ("left", "right")
        self.speed = f"{how.length / how.time!r}" + " * speed" * ("speed" in s.uncertain)
        self.load = f"{how.u!r}" + " * load" * ("load" in s.uncertain)
        if "fail" in s.uncertain:
            jump = "(3 if fail > 1.5 else 1)" if how.is_reworded else "(1 + 2 * (fail > 1.5))"
            self.load += f" * {jump}"
        self.units = []
        self._folder = tempfile.TemporaryDirectory()
        self.is_linear = []
        keys = {"field": self._field(), "functionals": self._functionals()}
        keys |= self._equation() | self._sources() | self._flow()
        ends = [(how.origin[i], how.origin[i] + how.length * s.sides[i]) for i in range(d)]
        self.problem = qmc.Problem(
            bounds=self._turned(ends),
            cells=self._turned(s.cells),
            parameters=self._parameters(),
            boundaries=self._boundaries(),
            observations=self._observations(),
            **keys,
        )

    def _turned(self, items):
        return [items[i] for i in self.axes]

    def _point(self, shares):
        how = self.how
        own = [how.origin[i] + how.length * self.s.sides[i] * shares[i] for i in range(self.d)]
        return self._turned(own)

    def _x(self, axis):
        """Returns the text for the share of the way along one of the study's own axes."""
        side = self.how.length * self.s.sides[axis]
        return f"(({'xyz'[self.axes[axis]]} - {self.how.origin[axis]!r}) / {side!r})"

    def _while_on(self):
        if not self.s.pulse:
            return "1"
        stop = f"{self.s.pulse * self.how.time!r}" + " * stop" * ("stop" in self.s.uncertain)
        return f"(0 if t >= {stop} else 1)" if self.how.is_reworded else f"(t < {stop})"

    def _parameters(self):
        laws = {
            "uniform": {"lower": 0.5, "upper": 1.5},
            "lognormal": {"mean": 1.0, "std": 0.3},
            "triangular": {"lower": 0.5, "mode": 0.9, "upper": 1.5},
            "normal": {"mean": 0.0, "std": 1.0},
        }
        chosen = {"load": self.s.load_law, "decay": "lognormal", "fail": "normal"}
        named = [(name, chosen.get(name, "uniform")) for name in sorted(self.s.uncertain)]
        return [qmc.Parameter(name, law, **laws[law]) for name, law in named]

    def _field(self):
        s, how = self.s, self.how
        # A conductivity is a speed, and a stream function is a speed times a length.
        scale = how.length / how.time * (0.03 * how.length if s.flow == "stream" else 1)
        mean = {} if s.flow == "given" else {"mean": float(np.log(scale))}
        if s.field == "none":
            return qmc.Field(kind="none", **mean)
        if s.field == "sine":
            return qmc.Field(kind="sine", terms=6, walls="all" if s.has_walls else None, **mean)
        kind, terms = ("exponential", "all") if s.field == "whole" else (s.field, 6)
        keys = {"variance": 0.2, "distribution": "normal", "correlation_length": 0.4 * how.length}
        return qmc.Field(kind=kind, terms=terms, **keys, **mean)

    def _equation(self):
        s, how = self.s, self.how
        keys = {"diffusivity": s.diffusivity * how.length**2 / how.time}
        if s.skew:
            shape = [[1.5, s.skew, 0], [s.skew, 1, 0.2], [0, 0.2, 0.8]]
            tensor = keys["diffusivity"] * np.array(shape)[np.ix_(self.axes, self.axes)]
            keys["diffusivity"] = tensor.tolist()
        if s.degree:
            keys |= {"degree": s.degree, "stabilization": "supg"}
        if s.dispersivity:
            keys["dispersivity"] = [s.dispersivity * how.length, s.dispersivity * how.length / 5]
        if s.vertical:
            keys["dispersivity"].append(s.vertical * keys["dispersivity"][1])
        if s.reaction:
            keys["reaction"] = f"{s.reaction / how.time!r}" + " * decay" * ("decay" in s.uncertain)
        if s.retardation:
            keys["retardation"] = s.retardation
        if s.end:
            initial = f"{how.inlet * s.has_initial} * {self.load} * {self._spot()}"
            keys["time"] = qmc.Time(s.end * how.time, initial=initial if s.has_initial else 0)
        return keys

    def _spot(self):
        parts = [f"({self._x(i)} - {self.s.place[i]})^2 / 0.02" for i in range(2)]
        if self.how.is_reworded:
            return f"exp(-{parts[0]}) * exp(-{parts[1]})"
        return f"exp(-{parts[0]} - {parts[1]})"

    def _sources(self):
        s, how = self.s, self.how
        rate = f"{how.inside / how.time!r} * {self.load} * {self._while_on()}"
        if s.source == "point":
            # In an aquifer, the mass is spread over the thickness too.
            volume = how.length**self.d * (s.thickness * how.length or 1)
            mass = f"{0.05 * volume!r} * {rate}"
            return {"source": 0, "sources": [qmc.Source(self._point(s.place), rate=mass)]}
        zone = f"(abs({self._x(0)} - {s.place[0]}) < 0.1037)"
        shape = {"spot": f"5 * {self._spot()}", "zone": zone, None: "0"}[s.source]
        return {"source": f"{rate} * {shape}" if s.source else 0}

    def _flow(self):
        s, how = self.s, self.how
        if s.flow != "darcy":
            return {"velocity": self._turned([self.speed, 0, 0])}
        rise = f"{0.3 * how.length!r}" + " * speed" * ("speed" in s.uncertain)
        heads = [qmc.DarcyBoundary(self.inlet, head=rise), qmc.DarcyBoundary(self.outlet, head=0)]
        slope = f" * (1 + {s.porosity_slope} * {self._x(1)})" if s.porosity_slope else ""
        keys = {"porosity": "0.3" + slope, "boundaries": heads}
        flux = 0.3 * how.length / how.time * (s.thickness * how.length or 1)  # through a unit width
        value = f"{0.5 * how.inside} * {self.load}"
        if s.thickness:
            keys["thickness"] = s.thickness * how.length
        if s.anisotropy:
            keys["anisotropy"] = self._turned([1, s.anisotropy, 1])
        if s.recharge:
            keys |= {"recharge": s.recharge * flux / how.length, "recharge_value": value}
        if s.well:
            rate = s.well * flux * how.length * s.sides[1]
            given = {"value": value} if s.well > 0 else {}
            keys["wells"] = [qmc.Well(self._point([0.473, 0.417, 0.5]), rate=rate, **given)]
        return {"darcy": qmc.Darcy(**keys)}

    def _boundaries(self):
        s, how = self.s, self.how
        profile = f"(0.6 + 0.4 * cos(pi * {self._x(1)}))"
        value = f"{how.inlet} * {self.load} * {self._while_on()} * {profile}"
        if how.has_tables and s.pulse and "stop" not in s.uncertain:
            series = self._saved("pulse.csv", [["days", "on"], [0, 1], [s.pulse * how.time, 0]])
            scale = f"{how.inlet} * {self.load} * {profile}"
            value = {"series": series, "step": True, "scale": scale}
        transfer = {"transfer": s.transfer * how.length / how.time} if s.transfer else {}
        return [qmc.Boundary("all", flux=0), qmc.Boundary(self.inlet, value=value, **transfer)]

    def _functionals(self):
        s, how = self.s, self.how
        flux = how.u * how.length**self.d / how.time
        places = {
            "point": ({"point": self._point(s.probe)}, how.u),
            "outlet": ({"kind": "average", "boundary": self.outlet}, how.u),
            "mass": ({"kind": "integral"}, how.u * how.length**self.d),
            "highest": ({"kind": "max", "region": f"{self._x(0)} > 0.6137"}, how.u),
            "flux": ({"kind": "flux", "boundary": self.inlet}, flux),
            "head": ({"point": self._point(s.probe), "of": "head"}, how.length),
        }
        functionals = []
        for kind, time in s.functionals:
            keys, unit = places[kind]
            # A flux is singular when its boundary's value jumps, so it has no peak.
            if kind == "head" or (kind == "flux" and time in ("peak", "arrival")):
                time = None
            when = {"time": 0.7 * s.end * how.time if time == "early" else time}
            if time == "arrival":
                when["level"] = 0.05 * unit
            unit = {"integral": unit * how.time, "arrival": how.time}.get(time, unit)
            if s.has_questions and not functionals:
                when |= {"exceed": [0.4 * unit], "quantiles": [0.9]}
            functionals.append(qmc.Functional(kind, **keys, **when))
            self.units.append(unit)
            self.is_linear.append(
                kind not in ("highest", "head") and time not in ("peak", "arrival")
            )
        if s.has_ratio:
            share = f"{functionals[0].name} / {self.units[0]!r}"
            functionals.append(qmc.Functional("ratio", expression=f"1 / (2 + ({share})^2)"))
            self.units.append(1.0)
            self.is_linear.append(False)
        return functionals

    def _observations(self):
        how = self.how
        point = self._point([0.3, 0.45, 0.5])
        rows = [(point, "value", 0.6 * how.u, 0.15 * how.u)] * self.s.is_observed
        rows += [(point, "value", how.u, 1e9 * how.u)] * how.has_vague_observation
        if self.s.has_non_detect:
            rows.append((self._point([0.8, 0.8, 0.5]), "below", 0.6 * how.u, 0.1 * how.u))
        if not (rows and how.has_tables):
            return [qmc.Observation(point=p, std=std, **{key: v}) for p, key, v, std in rows]
        cells = [[*p, "<" * (key == "below") + repr(v), std] for p, key, v, std in rows]
        header = [*"xyz"[: self.d], "result", "std"]
        return [qmc.Observation(file=self._saved("wells.csv", [header, *cells]))]

    def _saved(self, name, rows):
        """Writes a table as a German spreadsheet does."""
        path = Path(self._folder.name, name)
        path.write_text("\n".join(";".join(map(str, row)) for row in rows).replace(".", ","))
        return path
