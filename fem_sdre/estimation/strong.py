"""The paper's regression, on the rows of the full-order equation."""

import numpy as np

from fem_sdre.core.noise import normal
from fem_sdre.core.ranks import Array
from fem_sdre.estimation.briefing import Briefing
from fem_sdre.estimation.estimator import Belief
from fem_sdre.estimation.measurement import Measurement, State
from fem_sdre.estimation.posterior import STOP, Posterior

_PRIOR_STD = 1e3


class StrongRegression:
    """Fits X mu = Y with X = [A_j(x+) x+] and Y = M (x+ - x) / dt - B u, as nodal values.

    The prior is N(1, 1e6 I) and the rows have noise level one, as in the paper. Regressor noise
    is Gaussian, and a share of each column's mean size.
    """

    def __init__(self, briefing: Briefing) -> None:
        assert briefing.full is not None
        self._model = model = briefing.full
        self._volumes, self._keys = model.node_volumes, model.keys
        self._noise, self._seed = briefing.regressor_noise, briefing.seed
        self._forgetting = briefing.tuning.forgetting
        if briefing.tuning.sensor_noise:
            briefing.log.add(
                "strong",
                "The strong regression differentiates the sensor noise, which biases its "
                "estimates badly. Use the weak regression.",
            )
        count = len(model.setting.unknown)
        self._prior = self._posterior = Posterior(np.ones(count), np.eye(count) / _PRIOR_STD)
        self._rows = float(model.ranks.sum(len(self._volumes)))
        self._noise_squares = np.zeros(count)
        self._steps, self._stopped, self._unexplained = 0, False, 0.0
        self._previous, self._free = np.empty(0), self._prior.mean
        self._publish()

    def update(self, measurement: Measurement, applied: Array | None) -> State:
        assert isinstance(measurement, State)
        if not self._stopped:
            if applied is not None:
                self._learn(self._previous, measurement.full, applied)
            self._previous = measurement.full
        return measurement

    def _learn(self, x: Array, new: Array, u: Array) -> None:
        model, setting = self._model, self._model.setting
        terms = model.terms(new)
        Y = model.mass(new - x) / setting.dt - model.inputs(new) @ u
        Y -= terms @ setting.complete(np.zeros(len(setting.unknown)))
        X, Y = terms[:, setting.unknown] / self._volumes[:, None], Y / self._volumes
        self._steps += 1
        self._noise_squares *= self._forgetting
        if self._noise:
            level = self._noise * model.ranks.sum(abs(X).sum(axis=0)) / self._rows
            for j, std in enumerate(level):
                X[:, j] += std * normal(self._keys, self._seed, 2, self._steps, j)
            self._noise_squares += self._rows * level**2
        posterior = self._posterior.forgetting(self._forgetting, self._prior)
        rows = model.ranks.stack(
            np.linalg.qr(np.column_stack([X, Y - X @ posterior.mean]), mode="r")
        )
        self._posterior, unexplained = posterior.updated(rows[:, :-1], rows[:, -1])
        self._unexplained += unexplained
        before = self._free
        self._publish()
        self._stopped = self._forgetting == 1 and float(abs(self._free - before).max()) < STOP

    def _corrected(self) -> Posterior:
        """Noise in X adds its variance to X^T X, and shrinks the estimate. This takes it out again,
        except in directions where what remains is within the noise's own scatter."""
        posterior = self._posterior
        if not self._noise_squares.any():
            return posterior
        root = posterior.root
        shares, U = np.linalg.eigh(root.T * self._noise_squares @ root)
        signal = np.maximum(1 - shares, min(3 * (2 / self._rows) ** 0.5, 1.0))
        whitened = U.T @ posterior.R
        mean = root @ U @ (whitened @ posterior.mean / signal)
        return Posterior(mean, np.sqrt(signal)[:, None] * whitened)

    def _publish(self) -> None:
        setting, posterior = self._model.setting, self._corrected()
        std, self._free = posterior.std, posterior.mean
        # The paper's noise level is nominal. The fit's residual says how much error there is.
        level = (self._unexplained / max(self._steps * self._rows, 1)) ** 0.5
        doubt = np.maximum(level * std, (std / _PRIOR_STD) ** 2 * (setting.upper - setting.lower))
        inside = posterior.within(setting.lower, setting.upper)
        self.belief = Belief.about(setting, inside, posterior.mean, std, doubt)
