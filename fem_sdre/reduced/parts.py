"""The online half of DEIM, and exact quadratic terms: the nonlinear parts of a reduced model.

Each has an `owner`: the index of the parameter, or of the input, that multiplies it. `value` takes
a state, or columns of states. `slope` is a weighted sum of the Jacobians at columns of states.
`only` keeps some of the equations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_sdre.reduced.coefficient import Coefficient
from fem_sdre.support import Array

_ONE = np.ones(1)


def _contract(tensor: Array, c: Array) -> Array:
    """sum_q c_q T_q, with a leading axis for each column of c."""
    return (c.T @ tensor.reshape(len(tensor), -1)).reshape(*c.shape[1:], *tensor.shape[1:])


def _apply(matrices: Array, x: Array) -> Array:
    return matrices @ x if x.ndim == 1 else (matrices @ x.T[:, :, None])[:, :, 0].T


@dataclass(frozen=True, eq=False)
class Interpolant:
    """A factored term, sum_q c_q(x) T_q x, where c is a `Coefficient`.

    `tensor` holds the T_q as (points, rows, columns). With `left`, each T_q is the outer product
    of `left[q]` and `tensor[q, 0]`.
    """

    owner: int
    coefficient: Coefficient
    tensor: Array
    left: Array | None = None

    @property
    def points(self) -> int:
        """How many points were chosen: rows of the operator, if the T_q have rank one."""
        return len(self.tensor if self.left is None else np.unique(self.left, axis=0))

    def matrix(self, x: Array, mu: Array) -> Array:
        """The law and the filter often ask at one state, so the last answer is kept."""
        key = x.tobytes(), mu.tobytes() if self.coefficient.has_parameters else b""
        if x.ndim == 1 and self._last and self._last[0] == key:
            return self._last[1]
        c = self.coefficient(x, mu)
        if self.left is not None:
            return (self.left.T * c) @ self.tensor[:, 0]
        matrix = _contract(self.tensor, c)
        if x.ndim == 1:
            self._last[:] = key, matrix
        return matrix

    def only(self, rows: slice) -> "Interpolant":
        if self.left is None:
            return replace(self, tensor=self.tensor[:, rows].copy())
        return replace(self, left=self.left[:, rows].copy())

    @cached_property
    def _last(self) -> list[Any]:
        return []

    def value(self, x: Array, mu: Array) -> Array:
        if self.left is not None:
            return self.left.T @ (self.coefficient(x, mu) * (self.tensor[:, 0] @ x))
        return _apply(self.matrix(x, mu), x)

    def slope(self, states: Array, weights: Array, mu: Array) -> Array:
        total: Array | float = 0.0
        for x, weight in zip(states.T, weights, strict=True):
            products = (self.tensor.reshape(-1, len(x)) @ x).reshape(len(self.tensor), -1)
            products = products if self.left is None else self.left * products
            inner = products.T @ self.coefficient.derivative(x[:, None], _ONE, mu)
            total = total + weight * (self.matrix(x, mu) + inner)
        return np.asarray(total)


@dataclass(frozen=True, eq=False)
class Sampled:
    """Any term, as `left` times the values of its integrand at a few points."""

    owner: int
    coefficient: Coefficient
    left: Array

    @property
    def points(self) -> int:
        return self.left.shape[1]

    def only(self, rows: slice) -> "Sampled":
        return replace(self, left=self.left[rows].copy())

    def value(self, x: Array, mu: Array) -> Array:
        return self.left @ self.coefficient(x, mu)

    def slope(self, states: Array, weights: Array, mu: Array) -> Array:
        return self.left @ self.coefficient.derivative(states, weights, mu)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """sum_q x_q T_q x, projected exactly. `tensor` is symmetric in its first and last axes."""

    owner: int
    tensor: Array
    points = 0

    def only(self, rows: slice) -> "Quadratic":
        return replace(self, tensor=self.tensor[:, rows].copy())

    def value(self, x: Array, mu: Array) -> Array:
        return _apply(_contract(self.tensor, x), x)

    def slope(self, states: Array, weights: Array, mu: Array) -> Array:
        return _contract(self.tensor, 2 * states @ weights)


Part = Interpolant | Sampled | Quadratic
