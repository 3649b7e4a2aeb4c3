"""Says when a controller is not to be trusted."""

import numpy as np

from fem_sdre.core.model import Setting
from fem_sdre.estimation.briefing import Briefing
from fem_sdre.estimation.estimator import Belief
from fem_sdre.estimation.measurement import State

_OUTSIDE = 0.1
"""The share of the state that may lie outside the POD space."""


class PodWatch:
    def __init__(self, briefing: Briefing) -> None:
        self._log, self._noise, self._peak = briefing.log, briefing.tuning.sensor_noise, 0.0

    def see(self, state: State, now: float) -> None:
        if state.basis is None or not state.is_nodal:
            return
        x, ranks = state.full, state.basis.ranks
        rest = x - state.basis.lift(state.reduced)
        size, outside, count = ranks.sum(np.array([x @ x, rest @ rest, len(x)]))
        self._peak = max(self._peak, size)
        outside -= self._noise**2 * (count + 6 * (2 * count) ** 0.5 + 10)
        # What is left of a state that has all but gone says nothing of the model.
        if outside > _OUTSIDE**2 * size and size > 1e-4 * self._peak:
            self._log.add(
                "outside",
                f"At t = {now:g} the state left the POD space: "
                f"{(outside / size) ** 0.5:.0%} of it lies outside. Raise the rank, or reduce "
                "again with snapshots that look like this run.",
            )


def doubts(setting: Setting, belief: Belief) -> dict[str, str]:
    """Warnings about the present estimates, by kind."""
    undetermined, outside = [], []
    for j in setting.unknown:
        name = setting.names[j]
        lower, upper = setting.bounds[name]
        if belief.doubt[j] > 0.1 * (upper - lower):
            undetermined.append(name)
        elif belief.excess[j] > max(4 * belief.doubt[j], 0.02 * (upper - lower)):
            outside.append(name)
    found = {}
    if undetermined:
        found["undetermined"] = (
            f"The data did not determine {', '.join(undetermined)}: the uncertainty is more "
            "than a tenth of the range. More sensors, less noise or a larger state would help."
        )
    if outside:
        found["bounds"] = (
            f"The data put {', '.join(outside)} outside the bounds, and the estimate was held "
            "inside. Widen the bounds."
        )
    return found
