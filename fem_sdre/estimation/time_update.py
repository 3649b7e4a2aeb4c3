"""The time update of the extended Kalman filter, with the error of its own linearisation."""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics.model import DenseModel
from fem_sdre.dynamics.system import Forcing, System
from fem_sdre.estimation import tuning
from fem_sdre.estimation.filter_bank import FilterBank
from fem_sdre.estimation.process_noise import NoiseModel
from fem_sdre.support.ranks import Array, length
from fem_sdre.support.state import Stateful


class Prediction(NamedTuple):
    """The `bank` before process noise, the covariance of the errors that are `common` to all its
    filters, and the `direct` derivative of the step in theta. Both are None if no time has passed.
    """

    bank: FilterBank
    common: Array | None = None
    direct: Array | None = None


class TimeUpdate(Stateful):
    """All filters of a bank share one linearisation, about their weighted mean. If the state is
    measured `exact`ly, that linearisation has no error in the state."""

    STATE = ("system", "_spreads", "_curvature", "_draws")

    def __init__(self, system: System[DenseModel], noise: NoiseModel, exact: bool) -> None:
        self.system, self._noise, self._exact = system, noise, exact
        self._half = (system.model.setting.upper - system.model.setting.lower) / 2
        self._spreads, self._curvature, self._draws = np.full(3, np.nan), np.zeros(0), 0

    def predict(
        self, bank: FilterBank, theta: Array, forcing: Forcing, centre: Array, t0: float, t1: float
    ) -> Prediction:
        """From t0 to t1, linearised about theta, which gives the forcing's parameters."""
        noise, z = self._noise, bank.hidden(theta)
        x, own = z[noise.x], noise.x
        e, best = x - centre, int(np.argmax(bank.score))
        size = max(length(e), 1e-6 * noise.size)
        flow = self.system.flow(x, forcing._replace(load=noise.D @ z[noise.d]), t0, t1, size)
        T, new = noise.transition.copy(), noise.transition @ z
        new[own] = flow.state
        T[own, own] = flow.transition
        T[own, noise.d] = flow.load @ noise.D
        direct = np.zeros((len(z), len(theta)))
        direct[own] = flow.constants * self._half
        common = np.diag(noise.relative(e, flow.error))
        common[own, own] += noise.closure(e, flow.transition, bank.P[best])
        if not self._exact:
            at, variance = (
                (forcing.mu(t0), np.atleast_2d(forcing.u)[-1]),
                bank.P[best, own, own].trace(),
            )
            share = min(tuning.SIGNAL * variance / size**2, 1.0)
            if len(theta) and share > 0.05:
                # At rest the estimate is noise, and would teach what the filter believes already.
                resting = flow.load @ self.system.model.sensitivities(centre, *at) * self._half
                direct[own] += share * (resting - direct[own])
            spreads = np.array([variance, length(bank.S[best, own]), size])
            if not (abs(spreads - self._spreads) <= tuning.STEADY * spreads).all():
                errors = flow.load @ self._second_differences(bank, best, x, *at)
                self._spreads, self._curvature = spreads, errors @ errors.T / tuning.DRAWS
            room = max(1 - variance / (tuning.SATURATED * max(noise.size, size)) ** 2, 0.0)
            common[own, own] += room * tuning.LASTING * self._curvature
        return Prediction(bank.moved(z, theta, new, T, direct), common, direct)

    def _second_differences(
        self, bank: FilterBank, best: int, x: Array, mu: Array, u: Array
    ) -> Array:
        """What the linearisation leaves out of the rate, at pairs of opposite draws from the best
        filter's distribution. A second-order filter would add the same to its covariance."""
        model, own, count = self.system.model, self._noise.x, tuning.DRAWS
        normal, self._draws = np.random.default_rng(self._draws).standard_normal, self._draws + 1
        P = bank.P[best, own, own]
        root = np.linalg.cholesky(P + (1e-10 * P.trace() + 1e-300) * np.eye(len(P)))
        dtheta = np.clip(np.linalg.solve(bank.R[best], normal((len(self._half), count))), -1, 1)
        dx = root @ normal((len(P), count)) + bank.S[best, own] @ dtheta
        signs = np.hstack([np.zeros((count, 1)), np.eye(count), -np.eye(count)])
        MU = np.repeat(mu[:, None], 2 * count + 1, axis=1)
        MU[model.setting.unknown] += (self._half[:, None] * dtheta) @ signs
        rates = model.rate(x[:, None] + dx @ signs, MU, np.repeat(u[:, None], MU.shape[1], axis=1))
        found = (rates[:, 1 : 1 + count] + rates[:, 1 + count :]) / 2 - rates[:, :1]
        return np.where(np.isfinite(found), found, 0.0)
