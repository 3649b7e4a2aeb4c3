"""Notices when SDRE's gain changes far faster than the state.

The gain is a function of the state. It is steep where A(x) is near a matrix whose unstable modes
the actuators cannot reach, although the plant itself may be easy to control there.
"""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import Model, Target
from fem_sdre.support import Array, Stateful

_NEAR, _JUMP = 0.1, 0.5
"""States within this share of each other must not have gains that differ by this one. A term of
degree n moves the gain at most n - 1 times as fast as the state, so this allows for degree 6."""
_SAME = 0.01
"""A parameter that changes by more than this share may move the gain by itself."""


class _Sample(NamedTuple):
    x: Array
    gain: Array
    target: Target


class GainMonitor(Stateful):
    """Compares each gain with the first since the state came into its neighbourhood."""

    STATE = ("_first",)

    def __init__(self, model: Model) -> None:
        self._model, self._weight = model, np.linalg.cholesky(model.setting.control_weight).T
        self._first: _Sample | None = None

    def jumped(self, x: Array, gain: Array, target: Target) -> bool:
        new, first = _Sample(x, self._weight @ gain, target), self._first
        size = self._model.ranks.norm
        if first is None or not self._near(first, new):
            self._first = new
            return False
        return size(new.gain - first.gain) > _JUMP * max(size(new.gain), size(first.gain))

    def _near(self, first: _Sample, new: _Sample) -> bool:
        norm, centre, mu = self._model.norm, first.target.state, first.target.parameters
        if (abs(new.target.parameters - mu) > _SAME * abs(mu)).any():
            return False
        moved = norm(new.x - first.x)
        if new.target is not first.target:
            moved += norm(new.target.state - centre)
        return moved < _NEAR * norm(first.x - centre)
