"""The affine model of one interval of a plan, with its quadratic cost.

The input is a state, and the control is its change d in each step. So within an interval the input
climbs a staircase, and its rate is as easy to limit and to weigh as its size. Everything is stated
in z = (x, u, 1, d, tau), where u is the input of the step before, and tau is the time from the
interval's middle. The integrator is that of `rosenbrock_step`.
"""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import CONTINUOUS, DenseModel, System
from fem_sdre.dynamics.rosenbrock import Reference
from fem_sdre.dynamics.zero_order_hold import IMPLICIT_STEP, discretised, repeated
from fem_sdre.linalg.dense import solve
from fem_sdre.planning import tuning
from fem_sdre.support import Array, NumericalError, length

_PARTS = 2
"""The most second-order steps in a sample."""
_LINEAR = 1e-9
"""A nonlinear part below this length leaves the derivatives as they are."""


class Aim(NamedTuple):
    """The references of the `early` and the `late` half of an interval of so many `steps`. They are
    taken to move in a straight line."""

    steps: int
    early: Reference
    late: Reference

    def mean(self, name: str) -> Array:
        early, late = getattr(self.early, name), getattr(self.late, name)
        return early if early is late else (early + late) / 2

    def change(self, name: str) -> Array:
        """Over the whole interval."""
        return 2 * (getattr(self.late, name) - getattr(self.early, name))


class StageModel(NamedTuple):
    """(x, u, 1, d) becomes (x, u, 1) by the `transition`, at the cost of the quadratic form
    `weights`. The `extension` gives the extended state from that end, and `jacobian` is F's."""

    transition: Array
    weights: Array
    extension: Array
    jacobian: Array


def linearised_stage(
    system: System[DenseModel], aim: Aim, x: Array, u: Array, d: Array, size: float
) -> StageModel:
    """About the course from x. `size` is a state's typical length."""
    dt, n = system.model.setting.dt, len(x) + len(u) + 1
    lag = (system.scheme == "euler") * dt / system.substeps / 2  # Euler sees a substep's end
    z = np.concatenate([x, u, [1.0], d, [-aim.steps * dt / 2 - lag]])
    S, G, E, A = _piece(system, aim, z, aim.steps, size, tuning.HALVINGS)
    if not np.isfinite(length(S) + length(G)):
        raise NumericalError("the prediction is not finite")
    S[:, n - 1] += z[-1] * S[:, -1]
    G[:, n - 1] += z[-1] * G[:, -1]
    G[n - 1] += z[-1] * G[-1]
    return StageModel(S[:n, :-1], G[:-1, :-1], E, A)


def _piece(
    system: System[DenseModel], aim: Aim, z: Array, steps: int, size: float, halvings: int
) -> StageModel:
    """As a `StageModel`, but in all of z, and for some of the interval's `steps`."""
    model, mu, euler = system.model, aim.mean("parameters"), system.scheme == "euler"
    r, m, dt = len(model.guess), model.setting.inputs, model.setting.dt
    n, point = r + m, z[: r + m].copy()
    point[r:] += z[n + 1 : -1]
    slopes, E = _linearisation(model, point, mu)
    M = np.zeros((len(z), len(z)))
    M[:r, :n], M[-1, n] = slopes, 1.0
    M[:r, n] = model.rate(point[:r], mu, point[r:]) - slopes @ point
    drift, M[:r, n] = M[:r, n].copy(), M[:r, n] + aim.early.load
    if aim.late is not aim.early and aim.change("parameters").any():
        early, late = (model.rate(point[:r], own.parameters, point[r:]) for own in aim[1:])
        M[:r, -1] = 2 * (late - early) / (aim.steps * dt)
    count = _PARTS if system.scheme == CONTINUOUS else system.substeps
    count, scheme = (count, "euler") if euler else (min(count, _PARTS), "second-order")
    S, G = discretised(M, _running_cost(model, aim, E, len(z)), dt, scheme, count)
    S[:, n + 1 : -1] += S[:, r:n]  # each step begins with u += d
    G[:, n + 1 : -1] += G[:, r:n]
    G[n + 1 : -1] += G[r:n]
    if (weight := model.setting.rate_weight) is not None:
        G[n + 1 : -1, n + 1 : -1] += weight / dt
    S, G = repeated(S, G, steps)

    # What the linearisation misses grows with the square of time, and its slope with time.
    end, h, share = S[:n] @ z, steps * dt, euler / (count * steps)
    mean, mean_square = h * (1 + share) / 2, h * (1 + share) * (2 + share) / 6
    missed = mean_square * (model.rate(end[:r], mu, end[r:]) - slopes @ end - drift)
    if length(missed) <= _LINEAR * size:
        return StageModel(S, G, E, slopes[:, :r])
    damping = np.eye(r) - mean_square * slopes[:, :r]
    correction = solve(damping, missed, IMPLICIT_STEP)
    if steps > 1 and halvings and not length(correction) <= tuning.NONLINEARITY * size:
        a = _piece(system, aim, z, steps // 2, size, halvings - 1)
        b = _piece(system, aim, a.transition @ z, steps - steps // 2, size, halvings - 1)
        G = a.weights + a.transition.T @ b.weights @ a.transition
        return b._replace(transition=b.transition @ a.transition, weights=G)
    later, E = _linearisation(model, end, mu)
    change = solve(damping, mean * (later - slopes) @ S[:n], IMPLICIT_STEP)
    S[:r] += change
    S[:r, n] += correction - change @ z
    return StageModel(S, G, E, slopes[:, :r])


def _linearisation(model: DenseModel, point: Array, mu: Array) -> tuple[Array, Array]:
    """At the `point` (x, u): F's derivative in it, and the extended state as a map of (x, u, 1)."""
    r = len(model.guess)
    slopes, extended, T = model.slopes(point[:r], mu, point[r:])
    if T is None:
        return slopes, np.eye(r, len(point) + 1)
    return slopes, np.column_stack([T, extended - T @ point])


def _running_cost(model: DenseModel, aim: Aim, E: Array, size: int) -> Array:
    """As a quadratic form in z, from the `extension` E."""
    setting, n = model.setting, E.shape[1] - 1
    miss, effort = np.zeros((len(E), size)), np.eye(setting.inputs, size, n - setting.inputs)
    miss[:, : n + 1] = E
    for rows, name in ((miss, "extended"), (effort, "input")):
        rows[:, n] -= aim.mean(name)
        if aim.late is not aim.early:
            rows[:, -1] = -aim.change(name) / (aim.steps * setting.dt)
    return miss.T @ (model.Q @ miss) + effort.T @ (setting.control_weight @ effort)
