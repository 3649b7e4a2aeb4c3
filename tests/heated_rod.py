"""A heated rod with real heaters and thermocouples, and a plant for it that shares no code with the
product: explicit finite differences. A plant holds a copy for each controller, as columns."""

from collections import deque
from functools import cache

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_interval

import fem_sdre as fs

POWER, X, DT = 1 / (np.pi * 1e-4 * 0.06), np.linspace(0, 0.3, 121), 5
HEATERS = np.array([np.clip((0.03 - abs(X - c)) / 0.0025 + 0.5, 0, 1) for c in (0.09, 0.24)]).T
COUPLES = {"a": 0.06, "b": 0.12, "c": 0.18, "d": 0.27}
NODES, HELD = [24, 48, 72, 108], [48, 108]
TRUTH = {"k": 30, "h": 12, "eta": 0.85, "offset": 3, "lag": 30}
BOUNDS = {"k": (15, 50), "h": (5, 25), "eta": (0.6, 1.1), "offset": (-5, 5), "lag": (10, 60)}
LIMITS = {"min_input": 0, "max_input": 60, "first_input": "prior"}


def recipe(time):
    return 300 + min(150, 0.25 * time)


def problem(unknown=("k", "h", "eta", "offset"), delays=(10, 10), late=(0, 0, 0, 0), **changes):
    arguments = {
        "mesh": create_interval(MPI.COMM_WORLD, 40, (0, 0.3)),
        "capacity": 2e6,
        "terms": [
            fs.Term("k", lambda T, v: -T.dx(0) * v.dx(0)),
            fs.Term("h", lambda T, v, *, air: -200 * (T - air) * v),
            fs.Term(None, lambda T, v: -100 * 5.67e-8 * (T**4 - 300.0**4) * v),
        ],
        "parameters": TRUTH | {"air": 300},
        "bounds": {name: BOUNDS[name] for name in unknown},
        "dirichlet": [fs.Dirichlet(fs.Point(0), 300)],
        "actuators": [
            fs.Actuator(fs.Box(x, x + 0.06), POWER, gain="eta", name=name, lag="lag", delay=delay)
            for name, x, delay in zip(("near", "far"), (0.06, 0.21), delays, strict=True)
        ],
        "sensors": {
            name: fs.Sensor(fs.Point(x), noise=0.3, lag=15, delay=delay, offset=offset)
            for (name, x), delay, offset in zip(
                COUPLES.items(), late, (0, "offset", 0, 0), strict=True
            )
        },
        "outputs": [fs.Output(fs.Point(x), setpoint=recipe) for x in (0.12, 0.27)],
        "control_weight": 0.1,
        "steady": 300,
        "initial": 300,
        "scheme": "second-order",
        "dt": DT,
        "t_end": 1600,
    }
    return fs.Problem(**arguments | changes)


@cache
def model(*arguments, **changes):
    """Made without the true values of the unknown parameters."""
    return fs.reduce(problem(*arguments, **changes), snapshots="sampled")


class Plant:
    TICK = 0.125

    def __init__(self, copies, delays=(10, 10), late=(0, 0, 0, 0), lags=(30, 15), seed=0):
        self.T, self.air, self.time = np.full((121, copies), 300.0), 300.0, 0.0
        self.power, self.sensed = np.zeros((2, copies)), self.T[NODES]
        self._commands = [deque([self.power[0]] * round(d / self.TICK)) for d in delays]
        self._readings = [deque([self.T[0]], round(d / self.TICK) + 1) for d in late]
        self._kept = np.exp(-self.TICK / np.maximum(lags, 1e-9))
        self._random = np.random.default_rng(seed)

    def read(self):
        values = np.array([line[0] for line in self._readings])
        return (values + self._random.normal([[0], [3], [0], [0]], 0.3, values.shape)).T

    def advance(self, u, seconds=DT):
        h, self.time = self.TICK, self.time + seconds
        for _ in range(round(seconds / h)):
            for line, command in zip(self._commands, np.transpose(u), strict=True):
                line.append(command)
            command, T = np.array([line.popleft() for line in self._commands]), self.T
            mean = self.power + (command - self.power) * (1 - self._kept[0] ** 0.5)
            self.power = self.power + (command - self.power) * (1 - self._kept[0])
            heat = 30 * np.diff(np.vstack([T[:1], T, T[-2:-1]]), 2, axis=0) / 0.0025**2
            heat += 0.85 * POWER * HEATERS @ mean - 2400 * (T - self.air)
            self.T = T + h / 2e6 * (heat - 100 * 5.67e-8 * (T**4 - 300.0**4))
            self.T[0] = 300
            seen = (T[NODES] + self.T[NODES]) / 2
            self.sensed = self.sensed + (seen - self.sensed) * (1 - self._kept[1])
            for line, value in zip(self._readings, self.sensed, strict=True):
                line.append(value)


def drive(plant, controllers, steps, **options):
    """The two held temperatures after each step, as (steps, 2, copies)."""
    history = []
    for _ in range(steps):
        pairs = zip(controllers, plant.read(), strict=True)
        plant.advance([controller.step(y, **options) for controller, y in pairs])
        history.append(plant.T[HELD])
    return np.array(history)
