"""The weak regression: the residual tested against the POD modes, inside a Kalman filter.

The reduced state is x = a + S (mu - mean) + e with e ~ N(0, P). Implicit Euler is linear in mu, so
each measurement gives a linear regression for mu, and then an update of a, S and P. When the whole
state is measured without noise, S and P vanish, and this is least squares on the POD residual,
weighted by the inverse of I/dt - J. See docs/method.md.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from fem_sdre.core.errors import NumericalError
from fem_sdre.core.ranks import Array, length
from fem_sdre.estimation.briefing import Briefing
from fem_sdre.estimation.estimator import Belief
from fem_sdre.estimation.measurement import Measurement, Readings, State
from fem_sdre.estimation.posterior import STOP, Posterior

_MODEL_ERROR = 1e-5
"""The least error of one step in each mode, relative to the state. It rises to match the data."""
_GUESS_ERROR = 0.3


@dataclass(frozen=True, eq=False)
class _Estimate:
    a: Array
    S: Array
    P: Array
    posterior: Posterior

    def loosened(self, posterior: Posterior) -> "_Estimate":
        """After the parameters have taken a random step, which the present state has not felt."""
        spread = self.S @ self.posterior.root
        shared = spread @ (posterior.R @ self.posterior.root).T
        P = self.P + spread @ spread.T - shared @ shared.T
        return _Estimate(self.a, shared @ posterior.R, P, posterior)


@dataclass(frozen=True, eq=False)
class _Data:
    """z = H x + noise with that `covariance`."""

    z: Array
    H: Array
    covariance: Array


class WeakRegression:
    """Where the parameters are given, only the state is left to estimate. The guess of the first
    state matters only where sensors are few."""

    def __init__(self, briefing: Briefing) -> None:
        model, log, known, guess = briefing.reduced, briefing.log, briefing.given, briefing.guess()
        assert model is not None
        noise, forgetting = briefing.tuning.sensor_noise, briefing.tuning.forgetting
        self._model, self._log, self._noise, self._forgetting = model, log, noise, forgetting
        self._known, self._steps, self._setting = known, 0, model.setting
        if known is not None:
            self._setting = replace(model.setting, bounds={})
        lower, upper = self._setting.lower, self._setting.upper
        self._prior = Posterior((lower + upper) / 2, np.diag(2 / (upper - lower)))
        self._identity = np.eye(model.rank)
        self._nodal_noise = 0 * self._identity
        if noise:
            self._nodal_noise = noise**2 * model.basis.noise_covariance
        # The guess may be off in its height, and in the shapes that the snapshots show.
        shapes = model.basis.singular_values[: model.rank] / model.basis.singular_values[0]
        size = max(length(guess), length(model.initial), length(model.probe))
        P = _GUESS_ERROR**2 * (np.outer(guess, guess) + np.diag((size * shapes) ** 2))
        self._estimate = _Estimate(guess, np.zeros((model.rank, len(lower))), P, self._prior)
        self._error, self._stopped, self._misfits = _MODEL_ERROR, False, 0
        self._peak, self._best_fit = 0.0, np.inf
        self._publish()

    def update(self, measurement: Measurement, applied: Array | None) -> State:
        whole = isinstance(measurement, State)
        if isinstance(measurement, Readings):
            data = self._point_data(measurement)
        else:
            data = _Data(measurement.reduced, self._identity, self._nodal_noise)
        before = self._estimate
        if self._stopped and applied is not None:
            self._stopped = self._still_fits(before.a, data.z, applied)
        if whole and (applied is None or self._stopped):
            self._estimate = _Estimate(data.z, 0 * before.S, data.covariance, before.posterior)
        else:
            try:
                with np.errstate(all="ignore"):
                    self._estimate = (
                        self._correct(before, data, length(before.a))
                        if applied is None
                        else self._step(data, applied, exact=whole and not self._noise)
                    )
                if not np.isfinite(self._estimate.a).all():
                    raise np.linalg.LinAlgError
            except np.linalg.LinAlgError:
                self._estimate = before
                raise NumericalError(
                    "The estimator diverged: the reduced model cannot follow the measurements. "
                    "Check the sensors and their noise level, or use a smaller dt."
                ) from None
        self._steps += applied is not None
        if self._known is not None or self._estimate.posterior is not before.posterior:
            self._publish()
            change = abs(self._estimate.posterior.mean - before.posterior.mean).max(initial=0.0)
            width = self._setting.upper - self._setting.lower
            self._stopped = bool(
                whole
                and not self._noise
                and self._forgetting == 1
                and change < STOP
                and (self.belief.std[self._setting.unknown] < 1e-3 * width).all()
            )
        if isinstance(measurement, State):
            return measurement
        return State(self._model.basis, reduced=self._estimate.a)

    def _still_fits(self, old: Array, new: Array, u: Array) -> bool:
        """Once updates have stopped, a jump in the step's residual starts them again."""
        model, dt = self._model, self._setting.dt
        rate = model.rate(new, self._parameters(self._estimate.posterior.mean))
        defect = length(new - old - dt * (rate + model.inputs(new) @ u))
        self._peak = max(self._peak, size := length(new))
        return defect <= max(0.005, 10 * self._best_fit) * size or size < 0.01 * self._peak

    def _point_data(self, readings: Readings) -> _Data:
        present = ~np.isnan(readings.values)
        z, H = readings.values[present], readings.modes[present]
        # What the modes cannot represent at a point acts as noise.
        variance = self._noise**2 + 1e-8 * (z @ z) / max(len(z), 1)
        if len(z) > self._model.rank:
            R = np.linalg.qr(np.column_stack([H, z]), mode="r")
            z, H = R[:-1, -1], R[:-1, :-1]
        return _Data(z, H, variance * np.eye(len(z)))

    def _parameters(self, unknown: Array) -> Array:
        if self._known is not None:
            return self._known(self._steps * self._setting.dt)
        return self._setting.complete(unknown)

    def _step(self, data: _Data, u: Array, exact: bool) -> _Estimate:
        """Predict and correct, linearised about the newest state and parameters."""
        model, setting, old = self._model, self._setting, self._estimate
        if self._forgetting < 1:
            old = old.loosened(old.posterior.forgetting(self._forgetting, self._prior))
        self._error = max(0.8 * self._error, _MODEL_ERROR)
        x, mu, error = data.z if exact else old.a, self.belief.mean, self._error
        for _ in range(8):
            terms = setting.dt * model.terms(x)
            G = model.linearise(x, mu, u, setting.dt).solve(self._identity)
            push = terms @ self._parameters(old.posterior.mean) + setting.dt * model.inputs(x) @ u
            a, direct = x + G @ (old.a - x + push), G @ terms[:, setting.unknown]
            predicted = _Estimate(a, G @ old.S + direct, G @ old.P @ G.T, old.posterior)
            self._error = error
            new = self._correct(predicted, data, max(length(x), length(old.a)), direct)
            inside = new.posterior.within(setting.lower, setting.upper)
            moved = abs(inside - mu[setting.unknown]) / (setting.upper - setting.lower)
            if moved.max(initial=0.0) < 0.02 and length(new.a - x) <= 0.01 * length(x):
                break
            x, mu = new.a, self._parameters(inside)
        self._watch_fit(length(new.a))
        return new

    def _watch_fit(self, size: float) -> None:
        """Warn if the model's error is large, or far larger than it was, for several steps."""
        misfit = self._error * self._model.rank**0.5
        self._peak, self._best_fit = max(self._peak, size), min(self._best_fit, misfit)
        poor = misfit > np.clip(100 * self._best_fit, 0.005, 0.05) and size > 0.01 * self._peak
        self._misfits = self._misfits + 1 if poor else max(self._misfits - 1, 0)
        if self._misfits == 8:
            self._log.add(
                "misfit",
                f"Before t = {self._steps * self._setting.dt:g} the reduced model stopped "
                "explaining the measurements. The state may have left the POD space, a parameter "
                "may have drifted (try forgetting), or the sensors may be noisier than stated.",
            )

    def _correct(
        self, prior: _Estimate, data: _Data, size: float, direct: Array | None = None
    ) -> _Estimate:
        """`size` is the state's. `direct` is the part of S that the last step made."""
        H, count = data.H, len(data.z)
        if not count or max(size, self._noise) < 1e-100:  # nothing measured, or nothing to see
            return prior
        innovation, limit = data.z - H @ prior.a, count + 6 * (2 * count) ** 0.5 + 10
        for _ in range(40):
            P = prior.P + (self._error * size) ** 2 * self._identity
            whiten = _inverse_root(H @ P @ H.T + data.covariance)
            misfit, seen = whiten @ innovation, whiten @ H
            posterior, surprise = prior.posterior.updated(seen @ prior.S, misfit)
            if surprise <= limit or self._error >= 1:
                break
            if self._forgetting < 1 and direct is not None and surprise > 10 * limit:
                fresh = self._forget_all(prior, direct)
                if fresh.posterior.updated(seen @ direct, misfit)[1] < surprise / 100:
                    prior, direct = fresh, None
                    continue
            self._error = min(self._error * max((surprise / count) ** 0.5, 2.0), 1.0)
        gain = P @ seen.T
        S = prior.S - gain @ (seen @ prior.S)
        a = prior.a + gain @ misfit + S @ (posterior.mean - prior.posterior.mean)
        keep, carry = self._identity - gain @ seen, gain @ whiten  # Joseph's form stays positive
        return _Estimate(a, S, keep @ P @ keep.T + carry @ data.covariance @ carry.T, posterior)

    def _forget_all(self, prior: _Estimate, direct: Array) -> _Estimate:
        """For a jump in the parameters: what the old ones left in the state becomes noise."""
        spread = (prior.S - direct) @ prior.posterior.root
        posterior = Posterior(prior.posterior.mean, self._prior.R)
        return _Estimate(prior.a, direct, prior.P + spread @ spread.T, posterior)

    def _publish(self) -> None:
        setting, posterior = self._setting, self._estimate.posterior
        if self._known is not None or not len(posterior.mean):
            self.belief = Belief(self._parameters(posterior.mean))
        else:
            inside, std = posterior.within(setting.lower, setting.upper), posterior.std
            self.belief = Belief.about(setting, inside, posterior.mean, std, std)


def _inverse_root(covariance: Array) -> Array:
    """L^-1, where L L^T is the covariance, raised a little above round-off."""
    covariance.flat[:: len(covariance) + 1] *= 1 + 1e-12
    root, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance is not positive")
    return lapack.dtrtri(root, lower=True)[0]
