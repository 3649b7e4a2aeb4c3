"""Two stirred tanks in a row as a batch, with its exact sampled plant and its exact optimum.

p' = -p + u and q' = gain p - q. The second follows a reference, and the first has a limit.
"""

from functools import cache

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize
from support import unit_mesh

import fem_sdre as fs

DT, STEPS, WEIGHT = 0.2, 25, 1e-3
INPUTS = {"min_input": 0, "max_input": 3, "max_rate": 4}


def reference(time):
    return min(0.5 * time, 1.0)


def problem(**changes):
    arguments = {
        "mesh": unit_mesh("interval", 2),
        "fields": {"p": fs.Ode(), "q": fs.Ode()},
        "terms": [
            fs.Term(None, lambda y, v: -y.p * v.p - y.q * v.q),
            fs.Term("gain", lambda y, v: y.p * v.q),
        ],
        "parameters": {"gain": 1},
        "dirichlet": [],
        "actuators": [fs.Actuator(None, field="p")],
        "outputs": [fs.Output(None, "q", reference=reference)],
        "limits": [fs.Limit(field="p", upper=1.2)],
        "control_weight": WEIGHT,
        "initial": {"p": 0},
        "scheme": "second-order",
        "dt": DT,
        "t_end": DT * STEPS,
    }
    return fs.Problem(**arguments | changes)


@cache
def learning_model():
    sensors = {"q": fs.Sensor(None, "q", noise=0.01)}
    return fs.reduce(problem(bounds={"gain": (0.6, 1.6)}, sensors=sensors))


@cache
def _transition(time, gain):
    return expm(time * np.array([[-1, 0, 1], [gain, -1, 0], [0, 0, 0]]))[:2]


def advance(x, u, time=DT, gain=1.0):
    return _transition(time, gain) @ np.append(x, u)


def judge(inputs, rate_weight=0.0):
    """The cost, by Gauss' rule, and the first tank's value after each step."""
    x, cost, firsts = (
        np.zeros(2),
        rate_weight * np.square(np.diff(inputs, prepend=0)).sum() / DT,
        [],
    )
    nodes, weights = np.polynomial.legendre.leggauss(3)
    for k, u in enumerate(inputs):
        for time, weight in zip(DT * (nodes + 1) / 2, DT * weights / 2, strict=True):
            cost += weight * (
                (advance(x, u, time)[1] - reference(k * DT + time)) ** 2 + WEIGHT * u**2
            )
        x = advance(x, u)
        firsts.append(x[0])
    return cost, np.array(firsts)


def optimum(rate_weight=0.0):
    """By SciPy's SLSQP."""
    most, change = INPUTS["max_rate"] * DT, np.eye(STEPS) - np.eye(STEPS, k=-1)
    G = np.vstack([np.transpose([judge(u)[1] for u in np.eye(STEPS)]), change, -change])
    room = np.r_[np.full(STEPS, 1.2), np.full(2 * STEPS, most)]
    return minimize(
        lambda u: 100 * judge(u, rate_weight)[0],
        np.zeros(STEPS),
        method="SLSQP",
        bounds=[(INPUTS["min_input"], INPUTS["max_input"])] * STEPS,
        constraints={"type": "ineq", "fun": lambda u: room - G @ u, "jac": lambda u: -G},
        options={"ftol": 1e-8},
    ).x
