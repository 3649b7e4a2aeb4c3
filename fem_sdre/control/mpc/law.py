"""The optimal law: nonlinear model predictive control (MPC) by iLQR, with a Riccati terminal cost.

Each step first tests whether the last plan still serves. If not, a rollout gives a warm start
(warm_start.py, on the grid of move_blocking.py), which iLQR improves (line_search.py, ilqr.py).
"""

import time
from contextlib import suppress

import numpy as np

from fem_sdre.control.law import Feedback
from fem_sdre.control.mpc import tuning
from fem_sdre.control.mpc.baseline import sdre_cost
from fem_sdre.control.mpc.ilqr import Plan
from fem_sdre.control.mpc.line_search import LineSearch, converged
from fem_sdre.control.mpc.move_blocking import MoveBlocking, choose_blocking
from fem_sdre.control.mpc.preview import ReferencePreview
from fem_sdre.control.mpc.warm_start import WarmStart
from fem_sdre.control.sdre import RiccatiLaw
from fem_sdre.control.target_selector import TargetSelector
from fem_sdre.dynamics import DenseModel, System, Target
from fem_sdre.dynamics.rosenbrock import Reference
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.support import Array, NumericalError, RiccatiError, Stateful, length


class MpcLaw(Stateful):
    """Minimises the problem's cost over a horizon and within the limits, plus e X e at its end,
    where X solves the Riccati equation at the target.

    The plan is renewed every few steps, and at once after a surprise. In between, the input is
    the optimum of the plan's own quadratic model, at the state that has come about.
    """

    STATE = (
        *("_line_search", "_riccati", "_lqr", "_sdre"),
        *("_terminal", "_blocking", "_usual", "_revision"),
    )

    def __init__(self, config: Configuration, system: System[DenseModel]) -> None:
        start, free = time.perf_counter(), np.full(config.setting.inputs, np.inf)
        self.system, self._config, self._setting = system, config, config.setting
        self._limits = config.limits or (-free, free)
        self._line_search = LineSearch(system.model.gain_solver())
        self._riccati = system.model.gain_solver()
        self._lqr, self._sdre = RiccatiLaw(config, system, linear=True), RiccatiLaw(config, system)
        self._terminal: Array | None = None
        """The Riccati solution at the target."""
        self._blocking: tuple[Array, MoveBlocking] | None = None
        """The move blocking, after the Riccati solution for which it was chosen."""
        self._usual, self._revision = 0.0, config.revision
        self.failure: NumericalError | None = None
        self.seconds = time.perf_counter() - start

    def close(self) -> None:
        """Nothing to release."""

    def feedback(self, x: Array, selector: TargetSelector, now: float) -> Feedback:
        target, start = selector.at(now), time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                preview = ReferencePreview(self._config, self.system, selector, target, now)
                u = self._input(x, preview, now)
            self.failure = None
            return Feedback(u)
        except NumericalError as error:
            return self._fall_back(error, x, selector, now)
        finally:
            self.seconds += time.perf_counter() - start

    def _input(self, x: Array, preview: ReferencePreview, now: float) -> Array:
        step, plan = self._setting.step_at(now), self._line_search.plan
        reference, k = preview.over(step, 1), 0 if plan is None else step - plan.first
        due = plan is None or k >= min(tuning.FINE, len(plan.intervals))
        surprised = (
            plan is not None and k < len(plan.intervals) and self._surprised(plan, k, x, reference)
        )
        if plan is None or due or surprised or not self._line_search.finished:
            first = self._blocking is None
            warm_start, k = self._warm_start(x, preview, step, now), 0
            plan = self._line_search.renew(warm_start, surprised)
            if (first or surprised) and plan.has_one_target():
                self._compare(plan, reference, now)
            if warm_start.falls_short(plan):
                self._config.log.add(
                    "horizon",
                    f"At t = {now:g} the optimal law looked only {plan.steps * self._setting.dt:g} "
                    "ahead: the whole horizon would take too much work. Shorten the horizon.",
                )
        return plan.input(k, x, reference, float(converged(plan)))

    def _compare(self, plan: Plan, reference: Reference, now: float) -> None:
        """Warns if the plan spends far more, within the length of a run, than SDRE does in all."""
        spent = plan.running_cost(self._setting.steps)
        with suppress(NumericalError):
            enough, x = spent / tuning.FAR_WORSE, plan.intervals[0].start
            if (other := sdre_cost(self.system, x, reference, self._limits, enough)) < enough:
                self._config.log.add(
                    "dearer",
                    f"At t = {now:g} the optimal law planned to spend {spent / other:.2g} times "
                    "what SDRE would, to lower its terminal cost. That is large where the "
                    "actuators barely reach a growing mode at the target. Compare the laws.",
                )

    def _surprised(self, plan: Plan, k: int, x: Array, reference: Reference) -> bool:
        """Whether the state, the target, the estimate or new setpoints have outdated the plan."""
        setting, seen, self._revision = self._setting, self._revision, self._config.revision
        planned, P = plan.intervals[k].reference, plan.policies[k].curvature
        gaps = plan.departure(k, x, reference), reference.state - planned.state
        cost, usual = sum(abs(float(gap @ P @ gap)) for gap in gaps), self._usual
        self._usual += (cost - usual) / tuning.MEMORY
        revision = abs(reference.parameters - planned.parameters)[setting.unknown]
        return (
            seen != self._revision
            or cost > max(tuning.SURPRISE * abs(plan.cost), tuning.UNUSUAL * usual)
            or bool((revision > tuning.REVISED * (setting.upper - setting.lower)).any())
        )

    def _warm_start(self, x: Array, preview: ReferencePreview, step: int, now: float) -> WarmStart:
        model, horizon, present = self.system.model, self._config.horizon, preview.present
        X = self._terminal_cost(present.target, now)
        moved = np.inf if self._blocking is None else length(X - self._blocking[0])
        if self._blocking is None or moved > tuning.NEW_BLOCKING * length(X):
            self._blocking = X, choose_blocking(self.system, present, X)
        size = length(present.state) + model.bulk + length(model.covariance_root)
        return WarmStart(
            *(self.system, preview, self._blocking[1], X, self._limits, step, x),
            horizon=None if horizon is None else max(round(horizon / self._setting.dt), 1),
            floor=tuning.ROUND_OFF * size,
        )

    def _terminal_cost(self, target: Target, now: float) -> Array:
        try:
            self._terminal = self._riccati.value(target.state, target)[0]
        except RiccatiError as error:
            if self._terminal is None:
                raise
            self._config.log.add(
                "gain",
                f"At t = {now:g} there was no Riccati solution at the target, so the optimal law "
                f"kept the last for the cost beyond its horizon. {error}",
            )
        return self._terminal

    def _fall_back(
        self, error: NumericalError, x: Array, selector: TargetSelector, now: float
    ) -> Feedback:
        """LQR's input. If there has never been a gain at the target, SDRE may still find one."""
        law, why = self._sdre if self._terminal is None else self._lqr, str(error).rstrip(".")
        feedback = law.feedback(x, selector, now)
        remedy = "Wider limits, a smaller dt or stronger actuation may help."
        self.failure = NumericalError(f"The optimisation failed: {why}. {remedy}")
        self._config.log.add(
            "optimal",
            f"At t = {now:g} the optimisation failed ({why}), so the input came from the Riccati "
            f"gain, as it will whenever that happens. {remedy}",
        )
        return feedback
