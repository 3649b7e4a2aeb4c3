"""The controller: an estimator and a law behind one step, for a user's loop and for `run`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_sdre.control.catalogue import LAWS, REGRESSIONS, Entry
from fem_sdre.control.law import Feedback, Law
from fem_sdre.control.watch import PodWatch, doubts
from fem_sdre.core.checks import finite, of_type, real_array
from fem_sdre.core.errors import InputError, NumericalError, WarningLog, require_choice
from fem_sdre.core.options import option, takes
from fem_sdre.core.ranks import Array
from fem_sdre.core.threads import single_thread
from fem_sdre.estimation.briefing import Briefing, Tuning
from fem_sdre.estimation.estimator import Estimate, Estimator, estimates
from fem_sdre.estimation.measurement import Measurement, Readings, State
from fem_sdre.reduced.model import ReducedModel


@dataclass(frozen=True, kw_only=True)
class ControllerOptions(Tuning):
    known: Mapping[str, float] | None = option(None, "values of parameters, by name, not to learn")


class Controller:
    """Takes a measurement every `dt`, and returns the input u = -K(x; mu) x to hold until the next.

    The state x and the unknown parameters mu are estimated by the weak regression. It needs only
    NumPy and SciPy. The whole state is measured at `model.nodes`.
    """

    @takes(ControllerOptions, first="sensors")
    def __init__(self, model: ReducedModel, **options: Any) -> None:
        of_type("A Controller's model", model, ReducedModel, "one from load_model or reduce")
        chosen, setting = ControllerOptions(**options), model.setting
        for name, value in (chosen.known or {}).items():
            require_choice("parameter", name, setting.names)
            bounds = {other: pair for other, pair in setting.bounds.items() if other != name}
            setting = replace(
                setting, known={**setting.known, name: finite(name, value)}, bounds=bounds
            )
        briefing = Briefing(setting, chosen, WarningLog(), replace(model, setting=setting))
        self._assemble(briefing, LAWS["reduced"], REGRESSIONS["weak"])
        self._state = State(model.basis, reduced=briefing.guess())

    @classmethod
    def assembled(cls, briefing: Briefing, law: Entry, estimator: Entry) -> Self:
        """Internal: with any law and estimator of the catalogue."""
        controller = cls.__new__(cls)
        controller._assemble(briefing, law, estimator)
        return controller

    def _assemble(self, briefing: Briefing, law: Entry, estimator: Entry) -> None:
        self.briefing, tuning, model = briefing, briefing.tuning, briefing.reduced
        self.dt: float = briefing.setting.dt
        self.sensors: Array | None = None
        if model is not None and tuning.sensors is not None:
            points = tuning.sensor_points(model.nodes.shape[1])
            self.sensors = model.place_sensors(tuning.sensors) if points is None else points
            self._modes = model.basis.at(self.sensors)
        self._no_input = np.zeros(len(briefing.setting.control_weight))
        self._limit, self._watch = tuning.input_limit(len(self._no_input)), PodWatch(briefing)
        self.estimator: Estimator = estimator.make(briefing)
        self.law: Law | None = law.make(briefing)
        self._last: Array | None = None
        self._steps = 0

    def close(self) -> None:
        """Internal: releases a full-order law's PETSc objects."""
        if self.law is not None:
            self.law.close()

    def step(self, measurement: ArrayLike, applied: ArrayLike | None = None) -> Array:
        """The input for the next `dt`, with one entry for each actuator.

        `measurement` has one value for each sensor, and NaN where a reading is missing. Give
        `applied` if the plant got another input than the one that the last call returned.
        """
        data, acted = self._measurement(measurement), self._last
        if applied is not None and acted is not None:
            acted = np.atleast_1d(real_array("applied", applied))
            if acted.shape != self._no_input.shape:
                raise InputError(f"applied must have {len(self._no_input)} value(s).")
        now = (self._steps + (acted is not None)) * self.dt
        try:
            with single_thread():
                self.observe(data, acted)
                self._last = self.decide(hold_gain=False).held
        except NumericalError as error:
            raise type(error)(f"At t = {now:g}: {error}") from None
        if self._steps + 1 == self.briefing.setting.steps:
            for kind, message in self.doubts().items():
                WarningLog().add(kind, message)
        return self._last.copy()

    def observe(self, measurement: Measurement, applied: Array | None) -> None:
        """Internal: the first half of `step`. `applied` acted since the last measurement."""
        self._state = self.estimator.update(measurement, applied)
        self._steps += applied is not None
        if isinstance(measurement, State):
            self._watch.see(measurement, self._steps * self.dt)

    def decide(self, hold_gain: bool) -> Feedback:
        """Internal: the second half. While learning, the first input is zero, as in the paper."""
        law = self.law
        if law is None or (self.briefing.learning and self._steps == 0):
            return Feedback(self._no_input)
        x = self._state.for_model(law.model)
        u, K = feedback = law.feedback(x, self.estimator.belief.mean, self._steps * self.dt)
        if hold_gain:
            return feedback
        u = u if K is None else u - law.model.ranks.sum(K @ x)
        return Feedback(u if self._limit is None else np.clip(u, -self._limit, self._limit))

    def _measurement(self, measurement: ArrayLike) -> Measurement:
        assert self.briefing.reduced is not None
        basis = self.briefing.reduced.basis
        modes = basis.modes if self.sensors is None else self._modes
        values = np.atleast_1d(real_array("The measurement", measurement, allow_nan=True))
        if values.shape != modes.shape[:1]:
            place = "node of model.nodes" if self.sensors is None else "sensor"
            raise InputError(
                f"The measurement must have {len(modes)} values, one for each {place}, "
                f"but has shape {values.shape}."
            )
        if self.sensors is not None:
            return Readings(values, modes)
        if basis.ranks.sum(float(np.isnan(values).any())):
            return Readings(basis.ranks.stack(values), basis.ranks.stack(modes))
        return State(basis, full=values)

    def doubts(self) -> dict[str, str]:
        return doubts(self.briefing.setting, self.estimator.belief)

    @property
    def parameters(self) -> dict[str, Estimate]:
        """The present estimate of each parameter."""
        belief = self.estimator.belief
        return estimates(self.briefing.setting.names, belief.mean, belief.std)

    @property
    def state(self) -> Array:
        """The present estimate of the state, at `model.nodes`."""
        return self._state.full.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What has gone wrong so far, and which parameters the data have not determined."""
        return self.briefing.log.messages + tuple(self.doubts().values())
