"""Sequential quadratic programming (SQP) with multiple shooting (Bock and Plitt, 1984).

Each iteration linearises every interval about the plan's own state at its start, solves one
quadratic program, and moves towards its answer. A few iterations in each sample, from the last
plan, make the real-time iteration of Diehl, Bock and Schloeder (2005). The work is bounded.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import DenseModel, InputRange, System
from fem_sdre.dynamics.rosenbrock import Reference
from fem_sdre.planning import tuning
from fem_sdre.planning.back_off import Doubt, path_limits, propagated
from fem_sdre.planning.quadratic_program import feedback_gains, solve_plan
from fem_sdre.planning.stage import Aim, StageModel, linearised_stage
from fem_sdre.support import Array, NumericalError, length


class Course(NamedTuple):
    """A plan. At each of the `steps`, the `nodes` have a row (x, u, 1), with the input of the step
    before. `share` is how much of its last iteration's step it took."""

    steps: Array
    nodes: Array
    share: float = 1.0

    def at(self, steps: Array) -> Array:
        """The nodes at other steps, on straight lines. The last one stays."""
        place = np.interp(steps, self.steps, np.arange(len(self.steps)))
        k = np.minimum(place.astype(int), len(self.steps) - 2)
        return self.nodes[k] + (place - k)[:, None] * (self.nodes[k + 1] - self.nodes[k])


def aims_of(over: Callable[[int, int], Reference], steps: Array) -> list[Aim]:
    """`over` gives the reference of an interval from its first step and its number of steps."""
    aims = []
    for first, count in zip(steps.tolist(), np.diff(steps).tolist(), strict=False):
        early = over(first, count if count == 1 else count // 2)
        late = early if count == 1 else over(first + count - count // 2, count // 2)
        aims.append(Aim(count, early, late))
    return aims


@dataclass(frozen=True, eq=False)
class Planner:
    """Minimises the cost over the intervals of the `aims`, plus e X e for the last distance e from
    the target, within the limits on the `inputs` and on the state."""

    system: System[DenseModel]
    aims: Sequence[Aim]
    X: Array
    inputs: InputRange
    doubt: Doubt | None = None

    @cached_property
    def _size(self) -> float:
        return length(self.system.model.covariance_root)

    @cached_property
    def terminal(self) -> Array:
        """The terminal cost as a form in (x, u, 1)."""
        r = len(self.X)
        miss = np.eye(r, r + len(self.inputs.lower) + 1)
        miss[:, -1] = -self.aims[-1].late.state
        return miss.T @ self.X @ miss

    def resumed(self, old: Course | None, steps: Array, x: Array, held: Array) -> Course:
        """A first guess at those `steps`, from the state x and the input that has been `held`: the
        `old` course, or else the targets. A batch has none, and rests at x."""
        lower, upper, change = self.inputs
        start = np.concatenate([x, np.clip(held, lower - change, upper + change), [1.0]])
        if old is not None:
            return Course(steps, np.vstack([start, old.at(steps[1:])]), old.share)
        if self.system.model.setting.batch:
            return Course(steps, np.tile(start, (len(steps), 1)))
        ends = [np.concatenate([aim.late.state, aim.late.input, [1.0]]) for aim in self.aims]
        return Course(steps, np.vstack([start, ends]))

    def stages(self, nodes: Array) -> tuple[list[StageModel], float]:
        """About those nodes, with the sum of the gaps from each stage's end to the next node."""
        r, stages, gaps = len(self.X), [], 0.0
        for aim, node, end in zip(self.aims, nodes, nodes[1:], strict=False):
            d = (end - node)[r:-1] / aim.steps
            stages.append(linearised_stage(self.system, aim, node[:r], node[r:-1], d, self._size))
            gaps += length(stages[-1].transition @ np.append(node, d) - end)
        return stages, gaps / self._size

    def _solved(self, stages: list[StageModel], nodes: Array) -> Array:
        model, gains, errors = self.system.model, feedback_gains(stages, self.terminal), None
        if self.doubt is not None:
            plan = [*zip(self.aims, stages, gains, strict=True)]
            errors = np.array([*propagated(self.doubt, model, self.inputs, plan, nodes)])
        limits = path_limits(model, len(stages), stages[0].extension @ nodes[0], errors)
        lengths = np.array([aim.steps for aim in self.aims])
        return solve_plan(stages, gains, nodes, lengths, self.inputs, limits)

    def improve(self, course: Course, iterations: int) -> tuple[Course, Array]:
        """The course to go on from, and the last quadratic program's nodes. They are the same once
        the iteration has converged."""
        r, (nodes, share) = len(self.X), course[1:]
        stages, gaps = self.stages(nodes)
        left, before = iterations - 1, None
        while True:
            best = self._solved(stages, nodes)
            step = (best - nodes)[:, :r] / self._size
            if (moved := np.linalg.norm(step, axis=1).max()) <= tuning.CONVERGED:
                return Course(course.steps, best, min(2 * share, 1.0)), best
            if before is not None:
                share = _relaxed(share, before, step)
            before, accepted = step, False
            while left and not accepted:
                left, trial = left - 1, nodes + share * (best - nodes)
                try:
                    found, wider = self.stages(trial)
                except NumericalError:
                    found, wider = stages, np.inf
                if accepted := wider <= max(tuning.GAPS, (1 - share / 2) * gaps):
                    nodes, stages, gaps = trial, found, wider
                else:
                    share /= 2 if wider < 10 * max(tuning.GAPS, gaps) else 4
            if accepted and share == 1 and gaps <= 1e-8:  # the model is linear
                return Course(course.steps, best), best
            if not accepted:
                untried = min(share, tuning.GAPS / moved)
                return Course(course.steps, nodes + untried * (best - nodes), share), best


def _relaxed(share: float, before: Array, step: Array) -> float:
    """Aitken's relaxation (Irons and Tuck, 1969). Gauss-Newton overshoots where the cost stays
    large, and two steps in a row tell by how much."""
    change = step - before
    best = -share * np.vdot(before, change) / max(length(change) ** 2, 1e-300)
    return float(
        np.clip(best if best > 0 else 1.0, min(tuning.LEAST_SHARE, share), min(2 * share, 1))
    )
