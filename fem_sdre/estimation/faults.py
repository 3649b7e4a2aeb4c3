"""Sensor fault detection and isolation: names the sensors that stick or spike, and sets them
aside while they do."""

from collections.abc import Sequence

import numpy as np

from fem_sdre.estimation import tuning
from fem_sdre.support import Array, Stateful, WarningLog


def chi_squared_limit(count: int) -> float:
    """What a sum of so many squared standard normal numbers passes once in a few thousand."""
    return count + 4 * (2 * count) ** 0.5 + 6


class Faults(Stateful):
    """`labels` name the sensors, and `aside` marks those that the last step did without."""

    STATE = ("aside", "_last", "_repeats", "_strikes", "_coarse")

    def __init__(self, labels: Sequence[str], noise: Array, log: WarningLog) -> None:
        self._labels, self._noisy, self._log = labels, noise > 0, log
        self._last = np.full(len(noise), np.nan)
        self._repeats, self._strikes = np.zeros((2, len(noise)), dtype=int)
        self._coarse, self.aside = np.zeros((2, len(noise)), dtype=bool)

    def stuck(self, values: Array, now: float) -> Array:
        """Marks the stuck sensors. A noisy one never repeats itself, unless its resolution is
        coarse. It shows that by moving on after a short repeat."""
        same = values == self._last
        if not (same.any() or self._repeats.any() or np.isnan(values).any()):  # as nearly always
            self._last, self.aside = values.copy(), same
            return same
        moved_on = (
            ~same & ~np.isnan(values) & (self._repeats > 0) & (self._repeats < tuning.REPEATS_NAMED)
        )
        self._coarse = self._coarse | moved_on
        self._repeats = np.where(same, self._repeats + 1, self._repeats * np.isnan(values))
        self._last = np.where(np.isnan(values), self._last, values)
        self.aside = (self._repeats >= tuning.REPEATS_ASIDE) & self._noisy & ~self._coarse
        if 2 * np.count_nonzero(self._repeats) > len(values):  # a plant without noise, at rest
            self.aside[:] = False
        for k in np.flatnonzero(self.aside & (self._repeats >= tuning.REPEATS_NAMED)):
            self._name(k, f"is stuck at {self._last[k]:g}, at t = {now:g}")
        return self.aside

    def outliers(self, used: Array, gap: Array, covariance: Array) -> Array:
        """The few `used` sensors without which the innovation `gap` fits its `covariance`. If it
        takes more than a third of them, the cause is an upset, and none is returned."""
        kept, precision = np.ones(len(used), dtype=bool), np.linalg.inv(covariance)
        for _ in range(len(used) // 3):
            scores = abs(precision @ gap) / np.sqrt(np.maximum(precision.diagonal(), 1e-300))
            if scores[worst := np.argmax(np.where(kept, scores, 0))] < tuning.OUTLIER:
                break
            kept[worst] = False
            precision = np.zeros_like(precision)
            precision[np.ix_(kept, kept)] = np.linalg.inv(covariance[np.ix_(kept, kept)])
            if gap @ precision @ gap <= chi_squared_limit(kept.sum()):
                return used[~kept]
        return used[:0]

    def settle(self, outliers: Array, calm: bool, now: float) -> None:
        """An outlier is named once it is gone again, or has lasted, while the others fit."""
        if not (len(outliers) or self._strikes.any()):
            return
        out = np.isin(np.arange(len(self._last)), outliers)
        for k in np.flatnonzero(~out & ~self.aside & (self._strikes > 0) & calm):
            self._name(k, f"spiked just before t = {now:g}")
        self._strikes = np.where(out, self._strikes + 1, 0)
        for k in np.flatnonzero(self._strikes == tuning.REPEATS_NAMED):
            self._name(k, f"disagrees with the model and the other sensors, at t = {now:g}")
        self.aside = self.aside | out

    def _name(self, k: int | np.integer, what: str) -> None:
        self._log.add(
            f"sensor {k}",
            f"{self._labels[int(k)]} {what}. It is set aside for as long as it does so. Check it.",
        )
