"""A linearly implicit (Rosenbrock) step over a long interval, with the cost along the way.

It gives iLQR its local model of one interval under a constant input. Everything is stated in
z = (x - x0, u - u0, 1), about the interval's own start and input. The linearised model is then
z' = M z, and its running cost is z H z.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics.model import DenseModel, Target
from fem_sdre.dynamics.schemes import CONTINUOUS
from fem_sdre.dynamics.zero_order_hold import IMPLICIT_STEP, discretised
from fem_sdre.linalg.dense import solve
from fem_sdre.support import Array, NumericalError, length

_PARTS = 4
"""Second-order steps in an interval, at most. A wave that turns by a quarter in the interval is
then 0.6% out of phase, and a constant input cannot steer a faster one anyway."""
_LINEAR = 1e-6
"""A nonlinear part below this share of an interval's move leaves the derivatives as they are."""


class Reference(NamedTuple):
    """The cost of an interval is measured from `state`, or its `extended` form, and from `input`.
    The model moves under the `parameters` and the constant `load`."""

    state: Array
    extended: Array
    input: Array
    parameters: Array
    load: Array | float

    @property
    def target(self) -> Target:
        return Target(self.state, self.input, self.parameters)


class Interval(NamedTuple):
    """From the state `start` to `end`, over so many `steps` of dt. z becomes `transition` z, at the
    cost z `weights` z. `nonlinearity` is the length of what the nonlinear terms added to the end.
    """

    steps: int
    reference: Reference
    start: Array
    input: Array
    end: Array
    transition: Array
    weights: Array
    nonlinearity: float

    @property
    def cost(self) -> float:
        return float(self.weights[-1, -1])


def rosenbrock_step(
    model: DenseModel, scheme: str, substeps: int, x: Array, u: Array, about: Reference, h: float
) -> Interval:
    """An exponential Rosenbrock method of order three, with powers of an implicit scheme in place
    of the exponential. So it is stable however stiff the model, and for a linear plant under the
    Euler scheme both the state and the cost are exact."""
    mu, r, euler = about.parameters, len(x), scheme == "euler"
    steps = math.ceil(model.setting.samples(0.0, h))
    count = _PARTS if scheme == CONTINUOUS else steps * substeps
    count = count if euler else min(count, _PARTS)
    slopes, extended, tangent = model.slopes(x, mu, u)
    H = _running_cost(model, extended - about.extended, tangent, u - about.input)
    M = np.zeros_like(H)
    M[:r, :-1], M[:r, -1] = slopes, model.rate(x, mu, u) + about.load
    S, G = discretised(M, H, h, "euler" if euler else "second-order", count)
    end = x + S[:r, -1]

    # What the linearisation misses grows with the square of time, and its slope with time.
    missed = model.rate(end, mu, u) + about.load - M[:r] @ S[:, -1]
    share = 1 / count if euler else 0.0
    mean, mean_square = (1 + share) / 2, (1 + share) * (2 + share) / 6
    correction = h * mean_square * missed
    if not length(correction) <= _LINEAR * length(S[:r, -1]):
        change = (model.slopes(end, mu, u)[0] - slopes) @ S[:-1, :-1]
        damping = np.eye(r) - h * mean_square * M[:r, :r]
        damped = solve(damping, np.column_stack([h * mean * change, correction]), IMPLICIT_STEP)
        S[:r, :-1] += damped[:, :-1]
        correction = damped[:, -1]
    S[:r, -1] = 0  # the next interval measures from this one's end
    if not np.isfinite(length(correction) + length(S) + length(G)):
        raise NumericalError("the prediction is not finite")
    return Interval(steps, about, x, u, end + correction, S, G, length(correction))


def _running_cost(model: DenseModel, e: Array, T: Array | None, du: Array) -> Array:
    """H, from the extended state's distance e and its derivative T, and the input's distance."""
    Q, R, r = model.Q, model.setting.control_weight, len(model.guess)
    Qe, Rdu, H = Q @ e, R @ du, np.zeros((r + len(du) + 1,) * 2)
    if T is None:
        H[:r, :r], H[:r, -1] = Q, Qe
    else:
        H[:-1, :-1], H[:-1, -1] = T.T @ Q @ T, Qe @ T
    H[r:-1, r:-1] += R
    H[r:-1, -1] += Rdu
    H[-1] = H[:, -1]
    H[-1, -1] = e @ Qe + du @ Rdu
    return H
