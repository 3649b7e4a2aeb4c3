"""Receding-horizon optimal control on the reduced model."""

import time

import numpy as np

from fem_sdre.control.law import Feedback
from fem_sdre.control.mpc.ilqr import Plan
from fem_sdre.control.mpc.interval import Rosenbrock
from fem_sdre.control.mpc.line_search import LineSearch, converged
from fem_sdre.control.mpc.move_blocking import FINE, MoveBlocking, choose_blocking
from fem_sdre.control.mpc.preview import Reference, ReferencePreview
from fem_sdre.control.mpc.warm_start import WarmStart
from fem_sdre.control.sdre import RiccatiLaw
from fem_sdre.control.target_selector import TargetSelector
from fem_sdre.dynamics.model import Target
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.riccati.dense.solvers import inverse_root
from fem_sdre.support.errors import NumericalError, RiccatiError
from fem_sdre.support.ranks import Array, length

_SURPRISE = 0.02
"""Of a plan's cost: a departure from the plan that costs more is beyond its linear feedback."""
_UNUSUAL, _MEMORY = 10.0, 10
"""A surprise also costs so many times the mean of so many last departures. Noise is none."""
_REVISED = 0.05
"""Of a parameter's range: a change of its estimate that outdates a plan."""
_NEW_PACE = 0.3
"""The relative change of the Riccati solution after which the time scales are found again."""
_ROUND_OFF = 1e-6
"""Of the usual size of a state. A smaller distance from the target is not worth resolving."""


class MpcLaw:
    """Minimises the problem's cost over a horizon and within the limits, plus e X e at its end,
    where X solves the Riccati equation at the target.

    The plan is renewed every `FINE` steps, and at once after a surprise. In between, the input is
    the optimum of the plan's own quadratic model, at the state that has come about.
    """

    def __init__(self, config: Configuration) -> None:
        assert config.reduced is not None
        start, free = time.perf_counter(), np.full(config.setting.inputs, np.inf)
        self._config, self._setting, self.model = config, config.setting, config.reduced
        self._limits = config.limits or (-free, free)
        self._dynamics = Rosenbrock(self.model, config.scheme, config.substeps)
        self._search, self._riccati = LineSearch(self.model.gain_solver()), self.model.gain_solver()
        self._sdre = RiccatiLaw(config, self.model)
        self._linear: tuple[Array, Array] | None = None
        self._blocking: tuple[Array, MoveBlocking] | None = None
        self._usual = 0.0
        self.failure: NumericalError | None = None
        self.seconds = time.perf_counter() - start

    def close(self) -> None:
        """Nothing to release."""

    def feedback(self, x: Array, selector: TargetSelector, now: float) -> Feedback:
        target, start = selector.at(now), time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                u = self._input(
                    x, ReferencePreview(self._config, self.model, selector, target, now), now
                )
            self.failure = None
            return Feedback(u)
        except NumericalError as error:
            return self._fall_back(error, x, selector, now)
        finally:
            self.seconds += time.perf_counter() - start

    def _input(self, x: Array, preview: ReferencePreview, now: float) -> Array:
        step, plan = round(now / self._setting.dt), self._search.plan
        reference, k = preview.over(step, 1), 0 if plan is None else step - plan.first
        due = plan is None or k >= min(FINE, len(plan.intervals))
        surprised = (
            plan is not None and k < len(plan.intervals) and self._surprised(plan, k, x, reference)
        )
        if plan is None or due or surprised or not self._search.finished:
            warm_start, k = self._warm_start(x, preview, step, now), 0
            plan = self._search.renew(warm_start, surprised)
            if warm_start.falls_short(plan):
                self._config.log.add(
                    "horizon",
                    f"At t = {now:g} the optimal law looked only {plan.steps * self._setting.dt:g} "
                    "ahead: the whole horizon would take too much work. Shorten the horizon.",
                )
        return plan.input(k, x, reference, float(converged(plan)))

    def _surprised(self, plan: Plan, k: int, x: Array, reference: Reference) -> bool:
        """By the state, by the target, by the estimate, or by setpoints that the user has set."""
        before, self._setting = self._setting, self._config.setting
        planned, P = plan.intervals[k].reference, plan.policies[k].curvature
        gaps = plan.departure(k, x, reference), reference.state - planned.state
        cost, usual = sum(abs(float(gap @ P @ gap)) for gap in gaps), self._usual
        self._usual += (cost - usual) / _MEMORY
        revision = abs(reference.parameters - planned.parameters)[before.unknown]
        return (
            before is not self._setting
            or cost > max(_SURPRISE * abs(plan.cost), _UNUSUAL * usual)
            or bool((revision > _REVISED * (before.upper - before.lower)).any())
        )

    def _warm_start(self, x: Array, preview: ReferencePreview, step: int, now: float) -> WarmStart:
        model, horizon, present = self.model, self._config.horizon, preview.present
        X = self._terminal_cost(present.target, now)
        if self._blocking is None or length(X - self._blocking[0]) > _NEW_PACE * length(X):
            self._blocking = X, choose_blocking(model, self._dynamics, present, X)
        return WarmStart(
            *(self._dynamics, preview, self._blocking[1], X, self._limits, step, x),
            horizon=None if horizon is None else max(round(horizon / self._setting.dt), 1),
            floor=_ROUND_OFF * (length(present.state) + model.bulk + length(model.covariance_root)),
        )

    def _terminal_cost(self, target: Target, now: float) -> Array:
        try:
            X, B = self._riccati.value(target.state, target)
            self._linear = X, inverse_root(self._setting.control_weight) @ B.T @ X
        except RiccatiError as error:
            if self._linear is None:
                raise
            self._config.log.add(
                "gain",
                f"At t = {now:g} there was no Riccati solution at the target, so the optimal law "
                f"kept the last for the cost beyond its horizon. {error}",
            )
        return self._linear[0]

    def _fall_back(
        self, error: NumericalError, x: Array, selector: TargetSelector, now: float
    ) -> Feedback:
        """On the gain at the target. If there has never been one, the state may have its own."""
        target, why = selector.at(now), str(error).rstrip(".")
        if self._linear is None:
            feedback = self._sdre.feedback(x, selector, now)
        else:
            feedback = Feedback(target.input - self._linear[1] @ (x - target.state))
        remedy = "Wider limits, a smaller dt or stronger actuation may help."
        self.failure = NumericalError(f"The optimisation failed: {why}. {remedy}")
        self._config.log.add(
            "optimal",
            f"At t = {now:g} the optimisation failed ({why}), so the input came from the Riccati "
            f"gain, as it will whenever that happens. {remedy}",
        )
        return feedback
