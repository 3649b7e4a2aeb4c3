"""The weighted residuals of a fit, and the outliers among them."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from fem_sdre.dynamics import Setting
from fem_sdre.fitting.experiment import Experiment
from fem_sdre.support import Array

_WINDOW, _SPIKE, _FAR = 7, 8.0, 4.0
"""A spike leaves the median of so many residuals around it by so many of its neighbours' robust
deviations, and is so many robust deviations of all residuals away from the model."""


def deviation(values: Array) -> float:
    """A standard deviation about zero that a tenth of wild values does not spoil."""
    return float(np.quantile(abs(values), 0.8) / 1.28) if len(values) else 0.0


class Residuals:
    """Of all experiments' readings, one after another. `series` has the slice of each sensor in
    each experiment.

    Sensors are weighed by their stated noise. If none states any, all count alike. `noise` is the
    root mean square of a weighted residual, as last measured, and `spread` that of the readings.
    """

    def __init__(self, experiments: Sequence[Experiment], setting: Setting) -> None:
        self.values = np.concatenate([own.values for own in experiments])
        self.sensors = np.concatenate([own.sensors for own in experiments])
        self.times = np.concatenate([own.times for own in experiments])
        self.experiments = np.repeat(range(len(experiments)), [len(e.values) for e in experiments])
        new = np.flatnonzero(np.diff(self.sensors) | np.diff(self.experiments)) + 1
        self.series = [
            slice(a, b) for a, b in zip([0, *new], [*new, len(self.values)], strict=True)
        ]
        self._stated = np.array([sensor.noise or 0.0 for sensor in setting.sensors])
        self._swings = np.empty(len(self.values))
        for own in self.series:
            self._swings[own] = deviation(self.values[own] - np.median(self.values[own]))
        unstated = (
            np.where(self._swings > 0, 0.01 * self._swings, 1.0) if self._stated.any() else 1.0
        )
        self._levels = np.where(
            self._stated[self.sensors] > 0, self._stated[self.sensors], unstated
        )
        self.outliers, self._runs = np.zeros(len(self.values), bool), bool(len(setting.unknown))
        self.weights = 1 / self._levels
        self.spread = (
            rms(self._swings * self.weights) or deviation(self.values * self.weights) or 1.0
        )
        self.noise = 0.01 * self.spread

    def __call__(self, readings: Array) -> Array:
        return self.weights * (readings - self.values)

    def reweigh(self, readings: Array) -> bool:
        """Sets outliers aside, and measures the noise. Says whether any weight changed much."""
        errors, before = readings - self.values, self.weights
        for own in self.series:
            self.outliers[own] = _outliers(errors[own], self._swings[own][0], self._runs)
        for k in np.flatnonzero(self._stated == 0) if self._stated.any() else ():
            own = self.sensors == k
            self._levels[own] = rms(errors[own & ~self.outliers]) or 1.0
        self.weights = ~self.outliers / self._levels
        self.noise = max(rms(self(readings)[~self.outliers]), 1e-9 * self.spread)
        return not np.allclose(before, self.weights, rtol=0.05, atol=0)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else 0.0


def _outliers(errors: Array, swing: float, runs: bool) -> Array:
    """Readings that no smooth error of the model explains: lone spikes, and maybe wild `runs`.
    Where a model is only being validated, a run may be its own failure, and must count."""
    if len(errors) < 2 * _WINDOW:
        return np.zeros(len(errors), bool)
    usual = deviation(errors) + 1e-6 * swing
    jumps = errors - median_filter(errors, _WINDOW, mode="mirror")
    steps = abs(np.diff(errors, prepend=errors[1]))
    rough = np.maximum(median_filter(steps, 3 * _WINDOW, mode="mirror"), deviation(steps) / 2**0.5)
    spikes = (abs(jumps) > _SPIKE * rough) & (abs(errors) > _FAR * usual)
    return spikes | runs & (abs(errors) > max(_SPIKE * usual, 3 * swing))
