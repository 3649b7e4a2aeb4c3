"""The weak regression: the residual tested against the POD modes, inside a bank of Kalman filters.

When the whole state is measured without noise, it is least squares on the reduced model's error
over one sample. See docs/method.md.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fem_sdre.core.errors import InputError, NumericalError
from fem_sdre.core.ranks import Array, length
from fem_sdre.core.steady import SteadyStates
from fem_sdre.estimation.bank import Bank, Data, Fit
from fem_sdre.estimation.briefing import Briefing
from fem_sdre.estimation.estimator import Belief
from fem_sdre.estimation.faults import usual_surprise
from fem_sdre.estimation.honesty import Drift, Misfit
from fem_sdre.estimation.hypotheses import Hypotheses
from fem_sdre.estimation.measurement import Measurement, Readings, State
from fem_sdre.estimation.observer import Observer
from fem_sdre.estimation.posterior import STOP, within
from fem_sdre.estimation.propagation import Propagation

_GUESS_ERROR = 0.3
"""Of the first state: in its height, and as an upset."""
_FAINT = 0.02
"""Of an upset: a start that is closer to the target says nothing of the size of its error."""
_SETTLED, _SETTLED_EXACTLY = 0.05, 1e-3
"""Of the bounds' width: a step is linearised again if it moves a parameter further."""


