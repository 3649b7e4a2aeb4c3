"""The Galerkin-projected right-hand side F and its Jacobian, on the extended states of `Basis`."""

from dataclasses import dataclass, field

import numpy as np

from fem_sdre.reduced.parts import Interpolant, Part, Sampled
from fem_sdre.support import Array

_ONE = np.ones(1)


@dataclass(eq=False)
class Equations:
    """sum_j mu_j (`constant`[j] + `linear`[j] s + `nonlinear` parts) + (`B` + `actuation`) w.

    s is the extended state, and w the inputs times their gains. There is a row for each coordinate
    of the state, and then one for each of the algebraic fields.
    """

    linear: Array
    constant: Array
    nonlinear: tuple[Part, ...]
    B: Array
    actuation: tuple[Sampled, ...]
    _weighed: tuple[bytes, Array, Array] | None = field(default=None, init=False)

    def only(self, rows: slice) -> "Equations":
        return Equations(
            self.linear[:, rows].copy(),
            self.constant[:, rows].copy(),
            tuple(part.only(rows) for part in self.nonlinear),
            self.B[rows].copy(),
            tuple(part.only(rows) for part in self.actuation),
        )

    def weighed(self, mu: Array) -> tuple[Array, Array]:
        """The matrix and the vector of the linear terms."""
        if self._weighed is None or self._weighed[0] != mu.tobytes():
            matrix = (mu @ self.linear.reshape(len(mu), -1)).reshape(self.linear.shape[1:])
            self._weighed = mu.tobytes(), matrix, mu @ self.constant
        return self._weighed[1:]

    def forces(self, s: Array, mu: Array, w: Array) -> Array:
        """s, mu and w are vectors, or have one column for each of several cases."""
        if s.ndim == 1:
            matrix, vector = self.weighed(mu)
            total = matrix @ s + vector + self.B @ w
        else:
            total = np.einsum("jrn,jn->rn", self.linear @ s, mu) + self.constant.T @ mu + self.B @ w
        for part in self.nonlinear:
            total += mu[part.owner] * part.value(s, mu)
        for actuator in self.actuation:
            total += w[actuator.owner] * actuator.value(s, mu)
        return total

    def terms(self, s: Array, mu: Array) -> Array:
        """A column for each parameter: the sum of the terms that it multiplies."""
        rows = self.linear @ s + self.constant
        for part in self.nonlinear:
            rows[part.owner] += part.value(s, mu)
        return rows.T

    def effects(self, s: Array, mu: Array) -> Array:
        """The derivatives in w, but for the way through the boundary data."""
        B = self.B.copy() if self.actuation else self.B
        for actuator in self.actuation:
            B[:, actuator.owner] += actuator.value(s, mu)
        return B

    def jacobian(self, s: Array, mu: Array, w: Array) -> Array:
        return self.slope(s[:, None], _ONE, mu, w)

    def factored(
        self, near: Array, far: Array, rule: tuple[Array, Array], mu: Array, w: Array, zero: bool
    ) -> Array:
        """A, for which F(far) - F(near) = A (far - near): the mean of the Jacobians by a quadrature
        `rule`. If `near` is `zero`, the terms that the user has factored give their own matrix."""
        states = near[:, None] + (far - near)[:, None] * rule[0]
        return self.slope(states, rule[1], mu, w, far if zero else None)

    def slope(
        self, states: Array, weights: Array, mu: Array, w: Array, factor_at: Array | None = None
    ) -> Array:
        """A weighted mean of the Jacobians at columns of states. With `factor_at`, the terms that
        the user has factored give their matrix at that state."""
        total = self.weighed(mu)[0].copy()
        for part in self.nonlinear:
            if factor_at is not None and isinstance(part, Interpolant):
                total += mu[part.owner] * part.matrix(factor_at, mu)
            else:
                total += mu[part.owner] * part.slope(states, weights, mu)
        for actuator in self.actuation:
            if w[actuator.owner]:
                total += w[actuator.owner] * actuator.slope(states, weights, mu)
        return total
