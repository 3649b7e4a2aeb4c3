"""Logs of plants that share no code with the product: finite differences, integrated by SciPy."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from scipy.sparse import diags_array
from support import unit_mesh

import fem_sdre as fs

X = np.linspace(0, 1, 401)
TERMS = {
    "y_xx": lambda y, v: -y.dx(0) * v.dx(0),
    "y_x": lambda y, v: y.dx(0) * v,
    "one": lambda y, v: 1.0 * v,
    "y": lambda y, v: y * v,
    "y2": lambda y, v: y**2 * v,
    "y3": lambda y, v: y**3 * v,
    "y y_x": lambda y, v: y * y.dx(0) * v,
    "y2 y_x": lambda y, v: y**2 * y.dx(0) * v,
    "y4": lambda y, v: y**4 * v,
    "y5": lambda y, v: y**5 * v,
}
ALLEN_CAHN = {"y_xx": 0.02, "y": 1.5, "y3": -1.0}
BURGERS = {"y_xx": 0.04, "y y_x": -1.0}
HEAT = {"y_xx": 0.1, "y": -0.5}


def wave(x):
    return 1.5 * np.sin(2 * np.pi * x[0]) + 0.6 * np.sin(np.pi * x[0])


def heater(times):
    return np.where(np.floor(times / 0.3 + 1e-9) % 3 == 0, 2.0, -0.5)


def field(truth, times, start=wave, drive=None):
    """The solution at X, as (times, nodes). An input is held from each time to the next."""
    patch = np.clip((0.1 - abs(X - 0.3)) / X[1] + 0.5, 0, 1)[1:-1]

    def rate(time, y, u):
        whole = np.pad(y, 1)
        slope, bend = (whole[2:] - whole[:-2]) / (2 * X[1]), np.diff(whole, 2) / X[1] ** 2
        terms = {"y_xx": bend, "y": y, "y3": y**3, "y y_x": y * slope}
        return sum(mu * terms[name] for name, mu in truth.items()) + u * patch

    inputs = 0 * times if drive is None else drive(times)
    band = diags_array([1, 1, 1], offsets=[-1, 0, 1], shape=(len(patch),) * 2, dtype=float)
    ends, states = (
        [0, *(np.flatnonzero(np.diff(inputs[:-1])) + 1), len(times) - 1],
        [start([X])[1:-1]],
    )
    for a, b in zip(ends, ends[1:], strict=False):
        options = {"args": (inputs[a],), "jac_sparsity": band, "rtol": 1e-7, "atol": 1e-9}
        states += [
            *solve_ivp(rate, times[[a, b]], states[-1], "BDF", times[a + 1 : b + 1], **options).y.T
        ]
    return np.pad(states, ((0, 0), (1, 1)))


@cache
def _exact(truth, rows, end, start, drive):
    times = np.linspace(0, end, rows)
    return times, field(dict(truth), times, start, drive)


def exact(truth, rows=101, end=2.0, start=wave, drive=heater):
    return _exact(tuple(truth.items()), rows, end, start, drive)


def places(count):
    return {f"s{k}": x for k, x in enumerate(np.round((np.arange(count) + 1) / (count + 1), 2))}


def log(truth, sensors=3, noise=0.01, memory=0.0, seed=0, drive=heater, **options):
    """The noise is that share of the field's root mean square. `memory` is its correlation from one
    row to the next."""
    times, y = exact(truth, drive=drive, **options)
    draws = np.random.default_rng(seed).standard_normal((sensors, len(times) + 1000))
    errors = noise * np.sqrt(np.mean(y**2)) * lfilter([(1 - memory**2) ** 0.5], [1, -memory], draws)
    pairs = zip(places(sensors).items(), errors[:, 1000:], strict=True)
    columns = {name: (times, y[:, round(x * 400)] + error) for (name, x), error in pairs}
    return fs.Log(columns | ({} if drive is None else {"u": (times, drive(times))}))


def problem(bounds, sensors=3, cells=30, **changes):
    arguments = {
        "mesh": unit_mesh("interval", cells),
        "degree": 2,
        "terms": [fs.Term(name, TERMS[name]) for name in bounds],
        "bounds": bounds,
        "actuators": [fs.Actuator(fs.Box(0.2, 0.4), name="u")],
        "sensors": {name: fs.Point(x) for name, x in places(sensors).items()},
        "initial": wave,
    }
    return fs.Problem(**arguments | changes)


def around(truth):
    """Bounds a factor of thirty apart, whose middle is not the truth."""
    return {name: tuple(sorted((mu / 10, mu * 3))) for name, mu in truth.items()}


def library():
    """All ten terms as candidates, seen by a dozen sensors, with no input."""
    bounds = dict.fromkeys(TERMS, (-2, 2)) | {"y_xx": (0, 0.2)}
    return problem(bounds, 12, 50, actuators=[])


def scores(fit, truth):
    return np.array(
        [(fit.parameters[n].mean - mu) / fit.parameters[n].std for n, mu in truth.items()]
    )
