"""A PDE's model with the dynamics of its actuators and sensors, as one larger model.

    q' = (actuators)(q, u)      M x' = F(x, mu, v)      s' = (sensors)(s, h(x, v, mu))

v is the output of the actuators' chain, and h is what ideal sensors would read. The state is
(x, q, s). Under MPI the first rank holds q and s.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_sdre.dynamics import Reading, Sensors, Target
from fem_sdre.linalg.dense import solve
from fem_sdre.rig.chain import Chain
from fem_sdre.rig.gains import LaggedGains
from fem_sdre.rig.solver import ForwardSubstitution, join, split
from fem_sdre.rig.storage import RigStorage
from fem_sdre.support import Array


class RigModel:
    """A `Model`, and a `DenseModel` if its `core` is one. `ideal` is h, if there are `sensors`."""

    def __init__(self, core: Any, actuators: Chain, sensors: Chain, ideal: Sensors | None) -> None:
        self.core, self.actuators, self.sensors, self.ideal = core, actuators, sensors, ideal
        self.setting, self.ranks, self.rows = core.setting, core.ranks, len(core.guess)
        self.bulk, self.degree = core.bulk, np.inf if sensors.size else core.degree
        self.factorisation_cost = core.factorisation_cost
        self.at_rest = core.at_rest and not sensors.size
        self.guess = self.padded(core.guess)
        self.coupling = None if core.coupling is None else self.padded(core.coupling)

    def parts(self, z: Array) -> tuple[Array, Array, Array]:
        """x, q and s."""
        count = self.actuators.size
        x, extra = split(z, self.rows, count + self.sensors.size, self.ranks)
        return x, extra[:count], extra[count:]

    def joined(self, x: Array, q: Array, s: Array) -> Array:
        return join(x, np.concatenate([q, s]), self.ranks)

    def with_actuators(self, x: Array, q: Array) -> Array:
        """The state, if the sensors have none."""
        return join(x, q, self.ranks)

    def padded(self, x: Array) -> Array:
        """A vector or columns of the core, with zeros for q and s."""
        zeros = np.zeros((self.actuators.size + self.sensors.size, *x.shape[1:]))
        return join(x, zeros, self.ranks)

    def acting(self, z: Array, u: Array) -> Array:
        """v, the inputs as they reach the PDE."""
        return self.actuators.output(self.parts(z)[1], u)

    def core_point(self, z: Array, mu: Array, u: Array) -> tuple[Array, Array, Array]:
        """The core's own state, parameters and input."""
        x, q, _ = self.parts(z)
        return x, mu, self.actuators.output(q, u)

    def core_target(self, target: Target) -> Target:
        return replace(target, state=target.state[: self.rows])

    def _values(self, x: Array, mu: Array, v: Array) -> Array:
        """h, where the sensors' chain needs it."""
        if self.ideal is None or not self.sensors.size:
            return np.zeros((len(self.sensors.C), *x.shape[1:]))
        return self.ideal.values(x, v, mu)

    def _reading(self, x: Array, mu: Array, v: Array) -> Reading:
        if self.ideal is not None and self.sensors.size:
            return self.ideal(x, v, mu)
        count, sizes = len(self.sensors.C), (len(x), len(self.setting.unknown), len(v))
        return Reading(np.zeros(count), *(np.zeros((count, size)) for size in sizes))

    def settled(self, x: Array, mu: Array, u: Array) -> Array:
        """The core's state x, with actuators and sensors that have come to rest."""
        return self.joined(x, self.actuators.rest @ u, self.sensors.rest @ self._values(x, mu, u))

    def settling(self, x: Array, mu: Array, u: Array) -> tuple[Array, Array]:
        """The derivatives of `settled` in x and in the unknown parameters. For a dense core."""
        reading, rest = self._reading(x, mu, u), self.sensors.rest
        T, G = (
            self.padded(np.eye(len(x))),
            self.padded(np.zeros((len(x), reading.parameters.shape[1]))),
        )
        s = slice(self.rows + self.actuators.size, None)
        T[s], G[s] = rest @ reading.state, rest @ reading.parameters
        return T, G

    def start(self, target: Target) -> Array:
        x = self.core.start(self.core_target(target))
        return self.settled(x, target.parameters, 0 * target.input)

    def mass(self, z: Array) -> Array:
        return np.concatenate([self.core.mass(z[: self.rows]), z[self.rows :]])

    @cached_property
    def storage(self) -> RigStorage | None:
        return self.core.storage and RigStorage(self, self.core.storage)

    def norm(self, e: Array) -> float:
        return self.core.norm(e[: self.rows])

    def sizes(self, z: Array) -> Array:
        return np.append(self.core.sizes(z[: self.rows]), self.ranks.norm(z[self.rows :]))

    def rate(self, z: Array, mu: Array, u: Array) -> Array:
        x, q, s = self.parts(z)
        at = x, mu, self.actuators.output(q, u)
        lags = self.actuators.rate(q, u, mu), self.sensors.rate(s, self._values(*at), mu)
        return self.joined(self.core.rate(*at), *lags)

    def sensitivities(self, z: Array, mu: Array, u: Array) -> Array:
        x, q, s = self.parts(z)
        at = x, mu, self.actuators.output(q, u)
        reading = self._reading(*at)
        sensed = self.sensors.sensitivities(s, reading.values, mu)
        sensed += self.sensors.matrices(mu)[1] @ reading.parameters
        acted = self.actuators.sensitivities(q, u, mu)
        return self.joined(self.core.sensitivities(*at), acted, sensed)

    def inputs(self, z: Array, mu: Array, u: Array) -> Array:
        at, D = self.core_point(z, mu, u), self.actuators.D
        sensed = self.sensors.matrices(mu)[1] @ self._reading(*at).inputs @ D
        return self.joined(self.core.inputs(*at) @ D, self.actuators.matrices(mu)[1], sensed)

    def outputs(self, z: Array, mu: Array, u: Array) -> Array:
        return self.core.outputs(*self.core_point(z, mu, u))

    def observation(self, z: Array, mu: Array, u: Array) -> tuple[Array, Array]:
        C, D = self.core.observation(*self.core_point(z, mu, u))
        unseen = np.zeros((self.sensors.size, len(C)))
        return self.joined(C.T, (D @ self.actuators.C).T, unseen).T, D @ self.actuators.D

    def excess(self, z: Array, mu: Array, u: Array) -> list[Array]:
        return self.core.excess(*self.core_point(z, mu, u))

    @property
    def inequalities(self) -> Any:
        return self.core.inequalities

    def loss(self, e: Array, du: Array, target: Target) -> float:
        return self.core.loss(e[: self.rows], self.acting(e, du), self.core_target(target))

    def linearise(self, z: Array, mu: Array, u: Array, dt: float) -> ForwardSubstitution:
        return self.solver_around(self.core.linearise(*self.core_point(z, mu, u), dt), z, mu, u, dt)

    def solver_around(
        self, core: Any, z: Array, mu: Array, u: Array, dt: float
    ) -> ForwardSubstitution:
        """`linearise`, from the `core`'s own solver."""
        at, C = self.core_point(z, mu, u), self.actuators.C
        (Aq, _), (As, Bs) = self.actuators.matrices(mu), self.sensors.matrices(mu)
        push, reading = dt * self.core.inputs(*at) @ C, self._reading(*at)
        first, last = (_inverse(np.eye(len(A)) - dt * A) for A in (Aq, As))
        sensed = dt * Bs, reading.state, dt * Bs @ reading.inputs @ C
        return ForwardSubstitution(core, first, push, last, *sensed, self.ranks)

    def gain_solver(self) -> LaggedGains:
        assert not self.sensors.size
        return LaggedGains(self.core, self.actuators, self.core_target)

    @property
    def Q(self) -> Array:
        return self.core.Q

    @cached_property
    def covariance_root(self) -> Array:
        return self.padded(self.core.covariance_root)

    def extend(self, z: Array, mu: Array, u: Array) -> Array:
        return self.core.extend(*self.core_point(z, mu, u))

    def jacobian(self, z: Array, mu: Array, u: Array) -> Array:
        at, r, C = self.core_point(z, mu, u), self.rows, self.actuators.C
        q, s = slice(r, r + len(C.T)), slice(r + len(C.T), None)
        J, reading = np.zeros((len(z), len(z))), self._reading(*at)
        J[:r, :r], J[:r, q] = self.core.jacobian(*at), self.core.inputs(*at) @ C
        J[q, q] = self.actuators.matrices(mu)[0]
        J[s, s], feed = self.sensors.matrices(mu)
        J[s, :r], J[s, q] = feed @ reading.state, feed @ reading.inputs @ C
        return J

    def slopes(self, z: Array, mu: Array, u: Array) -> tuple[Array, Array, Array]:
        assert not self.sensors.size
        slopes, extended, T = self.core.slopes(*self.core_point(z, mu, u))
        lags = np.hstack([np.zeros((self.actuators.size, self.rows)), *self.actuators.matrices(mu)])
        T = self._to_core[: self.rows] if T is None else T @ self._to_core
        return np.vstack([slopes @ self._to_core, lags]), extended, T

    @cached_property
    def _to_core(self) -> Array:
        """The derivative of (x, v) in (x, q, u)."""
        r, chain = self.rows, self.actuators
        T = np.eye(r + len(chain.D), r + chain.size + len(chain.D))
        T[r:, r:] = np.hstack([chain.C, chain.D])
        return T


def _inverse(matrix: Array) -> Array:
    return solve(matrix, np.eye(len(matrix))) if len(matrix) else matrix


def core_of(model: Any) -> Any:
    """The PDE's own model."""
    return model.core if isinstance(model, RigModel) else model


def padded(model: Any, x: Array) -> Array:
    """A vector or columns of the PDE's own model, with zeros for any other states."""
    return model.padded(x) if isinstance(model, RigModel) else x
