"""A model's course in time, for the plant and for the snapshots."""

import numpy as np

from fem_sdre.core.errors import NumericalError
from fem_sdre.core.model import Model, Parameters, l2_norm
from fem_sdre.core.ranks import Array
from fem_sdre.core.stepper import ImplicitEuler

_BLOW_UP = 1e10


class Trajectory:
    """Advances a model from its initial state. `parameters` gives mu at a time."""

    def __init__(self, model: Model, parameters: Parameters, tolerance: float = 1e-9) -> None:
        self.model, self._parameters = model, parameters
        self._stepper = ImplicitEuler(model, model.setting.dt, tolerance)
        self._no_input = np.zeros(len(model.setting.control_weight))
        self.restart(model.initial)

    def restart(self, state: Array) -> None:
        self.state, self.steps = state, 0
        self.norm = self.initial_norm = l2_norm(self.model, state)

    @property
    def time(self) -> float:
        return self.steps * self.model.setting.dt

    def close(self) -> None:
        self._stepper.close()

    def advance(self, held: Array | None = None, gain: Array | None = None) -> Array:
        """One step under u = held - gain x+. Returns that input."""
        mu = self._parameters(self.time)
        held = self._no_input if held is None else held
        self.state, u = self._stepper.step(self.state, mu, held, gain)
        self.steps += 1
        self.norm = l2_norm(self.model, self.state)
        if self.initial_norm and not self.norm <= _BLOW_UP * self.initial_norm:
            raise NumericalError(
                f"The plant blew up: its norm has grown by a factor of more than {_BLOW_UP:.0e}. "
                "Use a controller, a higher input limit, more actuators or a smaller dt."
            )
        return u
