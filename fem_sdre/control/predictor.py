"""Dead-time compensation by prediction (Smith, 1957; Manitius and Olbrot, 1979).

A command acts only after the actuators' dead time, and until then the plant follows commands that
have been given already. So the law is asked at the state and the time at which its input will act.
"""

from typing import Any

from fem_sdre.dynamics import Forcing, Parameters, Schedule, System
from fem_sdre.estimation.estimator import Belief
from fem_sdre.rig.chain import shared_delay
from fem_sdre.rig.model import RigModel
from fem_sdre.support import Array, Stateful


class Predictor(Stateful):
    """For a law on the `model`. The `system` has the same PDE and lags, but no delay lines."""

    STATE = ("_system",)

    def __init__(self, model: Any, system: System[Any]) -> None:
        self._model, self._system = model, system
        self.delay = shared_delay(model.setting.actuators)

    def close(self) -> None:
        self._system.close()

    def state(
        self, x: Array, belief: Belief, schedule: Schedule | None, mu: Parameters, now: float
    ) -> Array:
        """The state of the law's model after the `delay`, from the PDE's state x."""
        acting, load, lagged = belief.acting, belief.load, self._system.model
        assert acting is not None
        if schedule is not None and self.delay:
            if isinstance(lagged, RigModel):
                x = lagged.with_actuators(x, lagged.actuators.state(acting))
                load = None if load is None else lagged.padded(load)
            forcing = Forcing(acting, mu, 0.0 if load is None else load)
            x = self._system.follow(x, forcing, schedule, now, now + self.delay)
            if isinstance(lagged, RigModel):
                x, acting = x[: lagged.rows], lagged.acting(x, acting)
        if not isinstance(self._model, RigModel):
            return x
        return self._model.with_actuators(x, self._model.actuators.state(acting, schedule, now))
