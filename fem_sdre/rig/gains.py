"""Riccati equations of a model whose actuators lag: their states join the frozen linear system."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from fem_sdre.dynamics import Frozen, Model, Target
from fem_sdre.linalg.dense import solve
from fem_sdre.riccati.dense.sampled import continuous_value
from fem_sdre.riccati.dense.solvers import WarmRiccati, inverse_root
from fem_sdre.rig.chain import Chain
from fem_sdre.rig.solver import join, split
from fem_sdre.support import Array, Stateful


class LaggedGains(Stateful):
    """The `GainSolver` of the model `core` behind the chain of its `actuators`. `core_target` gives
    the core's part of a target."""

    STATE = ("_solver", "_riccati")

    def __init__(
        self, core: Model, actuators: Chain, core_target: Callable[[Target], Target]
    ) -> None:
        self._core, self._chain, self._core_target = core, actuators, core_target
        self._solver, self._riccati = core.gain_solver(), WarmRiccati()

    def close(self) -> None:
        self._solver.close()

    def frozen(self, x: Array, target: Target) -> Frozen:
        """The core's cost holds for the inputs as they act, and R for the commands."""
        chain, ranks, R = self._chain, self._core.ranks, self._core.setting.control_weight
        rows, centre = len(self._core.guess), self._core_target(target)
        core = self._solver.frozen(centre.state if x is target.state else x[:rows], centre)
        n, m = core.B.shape
        acting = block_diag(np.eye(n), np.hstack([chain.C, chain.D]))
        weights = acting.T @ (core.weights - block_diag(np.zeros((n, n)), R)) @ acting
        weights[-m:, -m:] += R
        lags = np.hstack([np.zeros((chain.size, n)), *chain.matrices(target.parameters)])
        slopes = np.vstack([np.hstack([core.A, core.B]) @ acting, lags])

        def coordinates(e: Array) -> Array:
            own, q = split(e, rows, chain.size, ranks)
            return np.concatenate([core.coordinates(own), q])

        def lifted(K: Array) -> Array:
            return join(core.lifted(K[:, :n]).T, K[:, n:].T, ranks).T

        W = None if core.conserved is None else np.pad(core.conserved, ((0, chain.size), (0, 0)))
        matrices = slopes[:, :-m], slopes[:, -m:], weights
        return Frozen(*matrices, coordinates, lifted, W, core.new_coordinates)

    def _value(self, frozen: Frozen) -> Array:
        if frozen.new_coordinates:
            self._riccati = WarmRiccati(conserved=frozen.conserved)
        return continuous_value(self._riccati, *frozen[:3])

    def value(self, x: Array, target: Target) -> tuple[Array, Array]:
        frozen = self.frozen(x, target)
        n = len(frozen.A)
        return self._value(frozen), frozen.B @ inverse_root(frozen.weights[n:, n:])

    def gain(self, x: Array, target: Target) -> Array:
        frozen = self.frozen(x, target)
        n, W = len(frozen.A), frozen.weights
        return frozen.lifted(solve(W[n:, n:], frozen.B.T @ self._value(frozen) + W[n:, :n]))
