"""Steady states of a dense model that conserves some amounts, such as a mass.

Such a model has a steady state for each value of the amounts, and none under a load that changes
them. Replacing their equations by a relaxation to given values leaves just the one that is wanted.
"""

from typing import Any

import numpy as np
from scipy.linalg import null_space, schur

from fem_sdre.dynamics.model import DenseModel, LinearSolver
from fem_sdre.linalg.dense import Inverse
from fem_sdre.support import Array

_SLOW = 1e-3
"""An amount is conserved if a whole run changes it by less than this share, and if an input moves
it by less than this share of what it moves. A reduced basis conserves nothing exactly."""


def conserved_amounts(J: Array, B: Array, forces: Array, duration: float) -> Array:
    """Orthonormal columns w, for which w x is changed by neither the Jacobian J, the inputs B nor
    the `forces`, which are further rates for states of length one."""
    if not np.isfinite(J).all() or abs(np.linalg.eigvals(J)).min() * duration > _SLOW:
        return np.zeros((len(J), 0))
    _, U, count = schur(J.T * duration, sort=lambda real, imag: np.hypot(real, imag) <= _SLOW)
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    changes = U[:, :count].T @ np.hstack([B, 0.1 * duration * np.nan_to_num(forces)])
    largest = np.linalg.norm(changes, 2) if count else 0.0
    return (
        U[:, :count] if largest <= _SLOW else U[:, :count] @ null_space(changes.T, _SLOW / largest)
    )


class Pinned:
    """The `model`, but for the amounts W^T x, which relax to what the load from `load` says."""

    at_rest = False

    def __init__(self, model: DenseModel, W: Array) -> None:
        self._model, self._along = model, W @ W.T
        self._across, self._rate = np.eye(len(W)) - self._along, 1 / model.setting.dt

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def load(self, load: Array | None, x: Array) -> Array:
        """Under which the steady state has the amounts of the state x."""
        return self._rate * self._along @ x + (0.0 if load is None else self._across @ load)

    def rate(self, x: Array, mu: Array, u: Array) -> Array:
        return self._across @ self._model.rate(x, mu, u) - self._rate * self._along @ x

    def inputs(self, x: Array, mu: Array, u: Array) -> Array:
        return self._across @ self._model.inputs(x, mu, u)

    def linearise(self, x: Array, mu: Array, u: Array, dt: float) -> LinearSolver:
        J = self._across @ self._model.jacobian(x, mu, u) - self._rate * self._along
        return Inverse(np.eye(len(J)) - dt * J)
