"""A box-constrained quadratic program (QP), for the few inputs of one interval."""

import numpy as np
from scipy.linalg import lapack

from fem_sdre.support import Array, NumericalError


def solve_definite(H: Array, rhs: Array) -> Array:
    _, solution, failed = lapack.dposv(H, rhs)
    if failed:
        raise NumericalError("round-off has swamped the cost of the inputs")
    return solution


def solve_box_qp(H: Array, g: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The v that minimises v H v / 2 + g v within the limits, and which of its entries are free.

    An active-set method: each round holds one more entry at its limit, or lets one go. If the
    rounds run out, v is still within the limits, and no worse than the clipped free minimum.
    """
    wanted = -solve_definite(H, g)
    v = np.minimum(np.maximum(wanted, lower), upper)
    free = v == wanted
    if len(v) == 1 or free.all():
        return v, free
    for _ in range(4 * len(v)):
        if free.any():
            step = np.zeros(len(v))
            step[free] = -solve_definite(H[np.ix_(free, free)], (g + H @ v)[free])
            edge = np.where(step > 0, upper, lower)
            room = np.divide(edge - v, step, out=np.full(len(v), np.inf), where=step != 0)
            first = int(np.argmin(room))
            v = np.clip(v + min(room[first], 1.0) * step, lower, upper)
            if room[first] < 1:
                v[first], free[first] = edge[first], False
                continue
        slope = (g + H @ v) / np.sqrt(H.diagonal())
        inward = np.where(free | (lower == upper), 0.0, np.where(v >= upper, slope, -slope))
        if inward.max() <= 0:
            break
        free[np.argmax(inward)] = True
    return v, free
