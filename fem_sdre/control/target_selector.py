"""The target selector of offset-free control: the steady state of the controller's estimate."""

from typing import Any, cast

import numpy as np

from fem_sdre.dynamics import DenseModel, Model, SteadyStates, Table, Target
from fem_sdre.dynamics.conserved import Pinned
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.estimator import Belief
from fem_sdre.support import Array, InputError, NumericalError, Stateful

_SMOOTHING = 0.2
"""The weight of each new value of the outputs' truncation error, which is noisy."""
_MOVED = 0.01
"""After an estimate has moved by this share of its range, the target's branch is checked."""
_PATIENCE = 20
"""Steps for which an estimate may put a setpoint out of reach, before that is worth a warning."""


class TargetSelector(Stateful):
    """`load` is the steady force that the estimator has found, in the coordinates of `model`. The
    target has the estimated state's own amounts along the columns of `conserved`."""

    STATE = (
        *("target", "load", "_steady", "_pinning"),
        *("_unseen", "_unknown", "_checked", "_limited"),
    )

    def __init__(self, config: Configuration, model: Model, conserved: Array | None = None) -> None:
        self._config, self._model = config, model
        self._pinned: Any = None
        if conserved is not None and conserved.size:
            self._pinned = Pinned(cast(DenseModel, model), conserved)
        self._steady = self.steady_states(1e-10)
        self._unseen, self._unknown = np.zeros(len(config.setting.setpoints)), np.empty(0)
        self._limited, self._no_input = 0, np.zeros(config.setting.inputs)
        self._checked: Array | None = None
        self._pinning: Array | None = None
        self.target: Target | None = None
        self.load: Array | None = None
        self.root: Array | None = None
        self.held = self._no_input
        """With the `root` of the belief, the input in force. Both are set before each decision."""

    @property
    def confined(self) -> bool:
        """Whether a limit on the state has moved the target."""
        return self._steady.confined

    def steady_states(self, tolerance: float) -> SteadyStates:
        """A new solver, to use with `solve`."""
        return SteadyStates(self._pinned or self._model, self._config.limits, tolerance)

    def solve(self, steady: SteadyStates, mu: Array, setpoints: Array) -> Target:
        """Under the present load, and with the present amounts."""
        return steady.at(mu, setpoints, self.load if self._pinned is None else self._pinning)

    def close(self) -> None:
        self._steady.close()

    def see(self, belief: Belief, x: Array, unseen: Array | None = None) -> None:
        """`unseen` is the part of the measured outputs that the model's state lacks, if known."""
        self._unknown, self.load = belief.mean[self._config.setting.unknown], belief.load
        self.root = belief.root
        self._pinning = self._pinned and self._pinned.load(self.load, x)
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
            self.target = self._on_the_named_branch(mu, setpoints)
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
        if self.confined and self._config.setting.has_setpoints and not self._config.learning:
            log.add(
                "confined",
                f"At t = {time:g} the steady state of the setpoints breaches a Limit, so the "
                "target is the nearest that keeps it, or that breaches it least.",
            )
        self._watch_tables(time)
        return self.target

    def _on_the_named_branch(self, mu: Array, setpoints: Array) -> Target:
        """Each target is found from the last, so an estimate that crosses a fold leads to another
        branch. After the estimate has moved, a search from the model's guess therefore competes,
        and the steady state nearer to that guess wins."""
        setting, model, checked = self._config.setting, self._model, self._checked
        moved = checked is not None and abs(self._unknown - checked) > _MOVED * (
            setting.upper - setting.lower
        )
        if checked is None or np.any(moved):
            self._checked = self._unknown
        if setting.batch or not np.any(moved):
            return self.solve(self._steady, mu, setpoints)
        found: list[tuple[float, SteadyStates, Target]] = []
        failure, solvers = None, (self._steady, self.steady_states(1e-10))
        for steady in solvers:
            try:
                target = self.solve(steady, mu, setpoints)
                if target.zero and not found:
                    return target
                found.append((model.norm(target.state - model.guess), steady, target))
            except (NumericalError, InputError) as error:
                failure = failure or error
        if failure is not None and not found:
            solvers[1].close()
            raise failure
        _, self._steady, target = found[-1] if found[-1][0] < 0.99 * found[0][0] else found[0]
        solvers[self._steady is solvers[0]].close()
        return target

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
