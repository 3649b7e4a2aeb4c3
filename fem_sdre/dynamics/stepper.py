"""One control step of a model, in substeps of its time scheme."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from fem_sdre.dynamics.extrapolation import Cubic, Extrapolation
from fem_sdre.dynamics.model import Model, Parameters
from fem_sdre.dynamics.newton import StageSolver
from fem_sdre.dynamics.schemes import SCHEMES
from fem_sdre.support.ranks import Array


class Substep(NamedTuple):
    """From `start` over the time `dt`, with the state, parameters and input of each stage."""

    dt: float
    start: Array
    states: list[Array]
    parameters: list[Array]
    inputs: list[Array]


class Stepper:
    """Each stage starts from a `forecast` by the same stage of the last steps."""

    def __init__(
        self,
        model: Model,
        tolerance: float,
        substeps: int = 1,
        scheme: str | None = None,
        forecast: Callable[[], Extrapolation] = Cubic,
    ) -> None:
        self._forecast = forecast
        self._setting = replace(model.setting, scheme=scheme or model.setting.scheme)
        self.scheme, self._substeps = SCHEMES[self._setting.scheme], substeps
        self._solver = StageSolver(model, tolerance)
        self._recent: list[Extrapolation] = []

    def close(self) -> None:
        self._solver.close()

    def step(
        self,
        x: Array,
        time: float,
        parameters: Parameters,
        held: Array,
        K: Array | None = None,
        centre: Array | None = None,
    ) -> list[Substep]:
        """Under u = held - K x. `held` may also have a row for each stage of each substep.
        Errors are measured against the distance from `centre`."""
        scheme, path, count = self.scheme, [], self._substeps * self._setting.cuts(time)
        dt, self._solver.centre = self._setting.dt / count, centre
        resized = self._solver.resize(scheme.gamma * dt)
        if resized or not self._recent or self._recent[-1].last is not x:
            self._recent = [self._forecast() for _ in scheme.times]
            self._recent[-1].add(x)
        for k in range(count):
            path.append(substep := Substep(dt, x, [], [], []))
            for i, (offset, recent) in enumerate(zip(scheme.times, self._recent, strict=True)):
                mu = parameters(time + (k + offset) * dt)
                given = held if held.ndim == 1 else held[k * len(scheme.times) + i]
                base, guess = scheme.base(substep.start, substep.states), recent.guess()
                x, u = self._solver.solve(base, (x if guess is None else guess, x), mu, given, K)
                recent.add(x)
                substep.states.append(x)
                substep.parameters.append(mu)
                substep.inputs.append(u)
        return path
