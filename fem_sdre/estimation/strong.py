"""The strong regression: the paper's Bayesian linear regression on the full model's nodal rows."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fem_sdre.dynamics import SCHEMES, Forcing
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.estimator import Belief
from fem_sdre.estimation.measurement import Measurement, State
from fem_sdre.estimation.square_root import STOP, faded, updated, within
from fem_sdre.support import Array, InputError

if TYPE_CHECKING:
    from fem_sdre.full.model import FullModel

_PRIOR_STD = 1e3


def _unit(sizes: Array) -> Array:
    """The nearest power of a thousand. The paper's prior, noise and stop suit numbers near one."""
    return 1e3 ** np.rint(np.log10(sizes) / 3)


class StrongRegression:
    """Fits X mu = Y with X = [A_j(x+) x+] and Y = M (x+ - x) / dt - B u, as nodal values.

    The prior is N(1, 1e6 I) and the rows have noise level one, as in the paper. Where the step is
    not linear in mu, the fit is repeated about its own result. To repeat the paper's experiment, a
    simulation may `perturb` X: that takes X and the step's number, and returns the new X and the
    noise's standard deviation in each column.
    """

    belief: Belief
    perturb: Callable[[Array, int], tuple[Array, Array]] | None = None

    def __init__(self, config: Configuration, system: "SteppedSystem[FullModel]") -> None:
        self._system, self._model, self._forgetting = system, system.model, config.forgetting
        model, setting = system.model, system.model.setting
        for j in sorted({*(model.storage.inner if model.storage else ())} & {*setting.unknown}):
            raise InputError(
                f"The strong regression cannot learn {setting.names[j]!r}, which is in a capacity. "
                "Give its value, or use the weak regression."
            )
        if model.ranks.sum(config.noise.sum()):
            config.log.add(
                "strong",
                "The strong regression differentiates the sensor noise, which biases its "
                "estimates badly. Use the weak regression.",
            )
        self._units = _unit(np.maximum(abs(setting.lower), abs(setting.upper)))
        self._prior = np.diag(1 / self._units) / _PRIOR_STD
        self._mean, self._R = self._units, self._prior
        self._staged = system.substeps * len(SCHEMES[system.scheme].times) > 1
        inside = {j for part in (*model.varying.parts, *model.actuation.parts) for j in part.inner}
        self._linear = not (self._staged or {*inside, *setting.in_drive} & {*setting.unknown})
        self._rows, self._volumes, self._scale = float(model.space.unknowns), np.empty(0), np.inf
        self._noise_squares = np.zeros(len(self._units))
        self._steps, self._stopped, self._unexplained = 0, False, 0.0
        self._previous, self._free, self._time = np.empty(0), self._mean, 0.0
        self._publish()

    def doubts(self) -> dict[str, str]:
        return {}

    def update(
        self, measurement: Measurement, applied: Array | None, centre: State | None, now: float
    ) -> State:
        assert isinstance(measurement, State)
        setting = self._model.setting
        if applied is not None and not self._stopped:
            self._learn(self._previous, measurement.full, applied, now)
        self._steps, self._time = self._steps + (applied is not None), now
        if not self._stopped:
            self._previous = measurement.full
        mean = setting.complete(self.belief.mean[setting.unknown], now)
        self.belief = replace(self.belief, mean=mean)
        return measurement

    def _residual(self, x: Array, new: Array, u: Array, now: float, theta: Array) -> Array:
        """Of the step's last stage. The stages that were not measured are simulated."""
        model, scheme, setting = self._model, SCHEMES[self._system.scheme], self._model.setting
        mu, dt = partial(setting.complete, theta), setting.samples(self._time, now) * setting.dt
        if not self._staged:
            return self._stored(x, new, mu(self._time), u) / dt - model.rate(new, mu(self._time), u)
        with closing(self._system):
            last = self._system.advance(x, Forcing(u, mu), self._time, now)[-1]
        base, h = scheme.base(last.start, last.states[:-1]), scheme.gamma * last.dt
        at = last.parameters[-1], last.inputs[-1]
        if model.storage is None:
            return (model.mass(new - base) - h * model.rate(new, *at)) / dt
        stored = self._stored(last.start, new, *at)
        for stage in last.states[:-1]:
            stored -= scheme.carry * self._stored(last.start, stage, *at)
        return (stored - h * model.rate(new, *at)) / dt

    def _stored(self, x: Array, new: Array, mu: Array, u: Array) -> Array:
        storage = self._model.storage
        return self._model.mass(new - x) if storage is None else storage.stored(x, new, mu, u)

    def _regression(
        self, x: Array, new: Array, u: Array, now: float, theta: Array
    ) -> tuple[Array, Array]:
        """X and Y, linearised about theta."""
        setting, residual_at = self._model.setting, partial(self._residual, x, new, u, now)
        residual = residual_at(theta)
        if self._staged:
            steps = 1e-4 * (setting.upper - setting.lower)
            X = np.column_stack([residual - residual_at(theta + h) for h in np.diag(steps)]) / steps
        else:
            X = self._model.sensitivities(new, setting.complete(theta, self._time), u)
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

    def _learn(self, x: Array, new: Array, u: Array, now: float) -> None:
        model, setting = self._model, self._model.setting
        mean, R = self._mean, faded(self._R[None], self._forgetting, self._prior)
        theta = (self.belief.mean if self._steps else setting.middle)[setting.unknown]
        for _ in range(12):
            X, Y = self._regression(x, new, u, now, theta)
            X, level = (X, 0 * mean) if self.perturb is None else self.perturb(X, self._steps + 1)
            rows = model.ranks.stack(np.linalg.qr(np.column_stack([X, Y - X @ mean]), mode="r"))
            (self._R,), (change,), (unexplained,) = updated(R, rows[None, :, :-1], rows[:, -1])
            self._mean, before = mean + change, theta
            theta = within(self._mean, np.linalg.inv(self._R), setting.lower, setting.upper)
            if self._linear or (abs(theta - before) < 1e-4 * (setting.upper - setting.lower)).all():
                break
        self._noise_squares = self._forgetting * self._noise_squares + self._rows * level**2
        self._unexplained += unexplained
        before = self._free
        self._publish(self._steps + 1)
        change = abs((self._free - before) / self._units).max()
        self._stopped = self._forgetting == 1 and change < STOP and np.isfinite(self._scale)

    def _corrected(self) -> tuple[Array, Array]:
        """The mean and a root of the covariance, by bias-compensated least squares.

        Noise in X adds its variance to X^T X, and shrinks the estimate. This takes it out again,
        except in directions where what remains is within the noise's own scatter.
        """
        root = np.linalg.inv(self._R)
        if not self._noise_squares.any():
            return self._mean, root
        shares, U = np.linalg.eigh(root.T * self._noise_squares @ root)
        signal = np.maximum(1 - shares, min(3 * (2 / self._rows) ** 0.5, 1.0))
        return root @ U @ (U.T @ self._R @ self._mean / signal), root @ U / np.sqrt(signal)

    def _publish(self, steps: int = 0) -> None:
        setting, (self._free, root) = self._model.setting, self._corrected()
        std = np.linalg.norm(root, axis=1)
        # The paper's noise level is nominal. The fit's residual says how much error there is.
        level = (self._unexplained / max(steps * self._rows, 1)) ** 0.5
        unlearnt = (std / (self._units * _PRIOR_STD)) ** 2
        doubt = np.maximum(level * std, unlearnt * (setting.upper - setting.lower))
        inside = within(self._free, root, setting.lower, setting.upper)
        self.belief = Belief.of(setting, 0.0, inside, self._free, std, doubt)
