"""Implicit Euler with Newton's method, for full and reduced models alike."""

import numpy as np

from fem_sdre.core.errors import NumericalError
from fem_sdre.core.model import LinearSolver, Model
from fem_sdre.core.ranks import Array

_ROUND_OFF = 1e-10
"""Corrections that stop shrinking below this relative size are noise, and no failure."""


class ImplicitEuler:
    """Solves M (x+ - x) = dt (A(x+; mu) x+ + B(x+) u), where u = held - K x+.

    The Jacobian's factorisation is kept from step to step, and the Woodbury formula adds the
    feedback to it. A step that this cannot solve is done again by damped Newton.
    """

    def __init__(self, model: Model, dt: float, tolerance: float) -> None:
        self._model, self._dt, self._tolerance = model, dt, tolerance
        self._solver: LinearSolver | None = None
        self._response = np.empty(0)
        self._wasted = 0
        self._recent: list[Array] = []

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
        self._solver = None

    def step(self, x: Array, mu: Array, held: Array, K: Array | None) -> tuple[Array, Array]:
        """The next state, and the input that was applied."""
        if not self._recent or self._recent[0] is not x:
            self._recent = [x]
        self._Mx, self._mu, self._held, self._K = self._model.mass(x), mu, held, K
        with np.errstate(all="ignore"):
            new = self._frozen_newton(self._prediction())
            if new is None:
                new = self._damped_newton(x)
        self._recent = [new, *self._recent[:3]]
        return new, self._input(new)

    def _prediction(self) -> Array:
        match self._recent:
            case [a, b, c, d]:
                return 4 * (a + c) - 6 * b - d
            case [a, b, *_]:
                return 2 * a - b
        return self._recent[0]

    def _input(self, x: Array) -> Array:
        return self._held if self._K is None else self._held - self._model.ranks.sum(self._K @ x)

    def _defect(self, x: Array) -> Array:
        model = self._model
        rate = model.rate(x, self._mu) + model.inputs(x) @ self._input(x)
        return self._Mx - model.mass(x) + self._dt * rate

    def _factorise(self, x: Array) -> None:
        self.close()
        self._solver = self._model.linearise(x, self._mu, self._input(x), self._dt)
        self._response = self._solver.solve(self._dt * self._model.inputs(x))
        self._wasted = 0

    def _feedback_response(self) -> Array | None:
        if self._K is None:
            return None
        coupling = self._model.ranks.sum(self._K @ self._response)
        if len(coupling) == 1:
            return self._response / (1 + coupling)
        return self._response @ np.linalg.inv(np.eye(len(coupling)) + coupling)

    def _correction(self, defect: Array, response: Array | None) -> Array:
        assert self._solver is not None
        step = self._solver.solve(defect)
        if response is None:
            return step
        return step - response @ self._model.ranks.sum(self._K @ step)

    def _frozen_newton(self, x: Array) -> Array | None:
        norm = self._model.ranks.norm
        try:
            if self._solver is None or self._wasted > self._model.factorisation_cost:
                self._factorise(x)
            response, last = self._feedback_response(), np.inf
            for iteration in range(20):
                step = self._correction(self._defect(x), response)
                x = x + step
                size = norm(step)
                rate = max(size / last, 0.01) if iteration else 0.5
                if not (rate < 0.7 and size < np.inf):
                    return x if size <= _ROUND_OFF * norm(x) < np.inf else None
                if size * rate / (1 - rate) <= self._tolerance * norm(x):
                    self._wasted += max(iteration - 1, 0)
                    return x
                last = size
        except (NumericalError, np.linalg.LinAlgError):
            pass  # damped Newton tries again, and reports what stops it
        return None

    def _damped_newton(self, x: Array) -> Array:
        """Each step is shortened until the next correction is smaller (Deuflhard's test)."""
        norm, why = self._model.ranks.norm, "50 iterations were not enough"
        try:
            for _ in range(50):
                self._factorise(x)
                response = self._feedback_response()
                step = self._correction(self._defect(x), response)
                size = norm(step)
                if size <= max(self._tolerance, _ROUND_OFF) * norm(x) < np.inf:
                    return x + step
                for length in 0.5 ** np.arange(14):
                    defect = self._defect(x + length * step)
                    if norm(defect) < np.inf and norm(self._correction(defect, response)) < size:
                        x = x + length * step
                        break
                else:
                    why = "no step lowers the residual"
                    break
        except (NumericalError, np.linalg.LinAlgError) as error:
            why = str(error)
        self.close()
        raise NumericalError(
            f"Newton's method diverged in the implicit step ({why}). The solution may blow up "
            "here: try a smaller dt, a smaller initial state or stronger actuation."
        )
