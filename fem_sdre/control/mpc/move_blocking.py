"""Move blocking: divides the horizon into ever longer intervals, each with a constant input.

The time scales of the linearised loop at the target say how long the intervals may be.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fem_sdre.control.mpc import tuning
from fem_sdre.control.mpc.box_qp import solve_definite
from fem_sdre.dynamics import DenseModel, System
from fem_sdre.dynamics.rosenbrock import Interval, Reference
from fem_sdre.support import Array, NumericalError, length


class MoveBlocking(NamedTuple):
    """In steps: the time that an upset takes to `settle`, and the `longest` interval over which a
    plan may hold an input. `gains` has the Riccati gain for each length of interval."""

    settle: int
    longest: int
    gains: dict[int, Array]


def graded(ahead: int, longest: int) -> int:
    """The most steps, a power of two, of an interval that begins so many steps `ahead`."""
    return min(1 << max(2 * ahead // tuning.FINE, 1).bit_length() - 1, longest)


def choose_blocking(system: System[DenseModel], reference: Reference, X: Array) -> MoveBlocking:
    """X solves the Riccati equation at the `reference`. Intervals are doubled for as long as the
    plan for the linearised model keeps the gain that single steps give."""
    model = system.model
    at_rest = partial(system.interval, reference.state, reference.input, reference)
    weight = np.linalg.cholesky(model.setting.control_weight).T
    intervals = {1: at_rest(model.setting.dt)}
    gains, exact = _sweep(intervals, X)
    settle, longest = _settling(model, intervals[1], exact, X), 1
    allowed = tuning.GAIN_ERROR * length(weight @ exact @ model.covariance_root)
    while 2 * longest * tuning.FINE <= settle:
        try:
            intervals[2 * longest] = at_rest(2 * longest * model.setting.dt)
            coarser, gain = _sweep(intervals, X)
        except NumericalError:
            break
        error = length(weight @ (gain - exact) @ model.covariance_root)
        if 2 * longest not in coarser or not error <= allowed:
            break
        gains, longest = coarser, 2 * longest
    return MoveBlocking(settle, longest, gains)


def _sweep(intervals: dict[int, Interval], X: Array) -> tuple[dict[int, Array], Array]:
    """Riccati's recursion over a whole plan. Returns a gain for each length of interval, and that
    of the last single step that is applied."""
    r, P, gains = len(X), X, {}
    lengths: list[int] = []
    while len(lengths) < tuning.INTERVALS:
        lengths.append(graded(sum(lengths), max(intervals)))
    for steps in reversed(lengths[tuning.FINE - 1 :]):
        S = intervals[steps].transition[:r, :-1]
        W = intervals[steps].weights[:-1, :-1] + S.T @ P @ S
        gains[steps] = K = solve_definite(W[r:, r:], W[r:, :r])
        P = W[:r, :r] - W[:r, r:] @ K
        P = (P + P.T) / 2
    return gains, K


def _settling(model: DenseModel, step: Interval, K: Array, X: Array) -> int:
    """The steps to settle, as a power of two. A loop that never settles, as with a
    conserved quantity, gets the length of the run."""
    r, upsets, steps = len(X), model.covariance_root, 1
    loop = step.transition[:r, :r] - step.transition[:r, r:-1] @ K
    whole = abs(np.vdot(upsets, X @ upsets))
    while steps < model.setting.steps:
        left = loop @ upsets
        if abs(np.vdot(left, X @ left)) <= tuning.SETTLED * whole:
            break
        loop, steps = loop @ loop, 2 * steps
    return steps
