"""A controller for a plant that the user steps."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fem_sdre.control.law import RiccatiLaw
from fem_sdre.control.policy import Policy
from fem_sdre.control.tuning import forgetting_factor, input_limit, reduced_guess, sensor_points
from fem_sdre.core.checks import finite, positive, real_array
from fem_sdre.core.errors import InputError, NumericalError, WarningLog, require_choice
from fem_sdre.core.ranks import Array
from fem_sdre.core.threads import single_thread
from fem_sdre.estimation.measurement import Measurement, Readings, State
from fem_sdre.estimation.weak import WeakRegression
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.report.result import Estimate, estimates


class Controller:
    """Takes a measurement every `dt`, and returns the input u = -K(x; mu) x to hold until the next.

    The state x and the unknown parameters mu are estimated by the weak regression. It needs only
    NumPy and SciPy.

    sensors: points as (count, dimension), or how many to place. By default the whole state is
        measured, at `model.nodes`.
    sensor_noise: the standard deviation of each measured value.
    max_input: the largest size of the inputs, as one number or one for each.
    forgetting: the share of the past data's weight that each step keeps. Try 0.95 against drift.
    initial_guess: the state at the first step, as a function of coordinates or as values at
        `model.nodes`. By default it is the problem's initial state.
    known: values for some or all of the unknown parameters, which are then not estimated.
    """

    def __init__(
        self,
        model: ReducedModel,
        *,
        sensors: int | ArrayLike | None = None,
        sensor_noise: float = 0.0,
        max_input: ArrayLike | None = None,
        forgetting: float = 1.0,
        initial_guess: Callable[[Array], ArrayLike] | ArrayLike | None = None,
        known: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(model, ReducedModel):
            raise InputError(
                f"A Controller needs a model from load_model or reduce, not {model!r}."
            )
        setting = model.setting
        for name, value in (known or {}).items():
            require_choice("parameter", name, setting.names)
            bounds = {other: pair for other, pair in setting.bounds.items() if other != name}
            setting = replace(
                setting, known={**setting.known, name: finite(name, value)}, bounds=bounds
            )
        self._model = model = replace(model, setting=setting)
        self.dt: float = setting.dt
        self.sensors: Array | None = None
        if isinstance(sensors, int | np.integer):
            self.sensors = model.place_sensors(int(sensors))
        elif sensors is not None:
            self.sensors = sensor_points(sensors, model.nodes.shape[1])
        self._modes = model.basis.modes if self.sensors is None else model.basis.at(self.sensors)

        log, noise = WarningLog(), positive("sensor_noise", sensor_noise, or_zero=True)
        guess, learning = reduced_guess(model, initial_guess), bool(setting.bounds)
        estimator = WeakRegression(model, log, noise, forgetting_factor(forgetting), guess)
        law = RiccatiLaw(model, log, certain=not learning)
        limit = input_limit(max_input, model.B.shape[1])
        self._policy = Policy(setting, estimator, law, log, learning, noise, limit)
        self._policy.state = State(model.basis, reduced=guess)
        self._last: Array | None = None
        self._steps = 0

    def step(self, measurement: ArrayLike, applied: ArrayLike | None = None) -> Array:
        """The input for the next `dt`, with one entry for each actuator.

        `measurement` has one value for each sensor, and NaN where a reading is missing. Give
        `applied` if the plant got another input than the one that the last call returned.
        """
        data, acted = self._measurement(measurement), self._last
        if applied is not None and acted is not None:
            acted = np.atleast_1d(real_array("applied", applied))
            if acted.shape != self._model.B.shape[1:]:
                raise InputError(f"applied must have {self._model.B.shape[1]} value(s).")
        try:
            with single_thread():
                self._policy.observe(data, acted)
                self._last = self._policy.held_input()
        except NumericalError as error:
            raise type(error)(f"At t = {self._steps * self.dt:g}: {error}") from None
        self._steps += 1
        if self._steps == self._model.setting.steps:
            for kind, message in self._policy.doubts().items():
                WarningLog().add(kind, message)
        return self._last.copy()

    def _measurement(self, measurement: ArrayLike) -> Measurement:
        values = np.atleast_1d(real_array("The measurement", measurement, allow_nan=True))
        if values.shape != self._modes.shape[:1]:
            place = "node of model.nodes" if self.sensors is None else "sensor"
            raise InputError(
                f"The measurement must have {len(self._modes)} values, one for each {place}, "
                f"but has shape {values.shape}."
            )
        basis = self._model.basis
        if self.sensors is not None:
            return Readings(values, self._modes)
        if basis.ranks.sum(float(np.isnan(values).any())):
            return Readings(basis.ranks.stack(values), basis.ranks.stack(self._modes))
        return State(basis, full=values)

    @property
    def parameters(self) -> dict[str, Estimate]:
        """The present estimate of each parameter."""
        belief = self._policy.estimator.belief
        return estimates(self._model.setting.names, belief.mean, belief.std)

    @property
    def state(self) -> Array:
        """The present estimate of the state, at `model.nodes`."""
        return self._policy.state.full.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What has gone wrong so far, and which parameters the data have not determined."""
        return self._policy.log.messages + tuple(self._policy.doubts().values())
