"""`Controller`: the adaptive output-feedback controller that a user steps in their own loop."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from fem_sdre.control.catalogue import LAWS, OWN_LOOP_LAWS, law_for, require_use
from fem_sdre.control.compensator import Compensator
from fem_sdre.control.diagnostics import parameter_warnings
from fem_sdre.control.margins.analysis import margins_of, why_no_margins
from fem_sdre.control.margins.result import Margins
from fem_sdre.control.named import by_name, input_values
from fem_sdre.control.predictor import design_system
from fem_sdre.dynamics import CONTINUOUS, NUDGE, Course
from fem_sdre.estimation.configuration import configure
from fem_sdre.estimation.estimator import Estimate, estimates
from fem_sdre.estimation.measurement import Measurement, Readings, State
from fem_sdre.estimation.options import Default, LoopOptions
from fem_sdre.estimation.weak import WeakRegression, reduced_system
from fem_sdre.linalg import kernels
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.rig.signals import SignalRecord, require_signals
from fem_sdre.support import Array, InputError, NumericalError, Stateful, all_or_nothing
from fem_sdre.support.checks import finite, of_type, real_array
from fem_sdre.support.lockstep import in_lockstep
from fem_sdre.support.options import option, takes
from fem_sdre.support.pickling import VERSION, packed, present, unpacked
from fem_sdre.support.threads import single_thread

_SAVED = "model", "config", "law", "scheme", "samples", "input", "origin", "signals"
"""What a pickle holds beside the compensator's state, and any attributes that a user has added."""


@dataclass(frozen=True, kw_only=True)
class ControllerOptions(LoopOptions):
    known: Mapping[str, Any] | None = option(
        None, "parameters not to learn, by name: numbers, or functions of time"
    )
    law: str = option(
        Default("sdre"),
        "the feedback law: optimal for a batch, a Limit or a rate_weight",
        choices=OWN_LOOP_LAWS,
    )
    scheme: str = option(
        CONTINUOUS,
        "how the plant moves: euler is for one that takes an implicit Euler step per sample",
        choices=(CONTINUOUS, "euler"),
    )
    setpoints: Any = option(None, "in place of the problem's: see the attribute of that name")


