"""Solves one implicit stage for several neighbouring cases at once, which share a factorisation.

The first column is the case of interest, and each other has one unknown moved a little. Their
differences are the sensitivities of the computed solution itself: that is Bock's internal
numerical differentiation.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from fem_sdre.dynamics.newton import StageSolver
from fem_sdre.dynamics.stepper import explicit_part
from fem_sdre.fitting.experiment import SCHEME
from fem_sdre.linalg.dense import solve
from fem_sdre.support import Array, NumericalError

_PER_OCTAVE = 8
"""Steps share a factorisation if their lengths lie in the same of so many parts of an octave."""
_KEPT, _SLOW = 6, 4
"""The most sparse factorisations that are kept, and the iterations after which a dense one is
renewed."""


class Stage(NamedTuple):
    """Of a step of the length `dt` from the columns `start`, after the stages `earlier`. `drift`
    is as `stage_drift` gives it."""

    dt: float
    start: Array
    earlier: list[Array]
    parameters: Array
    inputs: Array
    drift: Array | None


class CaseSolver(Protocol):
    """`step` is the move of a coordinate that suits its accuracy."""

    step: float

    def begin(self, start: Array, rough: bool) -> None:
        """For a new simulation, which may be a `rough` one."""

    def solve(self, stage: Stage, guess: Array, size: float) -> Array:
        """The stage's columns. `size` is how far the state moves in the whole experiment."""

    def close(self) -> None: ...


def _bucket(dt: float) -> int:
    return round(_PER_OCTAVE * math.log2(dt))


class DenseCases:
    """For a `DenseModel`: simplified Newton on all columns together, with the same iterations."""

    step = 1e-6

    def __init__(self, model: Any) -> None:
        self._model = model
        self.close()

    def close(self) -> None:
        self._jacobian: Array | None = None
        self._inverses: dict[int, Array] = {}

    def begin(self, start: Array, rough: bool) -> None:
        self.close()
        self._tolerance = 1e-5 if rough else 1e-7
        # This turns columns into the first, and the others' differences from it, which count less.
        self._weights = np.eye(start.shape[1]) * (1e-2 / self.step)
        self._weights[0], self._weights[0, 0] = -1e-2 / self.step, 1.0

    def _inverse(self, stage: Stage, X: Array) -> Array:
        if self._jacobian is None:
            self._jacobian = self._model.jacobian(
                X[:, 0], stage.parameters[:, 0], stage.inputs[:, 0]
            )
        if (key := _bucket(stage.dt)) not in self._inverses:
            identity = np.eye(len(X))
            matrix = identity - SCHEME.gamma * stage.dt * self._jacobian
            self._inverses[key] = solve(matrix, identity)
        return self._inverses[key]

    def solve(self, stage: Stage, guess: Array, size: float) -> Array:
        base, h = SCHEME.base(stage.start, stage.earlier), SCHEME.gamma * stage.dt
        base = base if stage.drift is None else base + stage.drift[:, None]
        for fresh in (self._jacobian is None, True):
            X, last, inverse = guess, math.inf, self._inverse(stage, guess)
            for iteration in range(12):
                rate = self._model.rate(X, stage.parameters, stage.inputs)
                change = inverse.dot(base - X + h * rate)
                X, errors = X + change, change.dot(self._weights).ravel()
                error = math.sqrt(errors.dot(errors))
                ratio = error / last if iteration else 0.5
                size = size if iteration else max(size, error)
                if error * min(ratio, 1.0) <= self._tolerance * size:
                    if iteration >= _SLOW:
                        self.close()
                    return X
                if not ratio < 0.7:
                    break
                last = error
            self.close()
            if fresh:
                break
        raise NumericalError("Newton's method diverged")


class _SharedSolver(StageSolver):
    def stretch(self, dt: float) -> None:
        """Sets dt, and keeps the factorisation of one that was near it."""
        self._dt = dt


class SparseCases:
    """For any model: one column after another, each from the first's solution."""

    step = 1e-3

    def __init__(self, model: Any) -> None:
        self._model, self._solvers = model, dict[int, _SharedSolver]()

    def close(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1].close()

    def begin(self, start: Array, rough: bool) -> None:
        self.close()
        self._tolerance = 1e-5 if rough and start.shape[1] == 1 else 1e-7
        self._centre = start[:, 0].copy()

    def _solver(self, dt: float) -> StageSolver:
        solver = self._solvers.pop(key := _bucket(dt), None)
        if solver is None:
            solver = _SharedSolver(self._model, self._tolerance, cautious=True)
            if len(self._solvers) == _KEPT:
                self._solvers.pop(next(iter(self._solvers))).close()
        self._solvers[key], solver.centre = solver, self._centre
        solver.stretch(SCHEME.gamma * dt)
        return solver

    def solve(self, stage: Stage, guess: Array, size: float) -> Array:
        solver, found = self._solver(stage.dt), list[Array]()
        for k, (x, mu, u) in enumerate(
            zip(stage.start.T, stage.parameters.T, stage.inputs.T, strict=True)
        ):
            x, earlier = x.copy(), [Y[:, k].copy() for Y in stage.earlier]
            base, carried = explicit_part(self._model, SCHEME, x, earlier, mu, u, stage.drift)
            near = guess[:, k] + (found[0] - guess[:, 0] if found else 0.0)
            last = found[0] if found else (earlier or [x])[0]
            found.append(solver.solve(base, (near, last), mu, u, None, carried)[0])
        return np.array(found).T
