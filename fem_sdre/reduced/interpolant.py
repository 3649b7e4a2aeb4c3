"""The online half of DEIM: an operator from a coefficient's values at a few points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_sdre.core.ranks import Array
from fem_sdre.reduced.expression import Evaluator, Tree, evaluator


@dataclass(frozen=True, eq=False)
class Coefficient:
    """c(y) - c(0) at a set of points, as a function of the reduced state.

    `modes` is (components, points, rank): the POD modes there, then their gradients if c needs
    them. `data` is (arrays, points).
    """

    tree: Tree
    modes: Array
    data: Array

    @cached_property
    def _evaluate(self) -> Evaluator:
        return evaluator(self.tree)

    @cached_property
    def _at_zero(self) -> Array:
        with np.errstate(all="ignore"):
            return self._evaluate(np.zeros(self.modes.shape[:2]), self.data)

    def __call__(self, x: Array) -> Array:
        return self._evaluate(self.modes @ x, self.data) - self._at_zero

    def along(self, states: Array) -> Array:
        """The values for each column of `states`, as (points, states)."""
        with np.errstate(all="ignore"):
            values = self._evaluate(self.modes @ states, self.data[:, :, None])
        return values - self._at_zero[:, None]

    def derivative(self, x: Array) -> Array:
        """(points, rank), by central differences in y and in each component of its gradient."""
        state = self.modes @ x
        total = np.zeros(self.modes.shape[1:])
        for k, modes in enumerate(self.modes):
            step = np.zeros_like(state)
            step[k] = h = 1e-6 * abs(state[k]).max(initial=0.0) or 1e-12
            rise = self._evaluate(state + step, self.data) - self._evaluate(state - step, self.data)
            total += (rise / (2 * h))[:, None] * modes
        return total

    def at(self, points: Array) -> "Coefficient":
        return Coefficient(self.tree, self.modes[:, points].copy(), self.data[:, points].copy())


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The matrix sum_q c_q(x) T_q, where c is a `Coefficient`.

    `owner` is the index of its parameter, or of its actuator. `tensor` holds the T_q as (points,
    rank, columns). With `left`, each T_q is the outer product of `left[q]` and `tensor[q, 0]`.
    """

    owner: int
    coefficient: Coefficient
    tensor: Array
    left: Array | None = None

    @property
    def points(self) -> int:
        """How many points were chosen: rows of the operator, if the T_q have rank one."""
        return len(self.tensor if self.left is None else np.unique(self.left, axis=0))

    def matrix(self, x: Array) -> Array:
        c, T = self.coefficient(x), self.tensor
        if self.left is not None:
            return (self.left.T * c) @ T[:, 0]
        return (c @ T.reshape(len(T), -1)).reshape(T.shape[1:])

    def derivative(self, x: Array, v: Array) -> Array:
        """The derivative of matrix(x) v in x, for a fixed v."""
        products = self.tensor @ v
        if self.left is not None:
            products = self.left * products
        return products.T @ self.coefficient.derivative(x)
