"""Consistency tests of the Kalman filter: under a right model, its innovations are white."""

import numpy as np

from fem_sdre.estimation import tuning
from fem_sdre.support import Array, Stateful, WarningLog, length


class TrendTest(Stateful):
    """If the model is right, an estimate's moves are independent, and each is as large as its
    variance shrinks. Moves that go on in one direction widen the error bar by their excess."""

    STATE = ("_mean", "_variance", "_trend", "_excess")

    def __init__(self, count: int) -> None:
        self._mean = self._trend = np.zeros(count)
        self._variance = self._excess = np.ones(count)

    def widening(self, mean: Array, variance: Array) -> Array:
        """The factor for each standard deviation, after the estimates have moved to these."""
        learnt = np.clip(1 - variance / self._variance, 1e-3, 0.5)
        step = (mean - self._mean) / np.sqrt(np.maximum(self._variance - variance, 1e-3 * variance))
        self._trend = tuning.RECENT * self._trend + (1 - tuning.RECENT**2) ** 0.5 * np.clip(
            step, -4, 4
        )
        self._excess = self._excess + 0.5 * learnt * (self._trend**2 - self._excess)
        self._mean, self._variance = mean, variance
        return np.sqrt(np.maximum(self._excess / tuning.CHANCE, 1.0))


class WhitenessTest(Stateful):
    """Warns if the innovations are large and correlated from step to step. A relative misfit as
    small as the basis' own `truncation_error` is expected."""

    STATE = ("_last", "_correlation", "_count", "_peak")

    def __init__(self, log: WarningLog, truncation_error: float) -> None:
        self._log, self._last, self._large = log, np.empty(0), max(2e-3, truncation_error)
        self._correlation, self._count, self._peak = 0.0, 0, 0.0

    def see(self, innovation: Array, moved: float, size: float, now: float) -> None:
        """`moved` is how far the data moved the state, and `size` its distance from the target."""
        last, self._last, self._peak = self._last, innovation, max(self._peak, size)
        if last.shape == innovation.shape and (norms := length(last) * length(innovation)):
            self._correlation += (
                (1 - tuning.RECENT) / 2 * (float(last @ innovation) / norms - self._correlation)
            )
        limit = 0.25 + 0.5 / len(innovation) ** 0.5
        poor = abs(self._correlation) > min(limit, 0.4 if self._correlation < 0 else 1)
        poor &= moved > self._large * size and size > 0.01 * self._peak
        self._count = self._count + 1 if poor else max(self._count - 1, 0)
        if self._count == 8:
            self._log.add(
                "misfit",
                f"Before t = {now:g} the reduced model stopped explaining the measurements, so its "
                "estimates may be biased. A term may be missing, a parameter may have drifted (try "
                "forgetting), the state may have left the POD space, or the sensors may be noisier "
                "than stated.",
            )