class Controller(Stateful):
    """Takes a measurement every `dt`, and returns the input to hold until the next.

    An extended Kalman filter estimates the state x and the unknown parameters. The controller finds
    the target (x*, u*) of that estimate, and returns u = u* - K(x) (x - x*), or under the optimal
    law the input of model predictive control. It needs only NumPy and SciPy, and can be pickled.
    It reads the problem's sensors, unless `sensors` says otherwise. The whole state is measured at
    `model.nodes`.
    """

    STATE = ("_samples", "_input", "_origin", "_signals", "_compensator")

    @takes(ControllerOptions, first="sensors")
    def __init__(self, model: ReducedModel, **options: Any) -> None:
        of_type("A Controller's model", model, ReducedModel, "one from load_model or reduce")
        chosen = ControllerOptions(**options).for_rig(model.setting)
        law = str(law_for(model.setting, chosen.law))
        require_use(chosen.horizon, OWN_LOOP_LAWS[law])
        setting = model.setting.knowing(of_type("known", chosen.known or {}, Mapping, "a dict"))
        if chosen.setpoints is not None:
            setting = setting.with_setpoints(chosen.setpoints)
        model = self._model = model.under(setting)
        self._law, self._scheme, self._samples = law, chosen.scheme, 0
        self._input: Array | None = None
        self._origin = 0.0
        """Sample k is due k dt after this time."""
        live = (
            signal.name for signal in setting.signals if signal.name not in (chosen.known or ())
        )
        self._signals = dict.fromkeys(live, SignalRecord())
        with single_thread():
            self._config = configure(chosen, setting, model.basis.layout, model)
            self._assemble(start=True)

    def _assemble(self, start: bool) -> None:
        kernels.library()  # compiles them now, so that no step has to
        model, config = self._model, self._config
        self.dt: float = config.setting.dt
        self.sensors: Array | None = None if config.sites is None else config.sites.points.copy()
        system = reduced_system(model, config, self._scheme)
        estimator = WeakRegression(config, system, start)
        law = LAWS[OWN_LOOP_LAWS[self._law]].make(config, design_system(system))
        self._compensator = Compensator(config, model, estimator, law)
        self._compensator.state = estimator.state if start else State(model.basis)

    def __getstate__(self) -> dict[str, Any]:
        own = {name: packed(vars(self)[f"_{name}"]) for name in (*_SAVED, "compensator")}
        more = {name: value for name, value in vars(self).items() if name[1:] not in own}
        return {"version": VERSION, "attributes": more, **own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = present("Controller", state)
        state = {"origin": 0.0, "signals": {}, **state}
        vars(self).update({f"_{name}": unpacked(state[name]) for name in _SAVED})
        with single_thread():
            self._assemble(start=False)
            unpacked(state["compensator"], into=self._compensator)
        vars(self).update(state["attributes"])

    def step(
        self,
        measurement: ArrayLike | Mapping[str, float | None],
        applied: ArrayLike | Mapping[str, float] | None = None,
        *,
        signals: Mapping[str, Course] | None = None,
        time: float | None = None,
    ) -> Array:
        """The input for the next `dt`, with one entry for each actuator.

        measurement: one value for each sensor, with NaN or a mask where a reading is missing. Or a
            dict by the sensors' names, which may leave some out.
        applied: the command that the actuators were given, if it was not the one that the last
            call returned. At the first step, the one that has been in force until now.
        signals: the present value of each signal, or a function of time as a forecast.
        time: that of this sample. By default it is `dt` after the last, and the first is 0.

        A step that raises an error, for whatever cause, leaves the controller as it was.
        """
        config, compensator = self._config, self._compensator
        with single_thread(), all_or_nothing(self), in_lockstep(self._model.basis.ranks):
            now = self._now(time)
            given = None if applied is None else input_values(applied, config.setting.input_names)
            readings, courses = self._measurement(measurement), self._courses(signals, now)
            try:
                with config.given(courses):
                    if self._input is None and (now or courses or given is not None):
                        cast(WeakRegression, compensator.estimator).begin(now, given)
                        compensator.begin(now, compensator.before if given is None else given)
                    acted = self._input if given is None or self._input is None else given
                    compensator.observe(readings, acted, now)
                    self._input = compensator.decide().held
            except NumericalError as error:
                raise type(error)(f"At t = {now:g}: {error}") from None
            self._samples += 1
            if self._samples == self._config.setting.steps:
                for kind, message in self.doubts().items():
                    self._config.log.speak(kind, message)
            return self._input.copy()

    def _now(self, time: float | None) -> float:
        if time is None:
            return self._origin + self._samples * self.dt
        now, last = finite("time", time), self._compensator.time
        if self._samples and now <= last + NUDGE * self.dt:
            raise InputError(f"time must increase from step to step, but {now:g} follows {last:g}.")
        self._origin = now - self._samples * self.dt
        return now

    def _courses(self, given: Any, now: float) -> dict[str, Course]:
        """Records the signals, and returns each one's past and future."""
        given = require_signals(given, self._signals)
        since = self._compensator.time - self._compensator.lateness
        self._signals = {
            name: record.then(f"The signal {name!r}", given[name], now, self.dt, since)
            for name, record in self._signals.items()
        }
        return {name: record.course(given[name]) for name, record in self._signals.items()}

    def _measurement(self, measurement: Any) -> Measurement:
        basis, count = self._model.basis, len(self._config.noise)
        with basis.ranks.together():
            if isinstance(measurement, Mapping):
                measurement = by_name("sensor", measurement, self._config.sensor_names)
            values = np.atleast_1d(real_array("The measurement", measurement, allow_nan=True))
            if values.shape != (count,):
                place = "node of model.nodes" if self.sensors is None else "sensor"
                raise InputError(
                    f"The measurement must have {count} values, one for each {place}, "
                    f"but has shape {values.shape}."
                )
        if self.sensors is not None or (monitor := self._compensator.monitor) is None:
            return Readings(values)
        values = monitor.screened(values, self._compensator.time)
        if basis.ranks.sum(float(np.isnan(values).any())):
            return Readings(basis.ranks.stack(values))
        return State(basis, full=values)

    def margins(self) -> Margins:
        """The stability margins of the sampled loop with its filter, at the present target, and the
        worst over the parameters' present range. It changes nothing, and needs no step first."""
        if why := why_no_margins(self._compensator):
            raise InputError(f"This controller has no margins: {why}.")
        with single_thread(), in_lockstep(self._model.basis.ranks):
            return margins_of(self._compensator)

    def doubts(self) -> dict[str, str]:
        """Those of the `warnings` that are about the present estimates, by kind."""
        return parameter_warnings(self._config.setting, self._compensator.estimator)

    @property
    def parameters(self) -> dict[str, Estimate]:
        """The present estimate of each parameter."""
        belief = self._compensator.estimator.belief
        return estimates(self._config.setting.shown, belief.mean, belief.std)

    @property
    def state(self) -> Array:
        """The present estimate of the state, at `model.nodes`."""
        return self._compensator.state.full.copy()

    @property
    def target(self) -> Array | None:
        """The steady state that the last input aimed at, at `model.nodes`. A batch has none."""
        found = self._compensator.target()
        return None if found is None or self._config.setting.batch else found.full.copy()

    @property
    def setpoints(self) -> Array:
        """The present setpoint of each mean output, and NaN where there is none. Assign a value
        for each output, or for each that has a setpoint: a number, a function of time, or None."""
        values = self._config.setting.setpoints_at(self._compensator.time)
        values.flags.writeable = False  # a change in place would reach nothing
        return values

    @setpoints.setter
    def setpoints(self, values: Any) -> None:
        setting = self._config.setting.with_setpoints(values)
        if self._config.loads is None or not self._config.loads.size:
            raise InputError(
                "This controller was made without setpoints, and estimates no load. Give them "
                "first in the problem's outputs, or as Controller(model, setpoints=...)."
            )
        self._config.setting = setting
        self._config.revision += 1

    @property
    def sensor_fields(self) -> list[str] | None:
        """The field, or the vector's component, that each of `sensors` measures: "" for a form."""
        sites, components = self._config.sites, self._model.basis.layout.components
        return None if sites is None else ["" if k < 0 else components[k].name for k in sites.kinds]

    @property
    def sensor_names(self) -> list[str] | None:
        """In the order of a measurement, if the sensors are the problem's own."""
        return self._config.sensor_names or None

    @property
    def actuator_names(self) -> list[str]:
        """In the order of the inputs. An actuator without a name goes by its number, from 1."""
        return list(self._config.setting.input_names)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What has gone wrong so far, and which parameters the data have not determined."""
        return self._config.log.messages + tuple(self.doubts().values())
