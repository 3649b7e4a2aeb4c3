"""The distance that a plan keeps from each limit: a back-off, as for a chance constraint.

The errors of the estimated state, loads and parameters are carried along the plan's linearisation,
under as much feedback as the inputs' limits leave room for. With the basis' own error, they give
each predicted value a standard deviation.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from fem_sdre.dynamics import DenseModel, InputRange
from fem_sdre.linalg.dense import solve
from fem_sdre.planning import tuning
from fem_sdre.planning.quadratic_program import Gain, PathLimit
from fem_sdre.planning.stage import Aim, StageModel
from fem_sdre.support import Array


class Doubt(NamedTuple):
    """A root of the joint covariance of the errors, in three blocks of rows. It is of a time that
    lies `age` before the plan's start."""

    state: Array
    load: Array
    parameters: Array
    age: float = 0.0


def path_limits(model: DenseModel, count: int, now: Array, errors: Array | None) -> list[PathLimit]:
    """The model's limits over `count` intervals, each moved inwards by the basis' error. With the
    `errors` of `propagated`, each also has a softer twin that is moved by those too. `now` is the
    present extended state."""
    found = []
    for band, (rows, offsets, error, gap, usual) in zip(
        model.setting.limits, model.inequalities, strict=True
    ):
        width = np.inf if band.lower is None or band.upper is None else band.upper - band.lower
        margins = [np.tile(tuning.DEVIATIONS * error, (count, 1))]
        if errors is not None:
            wide = tuning.DEVIATIONS * np.sqrt(error**2 + np.square(rows @ errors).sum(axis=2))
            most = np.maximum(-rows @ now - offsets, tuning.RETREAT * wide[0])
            # Feedback acts on the estimate, and so does not remove the estimate's own error.
            margins.append(np.maximum(np.minimum(wide, most), wide[0]))
        for margin, soft in zip(margins, (tuning.SOFT, tuning.SOFT_BACK_OFF), strict=False):
            moved = offsets + np.minimum(margin + gap, tuning.BAND_SHARE * width)
            found.append(PathLimit(rows, moved, soft, tuning.TOLERANCE * usual))
    return found


def propagated(
    doubt: Doubt,
    model: DenseModel,
    inputs: InputRange,
    plan: Sequence[tuple[Aim, StageModel, Gain]],
    nodes: Array,
) -> Iterator[Array]:
    """A root of the extended state's covariance at each interval's end."""
    r, m, D = len(model.guess), len(inputs.lower), doubt.state

    def force(aim: Aim, x: Array, u: Array) -> Array:
        if not len(doubt.parameters):
            return doubt.load
        return doubt.load + model.sensitivities(x, aim.mean("parameters"), u) @ doubt.parameters

    first = force(plan[0][0], nodes[0, :r], nodes[0, r:-1])  # no plan may raise the first distance
    if doubt.age:
        block = np.eye(2 * r, k=r)
        block[:r, :r] = plan[0][1].jacobian
        D = expm(doubt.age * block)[:r] @ np.vstack([D, first])
    U = np.zeros((m, D.shape[1]))
    for k, (aim, stage, (K, _)) in enumerate(plan):
        u, d = nodes[k + 1, r:-1], (nodes[k + 1] - nodes[k])[r:-1] / aim.steps
        change = _within(-K[:, :r] @ D - K[:, r:-1] @ U, (inputs.change - abs(d)) if k else 0 * d)
        later = _within(U + aim.steps * change, np.minimum(inputs.upper - u, u - inputs.lower))
        S, h = stage.transition[:r], aim.steps * model.setting.dt / 2
        # The trapezoidal rule for the force, damped so that stiff modes settle rightly.
        middle = (nodes[k] + nodes[k + 1])[:r] / 2, u - (aim.steps - 1) * d / 2
        push = h * (force(aim, *middle) if k else first)
        push = solve(np.eye(r) - h * stage.jacobian, push + S[:, :r] @ push)
        D = S[:, :r] @ D + S[:, r : r + m] @ U + S[:, -m:] @ (later - U) / aim.steps + push
        U = later
        yield stage.extension[:, :-1] @ np.vstack([D, U])


def _within(root: Array, room: Array) -> Array:
    """Each row of the root, shrunk until its deviations fit into its `room`."""
    reach = tuning.DEVIATIONS * np.linalg.norm(root, axis=1)
    return root * np.clip(room / np.maximum(reach, 1e-300), 0.0, 1.0)[:, None]
