"""The warm start of iLQR: a rollout under a feedback, which also sets the grid and the horizon."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_sdre.control.mpc import tuning
from fem_sdre.control.mpc.ilqr import Limits, Plan
from fem_sdre.control.mpc.move_blocking import MoveBlocking, graded
from fem_sdre.control.mpc.preview import ReferencePreview
from fem_sdre.dynamics import DenseModel, GainSolver, System
from fem_sdre.dynamics.rosenbrock import Interval, Reference
from fem_sdre.support import Array, NumericalError, length

Rule = Callable[[Array, Reference, int], Array]
"""An input, from the state, the goal and the steps of an interval."""


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Simulates from the state x at the step `first`, for the `horizon` in steps. Without one, it
    goes on for as long as the linearised loop takes to settle, and then until little cost is left.

    `floor` is a distance from the target that is too small to matter.
    """

    system: System[DenseModel]
    preview: ReferencePreview
    blocking: MoveBlocking
    X: Array
    limits: Limits
    first: int
    x: Array
    horizon: int | None
    floor: float

    def linear(self, x: Array, reference: Reference, steps: int) -> Array:
        """The `Rule` of LQR."""
        return reference.input - self.blocking.gains[steps] @ (x - reference.state)

    def state_dependent(self, solver: GainSolver) -> Rule:
        """The `Rule` of SDRE. It is slow, but can hold a state that LQR loses."""
        target = self.preview.present.target
        usual = solver.gain(target.state, target)

        def rule(x: Array, reference: Reference, steps: int) -> Array:
            extra = solver.gain(x, reference.target) - usual
            return self.linear(x, reference, steps) - extra @ (x - reference.state)

        return rule

    def rollout(self, rule: Rule, old: Plan | None = None) -> Plan:
        """Under the `old` plan's feedback, and under the `rule` where that has ended. It stops
        early where the state is lost, so that iLQR can save it."""
        starts = {} if old is None else self._starts(old)
        intervals: list[Interval] = []
        step, x, until, cost, steps = self.first, self.x, self.first, 0.0, 1
        size, least = self.floor, max(self.blocking.settle, tuning.FINE)
        while len(intervals) < (tuning.INTERVALS if self.horizon is None else tuning.LONG_PLAN):
            own: Rule = partial(_held, intervals[-1].input) if step < until else rule
            if old is not None and step in starts:
                own = partial(_planned, old, starts[step])
                until = step + old.intervals[starts[step]].steps
            steps = self._room(step, steps, until)
            size = max(size, length(x - self.preview.over(step, steps).state))
            try:
                interval = self._interval(step, steps, x, size, own)
            except NumericalError:
                if not intervals:
                    raise
                return Plan(self.first, intervals, self.X, self.limits, broken=True)
            intervals.append(interval)
            step, x, cost = step + interval.steps, interval.end, cost + interval.cost
            smooth = interval.nonlinearity <= tuning.NONLINEARITY * size / 4
            steps = interval.steps * (2 if smooth else 1)
            rest = self._value(x - interval.reference.state)
            if self.horizon is None:
                over = step - self.first >= least and rest <= tuning.REST * (cost + rest)
            else:
                over = step - self.first >= self.horizon
            if over or self._runs_away(intervals):
                break
        return Plan(self.first, intervals, self.X, self.limits)

    def lost(self, plan: Plan) -> bool:
        """Whether the model blows up or runs away under the plan."""
        return plan.broken or self._runs_away(plan.intervals)

    def _runs_away(self, intervals: Sequence[Interval]) -> bool:
        """Whether the state ends far beyond where it starts, from any target on the way."""
        reference = intervals[-1].reference.state
        end = intervals[-1].end - reference
        if length(end) <= tuning.RUNAWAY * max(length(self.x - reference), self.floor):
            return False
        gaps = [self.x - interval.reference.state for interval in intervals]
        far, dear = max(map(length, gaps)), max(map(self._value, gaps))
        return length(end) > tuning.RUNAWAY * far and self._value(end) > tuning.RUNAWAY**2 * dear

    def falls_short(self, plan: Plan) -> bool:
        """Whether the intervals ran out before the user's horizon, with cost still to come."""
        if self.horizon is None or len(plan.intervals) < tuning.LONG_PLAN:
            return False
        return plan.steps < self.horizon and abs(plan.rest) > tuning.REST * abs(plan.cost)

    def _value(self, e: Array) -> float:
        """The size of e's terminal cost. A conserved quantity makes X indefinite."""
        return abs(float(e @ self.X @ e))

    def _starts(self, old: Plan) -> dict[int, int]:
        """The old intervals by their first steps, but for those that were cut to fit a horizon."""
        steps = [interval.steps for interval in old.intervals]
        while self.horizon and len(steps) > 1 and steps[-1] < steps[-2]:
            steps.pop()
        return {int(old.first + ahead): k for k, ahead in enumerate(np.cumsum([0, *steps[:-1]]))}

    def _room(self, step: int, wanted: int, until: int) -> int:
        """The most steps for an interval. Each begins at a multiple of its length, so that a later
        plan only splits it."""
        steps = min(wanted, graded(step - self.first, self.blocking.longest))
        end = until if step < until else step + steps
        if self.horizon is not None:
            end = min(end, self.first + self.horizon)
        while step % steps or step + steps > end:
            steps //= 2
        return steps

    def _interval(self, step: int, steps: int, x: Array, size: float, rule: Rule) -> Interval:
        """The next interval, halved until the linearisation holds over it."""
        dt = self.system.model.setting.dt
        while steps > 1 and self.preview.jump(step, steps) > tuning.JUMP * size:
            steps //= 2
        while True:
            allowed = tuning.NONLINEARITY if steps > 1 else tuning.BROKEN
            reference = self.preview.over(step, steps)
            try:
                u = np.clip(rule(x, reference, steps), *self.limits)
                interval = self.system.interval(x, u, reference, steps * dt)
                scale = max(size, length(interval.end - x) - interval.nonlinearity)
                if interval.nonlinearity <= allowed * scale:
                    return interval
                if steps == 1:
                    raise NumericalError("the model moves too fast for one step of dt")
            except NumericalError:
                if steps == 1:
                    raise
            steps //= 2


def _held(u: Array, x: Array, reference: Reference, steps: int) -> Array:
    """The later parts of an interval that is split keep its input, and so its course."""
    return u


def _planned(plan: Plan, k: int, x: Array, reference: Reference, steps: int) -> Array:
    return plan.input(k, x, reference, 0.0)
