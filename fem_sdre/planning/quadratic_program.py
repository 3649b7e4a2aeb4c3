"""The quadratic program of one iteration, as a least-distance problem.

Riccati's recursion solves it without the limits: d = -K (x, u, 1). Any other plan is
d = -K (x, u, 1) + L v, and costs |v|^2 more. Under that feedback the states stay bounded functions
of v, also where the plant is unstable. So what is left is the shortest v that keeps the limits.

The limits on the inputs are hard. Each limit on the state has a slack in each interval, which costs
much, so there is always an answer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fem_sdre.dynamics import InputRange
from fem_sdre.linalg.least_distance import Cuts, cutting_planes
from fem_sdre.planning import tuning
from fem_sdre.planning.stage import StageModel
from fem_sdre.support import Array, NumericalError, length


class PathLimit(NamedTuple):
    """`rows` s + `offsets`[k] <= 0 for the extended state s at the end of interval k, to within the
    `tolerance`. `soft` is as `tuning.SOFT`."""

    rows: Array
    offsets: Array
    soft: float
    tolerance: float


class Gain(NamedTuple):
    """Of one interval: d = -K (x, u, 1) + L v."""

    K: Array
    L: Array


def feedback_gains(stages: Sequence[StageModel], terminal: Array) -> list[Gain]:
    """`terminal` is the cost after the stages, as a form in (x, u, 1)."""
    P, n, found = terminal, len(terminal), []
    for stage in reversed(stages):
        W = stage.weights + stage.transition.T @ (P @ stage.transition)
        root, failed = lapack.dpotrf(W[n:, n:], clean=True)
        if failed or not np.isfinite(length(W)):
            raise NumericalError("round-off has swamped the cost of the inputs")
        L = lapack.dtrtri(root)[0]
        half = L.T @ W[n:, :n]
        P = W[:n, :n] - half.T @ half
        P = (P + P.T) / 2
        found.append(Gain(L @ half, L))
    return found[::-1]


def solve_plan(
    stages: Sequence[StageModel],
    gains: Sequence[Gain],
    nodes: Array,
    lengths: Array,
    inputs: InputRange,
    limits: Sequence[PathLimit],
) -> Array:
    """The best `nodes`: a row (x, u, 1) for the start, which stays, and for each interval's end.
    The given ones suggest which limits will matter."""
    (count, n), m = nodes[1:].shape, len(inputs.lower)
    size = count * m
    Z, D = np.zeros((count + 1, n, 1 + size)), np.zeros((count, m, 1 + size))  # in (1, v)
    Z[0, :, 0] = nodes[0]
    for k, (stage, (K, L)) in enumerate(zip(stages, gains, strict=True)):
        used = 1 + k * m
        D[k, :, :used], D[k, :, used : used + m] = -K @ Z[k, :, :used], L
        own = np.vstack([Z[k, :, : used + m], D[k, :, : used + m]])
        Z[k + 1, :, : used + m] = stage.transition @ own
    u = nodes[:, -1 - m : -1]
    hard, near = _input_rows(
        Z[1:, -1 - m : -1], D, inputs, u[1:], np.diff(u.T).T / lengths[:, None]
    )
    hard = np.pad(hard, ((0, 0), (0, count * len(limits))))
    E = np.array([stage.extension for stage in stages])
    Y = E @ Z[1:] if limits else Z
    softness = [_softness(limit, Y) / np.sqrt(lengths) for limit in limits]

    def cuts(chosen: Array, states: Array, slacks: Array, least: float) -> Cuts:
        """The `chosen` hard rows, and in each interval the worst point of each limit, if its excess
        is above `least` tolerances."""
        rows = [hard[chosen]]
        for j, (limit, soft) in enumerate(zip(limits, softness, strict=True)):
            excess = states @ limit.rows.T + limit.offsets
            point = excess.argmax(axis=1)
            k = np.flatnonzero(excess.max(axis=1) - soft * slacks[j] > least * limit.tolerance)
            block = np.zeros((len(k), hard.shape[1]))
            block[:, : 1 + size] = (limit.rows[point[k], None] @ Y[k])[:, 0]
            block[:, 0] += limit.offsets[k, point[k]]
            block[np.arange(len(k)), 1 + size + j * count + k] = -soft[k]
            rows.append(block)
        found = np.vstack(rows)
        return found[:, 1:], -found[:, 0]

    def breached(v: Array) -> Cuts:
        v = np.append(1.0, v)
        beyond = hard @ v > 1e-9 * (abs(hard) @ abs(v))
        return cuts(beyond, Y @ v[: 1 + size], v[1 + size :].reshape(-1, count), 1.0)

    first = cuts(near, (E @ nodes[1:, :, None])[..., 0], np.zeros((len(limits), count)), -1e3)
    return Z @ np.append(1.0, cutting_planes(first, breached, tuning.ROUNDS)[:size])


def _input_rows(U: Array, D: Array, inputs: InputRange, u: Array, d: Array) -> tuple[Array, Array]:
    """The rows that must not be positive, from the inputs U and their changes D in (1, v). Also
    which of them the inputs u with the changes d are near."""
    rows, near = [], []
    sides = (U, u, inputs.upper), (-U, -u, -inputs.lower), (D, d, inputs.change)
    for maps, values, bounds in (*sides, (-D, -d, inputs.change)):
        finite = np.isfinite(bounds)
        block, bounds = maps[:, finite], bounds[finite]
        block[..., 0] -= bounds + 1e-9 * (
            abs(bounds) + abs(block[..., 0])
        )  # equal limits need some room
        rows.append(block.reshape(-1, block.shape[-1]))
        near.append(
            (values[:, finite] >= bounds - 0.05 * abs(values[:, finite]).max(axis=0)).ravel()
        )
    return np.vstack(rows), np.concatenate(near)


def _softness(limit: PathLimit, Y: Array) -> float:
    """The breach in one step that costs as much as a v of length one."""
    reach = np.linalg.norm(limit.rows @ Y[[len(Y) // 4, len(Y) // 2, -1], :, 1:], axis=2).max()
    return limit.soft * float(reach) or 1.0
