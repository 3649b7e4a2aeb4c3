"""The reduced equations M(s, mu) x' = F where capacities vary, solved for x'.

M is a sum of positive semidefinite matrices, each times the capacity at one point. So it is
positive definite at any state.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fem_sdre.dynamics.expression import Evaluator, evaluator
from fem_sdre.linalg.dense import solve
from fem_sdre.reduced.coefficient import Coefficient
from fem_sdre.reduced.equations import Equations
from fem_sdre.support import Array

_ONE = np.ones(1)
_MASS = "the reduced mass matrix"


@dataclass(frozen=True, eq=False)
class ReducedCapacity:
    """One field's part of M: sum_q c_q T_q, where c is the tree of the `coefficient` at its points.

    `tensor` holds the T_q. An estimate may stray to where the capacity is not positive, so c is
    kept between the two `limits`.
    """

    coefficient: Coefficient
    tensor: Array
    limits: Array

    @cached_property
    def _evaluate(self) -> Evaluator:
        return evaluator(self.coefficient.tree)

    @np.errstate(all="ignore")
    def values(self, S: Array, MU: Array) -> Array:
        """As (points, cases), for columns of extended states and of parameters."""
        c, found = self.coefficient, np.empty((len(self.tensor), S.shape[1]))
        found[:] = self._evaluate(c.modes @ S + c.origin[..., None], c.data[..., None], MU)
        return np.fmin(np.fmax(found, self.limits[0]), self.limits[1])

    def matrices(self, S: Array, MU: Array) -> Array:
        """As (cases, rank, rank)."""
        flat = self.values(S, MU).T @ self.tensor.reshape(len(self.tensor), -1)
        return flat.reshape(-1, *self.tensor.shape[1:])

    def slope(self, s: Array, mu: Array, rate: Array) -> Array | float:
        """The derivative in s of the matrix times a fixed `rate`."""
        if not len(self.coefficient.modes):
            return 0.0
        values = self.values(s[:, None], mu)
        slopes = self.coefficient.derivative(s[:, None], _ONE, mu)
        return (self.tensor @ rate).T @ (slopes * (values > self.limits[0]))


@dataclass(frozen=True, eq=False)
class ReducedMass:
    """M = `fixed` + the `parts`. `signature` is the full model's projected mass matrix at the
    model's probe, to tell problems by."""

    fixed: Array
    parts: tuple[ReducedCapacity, ...]
    signature: Array

    def matrices(self, S: Array, MU: Array) -> Array:
        """As (cases, rank, rank), for columns of extended states and of parameters."""
        return sum((part.matrices(S, MU) for part in self.parts), self.fixed)


@dataclass(eq=False)
class ExplicitEquations(Equations):
    """`Equations` whose rows of the state are multiplied by the inverse of the `mass`."""

    mass: ReducedMass = field(kw_only=True)

    @classmethod
    def of(cls, equations: Equations, mass: ReducedMass) -> "ExplicitEquations":
        parts = equations.nonlinear, equations.B, equations.actuation
        return cls(equations.linear, equations.constant, *parts, mass=mass)

    @cached_property
    def _last(self) -> list[Any]:
        return [None, None]

    @cached_property
    def _nonlinear(self) -> bool:
        return any(len(part.coefficient.modes) for part in self.mass.parts)

    def _divided(self, s: Array, mu: Array, rows: Array) -> Array:
        """The filter and the laws ask for several things at one state, so M's inverse is kept."""
        key, rank = (s.tobytes() if self._nonlinear else b"", mu.tobytes()), len(self.mass.fixed)
        if self._last[0] != key:
            self._last[:] = key, solve(self.mass.matrices(s[:, None], mu)[0], np.eye(rank), _MASS)
        divided = self._last[1] @ rows[:rank]
        return divided if len(rows) == rank else np.concatenate([divided, rows[rank:]])

    def forces(self, s: Array, mu: Array, w: Array) -> Array:
        total, rank = super().forces(s, mu, w), len(self.mass.fixed)
        if s.ndim == 1:
            return self._divided(s, mu, total)
        total[:rank] = np.linalg.solve(self.mass.matrices(s, mu), total.T[:, :rank, None])[..., 0].T
        return total

    def terms(self, s: Array, mu: Array) -> Array:
        return self._divided(s, mu, super().terms(s, mu))

    def effects(self, s: Array, mu: Array) -> Array:
        return self._divided(s, mu, super().effects(s, mu))

    def jacobian(self, s: Array, mu: Array, w: Array) -> Array:
        J, rank = super().jacobian(s, mu, w), len(self.mass.fixed)
        if self._nonlinear:
            rate = self.forces(s, mu, w)[:rank]
            J[:rank] -= sum(part.slope(s, mu, rate) for part in self.mass.parts)
        return self._divided(s, mu, J)

    def factored(
        self, near: Array, far: Array, rule: tuple[Array, Array], mu: Array, w: Array, zero: bool
    ) -> Array:
        """F's factor over the mass at `far`. That is exact, as F vanishes at a steady state."""
        return self._divided(far, mu, super().factored(near, far, rule, mu, w, zero))
