"""The commands that a plant has been given, and when dead times let each of them act."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_sdre.support import Array

_SAME = 1e-6
"""Two switches count as one if they are closer than this share of the interval that holds them."""


class Schedule(NamedTuple):
    """Row k of `commands` is held from `times`[k] to the next, and the first for all time before.
    Input j acts `delays`[j] later."""

    times: Array
    commands: Array
    delays: Array

    @classmethod
    def at_rest(cls, u: Array, delays: Array) -> "Schedule":
        return cls(np.array([-np.inf]), u[None], delays)

    def then(self, time: float, u: Array, since: float) -> "Schedule":
        """With the command u from that time on. It forgets what has acted before `since`."""
        first = max(int(np.searchsorted(self.times, since - self.delays.max(initial=0.0))) - 1, 0)
        times = np.array([-np.inf, *self.times[first + 1 :], time])
        return Schedule(times, np.vstack([self.commands[first:], u]), self.delays)

    def pieces(self, t0: float, t1: float) -> list[tuple[Array, float, float]]:
        """The constant inputs that act from t0 to t1, each with its first and its last time."""
        slack, ends = _SAME * (t1 - t0), [t0]
        switches = np.unique(np.add.outer(self.times, self.delays))
        for time in switches[(switches > t0) & (switches < t1 - slack)]:
            ends += [float(time)] * bool(time > ends[-1] + slack)
        return [(self._acting((a + b) / 2), a, b) for a, b in pairwise([*ends, t1])]

    def _acting(self, time: float) -> Array:
        rows = np.searchsorted(self.times, time - self.delays, side="right") - 1
        return self.commands[rows, np.arange(len(rows))]


Inputs = Array | Schedule
"""One held input, or several after one another."""


def pieces(u: Inputs, t0: float, t1: float) -> list[tuple[Array, float, float]]:
    """As `Schedule.pieces`."""
    return u.pieces(t0, t1) if isinstance(u, Schedule) else [(u, t0, t1)]


def last_input(u: Inputs, t0: float, t1: float) -> Array:
    """The one that acts as the interval ends. An array may have a row for each stage."""
    last = pieces(u, t0, t1)[-1][0]
    return last if last.ndim == 1 else last[-1]
