"""Consistency tests of the Kalman filter: under a right model, its innovations are white, and
its loads are zero."""

import numpy as np

from fem_sdre.dynamics import DenseModel
from fem_sdre.estimation import tuning
from fem_sdre.estimation.filter_bank import FilterBank
from fem_sdre.estimation.process_noise import NoiseModel
from fem_sdre.support import Array, Stateful, WarningLog, length

MODEL_CAUSES = (
    "A term, a lag or a load may be missing, a parameter may have drifted (try forgetting), the "
    "state may have left the POD space, or the sensors may be noisier than stated."
)


def chi_squared_limit(count: int) -> float:
    """What a sum of so many squared standard normal numbers passes once in a few thousand."""
    return count + 4 * (2 * count) ** 0.5 + 6


class TrendTest(Stateful):
    """If the model is right, an estimate's moves are independent, and each is as large as its
    variance shrinks. Moves that go on in one direction widen the error bar by their excess."""

    STATE = ("_mean", "_variance", "_trend", "_excess")

    def __init__(self, mean: Array, variance: Array) -> None:
        self._mean, self._variance = mean, variance
        self._trend, self._excess = np.zeros(len(mean)), np.ones(len(mean))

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

    def see(
        self, innovation: Array, moved: float, size: float, now: float, rest: Array | None = None
    ) -> None:
        """`moved` is how far the data moved the state, and `size` its distance from the target.
        `rest` is the whitened part of many readings that no state explains."""
        last, self._last, self._peak = self._last, innovation, max(self._peak, size)
        if last.shape == innovation.shape and (norms := length(last) * length(innovation)):
            self._correlation += (
                (1 - tuning.RECENT) / 2 * (float(last @ innovation) / norms - self._correlation)
            )
        limit = 0.25 + 0.5 / len(innovation) ** 0.5
        poor = abs(self._correlation) > min(limit, 0.4 if self._correlation < 0 else 1)
        poor &= moved > self._large * size and size > 0.01 * self._peak
        poor |= rest is not None and length(rest) ** 2 > tuning.UNEXPLAINED * len(rest)
        self._count = self._count + 1 if poor else max(self._count - 1, 0)
        if self._count == 8:
            self._log.add(
                "misfit",
                f"Before t = {now:g} the reduced model stopped explaining the measurements, so its "
                f"estimates may be biased. {MODEL_CAUSES}",
            )


class LoadTest(Stateful):
    """Warns if the estimated loads stay far from zero. They absorb any steady misfit, which then no
    longer shows in the innovations. A misfit as small as the basis' `error` is expected."""

    STATE = ("_steps", "_count", "_mean")

    def __init__(self, log: WarningLog, noise: NoiseModel, model: DenseModel, error: float) -> None:
        self._log, self._noise, self._model, self._error = log, noise, model, error
        self._steps, self._count, self._mean = 0, 0, np.zeros(noise.D.shape[1])

    def is_due(self) -> bool:
        """Counts a step."""
        self._steps += 1
        return bool(len(self._mean)) and self._steps % tuning.LOAD_EVERY == 0

    def see(self, bank: FilterBank, theta: Array, mu: Array, u: Array, now: float) -> None:
        """The first filter of the `bank` is the best. u is the input that reaches the PDE."""
        d, z = self._noise.d, bank.hidden(theta)
        self._mean = self._mean + (z[d] - self._mean) / 2
        spread = bank.S[0, d] @ np.linalg.inv(bank.R[0])
        covariance = bank.P[0, d, d] + spread @ spread.T
        square = self._mean @ np.linalg.lstsq(covariance, self._mean, rcond=1e-12)[0]
        least = tuning.LOAD_SURE if square > chi_squared_limit(len(spread)) else tuning.LOAD_LIKELY
        poor = square > len(spread) + 3 and self._share(z, mu, u) > max(least, self._error)
        self._count = self._count + 1 if poor else max(self._count - 1, 0)
        if self._count == tuning.LOAD_CHECKS:
            self._log.add(
                "load",
                f"Before t = {now:g} the reduced model stopped explaining the measurements by "
                "itself: it needs a lasting load, so its estimates may be biased. In steady "
                "readings, a real load, a missing term, a weak actuator and a sensor's offset "
                "cannot be told apart, unless another warning names the cause.",
            )

    def _share(self, z: Array, mu: Array, u: Array) -> float:
        """How far the load moves the state, over how far the inputs and a disturbance do."""
        model, core = self._model, self._noise.core
        J, B = model.jacobian(z[core], mu, u), model.inputs(z[core], mu, u)
        forces = np.column_stack([self._noise.D[core] @ self._mean, B @ u])
        rate = 10 / model.setting.t_end
        moves = np.linalg.solve(J @ J.T + rate**2 * np.eye(len(J)), forces)
        load, inputs = np.sqrt(abs((moves * forces).sum(axis=0)))
        return float(load / (inputs + self._noise.size))
