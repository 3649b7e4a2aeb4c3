"""A multiple-model iterated extended Kalman filter (EKF) for a system's state and parameters.

Each filter of a bank assumes one level of process noise, or one kind of sudden disturbance, and
the likelihood of the measurements weighs them. A step is linearised again about its own result
until the parameters settle. When the whole state is measured without noise, this is least squares
on the model's error over one sample. See docs/method.md.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from fem_sdre.dynamics import (
    NUDGE,
    DenseModel,
    Forcing,
    Inputs,
    Setting,
    System,
    last_input,
)
from fem_sdre.estimation import tuning
from fem_sdre.estimation.consistency import LoadTest, TrendTest, WhitenessTest
from fem_sdre.estimation.coordinates import UnitCube
from fem_sdre.estimation.estimator import Belief
from fem_sdre.estimation.faults import Faults
from fem_sdre.estimation.filter_equations import FilterEquations, LinearData
from fem_sdre.estimation.identifiability import confounded, open_groups, second_minimum
from fem_sdre.estimation.joint import joint_root
from fem_sdre.estimation.measurement_update import correct
from fem_sdre.estimation.process_noise import Truncation
from fem_sdre.estimation.refit import BAND, Refit
from fem_sdre.estimation.replay import Recorded
from fem_sdre.estimation.signatures import WindowStep
from fem_sdre.estimation.square_root import STOP, within
from fem_sdre.estimation.time_update import Prediction, predict
from fem_sdre.rig.model import RigModel, padded
from fem_sdre.support import Array, NumericalError, Stateful, WarningLog, length


class MultipleModelEkf(Stateful):
    """`labels` name the system's sensors. A `refit` vouches for the error bars, if there is one.
    Call `start` before `update`. `belief` and `state` are the estimates at `time`."""

    STATE = (
        *("time", "belief", "input", "_bank", "_theta", "_centre", "_stopped", "_peak"),
        *("_system", "_trend", "_whiteness", "_faults", "_loads", "_refit", "_held"),
    )

    def __init__(
        self,
        system: System[DenseModel],
        equations: FilterEquations,
        truncation: Truncation,
        labels: Sequence[str] = (),
        refit: Refit | None = None,
    ) -> None:
        self._system, self._equations, self._refit = system, equations, refit
        self._config = equations.config
        self._core, self._noise, self._models = equations.core, equations.noise, equations.models
        self._parameters, self._exact = equations.parameters, equations.exact
        self._theta = 0 * equations.half
        self._trend = TrendTest(self._theta, 1 + self._theta)
        self._labels, self._error = labels, truncation.error
        self._renew_tests()
        self.time, self._stopped, self._peak = 0.0, False, 0.0

    def _renew_tests(self) -> None:
        """With a refit, what the tests find is held back until that has checked the parameters."""
        self._held = WarningLog(speak=False)
        config, noise, labels = self._config, self._noise, self._labels
        log = config.log if self._refit is None else self._held
        self._whiteness = WhitenessTest(log, self._error)
        self._loads = LoadTest(log, noise, self._core, self._error)
        self._faults = Faults(labels, config, noise, log) if labels else None

    @property
    def _setting(self) -> Setting:
        return self._config.setting

    @property
    def state(self) -> Array:
        return self._bank.hidden(self._theta)[self._noise.x]

    def doubts(self) -> dict[str, str]:
        """Warnings that are held back, and what the data cannot tell apart."""
        told, cube = self._config.log.by_kind, UnitCube(self._setting)
        found = {kind: text for kind, text in self._held.by_kind.items() if kind not in told}
        if self._refit is None:
            return found
        root = cube.theta_slopes(self._theta)[:, None] * self._bank.moments()[1]
        groups = open_groups(cube, cube.at_theta(self._theta), root @ root.T)
        for names, clause in groups:
            if clause:
                found[f"confounded {names[0]}"] = confounded(names, clause)
        for rival in self._refit.confirmed.rivals[: not groups]:  # or it may lie in the same valley
            found["rival"] = second_minimum(cube, cube.values(cube.at_theta(rival)))
        return found

    def start(self, time: float = 0.0, before: Array | None = None) -> None:
        """Sets the prior at that time. If an input has been in force `before` it, the plant may
        also have come to rest under that input."""
        outset, self._centre = self._equations.outset(time, before)
        self.time, self.input = time, outset.input
        self._bank = self._equations.prior(outset, 0 * self._theta)
        if self._refit is not None:
            self._refit.begin(outset)
        self._publish(self._bank.moments())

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
            rests = exact and not isinstance(y, LinearData) and self._can_rest(y, applied, now)
            if rests and not isinstance(y, LinearData):
                self._bank = self._bank.certain(self._noise.core, y)
                moments = self._bank.moments()
            else:
                moments = self._filter(y, applied, now)
            if self._refit is not None:
                moments = self._refitted(self._refit, self._recorded(y, applied, now, rests))
        self.time = now
        self._publish(moments)
        self._stopped = bool(
            exact
            and (applied is not None or not len(before))
            and self._config.forgetting == 1
            and not (self._noise.D.size or self._setting.sluggish)
            and abs(self._theta - before).max(initial=0.0) < STOP
            and (self.belief.std[self._setting.unknown] < 2e-3 * self._equations.half).all()
        )

    def _refitted(self, refit: Refit, sample: Recorded) -> tuple[Array, Array]:
        """A misfit is put down to the plant only if the refit leaves the parameters in their band.
        Returns the new moments."""
        news = self._held.by_kind.keys() - self._config.log.by_kind.keys()
        better, (mean, root) = refit.see(sample, self._bank, bool(news)), self._bank.moments()
        if better is not None:
            self._bank, self._trend = better.bank, copy(better.trend)
            moves = np.square(self._bank.moments()[0] - mean)
            if (moves > BAND**2 * np.square(root).sum(axis=1)).any():
                self._renew_tests()
        if news and not refit.searching:
            for kind, message in self._held.by_kind.items():
                self._config.log.add(kind, message)
        return self._bank.moments()

    def _recorded(
        self, y: Array | LinearData, applied: Inputs | None, now: float, certain: bool
    ) -> Recorded:
        if not isinstance(y, LinearData):
            y = np.where(self._faults is not None and self._faults.aside, np.nan, y)
        mu, span = self._parameters(self._theta), now - self.time
        known = np.array([mu(self.time + share * span) for share in (0, 0.5, 1 - NUDGE, 1)])
        return Recorded((self.time, now), y, applied, self.input, self._centre, known, certain)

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
        if applied is not None:
            old = self._equations.faded(old, self.time, now)
        settled = tuning.SETTLED_EXACTLY if self._exact else tuning.SETTLED
        for _ in range(tuning.ITERATIONS):
            prediction, mu = Prediction(old), self._parameters(theta)
            if applied is not None:
                step = applied, mu, self._centre, (self.time, now)
                prediction = predict(self._system, self._noise, old, theta, *step)
            z, at = prediction.bank.hidden(theta), mu(now)
            data = self._equations.linearised(y, z, theta, at, self.input, self._centre)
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
            bank, innovation = self._equations.widened(prediction, found)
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
            if self._refit is not None:
                self._refit.strike(faults.struck())
        self._bank = self._models.pruned(bank, now > self.time)
        if self._loads.is_due():
            self._loads.see(self._bank, theta, at, self._acting(z), now)
        return moments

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

    def _publish(self, moments: tuple[Array, Array]) -> None:
        (mean, root), noise = moments, self._noise
        self._theta = within(mean, root, -1, 1)
        variance = np.square(root).sum(axis=1)
        std = np.sqrt(variance) * self._trend.widening(mean, variance)
        if self._refit is not None:
            std = self._refit.vouched(self._theta, std)
        middle, half = self._equations.middle, self._equations.half
        std = half * np.minimum(std, 1)  # nothing within the bounds is spread further
        inside, free = (middle + half * theta for theta in (self._theta, mean))
        self.belief = Belief.of(self._setting, self.time, inside, free, std, std)
        if noise.D.size:
            load = noise.D[noise.core] @ self._bank.hidden(self._theta)[noise.d]
            self.belief = replace(self.belief, load=load)
        if self._setting.limits:
            filters = self._models.disturbed(self._bank, 0 * self._bank.P[0], 1.0)
            self.belief = replace(self.belief, root=joint_root(filters, noise, half, std))
