"""Plants that share no code with the product: sine series on (0, 1), integrated adaptively.

A rig holds many copies of its plant as columns, so that one integration serves all seeds.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from support import DIFFUSION, GROWTH, rod

import fem_sdre as fs

WAVES = np.pi * np.arange(1, 41)
POINTS = (np.arange(100) + 0.5) / 100
SINES, COSINES = np.sin(np.outer(POINTS, WAVES)), np.cos(np.outer(POINTS, WAVES))
DT = 0.02


def series(values):
    """The sine coefficients of values at POINTS."""
    return SINES.T @ values * (2 / len(POINTS))


def patch(left, right):
    return 2 * (np.cos(WAVES * left) - np.cos(WAVES * right)) / WAVES


@dataclass(frozen=True, eq=False)
class Rig:
    """y' = diffusion y_xx + growth y - cubic y^3 - transport y y_x + B u, zero at both ends."""

    truth: dict
    bounds: dict
    patches: tuple
    height: float

    def problem(self, **changes):
        terms = {
            "diffusion": DIFFUSION,
            "growth": GROWTH,
            "cubic": fs.Term("cubic", lambda y, v: -(y**3) * v),
            "transport": fs.Term("transport", lambda y, v: -y * y.dx(0) * v),
        }
        arguments = {
            "terms": [terms[name] for name in self.truth],
            "parameters": {n: mu for n, mu in self.truth.items() if n not in self.bounds},
            "bounds": self.bounds,
            "actuators": [fs.Box(*ends) for ends in self.patches],
            "outputs": [fs.Norm()],
            "initial": lambda x: self.height * np.sin(np.pi * x[0]),
            "scheme": "second-order",
            "dt": DT,
        }
        return rod(160, **arguments | changes)

    @cache  # noqa: B019
    def model(self, **changes):
        return fs.reduce(self.problem(**changes))

    def bump(self, copies=1):
        return np.outer(self.height * (WAVES < 4), np.ones(copies))

    def read(self, c, points):
        return np.sin(np.outer(points, WAVES)) @ c

    def advance(self, c, u, load=0.0):
        mu = {"cubic": 0, "transport": 0} | self.truth
        linear = (mu["growth"] - mu["diffusion"] * WAVES**2)[:, None]
        force = np.column_stack([patch(*ends) for ends in self.patches]) @ u + load

        def rate(t, flat):
            c = flat.reshape(len(WAVES), -1)
            y, slope = SINES @ c, COSINES @ (WAVES[:, None] * c)
            rest = series(y * (mu["cubic"] * y * y + mu["transport"] * slope))
            return (linear * c - rest + force).ravel()

        path = solve_ivp(rate, (0, DT), c.ravel(), "RK23", rtol=1e-6, atol=1e-7)
        return path.y[:, -1].reshape(c.shape)

    def scores(self, controllers):
        """Each estimate's error and its standard deviation, as (seeds, unknown parameters)."""
        found = np.array([[c.parameters[name] for name in self.bounds] for c in controllers])
        return found[..., 0] - [self.truth[name] for name in self.bounds], found[..., 1]


BISTABLE = Rig(
    {"diffusion": 0.15, "growth": 3.0, "cubic": 2.0},
    {"diffusion": (0.1, 0.3), "growth": (1.5, 4), "cubic": (0.5, 4)},
    ((0.15, 0.35), (0.6, 0.85)),
    height=1.0,
)
BURGERS = Rig(
    {"diffusion": 0.06, "growth": 1.2, "transport": 1.0},
    {"diffusion": (0.04, 0.12), "growth": (0.5, 2), "transport": (0.5, 1.4)},
    ((0.15, 0.4), (0.6, 0.8)),
    height=0.8,
)


def drive(rig, controllers, c, steps, noise, disturb=None, seed=0):
    """The plants' last states. `disturb(step, c, random)` changes them before each reading."""
    random, first = np.random.default_rng(seed), controllers[0]
    points = (rig.model().nodes if first.sensors is None else first.sensors)[:, 0]
    for step in range(steps):
        c = c if disturb is None else disturb(step, c, random)
        readings = rig.read(c, points) + noise * random.standard_normal((len(points), c.shape[1]))
        u = [controller.step(y) for controller, y in zip(controllers, readings.T, strict=True)]
        c = rig.advance(c, np.transpose(u))
    return c
