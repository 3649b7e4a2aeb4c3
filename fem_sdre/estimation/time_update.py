"""Moves the bank over one sample, and says how far the linearisation can be trusted."""

import numpy as np

from fem_sdre.dynamics.model import Parameters
from fem_sdre.estimation.configuration import CONTINUOUS, Configuration
from fem_sdre.estimation.filter_bank import FilterBank
from fem_sdre.estimation.prediction import ContinuousPredictor, Prediction, SchemePredictor
from fem_sdre.estimation.process_noise import NoiseModel
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support.ranks import Array, length

_DRAWS = 6
_LASTING = 4.0
"""A linearisation's error lasts for some steps, so it counts as this much more white noise."""
_STEADY = 0.25
"""That error is kept until the state or its uncertainty has changed by this share."""
_SATURATED = 0.5
"""Of an upset. That error grows with the state's uncertainty, and may not drive it beyond this."""
_SIGNAL = 3.0
"""A state teaches the parameters only where its square is this many times its own variance."""


class TimeUpdate:
    def __init__(
        self, config: Configuration, model: ReducedModel, noise_model: NoiseModel, exact: bool
    ) -> None:
        self._model, self._noise_model, self._exact = model, noise_model, exact
        self._half = (model.setting.upper - model.setting.lower) / 2
        self._predictor: ContinuousPredictor | SchemePredictor
        if config.scheme == CONTINUOUS:
            self._predictor = ContinuousPredictor(model, 1e-4 if exact else 1e-3)
        else:
            self._predictor = SchemePredictor(model, config.scheme, config.substeps)
        self._random = np.random.default_rng(0)
        self._no_load = np.zeros(model.rank)
        self._spreads, self._bends = np.full(3, np.nan), np.zeros(0)

    def defect(self, old: Array, new: Array, mu: Parameters, u: Array, now: float) -> float:
        """How far a measured state is from its prediction."""
        return length(
            new - self._predictor.predict(old, now, mu, u, self._no_load, length(old)).state
        )

    def step(
        self, bank: FilterBank, theta: Array, mu: Parameters, u: Array, now: float, centre: Array
    ) -> tuple[FilterBank, Array, Array]:
        """The bank before process noise; the covariance of the errors that all hypotheses share;
        and the step's own derivative in theta."""
        noise_model, z = self._noise_model, bank.hidden(theta)
        x, own = z[noise_model.x], noise_model.x
        e, best = x - centre, int(np.argmax(bank.score))
        size = max(length(e), 1e-6 * noise_model.size)
        found = self._predictor.predict(x, now, mu, u, noise_model.D @ z[noise_model.d], size)
        T, new = noise_model.transition.copy(), noise_model.transition @ z
        T[own, own], T[own, noise_model.d], new[own] = (
            found.transition,
            found.force @ noise_model.D,
            found.state,
        )
        direct = np.zeros((len(z), len(theta)))
        direct[own] = found.parameters * self._half
        common = np.diag(noise_model.relative(e, found.error))
        common[own, own] += noise_model.closure(e, found.transition, bank.P[best])
        if not self._exact:
            held, P = u if u.ndim == 1 else u[-1], bank.P[best, own, own]
            at = mu(now), held
            doubt = min(_SIGNAL * P.trace() / size**2, 1.0)
            if len(theta) and doubt > 0.05:
                # At rest the estimate is noise, and would teach what the filter believes already.
                resting = found.force @ self._model.sensitivities(centre, *at) * self._half
                direct[own] += doubt * (resting - direct[own])
            spreads = np.array([P.trace(), length(bank.S[best, own]), size])
            if not (abs(spreads - self._spreads) <= _STEADY * spreads).all():
                self._spreads, self._bends = spreads, self._curvature(bank, best, found, x, *at)
            room = 1 - P.trace() / (_SATURATED * max(noise_model.size, size)) ** 2
            common[own, own] += max(room, 0.0) * self._bends
        return bank.moved(z, theta, new, T, direct), common, direct

    def _curvature(
        self, bank: FilterBank, best: int, found: Prediction, x: Array, mu: Array, u: Array
    ) -> Array:
        """The covariance of what the linearisation leaves out, from pairs of opposite draws."""
        model, own, unknown = self._model, self._noise_model.x, self._model.setting.unknown
        P = bank.P[best, own, own]
        root = np.linalg.cholesky(P + (1e-10 * P.trace() + 1e-300) * np.eye(len(P)))
        dtheta = np.linalg.solve(bank.R[best], self._random.standard_normal((len(unknown), _DRAWS)))
        dtheta = np.clip(dtheta, -1, 1)
        dx = root @ self._random.standard_normal((len(P), _DRAWS)) + bank.S[best, own] @ dtheta
        signs = np.hstack([np.zeros((_DRAWS, 1)), np.eye(_DRAWS), -np.eye(_DRAWS)])
        MU = np.repeat(mu[:, None], 2 * _DRAWS + 1, axis=1)
        MU[unknown] += (self._half[:, None] * dtheta) @ signs
        rates = model.rate(x[:, None] + dx @ signs, MU, np.repeat(u[:, None], MU.shape[1], axis=1))
        bends = (rates[:, 1 : 1 + _DRAWS] + rates[:, 1 + _DRAWS :]) / 2 - rates[:, :1]
        errors = found.force @ np.where(np.isfinite(bends), bends, 0.0)
        return _LASTING / _DRAWS * errors @ errors.T
