"""What a rig stores if its PDE's capacities vary. The lags' own states have the capacity 1."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_sdre.dynamics import Storage
from fem_sdre.rig.solver import ForwardSubstitution
from fem_sdre.support import Array


@dataclass(eq=False)
class RigStorage:
    """The `Storage` of a `rig`, from that of its `core`."""

    rig: Any
    core: Storage

    def __post_init__(self) -> None:
        self.nonlinear, self._rows = self.core.nonlinear, self.rig.rows

    def _path(self, z0: Array, z1: Array, mu: Array, u: Array) -> tuple[Array, Array, Array, Array]:
        x1, _, v = self.rig.core_point(z1, mu, u)
        return z0[: self._rows], x1, mu, v

    def capacities(self, z: Array, mu: Array, u: Array) -> Array:
        return self.core.capacities(*self.rig.core_point(z, mu, u))

    def times(self, z: Array, mu: Array, u: Array, X: Array) -> Array:
        x, _, v = self.rig.core_point(z, mu, u)
        return np.concatenate([self.core.times(x, mu, v, X[: self._rows]), X[self._rows :]])

    def stored(self, z0: Array, z1: Array, mu: Array, u: Array) -> Array:
        lags = (z1 - z0)[self._rows :]
        return np.concatenate([self.core.stored(*self._path(z0, z1, mu, u)), lags])

    def tangent(self, z0: Array, z1: Array, mu: Array, u: Array, D0: Array, D1: Array) -> Array:
        path, n = self._path(z0, z1, mu, u), self._rows
        acting = self.core.inputs(*path) @ self.rig.actuators.C @ self.rig.parts(D1)[1]
        return np.concatenate([self.core.tangent(*path, D0[:n], D1[:n]) + acting, (D1 - D0)[n:]])

    def sensitivities(self, z0: Array, z1: Array, mu: Array, u: Array) -> Array:
        return self.rig.padded(self.core.sensitivities(*self._path(z0, z1, mu, u)))

    def inputs(self, z0: Array, z1: Array, mu: Array, u: Array) -> Array:
        return self.rig.padded(self.core.inputs(*self._path(z0, z1, mu, u)) @ self.rig.actuators.D)

    def linearise(
        self, z0: Array, z1: Array, mu: Array, u: Array, dt: float
    ) -> ForwardSubstitution:
        path = self._path(z0, z1, mu, u)
        through_boundary = self.core.inputs(*path) @ self.rig.actuators.C
        solver = self.rig.solver_around(self.core.linearise(*path, dt), z1, mu, u, dt)
        return replace(solver, push=solver.push - through_boundary)
