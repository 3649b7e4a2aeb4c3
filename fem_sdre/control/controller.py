"""The controller: an estimator and a law behind one step, for a user's loop and for `run`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_sdre.control.catalogue import LAWS, OWN_LOOP_LAWS, REGRESSIONS, Entry, require_use
from fem_sdre.control.diagnostics import BasisMonitor, doubts
from fem_sdre.control.law import Feedback, Law
from fem_sdre.control.target_selector import TargetSelector
from fem_sdre.dynamics.setting import value_at
from fem_sdre.estimation.configuration import CONTINUOUS, Configuration
from fem_sdre.estimation.ekf import MultipleModelEkf
from fem_sdre.estimation.estimator import Estimate, Estimator, estimates
from fem_sdre.estimation.measurement import Measurement, Readings, State
from fem_sdre.estimation.options import LoopOptions
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support.checks import of_type, real_array
from fem_sdre.support.errors import InputError, NumericalError, WarningLog, require_choice
from fem_sdre.support.options import option, takes
from fem_sdre.support.ranks import Array
from fem_sdre.support.threads import single_thread


@dataclass(frozen=True, kw_only=True)
class ControllerOptions(LoopOptions):
    known: Mapping[str, Any] | None = option(
        None, "parameters not to learn, by name: numbers, or functions of time"
    )
    law: str = option("sdre", "the feedback law", choices=OWN_LOOP_LAWS)
    scheme: str = option(
        CONTINUOUS,
        "how the plant moves: euler is for one that takes an implicit Euler step per sample",
        choices=(CONTINUOUS, "euler"),
    )
    setpoints: Any = option(None, "in place of the problem's: see the attribute of that name")


class Controller:
    """Takes a measurement every `dt`, and returns the input to hold until the next.

    It estimates the state x and the unknown parameters, finds the target (x*, u*) of that estimate,
    and returns u = u* - K(x) (x - x*). It needs only NumPy and SciPy, and can be pickled. The
    whole state is measured at `model.nodes`.
    """

    @takes(ControllerOptions, first="sensors")
    def __init__(self, model: ReducedModel, **options: Any) -> None:
        of_type("A Controller's model", model, ReducedModel, "one from load_model or reduce")
        chosen, setting = ControllerOptions(**options), model.setting
        require_use(chosen.horizon, OWN_LOOP_LAWS[chosen.law])
        for name, value in of_type("known", chosen.known or {}, Mapping, "a dict").items():
            require_choice("parameter", name, setting.names)
            first = value_at(f"Parameter {name!r}", value, 0.0)
            known = {**setting.known, name: value if callable(value) else first}
            bounds = {other: pair for other, pair in setting.bounds.items() if other != name}
            setting = replace(setting, known=known, bounds=bounds)
        if chosen.setpoints is not None:
            setting = setting.with_setpoints(chosen.setpoints)
        own = {"setting": setting, "reduced": model.under(setting), "scheme": chosen.scheme}
        with single_thread():
            config = Configuration.of(chosen, model.basis.layout, log=WarningLog(), **own)
            self._assemble(config, LAWS[OWN_LOOP_LAWS[chosen.law]], REGRESSIONS["weak"])
        assert isinstance(self.estimator, MultipleModelEkf)
        self._state = self.estimator.state

    @classmethod
    def assembled(cls, config: Configuration, law: Entry, estimator: Entry) -> Self:
        """Internal: with any law and estimator of the catalogue."""
        controller = cls.__new__(cls)
        controller._assemble(config, law, estimator)
        return controller

    def _assemble(self, config: Configuration, law: Entry, estimator: Entry) -> None:
        self.config, self._monitor = config, BasisMonitor(config)
        self.dt: float = config.setting.dt
        self.sensors: Array | None = None if config.sites is None else config.sites.points.copy()
        self.estimator: Estimator = estimator.make(config)
        self.law: Law | None = law.make(config)
        self._selector = None if self.law is None else TargetSelector(config, self.law.model)
        self._no_input = np.zeros(config.setting.inputs)
        self._last: Array | None = None
        self._earlier: Array | None = None
        self._steps = 0

    def close(self) -> None:
        """Internal: releases a full-order law's PETSc objects."""
        for part in (self.law, self._selector):
            if part is not None:
                part.close()

    def step(self, measurement: ArrayLike, applied: ArrayLike | None = None) -> Array:
        """The input for the next `dt`, with one entry for each actuator.

        `measurement` has one value for each sensor, and NaN or a mask where a reading is missing.
        Give `applied` if the plant got another input than the one that the last call returned.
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
        if self._steps + 1 == self.config.setting.steps:
            for kind, message in self.doubts().items():
                WarningLog().add(kind, message)
        return self._last.copy()

    def observe(self, measurement: Measurement, applied: Array | None) -> None:
        """Internal: the first half of `step`. `applied` acted since the last measurement."""
        centre = self._target_state()
        self._state = self.estimator.update(measurement, applied, centre)
        self._steps += applied is not None
        belief, reduced = self.estimator.belief, self.config.reduced
        u = self._no_input if applied is None else np.atleast_2d(applied)[-1]
        state = self._state
        if applied is None and reduced is not None and reduced.feedthrough_cost.any():
            # The input before the first step is not known, and has moved the whole state.
            state = State(reduced.basis, extended=reduced.extend(state.reduced, belief.mean, u))
        self._monitor.see(state, centre, belief.mean, u, self._steps * self.dt)
        if self._selector is not None:
            self._selector.see(belief, state, u)

    def decide(self, hold_gain: bool) -> Feedback:
        """Internal: the second half."""
        law, config, now = self.law, self.config, self._steps * self.dt
        waits = config.learning and config.first_input == "zero" and self._steps == 0
        if law is None or self._selector is None or waits:
            return Feedback(self._limited(self._no_input))
        x = ahead = self._state.for_model(law.model)
        if hold_gain and config.scheme != "euler":  # a gain of the step's middle keeps the order
            ahead = x if self._earlier is None or self._steps < 2 else 1.5 * x - 0.5 * self._earlier
            self._earlier, now = x, now + self.dt / 2
        u, K = feedback = law.feedback(ahead, self._selector, now)
        if hold_gain:
            return feedback
        return Feedback(self._limited(u if K is None else u - law.model.ranks.sum(K @ x)))

    def _limited(self, u: Array) -> Array:
        return u if self.config.limits is None else np.clip(u, *self.config.limits)

    def _measurement(self, measurement: ArrayLike) -> Measurement:
        assert self.config.reduced is not None
        basis, count = self.config.reduced.basis, len(self.config.noise)
        with basis.ranks.together():
            values = np.atleast_1d(real_array("The measurement", measurement, allow_nan=True))
            if values.shape != (count,):
                place = "node of model.nodes" if self.sensors is None else "sensor"
                raise InputError(
                    f"The measurement must have {count} values, one for each {place}, "
                    f"but has shape {values.shape}."
                )
        if self.sensors is not None:
            return Readings(values)
        values = self._monitor.screened(values, self._steps * self.dt)
        if basis.ranks.sum(float(np.isnan(values).any())):
            return Readings(basis.ranks.stack(values))
        return State(basis, full=values)

    def _target_state(self) -> State | None:
        reduced, target = self.config.reduced, self._selector and self._selector.target
        if reduced is None or self.law is None or not target:
            return None
        if self.law.model is not reduced:
            return State(reduced.basis, full=target.state)
        return State(
            reduced.basis, extended=reduced.extend(target.state, target.parameters, target.input)
        )

    def doubts(self) -> dict[str, str]:
        return doubts(self.config.setting, self.estimator.belief)

    @property
    def parameters(self) -> dict[str, Estimate]:
        """The present estimate of each parameter."""
        belief = self.estimator.belief
        return estimates(self.config.setting.names, belief.mean, belief.std)

    @property
    def state(self) -> Array:
        """The present estimate of the state, at `model.nodes`."""
        return self._state.full.copy()

    @property
    def target(self) -> Array | None:
        """The steady state that the last input aimed at, at `model.nodes`."""
        found = self._target_state()
        return None if found is None else found.full.copy()

    @property
    def setpoints(self) -> Array:
        """The present setpoint of each mean output, and NaN where there is none. Assign a value
        for each output, or for each that has a setpoint: a number, a function of time, or None."""
        values = self.config.setting.setpoints_at(self._steps * self.dt)
        values.flags.writeable = False  # a change in place would reach nothing
        return values

    @setpoints.setter
    def setpoints(self, values: Any) -> None:
        if not self.config.setting.has_setpoints:
            raise InputError(
                "This controller was made without setpoints, and estimates no load. Give them "
                "first in the problem's outputs, or as Controller(model, setpoints=...)."
            )
        self.config.setting = self.config.setting.with_setpoints(values)

    @property
    def sensor_fields(self) -> list[str] | None:
        """The field, or the vector's component, that each of `sensors` measures."""
        sites, reduced = self.config.sites, self.config.reduced
        if sites is None or reduced is None:
            return None
        return [reduced.basis.layout.components[k].name for k in sites.kinds]

    @property
    def warnings(self) -> tuple[str, ...]:
        """What has gone wrong so far, and which parameters the data have not determined."""
        return self.config.log.messages + tuple(self.doubts().values())
