"""Finds stuck sensors: those that repeat a reading more often than their resolution explains."""

import numpy as np

from fem_sdre.estimation import tuning
from fem_sdre.support import Array, Stateful


class RepeatTest(Stateful):
    """`noise` has the sensors' stated deviations. `last` has their last readings, and `repeats` the
    times that each has come again.

    A converter's step is found as the common divisor of the readings' changes. The chance of a
    repeat follows from that step, and from the runs of repeats that have lately ended.
    """

    STATE = ("last", "repeats", "_step", "_change", "_run", "_plain")

    def __init__(self, noise: Array) -> None:
        self._noise, self._none = noise, np.zeros(len(noise), bool)
        self.last, self.repeats = np.full(len(noise), np.nan), np.zeros(len(noise), int)
        self._step, self._change, self._run = np.full(len(noise), np.inf), 0 * noise, 0 * noise
        self._plain = False
        """Whether all sensors are known to be fine, and none has lately repeated itself."""

    @property
    def never_moved(self) -> Array:
        return np.isinf(self._step)

    def see(self, values: Array) -> tuple[Array, Array]:
        """Marks the sensors that are probably stuck, and those that surely are."""
        change = abs(values - self.last)
        if self._plain and change.min() > 0:  # as nearly always
            self.last, self._change = values.copy(), change
            return self._none, self._none
        moved, ended = change > 0, self.repeats * ~self._beyond(tuning.STUCK_NAMED)
        run = np.where(moved, np.maximum(tuning.RUN_MEMORY * self._run, ended), self._run)
        self._run = np.where(run < 0.01, 0.0, run)
        self.repeats = np.where(moved, 0, self.repeats + (change == 0))
        self._change = np.where(moved, change, self._change)
        self.last = np.where(np.isnan(values), self.last, values)
        rest = abs(change - self._step * np.round(change / self._step))
        off = (rest > 0.2 * self._step) & (change < 10 * self._step)
        self._step = np.where(moved, np.fmin(np.where(off, rest, self._step), change), self._step)
        if not self.repeats.any():
            fine = (self._step < 0.1 * tuning.COARSE * self._noise) | (self._noise == 0)
            self._plain = bool(fine.all() and not self._run.any())
            return self._none, self._none
        self._plain = False
        probably = self._beyond(tuning.STUCK_ASIDE) & (self.repeats >= tuning.REPEATS_ASIDE)
        surely = self._beyond(tuning.STUCK_NAMED) & (self.repeats >= tuning.REPEATS_NAMED)
        return probably, surely & ~self.never_moved

    def _beyond(self, chance: float) -> Array:
        """Marks the runs that are less likely than this. A sensor that has never moved is taken to
        be like the others. One whose changes died away reads a plant without noise, at rest."""
        if not self.repeats.any():
            return self._none
        steps, new = self._step / (tuning.COARSE * self._noise), self.never_moved
        if new.any() and not new.all():
            steps = np.where(new, np.median(steps[~new]), steps)
        each = np.clip(steps, self._run / (self._run + 2), 1)
        settled = ~new & (self._change < 1e-4 * self._noise)
        return (each**self.repeats < chance) & ~settled
