"""Simulates a system sample by sample, for the plant and for the snapshots."""

from collections.abc import Callable

import numpy as np

from fem_sdre.dynamics.distances import FieldDistances
from fem_sdre.dynamics.model import Model, Parameters, Target
from fem_sdre.dynamics.schedule import Inputs, pieces
from fem_sdre.dynamics.stepper import SteppedSystem, Substep
from fem_sdre.dynamics.system import Forcing
from fem_sdre.support import Array, NumericalError

_BLOW_UP = 1e10
Targets = Callable[[float], Target]
"""The target at a time."""


class Trajectory:
    """Advances a system from its initial state. `norm` is its distance from its `target`.
    `challenge` is the initial distance plus all that has moved it or its target since: a loop that
    ends farther away than that has not stabilised it. A caller may set `distances`, to have the
    same recorded for each field."""

    def __init__(
        self, system: SteppedSystem[Model], parameters: Parameters, targets: Targets
    ) -> None:
        self.system, self.model = system, system.model
        self.parameters, self.targets = parameters, targets
        self.restart(self.model.start(targets(0.0)))

    def restart(self, state: Array) -> None:
        self.state, self.steps, self.target = state, 0, self.targets(0.0)
        self.input = self.target.input
        self._stirring = 0.0
        """The factor by which the first step raised the norm of several fields, once known. It
        shows their units, and is no growth."""
        self.distances: FieldDistances | None = None
        self.norm = self.challenge = self.model.norm(self.deviation)

    @property
    def time(self) -> float:
        return self.steps * self.model.setting.dt

    @property
    def deviation(self) -> Array:
        return self.state if self.target.zero else self.state - self.target.state

    def close(self) -> None:
        self.system.close()

    def push(self, change: Array) -> None:
        """Disturb the state."""
        self.state = self.state + change
        self.norm = self.model.norm(self.deviation)
        self.challenge += self.model.norm(change)
        if self.distances:
            self.distances.push(change, self.deviation)

    def advance(self, held: Inputs, gain: Array | None = None) -> list[Substep]:
        """One step under u = held - gain x."""
        centre, path = None if self.target.zero else self.target.state, list[Substep]()
        for u, t0, t1 in pieces(held, self.time, self.time + self.model.setting.dt):
            x = path[-1].states[-1] if path else self.state
            path += self.system.advance(x, Forcing(u, self.parameters), t0, t1, gain, centre)
        self.arrive(path[-1].states[-1], path[-1].inputs[-1])
        return path

    def arrive(self, state: Array, u: Array) -> None:
        """Ends a step at that state, as if `advance` had led there."""
        model, before, challenged = self.model, self.target, self.challenge
        self.state, self.input, self.steps = state, u, self.steps + 1
        self.target = self.targets(self.time)
        if self.target is not before and not (self.target.zero and before.zero):
            self.challenge += model.norm(self.target.state - before.state)
            if self.distances:
                self.distances.move(self.target.state - before.state)
        self.norm = model.norm(self.deviation)
        if self.distances:
            self.distances.add(self.deviation)
        if challenged and not self._stirring:
            several = self.distances or len(model.sizes(state)) > 1
            self._stirring = max(1.0, self.norm / challenged) if several else 1.0
        limit = _BLOW_UP * self.challenge * (self._stirring or 1.0)
        if self.challenge and not self.norm < limit:
            size = 0.0 if self.target.zero else model.norm(self.target.state)
            if not self.norm <= _BLOW_UP * size or not np.isfinite(self.norm):
                raise NumericalError(
                    "The plant blew up: its norm has grown by a factor of more than "
                    f"{_BLOW_UP:.0e}. Use a controller, a higher input limit, more actuators or "
                    "a smaller dt."
                )
