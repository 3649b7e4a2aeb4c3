"""Time stepping by a diagonally implicit Runge-Kutta scheme, with forward sensitivities."""

import math
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics.extrapolation import Extrapolation, extrapolation_for
from fem_sdre.dynamics.flow import Flow, Partials
from fem_sdre.dynamics.model import Model, Parameters
from fem_sdre.dynamics.newton import StageSolver
from fem_sdre.dynamics.schemes import SCHEMES
from fem_sdre.support.pickling import record
from fem_sdre.support.ranks import Array
from fem_sdre.support.state import Stateful


class Substep(NamedTuple):
    """From `start` over the time `dt`, with the state, parameters and input of each stage."""

    dt: float
    start: Array
    states: list[Array]
    parameters: list[Array]
    inputs: list[Array]


class Stepper(Stateful):
    """Takes `substeps` of the `scheme` in each sample. Along one trajectory, Newton's method starts
    each stage from an extrapolation of the same stage of the last steps."""

    STATE = ("_solver",)

    def __init__(self, model: Model, scheme: str, tolerance: float, substeps: int) -> None:
        self._model, self._setting = model, replace(model.setting, scheme=scheme)
        self._scheme, self._substeps = SCHEMES[scheme], substeps
        self._solver = StageSolver(model, tolerance)
        self._extrapolation = extrapolation_for(model)
        self._recent: list[Extrapolation] = []

    def close(self) -> None:
        self._solver.close()

    def advance(
        self,
        x: Array,
        held: Array,
        parameters: Parameters,
        t0: float,
        t1: float,
        K: Array | None = None,
        centre: Array | None = None,
        load: Array | None = None,
    ) -> list[Substep]:
        """As `System.advance`. `held` may also have a row for each stage of each substep."""
        scheme, path, samples = self._scheme, [], self._setting.samples(t0, t1)
        count = math.ceil(samples * self._substeps) * self._setting.cuts(t0)
        dt = samples * self._setting.dt / count
        self._solver.centre, self._solver.load = centre, load
        resized = self._solver.resize(scheme.gamma * dt)
        if resized or not self._recent or self._recent[-1].last is not x:
            self._recent = [self._extrapolation() for _ in scheme.times]
            self._recent[-1].add(x)
        for k in range(count):
            path.append(substep := Substep(dt, x, [], [], []))
            for i, (offset, recent) in enumerate(zip(scheme.times, self._recent, strict=True)):
                mu = parameters(t0 + (k + offset) * dt)
                given = held if held.ndim == 1 else held[k * len(scheme.times) + i]
                base, guess = scheme.base(substep.start, substep.states), recent.guess()
                x, u = self._solver.solve(base, (x if guess is None else guess, x), mu, given, K)
                recent.add(x)
                substep.states.append(x)
                substep.parameters.append(mu)
                substep.inputs.append(u)
        return path

    def flow(
        self,
        x: Array,
        u: Array,
        mu: Parameters,
        t0: float,
        t1: float,
        load: Array | float,
        scale: float,
        partials: Partials,
    ) -> Flow:
        """As `System.flow`. All derivatives, side by side, go through the stages of the state."""
        model, scheme, n = self._model, self._scheme, len(x)
        path = self.advance(x, u, mu, t0, t1, load=np.broadcast_to(load, n))
        D = np.eye(n, 2 * n + partials(x, mu(t0), np.atleast_2d(u)[0]).shape[1])
        for substep in path:
            h, stages = scheme.gamma * substep.dt, list[Array]()
            for at in zip(substep.states, substep.parameters, substep.inputs, strict=True):
                pushes = h * np.hstack([np.eye(n, 2 * n, n), partials(*at)])
                with closing(model.linearise(*at, h)) as solver:
                    stages.append(solver.solve(model.mass(scheme.base(D, stages)) + pushes))
            D = stages[-1]
        return Flow(path[-1].states[-1], D[:, :n], D[:, n : 2 * n], D[:, 2 * n :])


record(Stepper, StageSolver)
