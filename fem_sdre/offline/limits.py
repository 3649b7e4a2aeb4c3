"""Chooses the points at which a reduced model checks each limit, and measures what it misses.

A small region keeps all its points. Of a large one, those are kept at which the field is largest or
least in some state like the snapshots, and then those least like the ones kept already.
"""

import numpy as np

from fem_sdre.full.limits import FullLimit
from fem_sdre.linalg.replicated import from_first
from fem_sdre.mesh.layout import DYNAMIC
from fem_sdre.offline.frame import Frame
from fem_sdre.offline.modes import BasisChoice
from fem_sdre.offline.snapshots import Snapshots
from fem_sdre.offline.training import varied
from fem_sdre.reduced.limits import LimitPoints
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support import Array, length

_MOST_POINTS, _STATES = 300, 200
_BESIDE = 0.1
"""The size of the disturbances that move the snapshots' extremes, relative to a typical one."""


def project_limits(
    frame: Frame, choice: BasisChoice, snapshots: Snapshots
) -> tuple[LimitPoints, ...]:
    if not frame.model.limits:
        return ()
    states = choice.states[:, varied(choice.states, _STATES)]
    missed, root = _truncation_root(frame, snapshots), choice.covariance_root
    return tuple(_points(frame, own, states, root, missed) for own in frame.model.limits)


def compatible_limits(frame: Frame, saved: ReducedModel) -> tuple[LimitPoints, ...]:
    """The saved points of each limit that has the same region and field as a saved one. For any
    other there are no snapshots, and the last modes stand for what the basis misses."""
    found, basis, root = [], saved.basis, saved.covariance_root
    for limit in frame.model.limits:
        signature = _signature(_values(frame, limit))
        tolerance = 1e-7 * abs(signature).max()
        same = [p for p in saved.limit_points if abs(p.signature - signature).max() <= tolerance]
        if not same:
            last = np.argsort(basis.importance)[:3]
            missed = basis.modes[:, last] * saved.truncation_error * length(root)
            states = np.outer(saved.probe, np.linspace(0, 2, _STATES))
            states = np.pad(states, ((0, frame.trial.shape[1] - len(states)), (0, 0)))
            same = [_points(frame, limit, states, root, missed)]
        found.append(same[0])
    return tuple(found)


def _truncation_root(frame: Frame, snapshots: Snapshots) -> Array:
    """Columns whose squares add up to the mean square, over the main snapshots' states, of what
    the basis leaves out."""
    store, basis, ranks = snapshots.store, frame.basis, frame.model.ranks
    chosen, blocks = [r.main and r.centre is not None for r in store.records], []
    for name in (name for name, role in store.roles.items() if role == DYNAMIC):
        every, own = store.pods[name].vectors(np.eye(len(store.pods[name].coordinates())))
        root = from_first(ranks, np.linalg.qr, own[:, chosen].T)[1].T / sum(chosen) ** 0.5
        block = np.zeros((len(basis.modes), root.shape[1]))
        block[store.rows[name]] = every @ root
        rest = block - basis.modes @ ranks.dot(basis.duals, block)
        block[store.rows[name]] = rest[store.rows[name]]
        blocks.append(block)
    return np.hstack(blocks)


def _at_points(frame: Frame, limit: FullLimit, X: Array, W: Array) -> Array:
    columns = [limit.values(x, w, data=False) for x, w in zip(X.T, W.T, strict=True)]
    return frame.model.ranks.stack(np.reshape(columns, (len(columns), len(limit.points))).T)


def _values(frame: Frame, limit: FullLimit) -> Array:
    """H, and then the offset, at all ranks' points."""
    offset = limit.values(frame.origin, np.zeros(len(frame.boundary)))
    H = _at_points(frame, limit, frame.trial, frame.boundary)
    return np.column_stack([H, frame.model.ranks.stack(offset)])


def _signature(values: Array) -> Array:
    """Each column's least and largest value, which no repeated point changes."""
    return np.column_stack([values.min(axis=0), values.max(axis=0)])


def _points(
    frame: Frame, limit: FullLimit, states: Array, root: Array, missed: Array
) -> LimitPoints:
    """`root` is that of a disturbance's covariance, and `missed` that of the truncation error's."""
    values, ranks = _values(frame, limit), frame.model.ranks
    still = np.zeros((len(frame.boundary), missed.shape[1]))
    error = np.linalg.norm(_at_points(frame, limit, missed, still), axis=1)
    _, distinct = np.unique(ranks.stack(limit.points).round(12), axis=0, return_inverse=True)
    keys = np.column_stack([distinct.ravel(), values.round(9)])
    kept = np.unique(keys, axis=0, return_index=True)[1]
    chosen, gap = from_first(ranks, _chosen, values[kept], states, root)
    rows = kept[chosen]
    return LimitPoints(values[rows, :-1], values[rows, -1], error[rows], gap, _signature(values))


def _chosen(values: Array, states: Array, root: Array) -> tuple[Array, float]:
    """The rows to keep, and by how much they miss an extreme of one of the states."""
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values)), 0.0
    states = np.vstack([states, np.ones(states.shape[1])])
    draws = np.random.default_rng(0).standard_normal((root.shape[1], states.shape[1]))
    moved = states.copy()
    moved[: len(root)] += _BESIDE * root @ draws
    extremes = [f(values @ s) for s in (*states.T, *moved.T) for f in (np.argmax, np.argmin)]
    # A point is described by its values in all those states.
    features = values @ np.linalg.qr(np.hstack([states, moved]).T, mode="r").T
    chosen = _farthest_first(features, np.unique(extremes), [], 2 * _MOST_POINTS // 3)
    chosen = _farthest_first(features, np.arange(len(values)), chosen, _MOST_POINTS)
    fields = (sign * values @ s for s in states.T for sign in (1, -1))
    return np.sort(chosen), max(float(own.max() - own[chosen].max()) for own in fields)


def _farthest_first(features: Array, among: Array, chosen: list[int], count: int) -> list[int]:
    """Adds rows from `among` to the `chosen`, each the farthest from those before it."""
    own, gaps, chosen = features[among], np.full(len(among), np.inf), [*chosen]
    for k in range(count):
        if k == len(chosen):
            if not gaps.any():
                break
            chosen.append(int(among[np.argmax(gaps)]))
        gaps = np.minimum(gaps, np.linalg.norm(own - features[chosen[k]], axis=1))
    return chosen
