"""The weak regression: the residual tested against the POD modes, inside a bank of Kalman filters.

When the whole state is measured without noise, it is least squares on the reduced model's error
over one sample. See docs/method.md.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fem_sdre.dynamics.steady import SteadyStates
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.consistency import TrendTest, WhitenessTest
from fem_sdre.estimation.estimator import Belief
from fem_sdre.estimation.faults import usual_surprise
from fem_sdre.estimation.filter_bank import FilterBank, Innovation, Observation
from fem_sdre.estimation.measurement import Measurement, Readings, State
from fem_sdre.estimation.measurement_model import MeasurementModel
from fem_sdre.estimation.multiple_model import ModelSet
from fem_sdre.estimation.square_root import STOP, within
from fem_sdre.estimation.time_update import TimeUpdate
from fem_sdre.support.errors import InputError, NumericalError
from fem_sdre.support.ranks import Array, length

_GUESS_ERROR = 0.3
"""Of the first state: in its height, and as an upset."""
_FAINT = 0.02
"""Of an upset: a start that is closer to the target says nothing of the size of its error."""
_SETTLED, _SETTLED_EXACTLY = 0.05, 1e-3
"""Of the bounds' width: a step is linearised again if it moves a parameter further."""


class MultipleModelEkf:
    """Where the parameters are given, only the state is left to estimate. Inside, the unknown
    parameters are theta: -1 and 1 at their bounds."""

    def __init__(self, config: Configuration) -> None:
        model = config.reduced
        assert model is not None
        if config.given is not None:
            model = replace(model, setting=replace(model.setting, bounds={}))
        self._config, self._model, self._setting = config, model, model.setting
        lower, upper = self._setting.lower, self._setting.upper
        self._middle, self._half = (lower + upper) / 2, (upper - lower) / 2
        self.measurement_model = MeasurementModel(config, model)
        self._noise_model, self._prior = self.measurement_model.noise_model, np.eye(len(lower))
        self._hypotheses = ModelSet(self._noise_model, self.measurement_model.floor, self._prior)
        self._time_update = TimeUpdate(
            config, model, self._noise_model, self.measurement_model.exact
        )
        self._theta, self._input = 0 * lower, np.zeros(self._setting.inputs)
        self._steps, self._stopped, self._peak = 0, False, 0.0
        self._centre, self._misfit = model.guess, WhitenessTest(config.log, model.truncation_error)
        self._drift = TrendTest(self._theta, 1 + self._theta)
        self._bank = self._first_bank()
        self._moments, self._inside = self._bank.moments(), self._theta
        self._publish()

    def _parameters(self, theta: Array, time: float) -> Array:
        return self._config.parameters(self._middle + self._half * theta, time)

    def _first_bank(self) -> FilterBank:
        model, noise_model, guess = self._model, self._noise_model, self._config.guess
        a, S = np.zeros(noise_model.count), np.zeros((noise_model.count, len(self._theta)))
        steady, setpoints = SteadyStates(model), self._config.setting.setpoints_at(0.0)
        with suppress(NumericalError, InputError):  # the law says so, if there is no target
            target = steady.at(self._parameters(self._theta, 0.0), setpoints)
            self._centre, self._input = target.state, target.input
            for j, step in enumerate(
                0.01 * self._prior if guess is None and model.relative else ()
            ):
                moved = steady.at(self._parameters(step, 0.0), setpoints).state - self._centre
                S[noise_model.x, j] = moved / 0.01
        a[noise_model.x] = model.initial + model.relative * self._centre if guess is None else guess
        e = a[noise_model.x] - self._centre
        # Snapshots may have grown far beyond the start, and a start lost in doubt teaches nothing.
        share = length(e) / noise_model.size
        share = share if _FAINT < share < 1 else 1.0
        P, shapes = noise_model.first(e), (_GUESS_ERROR * share) ** 2 * noise_model.upset
        P[noise_model.x, noise_model.x] += _GUESS_ERROR**2 * np.outer(e, e)
        return self._hypotheses.first(a, S, P, shapes, self._theta)

    @property
    def state(self) -> State:
        x = self._hidden[self._noise_model.x]
        return State(
            self._model.basis, extended=self._model.extend(x, self.belief.mean, self._input)
        )

    def update(
        self, measurement: Measurement, applied: Array | None, centre: State | None
    ) -> State:
        self._centre = self._centre if centre is None else centre.reduced
        if applied is not None:
            self._input = applied if applied.ndim == 1 else applied[-1]
        whole = isinstance(measurement, State)
        with np.errstate(all="ignore"):
            if isinstance(measurement, State) and self._rests(measurement.reduced, applied):
                self._take(measurement.reduced)
            else:
                self._filter(measurement, applied)
        self._steps += applied is not None
        before = self._theta
        self._publish()
        self._stopped = bool(
            whole
            and self.measurement_model.exact
            and (applied is not None or not len(before))
            and self._config.forgetting == 1
            and not self._noise_model.D.size
            and abs(self._theta - before).max(initial=0.0) < STOP
            and (self.belief.std[self._setting.unknown] < 2e-3 * self._half).all()
        )
        return measurement if isinstance(measurement, State) else self.state

    def _rests(self, x: Array, applied: Array | None) -> bool:
        """Learning stops as in the paper, until a step does not fit."""
        if applied is None or not self._stopped:
            return applied is None and self.measurement_model.exact
        size, old = length(x - self._centre), self._hidden[self._noise_model.x]
        self._peak = max(self._peak, size)
        if size < 0.01 * self._peak:
            return True
        with suppress(NumericalError):
            return (
                self._time_update.defect(old, x, self._course(self._theta), applied, self._now)
                <= 2e-3 * size
            )
        return False

    def _take(self, x: Array) -> None:
        """The state is known exactly."""
        bank, own = self._bank, self._noise_model.x
        bank.a[:, own], bank.S[:, own], bank.P[:, own], bank.P[:, :, own] = x, 0, 0, 0

    @property
    def _now(self) -> float:
        return self._steps * self._setting.dt

    def _course(self, theta: Array) -> partial[Array]:
        return partial(self._config.parameters, self._middle + self._half * theta)

    def _filter(self, measurement: Measurement, applied: Array | None) -> None:
        now = self._now + self._setting.dt * (applied is not None)
        faults, present = self.measurement_model.faults, None
        if isinstance(measurement, Readings) and faults is not None:
            present = ~np.isnan(measurement.values) & ~faults.stuck(measurement.values, now)
        try:
            bank, fit, outliers, pushed = self._iterate(measurement, present, applied, now)
        except (np.linalg.LinAlgError, NumericalError):
            try:  # the estimate has run away: begin again from the target, and keep the parameters
                self._reopen()
                bank, fit, outliers, pushed = self._iterate(measurement, present, None, now)
            except np.linalg.LinAlgError:
                raise NumericalError(
                    "The estimator diverged: the reduced model cannot follow the measurements. "
                    "Check the sensors and their noise level, or use a smaller dt."
                ) from None
        if fit is not None:
            best = np.argmax(bank.score)
            if faults is not None:
                faults.settle(outliers, len(bank.score) == len(self._bank.score), now)
            size = length(bank.a[best, self._noise_model.x] - self._centre)
            self._misfit.see(fit.innovation[best], pushed, size, now)
        self._bank = self._hypotheses.pruned(bank, applied is not None)

    def _reopen(self) -> None:
        bank, noise_model = self._bank, self._noise_model
        self._take(self._centre)
        self._bank = bank._replace(P=bank.P + 4 * noise_model.upset)
        self._config.log.add(
            "restart",
            f"At t = {self._now:g} the reduced model could not predict the next state, and the "
            "estimate began again from the readings. The state may be far beyond the snapshots.",
        )

    def _iterate(
        self, measurement: Measurement, present: Array | None, applied: Array | None, now: float
    ) -> tuple[FilterBank, Innovation | None, Array, float]:
        """Predict and correct, linearised about the newest parameters."""
        old, theta, forgets = self._bank, self._theta, self._config.forgetting < 1
        if forgets and applied is not None and len(theta):
            old = old.faded(self._config.forgetting, self._prior)
        for _ in range(8):
            predicted, common, direct = old, None, None
            if applied is not None:
                course = self._course(theta)
                predicted, common, direct = self._time_update.step(
                    old, theta, course, applied, self._now, self._centre
                )
            x = predicted.hidden(theta)[self._noise_model.x]
            data = self._data(measurement, x, theta, now)
            direct = direct if forgets and len(theta) else None
            bank, fit, outliers = self._correct(predicted, common, direct, data, present)
            self._moments = bank.moments()
            self._inside = new = _inside(*self._moments)
            limit = _SETTLED_EXACTLY if self.measurement_model.exact else _SETTLED
            if applied is None or abs(new - theta).max(initial=0.0) < 2 * limit:
                break
            theta = new
        if not np.isfinite(bank.a).all():
            raise np.linalg.LinAlgError("the estimate is not finite")
        return bank, fit, outliers, length(bank.hidden(new)[self._noise_model.x] - x)

    def _data(self, measurement: Measurement, x: Array, theta: Array, now: float) -> Observation:
        if isinstance(measurement, State):
            return self.measurement_model.state(measurement.reduced, theta)
        mu = self._parameters(theta, now)
        if self.measurement_model.faults is None:
            return self.measurement_model.nodes(measurement.values, theta, mu, self._input)
        data = self.measurement_model.sensors(measurement.values, x, theta, mu, self._input)
        return data._replace(G=data.G * self._half)

    def _correct(
        self,
        predicted: FilterBank,
        common: Array | None,
        direct: Array | None,
        data: Observation,
        present: Array | None,
    ) -> tuple[FilterBank, Innovation | None, Array]:
        """Also returns the sensors that it set aside."""

        def disturbed(bank: FilterBank) -> FilterBank:
            return bank if common is None else self._hypotheses.disturbed(bank, common)

        prior, best, outliers = (
            disturbed(predicted),
            int(np.argmax(predicted.score)),
            np.zeros(0, int),
        )
        used = data if present is None or present.all() else data.only(np.flatnonzero(present))
        if not len(used.values):
            return prior, None, outliers
        bank, fit = prior.corrected(used)
        limit = usual_surprise(len(used.values))
        if fit.surprise[best] <= limit:
            return bank, fit, outliers
        if present is not None and self.measurement_model.faults is not None:
            rows = np.flatnonzero(present)
            outliers = self.measurement_model.faults.outliers(rows, *prior.innovation(best, used))
            if len(outliers):
                return *prior.corrected(data.only(np.setdiff1d(rows, outliers))), outliers
        others = self._hypotheses.alternatives(predicted, direct, fit.surprise[best] / limit)
        others, more = disturbed(others).corrected(used)
        fit = Innovation(*(np.concatenate(pair) for pair in zip(fit, more, strict=True)))
        return bank.joined(others), fit, outliers

    def _publish(self) -> None:
        bank, noise_model = self._bank, self._noise_model
        if len(self._theta):
            (mean, root), self._theta = self._moments, self._inside
            std = np.sqrt(np.square(root).sum(axis=1))
            # Nothing within the bounds is spread further than their half-width.
            std = self._half * np.minimum(std * self._drift.widening(mean, std**2), 1)
            mu, free = self._parameters(self._theta, self._now), self._middle + self._half * mean
            self.belief = Belief.about(self._setting, mu, free, std, std)
        else:
            self.belief = Belief(self._parameters(self._theta, self._now))
        self._hidden = bank.hidden(self._theta)
        if noise_model.D.size:
            self.belief.load = noise_model.D @ self._hidden[noise_model.d]


def _inside(mean: Array, root: Array) -> Array:
    ones = np.ones(len(mean))
    return within(mean, root, -ones, ones)
