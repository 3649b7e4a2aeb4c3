"""The target selector of offset-free control: the steady state of the controller's estimate."""

import numpy as np

from fem_sdre.dynamics import Model, SteadyStates, Table, Target
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.estimator import Belief
from fem_sdre.support import Array, InputError, NumericalError, Stateful

_SMOOTHING = 0.2
"""The weight of each new value of the outputs' truncation error, which is noisy."""
_PATIENCE = 20
"""Steps for which an estimate may put a setpoint out of reach, before that is worth a warning."""


class TargetSelector(Stateful):
    """`load` is the steady force that the estimator has found, in the coordinates of `model`."""

    STATE = ("target", "load", "_steady", "_unseen", "_unknown", "_limited")

    def __init__(self, config: Configuration, model: Model) -> None:
        self._config, self._model = config, model
        self._steady = SteadyStates(model, config.limits, 1e-10)
        self._unseen, self._unknown = np.zeros(len(config.setting.setpoints)), np.empty(0)
        self._limited, self._no_input = 0, np.zeros(config.setting.inputs)
        self.target: Target | None = None
        self.load: Array | None = None

    def close(self) -> None:
        self._steady.close()

    def see(self, belief: Belief, unseen: Array | None) -> None:
        """`unseen` is the part of the measured outputs that the model's state lacks, if known."""
        self._unknown, self.load = belief.mean[self._config.setting.unknown], belief.load
        if unseen is not None and self._config.setting.has_setpoints:
            self._unseen = self._unseen + _SMOOTHING * (unseen - self._unseen)

    def parameters(self, time: float) -> Array:
        return self._config.setting.complete(self._unknown, time)

    def setpoints(self, time: float) -> Array:
        """As the model must meet them, for the plant to meet the user's."""
        return self._config.setting.setpoints_at(time) - self._unseen

    def at(self, time: float) -> Target:
        """If the estimate has no target, the last one stays, with the new parameters."""
        log, mu = self._config.log, self.parameters(time)
        setpoints = self.setpoints(time)
        try:
            self.target = self._steady.at(mu, setpoints, self.load)
        except (NumericalError, InputError) as error:
            if self.target is None and not self._config.learning:
                raise
            log.add(
                "target", f"At t = {time:g} the estimate had no target, so the last stayed. {error}"
            )
            last = self.target or Target(self._model.guess, self._no_input, mu)
            self.target = Target(last.state, last.input, mu, last.zero)
        self._limited = self._limited + 1 if self._steady.limited else 0
        if self._limited == _PATIENCE:
            log.add(
                "limits",
                f"At t = {time:g} no input within the limits reaches the setpoints, so the target "
                "is the nearest that one does. Widen the limits, or move the setpoints.",
            )
        self._watch_tables(time)
        return self.target

    def _watch_tables(self, time: float) -> None:
        setting = self._config.setting
        for what, course in (*setting.known.items(), *enumerate(setting.setpoints, start=1)):
            if not isinstance(course, Table) or time <= course.end + setting.dt:
                continue
            if np.ptp(course.values[-3:]):
                name = f"parameter {what!r}" if isinstance(what, str) else f"setpoint {what}"
                self._config.log.add(
                    name,
                    f"The model has the course of {name} only up to t = {course.end:g}, and keeps "
                    "its last value. Give the Controller the function, by known= or setpoints=.",
                )
