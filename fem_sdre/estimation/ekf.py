"""A multiple-model iterated extended Kalman filter (EKF) for a system's state and parameters.

Each filter of a bank assumes one level of process noise, or one kind of sudden disturbance, and
the likelihood of the measurements weighs them. A step is linearised again about its own result
until the parameters settle. When the whole state is measured without noise, this is least squares
on the model's error over one sample. See docs/method.md.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import (
    DenseModel,
    Forcing,
    Inputs,
    Parameters,
    Setting,
    SteadyStates,
    System,
    Target,
    last_input,
)
from fem_sdre.estimation import tuning
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.consistency import LoadTest, TrendTest, WhitenessTest
from fem_sdre.estimation.estimator import Belief
from fem_sdre.estimation.faults import Faults
from fem_sdre.estimation.filter_bank import FilterBank, Innovation, Observation
from fem_sdre.estimation.measurement_update import Correction, correct
from fem_sdre.estimation.multiple_model import ModelSet
from fem_sdre.estimation.process_noise import NoiseModel, Truncation
from fem_sdre.estimation.signatures import WindowStep
from fem_sdre.estimation.square_root import STOP, within
from fem_sdre.estimation.time_update import Prediction, predict
from fem_sdre.rig.model import RigModel, core_of, padded
from fem_sdre.support import Array, InputError, NumericalError, Stateful, length


class LinearData(NamedTuple):
    """values = H x + noise of variance one."""

    values: Array
    H: Array


class MultipleModelEkf(Stateful):
    """`covariance` gives that of the measurement noise, from the state's distance to the target,
    and `resolution` is the error of the state that one reading leaves. `labels` name the system's
    sensors. Call `start` before `update`.

    `belief` and `state` are the estimates at `time`. Inside, the unknown parameters are theta,
    which is -1 and 1 at their bounds and has a standard normal prior.
    """

    STATE = (
        *("time", "belief", "input", "_bank", "_theta", "_centre", "_stopped", "_peak"),
        *("_system", "_trend", "_whiteness", "_faults", "_loads"),
    )

    def __init__(
        self,
        system: System[DenseModel],
        config: Configuration,
        covariance: Callable[[Array], Array],
        resolution: float,
        truncation: Truncation,
        labels: Sequence[str] = (),
    ) -> None:
        self._system, self._config, self._core = system, config, core_of(system.model)
        loads = np.zeros((len(self._core.guess), 0)) if config.loads is None else config.loads
        self._noise, self._covariance = NoiseModel(system.model, loads, truncation), covariance
        lower, upper = config.setting.lower, config.setting.upper
        self._middle, self._half = (lower + upper) / 2, (upper - lower) / 2
        self._exact = system.measure is None and not covariance(0 * self._core.guess).any()
        self._models = ModelSet(self._noise, resolution)
        self._theta, self._prior = np.zeros(len(lower)), np.eye(len(lower))
        self._trend = TrendTest(len(lower))
        self._whiteness = WhitenessTest(config.log, truncation.error)
        self._loads = LoadTest(config.log, self._noise, self._core, truncation.error)
        self._faults = Faults(labels, config, self._noise) if labels else None
        self.time, self._stopped, self._peak = 0.0, False, 0.0

    @property
    def _setting(self) -> Setting:
        return self._config.setting

    @property
    def state(self) -> Array:
        return self._bank.hidden(self._theta)[self._noise.x]

    def _parameters(self, theta: Array) -> Parameters:
        return partial(self._setting.complete, self._middle + self._half * theta)

    def start(self, time: float = 0.0, before: Array | None = None) -> None:
        """Sets the prior at that time. If an input has been in force `before` it, the plant may
        also have come to rest under that input."""
        model, guess, rest = self._core, self._config.guess, np.zeros(self._setting.inputs)
        steady, setpoints = SteadyStates(model), self._setting.setpoints_at(time)
        mu = self._parameters(0 * self._theta)(time)
        target = Target(model.guess, rest, mu)
        with suppress(NumericalError, InputError):  # the law says so, if there is no target
            target = steady.at(mu, setpoints)
        self.time, self._centre = time, target.state
        self.input = rest if self._setting.sluggish else target.input
        self.input = self.input if before is None else before
        first = model.start(target) if guess is None else guess
        moved = None if guess is not None else lambda mu: model.start(steady.at(mu, setpoints))
        self._bank = self._first(first, moved, first - target.state)
        if before is not None and before.any() and guess is None:
            held, free = SteadyStates(model, (before, before)), np.nan * setpoints
            with suppress(NumericalError):
                x = held.at(mu, free).state
                resting = self._first(x, lambda mu: held.at(mu, free).state, 0 * x)
                self._bank = self._bank.joined(resting)
        self._publish(self._bank.moments())

    def _first(self, x: Array, moved: Callable[[Array], Array] | None, e: Array) -> FilterBank:
        """Filters about the PDE's state x, which is e from the target, and is `moved` by other
        parameters. The actuators and the sensors are at rest."""
        noise, model, zero = self._noise, self._system.model, 0 * self._theta
        a, S = np.zeros(noise.count), np.zeros((noise.count, len(zero)))
        a[noise.core] = x
        with suppress(NumericalError, InputError):
            for j, step in enumerate(0.01 * self._prior):
                if moved is None:
                    break
                S[noise.core, j] = (moved(self._parameters(step)(self.time)) - x) / 0.01
        bank = self._models.first(a, S, e)
        if not isinstance(model, RigModel):
            return bank
        at, T, G = (x, self._parameters(zero)(self.time), self.input), np.eye(len(a)), 0 * S
        T[noise.x, noise.core], G[noise.x] = model.settling(*at)
        new = np.concatenate([model.settled(*at), a[noise.d]])
        return bank.moved(a, zero, new, T, G * self._half)

    def update(
        self, y: Array | LinearData, applied: Inputs | None, centre: Array | None, now: float
    ) -> None:
        """As `Estimator.update`. y has the sensors' readings, with NaN where one is missing, or the
        state if there are no sensors. In place of the state, `LinearData` will do."""
        self._centre = self._centre if centre is None else centre
        if applied is not None:
            self.input = last_input(applied, self.time, now)
        exact, before = self._exact and not isinstance(y, LinearData), self._theta
        with np.errstate(all="ignore"):
            if exact and not isinstance(y, LinearData) and self._can_rest(y, applied, now):
                self._bank = self._bank.certain(self._noise.core, y)
                moments = self._bank.moments()
            else:
                moments = self._filter(y, applied, now)
        self.time = now
        self._publish(moments)
        self._stopped = bool(
            exact
            and (applied is not None or not len(before))
            and self._config.forgetting == 1
            and not (self._noise.D.size or self._setting.sluggish)
            and abs(self._theta - before).max(initial=0.0) < STOP
            and (self.belief.std[self._setting.unknown] < 2e-3 * self._half).all()
        )

    def _can_rest(self, x: Array, applied: Inputs | None, now: float) -> bool:
        """With the exact state, learning stops as in the paper, until a step does not fit."""
        if applied is None or not self._stopped:
            return applied is None
        size, old = length(x - self._centre), self.state
        self._peak = max(self._peak, size)
        if size < 0.01 * self._peak:
            return True
        with suppress(NumericalError):
            mu = self._parameters(self._theta)
            forcing = Forcing(self.input, mu)
            flow = self._system.flow_under(old, forcing, applied, self.time, now, length(old))
            return length(x - flow.state) <= 2e-3 * size
        return False

    def _filter(
        self, y: Array | LinearData, applied: Inputs | None, now: float
    ) -> tuple[Array, Array]:
        """One step of all filters. Returns the mean of theta, and a root of its covariance."""
        stuck = None
        if self._faults is not None:
            assert not isinstance(y, LinearData)
            stuck = self._faults.stuck(y, now)
        try:
            return self._iterate(y, stuck, applied, now)
        except (np.linalg.LinAlgError, NumericalError):
            pass  # the estimate has run away: begin again from the target, and keep the parameters
        x, model = self._centre, self._system.model
        if isinstance(model, RigModel):
            x = model.settled(x, self.belief.mean, self.input)
        bank = self._bank.certain(self._noise.x, x)
        self._bank = bank._replace(P=bank.P + 4 * self._noise.upset)
        self._config.log.add(
            "restart",
            f"At t = {self.time:g} the reduced model could not predict the next state, and the "
            "estimate began again from the readings. The state may be far beyond the snapshots.",
        )
        try:
            return self._iterate(y, stuck, None, now)
        except np.linalg.LinAlgError:
            raise NumericalError(
                "The estimator diverged: the reduced model cannot follow the measurements. "
                "Check the sensors and their noise level, or use a smaller dt."
            ) from None

    def _iterate(
        self, y: Array | LinearData, stuck: Array | None, applied: Inputs | None, now: float
    ) -> tuple[Array, Array]:
        """Time update and measurement update, linearised about the newest parameters."""
        old, theta, core, faults = self._bank, self._theta, self._noise.core, self._faults
        forgets = self._config.forgetting < 1 and len(theta) > 0
        if forgets and applied is not None:
            samples = self._setting.samples(self.time, now)
            old = old.faded(self._config.forgetting**samples, self._prior)
        settled = tuning.SETTLED_EXACTLY if self._exact else tuning.SETTLED
        for _ in range(tuning.ITERATIONS):
            prediction, mu = Prediction(old), self._parameters(theta)
            if applied is not None:
                step = applied, mu, self._centre, (self.time, now)
                prediction = predict(self._system, self._noise, old, theta, *step)
            z, at = prediction.bank.hidden(theta), mu(now)
            data = self._linearised(y, z[self._noise.x], theta, at)
            prior = self._models.disturbed(prediction.bank, prediction.common, prediction.samples)
            best, without = int(np.argmax(prior.score)), np.isnan(data.values)
            if faults is not None:
                assert stuck is not None and not isinstance(y, LinearData)
                gap, one = data.values - data.H @ z, prior.take(slice(best, best + 1))
                read = gap, y - gap, data.covariance, self._acting(z)
                sample = WindowStep(now, prediction.step, one, z, theta, *read)
                doubted = faults.doubted(sample, data, stuck)
                forces, without = partial(self._forces, prediction, z, at), without | doubted
            found, screening = correct(prior, best, data, without), None
            if faults is not None and found.surprising:
                screening = faults.screened(sample, data, doubted, forces)
                if screening.aside.any():
                    found = correct(prior, best, data, without | screening.aside)
            bank, innovation = self._widened(prediction, found, forgets)
            moments = bank.moments()
            last, theta = theta, within(*moments, -1, 1)
            if applied is None or abs(theta - last).max(initial=0.0) < settled:
                break
        if not np.isfinite(bank.a).all():
            raise np.linalg.LinAlgError("the estimate is not finite")
        if innovation is not None:
            best, moved = int(np.argmax(bank.score)), length(bank.hidden(theta)[core] - z[core])
            size = length(bank.a[best, core] - self._centre)
            self._whiteness.see(innovation.whitened[best], moved, size, now, found.rest)
        if faults and (mended := faults.settle(sample, data, doubted, screening, forces)):
            bank, moments = mended, mended.moments()
        self._bank = self._models.pruned(bank, now > self.time)
        if self._loads.is_due():
            self._loads.see(self._bank, theta, at, self._acting(z), now)
        return moments

    def _linearised(self, y: Array | LinearData, x: Array, theta: Array, mu: Array) -> Observation:
        """The measurement model for the augmented state, about x and theta."""
        core = x[self._noise.core]
        if isinstance(y, LinearData):
            G, H = np.zeros((len(y.H), len(theta))), y.H @ np.eye(len(core), self._noise.count)
            return Observation(y.values, H, G, theta, np.eye(len(G)))
        covariance = self._covariance(core - self._centre)
        if self._system.measure is None:
            H = np.eye(len(core), self._noise.count)
            return Observation(y, H, np.zeros((len(H), len(theta))), theta, covariance)
        values, H, G, _ = self._system.measure(x, self.input, mu)
        whole = np.zeros((len(values), self._noise.count))
        whole[:, : len(x)] = H
        return Observation(y - values + H @ x, whole, G * self._half, theta, covariance)

    def _acting(self, z: Array) -> Array:
        """The inputs as they reach the PDE."""
        model = self._system.model
        if isinstance(model, RigModel):
            return model.acting(z[self._noise.x], self.input)
        return self.input

    def _forces(self, prediction: Prediction, z: Array, mu: Array) -> tuple[Array, Array]:
        """The step's derivative in a force, and the force of each input that reaches the PDE."""
        B = padded(self._system.model, self._core.inputs(z[self._noise.core], mu, self._acting(z)))
        return np.zeros((len(B), len(B))) if prediction.load is None else prediction.load, B

    def _widened(
        self, prediction: Prediction, found: Correction, forgets: bool
    ) -> tuple[FilterBank, Innovation | None]:
        """An innovation that fails the chi-squared test adds filters for its possible causes."""
        bank, innovation, used, excess, _ = found
        if innovation is None or used is None or excess <= 1:
            return bank, innovation
        predicted, common, direct, samples, *_ = prediction
        others = self._models.alternatives(predicted, direct if forgets else None, excess)
        others, more = self._models.disturbed(others, common, samples).corrected(used)
        both = Innovation(*(np.concatenate(pair) for pair in zip(innovation, more, strict=True)))
        return bank.joined(others), both

    def _publish(self, moments: tuple[Array, Array]) -> None:
        (mean, root), noise = moments, self._noise
        self._theta = within(mean, root, -1, 1)
        variance = np.square(root).sum(axis=1)
        # Nothing within the bounds is spread further than their half-width.
        std = self._half * np.minimum(np.sqrt(variance) * self._trend.widening(mean, variance), 1)
        inside, free = (self._middle + self._half * theta for theta in (self._theta, mean))
        self.belief = Belief.of(self._setting, self.time, inside, free, std, std)
        if noise.D.size:
            load = noise.D[noise.core] @ self._bank.hidden(self._theta)[noise.d]
            self.belief = replace(self.belief, load=load)
