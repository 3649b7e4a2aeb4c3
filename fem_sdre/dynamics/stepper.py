"""Time stepping by a diagonally implicit Runge-Kutta scheme, with forward sensitivities."""

import math
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics.extrapolation import Extrapolation, extrapolation_for
from fem_sdre.dynamics.newton import StageSolver
from fem_sdre.dynamics.schemes import SCHEMES
from fem_sdre.dynamics.system import Flow, Forcing, M, Sensors, System
from fem_sdre.support import Array


class Substep(NamedTuple):
    """From `start` over the time `dt`, with the state, parameters and input of each stage."""

    dt: float
    start: Array
    states: list[Array]
    parameters: list[Array]
    inputs: list[Array]


class SteppedSystem(System[M]):
    """Solves each stage to the relative `tolerance`. Along one trajectory, Newton's method starts
    from an extrapolation of the same stage of the last steps."""

    STATE = ("_solver",)

    def __init__(
        self, model: M, scheme: str, substeps: int, tolerance: float, measure: Sensors | None = None
    ) -> None:
        self.model, self.measure = model, measure
        self.scheme, self.substeps = scheme, substeps
        self._setting = replace(model.setting, scheme=scheme)
        self._solver = StageSolver(model, tolerance)
        self._extrapolation = extrapolation_for(model)
        self._recent: list[Extrapolation] = []

    def close(self) -> None:
        """Releases the factorisation that the steps keep. The system can still be used."""
        self._solver.close()

    def advance(
        self,
        x: Array,
        forcing: Forcing,
        t0: float,
        t1: float,
        K: Array | None = None,
        centre: Array | None = None,
    ) -> list[Substep]:
        """The steps from t0 to t1, under the input u - K x(t). u may also have a row for each stage
        of each substep. Errors are measured against the distance from `centre`."""
        scheme, held, path = SCHEMES[self.scheme], forcing.u, []
        samples = self._setting.samples(t0, t1)
        count = math.ceil(samples * self.substeps) * self._setting.cuts(t0)
        dt = samples * self._setting.dt / count
        self._solver.centre, self._solver.load = centre, forcing.load
        resized = self._solver.resize(scheme.gamma * dt)
        if resized or not self._recent or self._recent[-1].last is not x:
            self._recent = [self._extrapolation() for _ in scheme.times]
            self._recent[-1].add(x)
        for k in range(count):
            path.append(substep := Substep(dt, x, [], [], []))
            for i, (offset, recent) in enumerate(zip(scheme.times, self._recent, strict=True)):
                mu = forcing.mu(t0 + (k + offset) * dt)
                given = held if held.ndim == 1 else held[k * len(scheme.times) + i]
                base, guess = scheme.base(substep.start, substep.states), recent.guess()
                x, u = self._solver.solve(base, (x if guess is None else guess, x), mu, given, K)
                recent.add(x)
                substep.states.append(x)
                substep.parameters.append(mu)
                substep.inputs.append(u)
        return path

    def flow(self, x: Array, forcing: Forcing, t0: float, t1: float, scale: float = 0.0) -> Flow:
        """All derivatives, side by side, go through the same stages as the state."""
        model, scheme, n = self.model, SCHEMES[self.scheme], len(x)
        path, setting = self.advance(x, forcing, t0, t1), model.setting
        D = np.eye(n, 2 * n + len(setting.unknown) + forcing.in_input * setting.inputs)
        for substep in path:
            h, stages = scheme.gamma * substep.dt, list[Array]()
            for at in zip(substep.states, substep.parameters, substep.inputs, strict=True):
                pushes = h * np.hstack([np.eye(n, 2 * n, n), forcing.partials(model, *at)])
                with closing(model.linearise(*at, h)) as solver:
                    stages.append(solver.solve(model.mass(scheme.base(D, stages)) + pushes))
            D = stages[-1]
        return Flow(path[-1].states[-1], D[:, :n], D[:, n : 2 * n], D[:, 2 * n :])
