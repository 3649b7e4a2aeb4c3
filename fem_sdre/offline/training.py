"""The training set of DEIM: the reduced states and parameters at which nonlinear terms are sampled.

It has a selection of the snapshots, and random states between and around them.
"""

from typing import NamedTuple

import numpy as np

from fem_sdre.offline.frame import Frame
from fem_sdre.offline.modes import BasisChoice
from fem_sdre.support import Array

_MAIN = 300
_NEAR, _FAR = 1e-2, 1e-3
"""The weights of states beside the snapshots, and of upsets. By default, a state of weight one is
interpolated to about 1e-6."""


class Training(NamedTuple):
    """Extended states and parameters as columns, each with its weight. `real` marks the
    snapshots. The other states are made up, and may lie where the plant never goes."""

    states: Array
    parameters: Array
    weights: Array
    real: Array

    def only(self, chosen: Array) -> "Training":
        return Training(*(part[..., chosen] for part in self))


def varied(states: Array, count: int) -> Array:
    """The indices of at most `count` columns, spaced more densely where the shape changes faster
    from one column to the next."""
    if states.shape[1] <= count:
        return np.arange(states.shape[1])
    lengths = np.linalg.norm(states, axis=0)
    shapes = states / np.where(lengths > 0, lengths, 1.0)
    turns = np.sqrt(np.linalg.norm(np.diff(shapes, axis=1, prepend=0), axis=0))
    distance = np.cumsum(turns + 0.5 * turns.mean())
    return np.unique(np.searchsorted(distance, np.linspace(0, distance[-1], count)))


def training_set(
    frame: Frame, choice: BasisChoice, inner: tuple[int, ...], tangents: bool
) -> Training:
    """The training set of an integral that holds the `inner` parameters, which are drawn from their
    ranges. With `tangents` or such parameters, it has states all around the snapshots, so that the
    Jacobian is interpolated too."""
    random, chosen = np.random.default_rng(0), varied(choice.states - choice.centres, _MAIN)
    states, centres = choice.states[:, chosen], choice.centres[:, chosen]
    deviations = states - centres
    sets, rank = [(states, 1.0)], len(choice.covariance_root)

    def beside(columns: Array, root: Array) -> Array:
        moved = columns.copy()
        moved[:rank] += root @ random.standard_normal((root.shape[1], columns.shape[1]))
        return moved

    def some(count: int) -> Array:
        """Of the snapshots, the larger ones more often."""
        sizes = np.linalg.norm(deviations, axis=0)
        return random.choice(len(sizes), count, p=(sizes + sizes.mean()) / (2 * sizes.sum()))

    if tangents or inner:
        size = np.linalg.norm(deviations[:rank], axis=0).max()
        root = np.diag(0.05 * size * np.maximum(choice.basis.importance, 0.02))
        count = min(200 + 6 * rank, 700)
        picks = some(count)
        between = centres[:, picks] + deviations[:, picks] * random.uniform(0, 1.2, count)
        sets += [(between[:, : _MAIN // 2], 1.0), (beside(between, root), _NEAR)]
    if choice.upsets.size:
        picks = some(min(100 + 2 * rank, _MAIN))
        signs = random.uniform(-1.1, 1.1, len(picks))
        between = centres[:, picks] + deviations[:, picks] * signs
        mixed = beside(between, 0.4 * choice.covariance_root)
        sets += [(choice.upsets[:, varied(choice.upsets, 100)], _FAR), (mixed, _FAR)]
    states = np.hstack([columns for columns, _ in sets])
    parameters = np.tile(frame.reference[:, None], states.shape[1])
    setting = frame.model.setting
    for j in inner:
        parameters[j] = random.uniform(*setting.span(setting.names[j]), states.shape[1])
    weights = np.concatenate([np.full(columns.shape[1], weight) for columns, weight in sets])
    return Training(states, parameters, weights, np.arange(len(weights)) < len(chosen))
