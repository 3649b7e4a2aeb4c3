"""Plants whose parameters enter nonlinearly, with bounds ten times wide. They share no code with
the product: finite differences, under the classical Runge-Kutta method. Each seed has its own true
parameters, and one integration serves all seeds, as columns."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import ufl
from support import rod

import fem_sdre as fs

X = np.linspace(0, 1, 81)[:, None]
PATCHES, POINTS, DT, NOISE = ((0.15, 0.35), (0.6, 0.85)), (0.2, 0.4, 0.6, 0.8), 0.04, 0.005
HEATERS = np.hstack(
    [np.clip(((b - a) / 2 - abs(X - (a + b) / 2)) * 80 + 0.5, 0, 1) for a, b in PATCHES]
)


def conduction(k):
    return fs.Term(None, lambda y, v: -k * y.dx(0) * v.dx(0))


@dataclass(frozen=True, eq=False)
class HardRig:
    """y' = (conductivity y_x)_x + source + B u, zero at both ends. Both are functions of the field
    and of a dict of the parameters. The conductivity is between the nodes, and below 0.2."""

    terms: list
    bounds: dict
    conductivity: object
    source: object

    def problem(self, **changes):
        arguments = {
            "terms": self.terms,
            "parameters": {},
            "bounds": self.bounds,
            "actuators": [fs.Box(*ends) for ends in PATCHES],
            "outputs": [fs.Norm()],
            "initial": lambda x: np.sin(np.pi * x[0]),
            "degree": 2,
            "scheme": "second-order",
            "dt": DT,
            "t_end": 2.4,
        }
        return rod(40, **arguments | changes)

    @cache  # noqa: B019
    def model(self):
        return fs.reduce(self.problem())

    def truths(self, seeds):
        """Evenly on a logarithmic scale, in the middle 80% of the bounds."""
        draws = np.array(
            [np.random.default_rng(seed).uniform(0.1, 0.9, len(self.bounds)) for seed in seeds]
        )
        return {
            n: a * (b / a) ** z for (n, (a, b)), z in zip(self.bounds.items(), draws.T, strict=True)
        }

    def advance(self, y, u, mu):
        def rate(y):
            flux = self.conductivity((y[1:] + y[:-1]) / 2, mu) * np.diff(y, axis=0) * 80
            inner = np.diff(flux, axis=0) * 80 + (self.source(y, mu) + HEATERS @ u)[1:-1]
            return np.pad(inner, ((1, 1), (0, 0)))

        h = DT / 80
        for _ in range(80):
            a = rate(y)
            b = rate(y + h / 2 * a)
            c = rate(y + h / 2 * b)
            y = y + h / 6 * (a + 2 * b + 2 * c + rate(y + h * c))
        return y

    def drive(self, controllers, mu, steps=60, seed=0, height=1.0, points=POINTS):
        y, random = (
            height * np.sin(np.pi * X) * np.ones(len(controllers)),
            np.random.default_rng(seed),
        )
        for _ in range(steps):
            readings = y[[round(80 * x) for x in points]].T
            readings = readings + NOISE * random.standard_normal(readings.shape)
            u = [c.step(own) for c, own in zip(controllers, readings, strict=True)]
            y = self.advance(y, np.transpose(u), mu)
        return y

    def controller(self, **options):
        return fs.Controller(self.model(), **{"sensors": POINTS, "sensor_noise": NOISE} | options)

    def study(self, seeds, **options):
        """The controllers, and their errors and deviations, as (seeds, parameters)."""
        controllers, mu = [self.controller(**options) for _ in seeds], self.truths(seeds)
        self.drive(controllers, mu, seed=seeds[0])
        found = np.array([[c.parameters[name] for name in mu] for c in controllers])
        return controllers, found[..., 0] - np.transpose([*mu.values()]), found[..., 1]


SOURCE = HardRig(
    [
        conduction(0.1),
        fs.Term("q", lambda y, v, x, *, at: ufl.exp(-(((x[0] - at) / 0.08) ** 2)) * v),
    ],
    {"q": (0.3, 3), "at": (0.09, 0.9)},
    lambda y, mu: 0.1,
    lambda y, mu: mu["q"] * np.exp(-(((X - mu["at"]) / 0.08) ** 2)),
)
SATURATION = HardRig(
    [conduction(0.1), fs.Term("rate", lambda y, v, *, half: y / ufl.sqrt(1 + (y / half) ** 2) * v)],
    {"rate": (0.4, 4), "half": (0.15, 1.5)},
    lambda y, mu: 0.1,
    lambda y, mu: mu["rate"] * y / np.sqrt(1 + (y / mu["half"]) ** 2),
)
EXPONENT = HardRig(
    [
        fs.Term("k", lambda y, v, *, n: -((1 + y**2) ** -n) * y.dx(0) * v.dx(0)),
        fs.Term(None, lambda y, v: (y - y**3) * v),
    ],
    {"k": (0.02, 0.2), "n": (0.15, 1.5)},
    lambda y, mu: mu["k"] * (1 + y**2) ** -mu["n"],
    lambda y, mu: y - y**3,
)
RIGS = {"source": SOURCE, "saturation": SATURATION, "exponent": EXPONENT}


def _flux(y, v):
    return -y.dx(0) * v.dx(0)


REGIONS = HardRig(
    [
        fs.Term(f"k{j}", _flux, region=fs.Box(j / 40, (j + 1) / 40 + (j == 29) / 4))
        for j in range(30)
    ],
    {f"k{j}": (0.02, 0.2) for j in range(30)},
    lambda y, mu: np.array([mu[f"k{min(j // 2, 29)}"] for j in range(80)]),
    lambda y, mu: 0,
)
DECADES = HardRig(
    [fs.Term("k", _flux), fs.Term("c", lambda y, v: -(y**3) * v)],
    {"k": (0.002, 0.2), "c": (0.01, 100)},
    lambda y, mu: mu["k"],
    lambda y, mu: -mu["c"] * y**3,
)
