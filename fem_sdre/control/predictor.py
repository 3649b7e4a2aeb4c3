"""Dead-time compensation by prediction (Smith, 1957; Manitius and Olbrot, 1979).

A command acts only after the actuators' dead time, and until then the plant follows commands that
have been given already. So the law is asked at the state and the time at which its input will act.
"""

from typing import Any

from fem_sdre.dynamics import CONTINUOUS, Forcing, Parameters, Schedule, System
from fem_sdre.dynamics.exponential import ContinuousSystem
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.estimation.tuning import ACCURACY
from fem_sdre.rig.chain import shared_delay
from fem_sdre.rig.instruments import rigged
from fem_sdre.rig.model import RigModel, core_of, padded
from fem_sdre.support import Array, Stateful


def _actuated(system: System[Any], lines: bool) -> System[Any]:
    """A new system that moves as this one does, of its PDE with the actuators and no sensors."""
    model = rigged(core_of(system.model), input_lines=lines)[0]
    if system.scheme == CONTINUOUS:
        return ContinuousSystem(model, ACCURACY)
    return SteppedSystem(model, system.scheme, system.substeps, 1e-9)


def design_system(system: System[Any]) -> System[Any]:
    """What a law is designed for: the PDE of that system, behind the actuators' lags, and behind
    whatever dead time they do not all share."""
    plain = system.model is core_of(system.model) and not system.model.setting.sluggish
    return system if plain else _actuated(system, lines=True)


class Predictor(Stateful):
    """For a law on the `design` system. `delay` is how far it looks ahead."""

    STATE = ("_system",)

    def __init__(self, design: System[Any]) -> None:
        self._model, self._system = design.model, _actuated(design, lines=False)
        self.delay = shared_delay(design.model.setting.actuators)

    def close(self) -> None:
        self._system.close()

    def state(
        self,
        x: Array,
        acting: Array,
        schedule: Schedule | None,
        mu: Parameters,
        load: Array | None,
        now: float,
    ) -> Array:
        """The design system's state after the `delay`, from the PDE's state x and the inputs that
        are `acting` on it now. The `load` is the design system's."""
        lagged, rows = self._system.model, len(x)
        if schedule is not None and self.delay:
            forcing = Forcing(acting, mu, 0.0 if load is None else padded(lagged, load[:rows]))
            z = _whole(lagged, x, acting)
            z = self._system.follow(z, forcing, schedule, now, now + self.delay)
            x, acting = (
                z[:rows],
                lagged.acting(z, acting) if isinstance(lagged, RigModel) else acting,
            )
        return _whole(self._model, x, acting, schedule, now)


def _whole(model: Any, x: Array, acting: Array, *history: Any) -> Array:
    if not isinstance(model, RigModel):
        return x
    return model.with_actuators(x, model.actuators.state(acting, *history))
