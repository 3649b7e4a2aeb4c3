"""The steady input that respects the limits on the inputs and on the state, in a Newton step."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics.model import Model
from fem_sdre.linalg.least_distance import Cuts, cutting_planes
from fem_sdre.support import Array, NumericalError, length

_SOFT = 1e-4
"""In the search for the least breach, a breach counts as much as the input that would remove this
many times less of it at the point that answers most."""
_ROUNDS, _TOLERANCE = 40, 1e-9


class SteadyLimit(NamedTuple):
    """`excess` + `slopes` (u - u0) must not be positive."""

    excess: Array
    slopes: Array


def within_range(
    G: Array, wanted: Array, weights: Array, u: Array, box: tuple[Array, Array], L: Array
) -> tuple[Array, bool]:
    """The least input in the `box` among those for which G u comes nearest to `wanted`, by the
    outputs' `weights`. Also whether it falls short of u, which would be best without the box. L is
    the inverse of a Cholesky factor of the inputs' weight."""
    from scipy.optimize import lsq_linear  # it is slow to load

    weights = np.maximum(weights, 1e-3 * weights.max()) if weights.any() else 1 + weights
    G, root, free = weights[:, None] * G, np.linalg.inv(L), np.less(*box)
    found = np.where(free, 0.0, box[0])
    units = np.linalg.norm(root, axis=0) / (length(root @ u) or 1.0)
    rows = np.vstack([G, 1e-5 * np.linalg.norm(G @ L, 2) * root])
    aims = np.pad(weights * wanted, (0, len(u))) - rows @ found
    size, bounds = length(rows / units), [(limit * units)[free] for limit in box]
    fit = lsq_linear((rows / units)[:, free] / size, aims / size, bounds, "bvls", 1e-14)
    found[free] = fit.x / units[free]
    return found, length(G @ (found - u)) > 1e-6 * length(G @ u)


def breached_limits(
    model: Model, x: Array, mu: Array, u: Array, response: Array, L: Array
) -> list[SteadyLimit] | None:
    """All limits at all ranks' points, or None if the steady pair (x, u) keeps them. The columns of
    `response` are the steady states' derivatives in the inputs."""
    ranks = model.ranks
    excess = [ranks.stack(own) for own in model.excess(x, mu, u)]
    if all(own.max() <= 0 for own in excess):
        return None
    columns = []
    for j, unit in enumerate(np.eye(len(u))):
        move = ranks.norm(response[:, j])
        step = 1e-2 * (ranks.norm(x) + model.bulk) / move if move else 0.0
        step = step or abs(L[j, j])
        moved = model.excess(x + step * response[:, j], mu, u + step * unit)
        columns.append([(ranks.stack(a) - b) / step for a, b in zip(moved, excess, strict=True)])
    slopes = zip(*columns, strict=True)
    return [SteadyLimit(own, np.transpose(G)) for own, G in zip(excess, slopes, strict=True)]


def respecting(
    limits: list[SteadyLimit], u0: Array, box: tuple[Array, Array] | None, root: Array, cost: Cuts
) -> Array:
    """The input within the `box` that breaches the `limits` least, and among those has the least
    |A u - b|, where `cost` is (A, b). `root` is a Cholesky factor of the inputs' weight."""
    reach = [np.linalg.norm(own.slopes @ np.linalg.inv(root), axis=1).max() for own in limits]
    moved = [own for own, size in zip(limits, reach, strict=True) if size > 0]
    soft = _SOFT * np.array([size for size in reach if size > 0])
    u = _nearest(moved, u0, box, np.linalg.inv(root), soft)
    relaxed = []
    for own in moved:
        breach = max((own.excess + own.slopes @ (u - u0)).max(), 0.0)
        relaxed.append(own._replace(excess=own.excess - breach * (1 + 1e-6)))
    Q, R = np.linalg.qr(cost[0])
    best = np.linalg.solve(R, Q.T @ cost[1])
    relaxed = [own._replace(excess=own.excess + own.slopes @ (best - u0)) for own in relaxed]
    with suppress(NumericalError):  # the least breach may leave no room at all
        u = _nearest(relaxed, best, box, np.linalg.inv(R), 0 * soft)
    return u if box is None else np.clip(u, *box)


def _nearest(
    limits: list[SteadyLimit], u0: Array, box: tuple[Array, Array] | None, L: Array, soft: Array
) -> Array:
    """u0 + L v, for the shortest (v, s) that lets each limit be breached by `soft` times its s."""
    m, slack = len(u0), np.diag(soft)
    rows = np.pad(np.vstack([L, -L]), ((0, 0), (0, len(limits))))
    room = np.full(2 * m, np.inf) if box is None else np.r_[box[1] - u0, u0 - box[0]]

    def breached(v: Array) -> Cuts:
        G, h = [], []
        for own, weights in zip(limits, slack, strict=True):
            excess = own.excess + own.slopes @ (L @ v[:m]) - weights @ v[m:]
            if excess[worst := np.argmax(excess)] > _TOLERANCE * abs(own.excess).max():
                G.append(np.r_[own.slopes[worst] @ L, -weights])
                h.append(-own.excess[worst])
        return np.array(G), np.array(h)

    first = rows[np.isfinite(room)], room[np.isfinite(room)]
    return u0 + L @ cutting_planes(first, breached, _ROUNDS)[:m]
