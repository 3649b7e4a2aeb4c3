"""The controller's side of the loop: estimate, choose an input, and say when not to trust it."""

import numpy as np

from fem_sdre.control.law import RiccatiLaw
from fem_sdre.core.errors import WarningLog
from fem_sdre.core.model import Setting
from fem_sdre.core.ranks import Array
from fem_sdre.estimation.estimator import Estimator
from fem_sdre.estimation.measurement import Measurement, State

_OUTSIDE = 0.1
"""The share of the state that may lie outside the POD space."""


class Policy:
    """Never sees the plant. While `learning`, it gives no input on the first step, as in the paper.

    `noise` is that of each measured value, and `limit` the largest size of each input.
    """

    def __init__(
        self,
        setting: Setting,
        estimator: Estimator,
        law: RiccatiLaw | None,
        log: WarningLog,
        learning: bool,
        noise: float,
        limit: Array | None,
    ) -> None:
        self.setting, self.estimator, self.law, self.log = setting, estimator, law, log
        self._learning, self._noise, self._limit = learning, noise, limit
        self._steps, self._peak = 0, 0.0

    def observe(self, measurement: Measurement, applied: Array | None) -> None:
        """`applied` is the input that really acted since the last measurement."""
        self.state = self.estimator.update(measurement, applied)
        self._steps += applied is not None
        if isinstance(measurement, State) and measurement.is_nodal:
            self._watch_pod_space(measurement)

    def gain(self) -> Array | None:
        if self.law is None or (self._learning and self._steps == 0):
            return None
        x = self.state.for_model(self.law.model)
        return self.law.gain(x, self.estimator.belief.mean, self._steps * self.setting.dt)

    def held_input(self) -> Array:
        """-K x, within the limit."""
        K = self.gain()
        if K is None or self.law is None:
            return np.zeros(len(self.setting.control_weight))
        u = -self.law.model.ranks.sum(K @ self.state.for_model(self.law.model))
        return u if self._limit is None else np.clip(u, -self._limit, self._limit)

    def _watch_pod_space(self, state: State) -> None:
        if state.basis is None:
            return
        x, ranks = state.full, state.basis.ranks
        rest = x - state.basis.lift(state.reduced)
        size, outside, count = ranks.sum(np.array([x @ x, rest @ rest, len(x)]))
        self._peak = max(self._peak, size)
        outside -= self._noise**2 * (count + 6 * (2 * count) ** 0.5 + 10)
        # What is left of a state that has all but gone says nothing of the model.
        if outside > _OUTSIDE**2 * size and size > 1e-4 * self._peak:
            self.log.add(
                "outside",
                f"At t = {self._steps * self.setting.dt:g} the state left the POD space: "
                f"{(outside / size) ** 0.5:.0%} of it lies outside. Raise the rank, or reduce "
                "again with snapshots that look like this run.",
            )

    def doubts(self) -> dict[str, str]:
        """Warnings about the present estimates, by kind."""
        belief, undetermined, outside = self.estimator.belief, [], []
        for j in self.setting.unknown:
            name = self.setting.names[j]
            lower, upper = self.setting.bounds[name]
            if belief.doubt[j] > 0.1 * (upper - lower):
                undetermined.append(name)
            elif belief.excess[j] > max(4 * belief.doubt[j], 0.02 * (upper - lower)):
                outside.append(name)
        doubts = {}
        if undetermined:
            doubts["undetermined"] = (
                f"The data did not determine {', '.join(undetermined)}: the uncertainty is more "
                "than a tenth of the range. More sensors, less noise or a larger state would help."
            )
        if outside:
            doubts["bounds"] = (
                f"The data put {', '.join(outside)} outside the bounds, and the estimate was held "
                "inside. Widen the bounds."
            )
        return doubts
