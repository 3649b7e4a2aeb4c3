"""The linear dynamics of a set of actuators or sensors: a delay line, and then a first-order lag.

A delay line holds its input's recent past as a Legendre series. Its transfer function is a Pade
approximant of the dead time (Voelker, Kajic and Eliasmith, 2019). The dead time that all channels
share needs no line, since a shift of the clock deals with it exactly.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from fem_sdre.dynamics import Channel, Quantity, Schedule, Setting
from fem_sdre.support import Array

_MOST_TERMS = 24
"""A line has two terms for each sample of its length, and two more, which holds its phase up to
the Nyquist frequency. A longer one than this allows holds it up to 40 / length."""

_NO_LINE, _SHORTEST_LAG = 1e-3, 1e-4
"""As shares of a sample: a dead time that is left out, and the least time constant."""


def shared_delay(channels: Sequence[Channel]) -> float:
    return min((channel.delay for channel in channels), default=0.0)


class Chain:
    """z' = rates(mu) (A z + B v), with the output C z + D v. At rest, z = `rest` v.

    With `lines`, it has delay lines for the dead times beyond the shared one. A channel's states
    are its values times its entry of `units`.
    """

    def __init__(
        self, setting: Setting, channels: Sequence[Channel], lines: bool, units: Array
    ) -> None:
        shared = shared_delay(channels)
        extra = [(channel.delay - shared) * lines for channel in channels]
        terms = [_terms(length / setting.dt) for length in extra]
        self.size = size = sum(terms) + sum(bool(channel.lag) for channel in channels)
        self.A, self.B = np.zeros((size, size)), np.zeros((size, len(units)))
        self.C, self.direct, self.rest = self.B.T.copy(), np.ones(len(units)), self.B.copy()
        self._lines: list[tuple[int, slice, float]] = []
        constants: list[Quantity] = []
        for k, (channel, length, count) in enumerate(zip(channels, extra, terms, strict=True)):
            if count:
                self._add_line(k, slice(len(constants), len(constants) + count), length)
                constants += [length] * count
            if channel.lag:
                self._add_lag(k, len(constants))
                constants.append(channel.lag)
        self.B, self.rest, self.C = self.B * units, self.rest * units, self.C / units[:, None]
        self._units, self._unknown = units, setting.unknown
        self._least = _SHORTEST_LAG * setting.dt
        named = [setting.names.index(c) if isinstance(c, str) else -1 for c in constants]
        self._named = np.array(named, dtype=int)
        self._fixed = np.array([0.0 if isinstance(c, str) else c for c in constants])

    @cached_property
    def D(self) -> Array:
        """It is the diagonal matrix of `direct`, which serves where there are many channels."""
        return np.diag(self.direct)

    def _add_line(self, k: int, rows: slice, length: float) -> None:
        orders = np.arange(rows.stop - rows.start)
        roots, signs = np.sqrt(2 * orders + 1), (-1.0) ** orders
        pattern = np.where(np.less.outer(orders, orders), 1.0, np.outer(signs, signs))
        self.A[rows, rows], self.B[rows, k] = -np.outer(roots, roots) * pattern, roots * signs
        self.C[k, rows], self.direct[k], self.rest[rows.start, k] = roots, 0.0, 1.0
        self._lines.append((k, rows, length))

    def _add_lag(self, k: int, row: int) -> None:
        self.A[row], self.B[row, k] = self.C[k], self.direct[k]
        self.A[row, row], self.rest[row, k] = -1.0, 1.0
        self.C[k], self.direct[k] = np.arange(self.size) == row, 0.0

    def rates(self, mu: Array) -> Array:
        """One over each state's time constant. mu is a vector, or has a column for each case."""
        constants = np.where(self._named < 0, self._fixed, mu[self._named].T)
        return 1 / np.maximum(constants, self._least).T

    def rate(self, z: Array, v: Array, mu: Array) -> Array:
        return self.rates(mu) * (self.A @ z + self.B @ v)

    def output(self, z: Array, v: Array) -> Array:
        return self.C @ z + (self.direct * v.T).T

    def matrices(self, mu: Array) -> tuple[Array, Array]:
        """The derivatives of `rate` in z and in v."""
        rates = self.rates(mu)[:, None]
        return rates * self.A, rates * self.B

    def sensitivities(self, z: Array, v: Array, mu: Array) -> Array:
        """Its derivatives in the unknown parameters, as columns."""
        slopes = -self.rates(mu) * self.rate(z, v, mu)
        return slopes[:, None] * np.equal.outer(self._named, self._unknown)

    def relaxed(self, outputs: Array, v: Array, mu: Array, time: float) -> Array:
        """The outputs after so long under a constant v, if there are no lines."""
        return v + self.C @ (np.exp(-time * self.rates(mu)) * (self.rest @ (outputs - v)))

    def state(self, outputs: Array, schedule: Schedule | None = None, now: float = 0.0) -> Array:
        """Its lags have these `outputs`, and its lines hold the commands up to `now`."""
        z = self.rest @ outputs
        for k, rows, length in self._lines if schedule is not None else ():
            assert schedule is not None
            count = rows.stop - rows.start
            edges = np.clip(2 * (now - np.append(schedule.times, now)) / length - 1, -1, 1)
            integrals = legendre.legvander(edges, count) @ legendre.legint(np.eye(count))
            moments = schedule.commands[:, k] @ -np.diff(integrals, axis=0)
            z[rows] = self._units[k] * moments * np.sqrt(2 * np.arange(count) + 1) / 2
        return z


def _terms(samples: float) -> int:
    return min(math.ceil(2 * samples - 1e-9) + 2, _MOST_TERMS) if samples > _NO_LINE else 0
