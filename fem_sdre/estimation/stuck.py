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

    STATE = ("last", "repeats", "_step", "_change", "_run", "_plain", "_fine")

    def __init__(self, noise: Array) -> None:
        self._noise, self._none = noise, np.zeros(len(noise), bool)
        self.last, self.repeats = np.full(len(noise), np.nan), np.zeros(len(noise), int)
        self._step, self._change, self._run = np.full(len(noise), np.inf), 0 * noise, 0 * noise
        self._finest = np.where(noise, 0.1 * tuning.COARSE * noise, np.inf)
        self._plain = self._fine = False
        """Whether no sensor has lately repeated itself, and whether all steps are negligible."""

    @property
    def never_moved(self) -> Array:
        return np.isinf(self._step)

    def see(self, values: Array) -> tuple[Array, Array]:
        """Marks the sensors that are probably stuck, and those that surely are."""
        change = abs(values - self.last)
        if self._plain and change.min() > 0:  # as nearly always
            self.last, self._change = values.copy(), change
            if not self._fine:
                self._divide(change)
            return self._none, self._none
        moved, ended = change > 0, self.repeats * ~self._beyond(tuning.STUCK_NAMED)
        run = np.where(moved, np.maximum(tuning.RUN_MEMORY * self._run, ended), self._run)
        self._run = np.where(run < 0.01, 0.0, run)
        self.repeats = np.where(moved, 0, self.repeats + (change == 0))
        self._change = np.where(moved, change, self._change)
        self.last = np.where(np.isnan(values), self.last, values)
        self._divide(np.where(moved, change, np.nan))
        if not self.repeats.any():
            self._plain = not self._run.any()
            return self._none, self._none
        self._plain = False
        probably = self._beyond(tuning.STUCK_ASIDE) & (self.repeats >= tuning.REPEATS_ASIDE)
        surely = self._beyond(tuning.STUCK_NAMED) & (self.repeats >= tuning.REPEATS_NAMED)
        return probably, surely & ~self.never_moved

    def _divide(self, change: Array) -> None:
        """One step of Euclid's algorithm for each sensor whose change is not NaN."""
        step = self._step
        rest = abs(change - step * np.rint(change / step))
        self._step = np.fmin(
            np.where((rest > 0.2 * step) & (change < 10 * step), rest, step), change
        )
        self._fine = bool((self._step < self._finest).all())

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
