"""Checks a doubtful second-order step against implicit Euler.

No Runge-Kutta scheme of order two keeps a decaying quantity positive at every step size (Bolley and
Crouzeix, 1978). Under a stiff nonlinear term, its overshoot can reach another root of the stage
equation, or the basin of another steady state. An L-stable scheme then stays there, even if that
state is unstable. Implicit Euler does not overshoot.
"""

import numpy as np

from fem_sdre.dynamics.model import Model
from fem_sdre.dynamics.newton import StageSolver, yardsticks
from fem_sdre.support import Array, NumericalError

_BENT = 0.3
"""A decaying mode overshoots once its stages bend away from a line by 0.41 of its move."""
_SAME, _NOISE = 1e-3, 100.0
"""Two roots are one if they differ by less than this share of the distance between them and the
doubted state, or by less than so many times Newton's tolerance."""
_AHEAD, _MERGED = 8, 0.05
"""Two states are followed for at most so many steps, or until their gap shrinks to this share."""
_PARTS, _WORSE = 8, 4.0
"""A reference takes so many Euler steps for one. A state is astray if it ends this many times
farther from the reference than the plain Euler step does."""


def is_resolved(model: Model, start: Array, stages: list[Array], gamma: float) -> bool:
    """Whether each field moves almost along a line within the step, so that nothing overshoots."""
    move = stages[1] - start
    bend = move - (stages[0] - start) / gamma
    return bool((model.sizes(bend) <= _BENT * yardsticks(model.sizes(move))).all())


class EulerSteps:
    """Implicit Euler steps of the length dt, at fixed parameters and under u = held - K x."""

    def __init__(
        self, model: Model, solver: StageSolver, dt: float, mu: Array, held: Array, K: Array | None
    ) -> None:
        self._model, self._solver, self._dt, self._at = model, solver, dt, (mu, held, K)

    def close(self) -> None:
        self._solver.close()

    def step(self, x: Array, guess: Array | None = None, share: float = 1.0) -> tuple[Array, Array]:
        """The state and the input after that `share` of dt. Newton's method starts afresh from the
        `guess`, or from x."""
        guess = x if guess is None else guess
        self._solver.close()
        self._solver.resize(share * self._dt)
        return self._solver.solve(x, (guess, guess), *self._at)

    def _gap(self, a: Array, b: Array, start: Array) -> float:
        """The largest distance of a field, relative to its size."""
        sizes = self._model.sizes
        return float(np.max(sizes(a - b) / yardsticks(sizes(start) + self._model.bulk)))

    def is_other_root(self, start: Array, end: Array, doubted: Array) -> bool:
        """Whether Euler's step from `start` has, beside `end`, another root that `doubted` leads
        to."""
        try:
            root = self.step(start, guess=doubted)[0]
        except NumericalError:
            return False
        units = abs(start) + abs(end)
        noise = _NOISE * self._solver.tolerance
        return self._gap(root, end, units) > max(_SAME * self._gap(doubted, end, units), noise)

    def leads_astray(self, start: Array, end: Array, doubted: Array) -> bool:
        """Whether the state `doubted` goes on to another place than Euler's `end` does, and shorter
        steps side with Euler. Raises if Euler itself cannot go on."""
        units = abs(start) + abs(end)
        first = self._gap(doubted, end, units)
        for _ in range(_AHEAD):
            end = self.step(end)[0]
            try:
                doubted = self.step(doubted)[0]
            except NumericalError:
                return True
            if self._gap(doubted, end, units) <= _MERGED * first:
                return False
        reference = start
        for share in [1 / _PARTS] * _PARTS + [1.0] * _AHEAD:
            reference = self.step(reference, share=share)[0]
        error = self._gap(doubted, reference, units)
        return error > _WORSE * self._gap(end, reference, units)
