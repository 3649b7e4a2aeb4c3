"""The paper's regression, on the rows of the full-order equation."""

from contextlib import closing
from functools import partial

import numpy as np

from fem_sdre.dynamics.schemes import SCHEMES
from fem_sdre.dynamics.stepper import Stepper
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.estimator import Belief
from fem_sdre.estimation.measurement import Measurement, State
from fem_sdre.estimation.square_root import STOP, Posterior
from fem_sdre.support.noise import normal
from fem_sdre.support.ranks import Array

_PRIOR_STD = 1e3


def _unit(sizes: Array) -> Array:
    """The nearest power of a thousand. The paper's prior, noise and stop suit numbers near one."""
    return 1e3 ** np.rint(np.log10(sizes) / 3)


class StrongRegression:
    """Fits X mu = Y with X = [A_j(x+) x+] and Y = M (x+ - x) / dt - B u, as nodal values.

    The prior is N(1, 1e6 I) and the rows have noise level one, as in the paper. Regressor noise
    is Gaussian, and a share of each column's mean size. Where the step is not linear in mu, the
    fit is repeated about its own result.
    """

    def __init__(self, config: Configuration) -> None:
        assert config.full is not None
        self._config, self._model = config, config.full
        model, setting = config.full, config.setting
        self._noise, self._forgetting = config.regressor_noise, config.forgetting
        if model.ranks.sum(config.noise.sum()):
            config.log.add(
                "strong",
                "The strong regression differentiates the sensor noise, which biases its "
                "estimates badly. Use the weak regression.",
            )
        self._units = _unit(np.maximum(abs(setting.lower), abs(setting.upper)))
        self._prior = self._posterior = Posterior(
            self._units, np.diag(1 / self._units) / _PRIOR_STD
        )
        self._staged = config.substeps * len(SCHEMES[config.scheme].times) > 1
        inside = {j for part in (*model.varying.parts, *model.actuation.parts) for j in part.inner}
        self._linear = not (self._staged or {*inside, *setting.gains} & {*setting.unknown})
        self._rows, self._volumes, self._scale = float(model.space.unknowns), np.empty(0), np.inf
        self._noise_squares = np.zeros(len(self._units))
        self._steps, self._stopped, self._unexplained = 0, False, 0.0
        self._previous, self._free = np.empty(0), self._prior.mean
        self._publish()

    def update(
        self, measurement: Measurement, applied: Array | None, centre: State | None
    ) -> State:
        assert isinstance(measurement, State)
        if applied is not None and not self._stopped:
            self._learn(self._previous, measurement.full, applied)
        self._steps += applied is not None
        if not self._stopped:
            self._previous = measurement.full
        unknown, now = (
            self.belief.mean[self._model.setting.unknown],
            self._steps * self._model.setting.dt,
        )
        self.belief.mean = self._config.parameters(unknown, now)
        return measurement

    def _residual(self, x: Array, new: Array, u: Array, theta: Array) -> Array:
        """The stages that were not measured are simulated."""
        model, config, dt = self._model, self._config, self._model.setting.dt
        course, now = partial(config.parameters, theta), self._steps * dt
        if not self._staged:
            return model.mass(new - x) / dt - model.rate(new, course(now), u)
        with closing(Stepper(model, 1e-11, config.substeps, config.scheme)) as stepper:
            last = stepper.step(x, now, course, u)[-1]
        base, h = (
            stepper.scheme.base(last.start, last.states[:-1]),
            stepper.scheme.gamma * last.dt,
        )
        rate = model.rate(new, last.parameters[-1], last.inputs[-1])
        return (model.mass(new - base) - h * rate) / dt

    def _regression(self, x: Array, new: Array, u: Array, theta: Array) -> tuple[Array, Array]:
        """X and Y, linearised about theta."""
        model, setting = self._model, self._model.setting
        residual = self._residual(x, new, u, theta)
        if self._staged:
            steps = 1e-4 * (setting.upper - setting.lower)
            X = (
                np.column_stack(
                    [residual - self._residual(x, new, u, theta + h) for h in np.diag(steps)]
                )
                / steps
            )
        else:
            X = model.sensitivities(
                new, self._config.parameters(theta, self._steps * setting.dt), u
            )
        if not np.isfinite(self._scale):
            self._weigh_rows(X)
        return X / self._volumes[:, None], (residual + X @ theta) / self._volumes

    def _weigh_rows(self, X: Array) -> None:
        """Each field's rows become nodal values, in a unit that brings them near one."""
        model, layout = self._model, self._model.space.layout
        self._volumes, self._scale = model.node_volumes.copy(), np.inf
        sizes = abs(X * self._units).max(axis=1, initial=0.0) / self._volumes
        for field in layout.fields:
            rows = layout.rows(layout.select(field))
            size = model.ranks.norm(sizes[rows]) / model.ranks.sum(rows.sum()) ** 0.5
            self._volumes[rows] *= _unit(size) if size else np.inf
            self._scale = size or self._scale

    def _learn(self, x: Array, new: Array, u: Array) -> None:
        model, setting = self._model, self._model.setting
        posterior = self._posterior.forgetting(self._forgetting, self._prior)
        theta = (
            self.belief.mean[setting.unknown]
            if self._steps
            else (setting.lower + setting.upper) / 2
        )
        for _ in range(12):
            X, Y = self._regression(x, new, u, theta)
            level = self._noise * model.ranks.sum(abs(X).sum(axis=0)) / self._rows
            for j, std in enumerate(level if self._noise else ()):
                keys = model.space.layout.keys
                X[:, j] += std * normal(keys, self._config.seed, 2, self._steps + 1, j)
            rows = np.linalg.qr(np.column_stack([X, Y - X @ posterior.mean]), mode="r")
            rows = model.ranks.stack(rows)
            self._posterior, unexplained = posterior.updated(rows[:, :-1], rows[:, -1])
            before, theta = theta, self._posterior.within(setting.lower, setting.upper)
            if self._linear or (abs(theta - before) < 1e-4 * (setting.upper - setting.lower)).all():
                break
        self._noise_squares = self._forgetting * self._noise_squares + self._rows * level**2
        self._unexplained += unexplained
        before = self._free
        self._publish(self._steps + 1)
        change = abs((self._free - before) / self._units).max()
        self._stopped = self._forgetting == 1 and change < STOP and np.isfinite(self._scale)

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

    def _publish(self, steps: int = 0) -> None:
        setting, posterior = self._model.setting, self._corrected()
        std, self._free = posterior.std, posterior.mean
        # The paper's noise level is nominal. The fit's residual says how much error there is.
        level = (self._unexplained / max(steps * self._rows, 1)) ** 0.5
        unlearnt = (std / (self._units * _PRIOR_STD)) ** 2
        doubt = np.maximum(level * std, unlearnt * (setting.upper - setting.lower))
        inside = posterior.within(setting.lower, setting.upper)
        self.belief = Belief.about(setting, setting.complete(inside), posterior.mean, std, doubt)
