"""The iterative linear-quadratic regulator (iLQR), with input limits in the backward pass.

This is the Gauss-Newton form of Tassa, Mansard and Todorov's control-limited differential dynamic
programming. A plan is a nominal trajectory, with an affine feedback policy about it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_sdre.control.mpc.box_qp import solve_box_qp, solve_definite
from fem_sdre.dynamics import DenseModel, System
from fem_sdre.dynamics.rosenbrock import Interval, Reference
from fem_sdre.support import Array, NumericalError, Stateful, length

Limits = tuple[Array, Array]


class Policy(NamedTuple):
    """The best change of an interval's input is `change` - `gain` dx, for a small change dx of its
    start. `rows` are the inputs' rows of the cost to go, as a quadratic form in (dx, du, 1), and
    `curvature` is that of the least cost to go in dx."""

    change: Array
    gain: Array
    rows: Array
    curvature: Array


class Plan(Stateful):
    """Intervals from the step `first` on. e X e stands for all the cost after them, where e is
    the last distance from the target. `expected_saving` is what its `policies` would save. A
    plan is `broken` if it ends because the model could not be followed any further."""

    STATE = (
        *("first", "intervals", "X", "limits", "broken", "rest", "cost", "steps"),
        *("policies", "expected_saving"),
    )

    def __init__(
        self,
        first: int,
        intervals: Sequence[Interval],
        X: Array,
        limits: Limits,
        broken: bool = False,
    ) -> None:
        self.first, self.intervals, self.X, self.limits = first, intervals, X, limits
        self.broken = broken
        self._miss = intervals[-1].end - intervals[-1].reference.state
        self.rest = float(self._miss @ X @ self._miss)
        self.cost = sum(interval.cost for interval in intervals) + self.rest
        self.steps = sum(interval.steps for interval in intervals)
        self.policies: list[Policy] = []
        self.expected_saving = 0.0

    def running_cost(self, steps: int) -> float:
        """Of the intervals that begin within so many steps."""
        starts = np.cumsum([0, *(interval.steps for interval in self.intervals)])
        return sum(own.cost for own, at in zip(self.intervals, starts, strict=False) if at < steps)

    def has_one_target(self) -> bool:
        first = self.intervals[0].reference.state
        return all(np.array_equal(own.reference.state, first) for own in self.intervals)

    def backward_pass(self) -> None:
        """Finds the policies, by Riccati's recursion along the plan.

        A change dx of the state adds dx P dx + 2 p dx to the cost to go.
        """
        r, (lower, upper) = len(self.X), self.limits
        P, p, expected_saving, policies = self.X, self.X @ self._miss, 0.0, []
        for interval in reversed(self.intervals):
            S, u = interval.transition[:r], interval.input
            W = interval.weights + S.T @ P @ S
            W[:, -1] += p @ S
            H, coupling, g = W[r:-1, r:-1], W[r:-1, :r], W[r:-1, -1]
            change, free = solve_box_qp(H, g, lower - u, upper - u)
            if free.all():
                K = solve_definite(H, coupling)
            else:
                K = np.zeros_like(coupling)
                if free.any():
                    K[free] = solve_definite(H[np.ix_(free, free)], coupling[free])
            P, p = W[:r, :r] - coupling.T @ K, W[:r, -1] + change @ coupling
            P = (P + P.T) / 2
            expected_saving -= float(change @ (2 * g + H @ change))
            policies.append(Policy(change, K, W[r:-1].copy(), P))
        if not np.isfinite(self.cost + expected_saving + length(P)):
            raise NumericalError("the predicted cost is not finite")
        self.policies, self.expected_saving = policies[::-1], expected_saving

    def forward_pass(self, system: System[DenseModel], share: float) -> "Plan":
        """Simulates under the policies, with that `share` of their changes of the inputs."""
        x, dt, intervals = self.intervals[0].start, system.model.setting.dt, []
        for old, policy in zip(self.intervals, self.policies, strict=True):
            u = np.clip(
                old.input + share * policy.change - policy.gain @ (x - old.start), *self.limits
            )
            intervals.append(system.interval(x, u, old.reference, old.steps * dt))
            x = intervals[-1].end
        return Plan(self.first, intervals, self.X, self.limits)

    def departure(self, k: int, x: Array, reference: Reference) -> Array:
        """Of x from the start of interval k. Both are measured from their own targets, so a plan
        stays of use while an estimate moves the target."""
        interval = self.intervals[k]
        return (x - reference.state) - (interval.start - interval.reference.state)

    def input(self, k: int, x: Array, reference: Reference, share: float) -> Array:
        """For interval k, from a state near its start, with that `share` of the policy's change."""
        interval, (change, _, rows, _), r = self.intervals[k], self.policies[k], len(x)
        u, (lower, upper) = interval.input - interval.reference.input + reference.input, self.limits
        H, g = rows[:, r:-1], rows[:, -1]
        g = g + (1 - share) * H @ change + rows[:, :r] @ self.departure(k, x, reference)
        return np.clip(u + solve_box_qp(H, g, lower - u, upper - u)[0], lower, upper)