class WeakRegression:
    """Where the parameters are given, only the state is left to estimate. Inside, the unknown
    parameters are theta: -1 and 1 at their bounds."""

    def __init__(self, briefing: Briefing) -> None:
        model = briefing.reduced
        assert model is not None
        if briefing.given is not None:
            model = replace(model, setting=replace(model.setting, bounds={}))
        self._briefing, self._model, self._setting = briefing, model, model.setting
        lower, upper = self._setting.lower, self._setting.upper
        self._middle, self._half = (lower + upper) / 2, (upper - lower) / 2
        self.observer = Observer(briefing, model)
        self._noises, self._prior = self.observer.noises, np.eye(len(lower))
        self._hypotheses = Hypotheses(self._noises, self.observer.floor, self._prior)
        self._propagation = Propagation(briefing, model, self._noises, self.observer.exact)
        self._theta, self._input = 0 * lower, np.zeros(self._setting.inputs)
        self._steps, self._stopped, self._peak = 0, False, 0.0
        self._centre, self._misfit = model.guess, Misfit(briefing.log, model.leftover)
        self._drift = Drift(self._theta, 1 + self._theta)
        self._bank = self._first_bank()
        self._moments, self._inside = self._bank.moments(), self._theta
        self._publish()

    def _parameters(self, theta: Array, time: float) -> Array:
        return self._briefing.parameters(self._middle + self._half * theta, time)

    def _first_bank(self) -> Bank:
        model, noises, guess = self._model, self._noises, self._briefing.guess
        a, S = np.zeros(noises.count), np.zeros((noises.count, len(self._theta)))
        steady, setpoints = SteadyStates(model), self._briefing.setting.setpoints_at(0.0)
        with suppress(NumericalError, InputError):  # the law says so, if there is no target
            target = steady.at(self._parameters(self._theta, 0.0), setpoints)
            self._centre, self._input = target.state, target.input
            for j, step in enumerate(
                0.01 * self._prior if guess is None and model.relative else ()
            ):
                moved = steady.at(self._parameters(step, 0.0), setpoints).state - self._centre
                S[noises.x, j] = moved / 0.01
        a[noises.x] = model.initial + model.relative * self._centre if guess is None else guess
        e = a[noises.x] - self._centre
        # Snapshots may have grown far beyond the start, and a start lost in doubt teaches nothing.
        share = length(e) / noises.size
        share = share if _FAINT < share < 1 else 1.0
        P, shapes = noises.first(e), (_GUESS_ERROR * share) ** 2 * noises.upset
        P[noises.x, noises.x] += _GUESS_ERROR**2 * np.outer(e, e)
        return self._hypotheses.first(a, S, P, shapes, self._theta)

    @property
    def state(self) -> State:
        x = self._hidden[self._noises.x]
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
            and self.observer.exact
            and (applied is not None or not len(before))
            and self._briefing.forgetting == 1
            and not self._noises.D.size
            and abs(self._theta - before).max(initial=0.0) < STOP
            and (self.belief.std[self._setting.unknown] < 2e-3 * self._half).all()
        )
        return measurement if isinstance(measurement, State) else self.state

    def _rests(self, x: Array, applied: Array | None) -> bool:
        """Learning stops as in the paper, until a step does not fit."""
        if applied is None or not self._stopped:
            return applied is None and self.observer.exact
        size, old = length(x - self._centre), self._hidden[self._noises.x]
        self._peak = max(self._peak, size)
        if size < 0.01 * self._peak:
            return True
        with suppress(NumericalError):
            return (
                self._propagation.defect(old, x, self._course(self._theta), applied, self._now)
                <= 2e-3 * size
            )
        return False

    def _take(self, x: Array) -> None:
        """The state is known exactly."""
        bank, own = self._bank, self._noises.x
        bank.a[:, own], bank.S[:, own], bank.P[:, own], bank.P[:, :, own] = x, 0, 0, 0

    @property
    def _now(self) -> float:
        return self._steps * self._setting.dt

    def _course(self, theta: Array) -> partial[Array]:
        return partial(self._briefing.parameters, self._middle + self._half * theta)

    def _filter(self, measurement: Measurement, applied: Array | None) -> None:
        now = self._now + self._setting.dt * (applied is not None)
        faults, present = self.observer.faults, None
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
            size = length(bank.a[best, self._noises.x] - self._centre)
            self._misfit.see(fit.innovation[best], pushed, size, now)
        self._bank = self._hypotheses.pruned(bank, applied is not None)

    def _reopen(self) -> None:
        bank, noises = self._bank, self._noises
        self._take(self._centre)
        self._bank = bank._replace(P=bank.P + 4 * noises.upset)
        self._briefing.log.add(
            "restart",
            f"At t = {self._now:g} the reduced model could not predict the next state, and the "
            "estimate began again from the readings. The state may be far beyond the snapshots.",
        )

    def _iterate(
        self, measurement: Measurement, present: Array | None, applied: Array | None, now: float
    ) -> tuple[Bank, Fit | None, Array, float]:
        """Predict and correct, linearised about the newest parameters."""
        old, theta, forgets = self._bank, self._theta, self._briefing.forgetting < 1
        if forgets and applied is not None and len(theta):
            old = old.faded(self._briefing.forgetting, self._prior)
        for _ in range(8):
            predicted, common, direct = old, None, None
            if applied is not None:
                course = self._course(theta)
                predicted, common, direct = self._propagation.step(
                    old, theta, course, applied, self._now, self._centre
                )
            x = predicted.hidden(theta)[self._noises.x]
            data = self._data(measurement, x, theta, now)
            direct = direct if forgets and len(theta) else None
            bank, fit, outliers = self._correct(predicted, common, direct, data, present)
            self._moments = bank.moments()
            self._inside = new = _inside(*self._moments)
            limit = _SETTLED_EXACTLY if self.observer.exact else _SETTLED
            if applied is None or abs(new - theta).max(initial=0.0) < 2 * limit:
                break
            theta = new
        if not np.isfinite(bank.a).all():
            raise np.linalg.LinAlgError("the estimate is not finite")
        return bank, fit, outliers, length(bank.hidden(new)[self._noises.x] - x)

    def _data(self, measurement: Measurement, x: Array, theta: Array, now: float) -> Data:
        if isinstance(measurement, State):
            return self.observer.state(measurement.reduced, theta)
        mu = self._parameters(theta, now)
        if self.observer.faults is None:
            return self.observer.nodes(measurement.values, theta, mu, self._input)
        data = self.observer.sensors(measurement.values, x, theta, mu, self._input)
        return data._replace(G=data.G * self._half)

    def _correct(
        self,
        predicted: Bank,
        common: Array | None,
        direct: Array | None,
        data: Data,
        present: Array | None,
    ) -> tuple[Bank, Fit | None, Array]:
        """Also returns the sensors that it set aside."""

        def disturbed(bank: Bank) -> Bank:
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
        if present is not None and self.observer.faults is not None:
            rows = np.flatnonzero(present)
            outliers = self.observer.faults.outliers(rows, *prior.innovation(best, used))
            if len(outliers):
                return *prior.corrected(data.only(np.setdiff1d(rows, outliers))), outliers
        others = self._hypotheses.alternatives(predicted, direct, fit.surprise[best] / limit)
        others, more = disturbed(others).corrected(used)
        fit = Fit(*(np.concatenate(pair) for pair in zip(fit, more, strict=True)))
        return bank.joined(others), fit, outliers

    def _publish(self) -> None:
        bank, noises = self._bank, self._noises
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
        if noises.D.size:
            self.belief.load = noises.D @ self._hidden[noises.d]


def _inside(mean: Array, root: Array) -> Array:
    ones = np.ones(len(mean))
    return within(mean, root, -ones, ones)
