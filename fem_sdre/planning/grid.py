"""The intervals of a plan: single steps first, and then ever longer ones (move blocking)."""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import DenseModel
from fem_sdre.dynamics.rosenbrock import Reference
from fem_sdre.planning import tuning
from fem_sdre.support import Array


class Blocking(NamedTuple):
    """In steps: how far a plan looks, its `longest` interval, and the `last` step of a batch."""

    horizon: int
    longest: int
    last: int | None = None

    def steps(self, first: int) -> Array:
        """The ends of the intervals of a plan, from the step `first` on. Each interval begins at a
        multiple of its length, so that a later plan only splits it."""
        step, end, found = first, first + self.horizon, [first]
        end = end if self.last is None else max(min(end, self.last), first + 1)
        while step < end:
            steps = min(
                1 << max(2 * (step - first) // tuning.FINE, 1).bit_length() - 1, self.longest
            )
            while step % steps:
                steps //= 2
            step = min(step + steps, end)
            found.append(step)
        return np.array(found)


def choose_grid(model: DenseModel, about: Reference, horizon: float | None) -> Blocking:
    """The finest within the budget. Without a `horizon`, a batch looks to its end, and any other
    problem as far as t_end, unless the modes at the target call for short intervals."""
    setting, most = model.setting, tuning.INTERVALS
    steps = setting.steps if horizon is None else max(round(horizon / setting.dt), 1)
    longest = 1 << steps.bit_length()
    if setting.batch:
        most = min(max(tuning.MOVES // setting.inputs, most), tuning.BATCH_INTERVALS)
        steps = min(steps, setting.steps)
    else:
        rates = setting.dt * np.linalg.eigvals(
            model.jacobian(about.state, about.parameters, about.input)
        )
        lively = (rates.real > -0.3 * abs(rates.imag)) & (abs(rates) < np.pi)
        while longest > 1 and longest * abs(rates[lively]).max(initial=0.0) > tuning.TURN:
            longest //= 2
        if horizon is None:
            lasting = tuning.GROWTH / max(rates.real.max(), 1e-300)
            steps = max(int(min(steps, most * longest, lasting)), 2 * tuning.FINE)
    grid = Blocking(steps, 1, setting.steps if setting.batch else None)
    while len(grid.steps(0)) > most * (1 + setting.batch / 5) and grid.longest < steps:
        grid = grid._replace(longest=2 * grid.longest)
    return grid
