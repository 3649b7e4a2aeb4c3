"""The plan of a whole batch, with a linear feedback that holds a plant near it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import DenseModel, InputRange
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.planning import tuning
from fem_sdre.planning.grid import choose_grid
from fem_sdre.planning.quadratic_program import feedback_gains
from fem_sdre.planning.references import BatchPreview
from fem_sdre.planning.sqp import Course, Planner, aims_of
from fem_sdre.support import Array


class BatchPolicy(NamedTuple):
    """`gains` has the Riccati gain of each interval, on (x, u)."""

    course: Course
    gains: list[Array]

    def change(self, k: int, x: Array, u: Array, size: float) -> Array:
        """The input's change in each step of interval k, to follow the plan at that multiple of its
        `size` from the state x and the last input u."""
        (steps, nodes, _), r = self.course, len(x)
        planned = size * (nodes[k + 1] - nodes[k])[r:-1] / (steps[k + 1] - steps[k])
        return planned - self.gains[k] @ (np.append(x, u) - size * nodes[k, :-1])


def plan_batch(model: DenseModel, inputs: InputRange) -> BatchPolicy:
    """From the model's own start, and in the middle of its parameters' bounds."""
    setting, r = model.setting, len(model.guess)
    system = SteppedSystem(model, setting.scheme, 1, 1e-8)
    preview = BatchPreview(
        system, setting, partial(setting.complete, setting.middle[setting.unknown])
    )
    first = preview.over(0, 1)
    steps = choose_grid(model, first, None).steps(0)
    planner = Planner(system, aims_of(preview.over, steps), np.zeros((r, r)), inputs)
    with np.errstate(all="ignore"):
        course = planner.resumed(None, steps, model.start(first.target), first.input)
        course = planner.improve(course, tuning.FIRST_ITERATIONS)[0]
        gains = feedback_gains(planner.stages(course.nodes)[0], planner.terminal)
    return BatchPolicy(course, [K[:, :-1] for K, _ in gains])
