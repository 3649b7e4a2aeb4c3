"""Discretises z' = M z and its running cost z H z over a time h.

With a held input among the entries of z, this is the zero-order-hold equivalent of a linear system
and of its quadratic cost. Each function returns the transition S and the weights G: z becomes S z,
at the cost z G z.
"""

import math

import numpy as np

from fem_sdre.dynamics.schemes import CONTINUOUS, SCHEMES, Scheme
from fem_sdre.linalg.dense import solve
from fem_sdre.support import Array

IMPLICIT_STEP = "an implicit step of the prediction"
_SMALL = 0.25
"""The norm of h M for which four Taylor terms and Simpson's rule are good to five digits."""


def discretised(M: Array, H: Array, h: float, scheme: str, count: int = 1) -> tuple[Array, Array]:
    """By `count` steps of one of the `SCHEMES`, or exactly in continuous time."""
    if scheme != CONTINUOUS:
        return repeated(*_step(SCHEMES[scheme], M, H, h / count), count)
    norm = h * np.linalg.norm(M[:, M.any(axis=1)], 1) if M.any() else 0.0  # inputs do not grow
    count = 2 ** max(math.ceil(math.log2(max(norm / _SMALL, 1.0))), 0)
    return repeated(*_short_step(M * (h / count), H * (h / count)), count)


def _short_step(M: Array, H: Array) -> tuple[Array, Array]:
    """Over unit time. Doubling it gives the integrals of Van Loan's method, without their overflow
    on a stiff system."""
    identity, square = np.eye(len(M)), M.dot(M) / 8
    half = identity + M / 2 + square.dot(identity + M / 6 + square / 6)
    whole = half.dot(half)
    return whole, (H + half.T.dot(4 * H + half.T.dot(H).dot(half)).dot(half)) / 6


def _step(scheme: Scheme, M: Array, H: Array, h: float) -> tuple[Array, Array]:
    identity = np.eye(len(M))
    stages = [solve(identity - scheme.gamma * h * M, identity, IMPLICIT_STEP)]
    for _ in scheme.times[1:]:
        stages.append(stages[0] @ scheme.base(identity, stages))
    costs = [Y.T @ (h * weight * H) @ Y for weight, Y in zip(scheme.weights, stages, strict=True)]
    return stages[-1], sum(costs[1:], costs[0])


def repeated(S: Array, G: Array, count: int) -> tuple[Array, Array]:
    """So many equal steps, by doubling."""
    if count == 1:
        return S, G
    half, cost = repeated(S, G, count // 2)
    whole, cost = half.dot(half), cost + half.T.dot(cost).dot(half)
    return (whole @ S, G + S.T @ cost @ S) if count % 2 else (whole, cost)
