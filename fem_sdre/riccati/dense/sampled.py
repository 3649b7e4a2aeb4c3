"""The sampled-data LQR: the best gain for an input that is held from one sample to the next.

A gain from the continuous Riccati equation is unstable once the loop is faster than the sample. So
the system and its cost are discretised, and the discrete Riccati equation is solved. A bilinear
(Cayley) transform turns that into a continuous equation with the same solution, for which
`WarmRiccati` has warm starts, checks and the treatment of conserved quantities.
"""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import Frozen
from fem_sdre.dynamics.zero_order_hold import discretised
from fem_sdre.linalg.dense import solve
from fem_sdre.riccati.dense.solvers import WarmRiccati, inverse_root
from fem_sdre.support import Array, NumericalError, RiccatiError, Stateful


class SampledGain(NamedTuple):
    """u = -`K` x is best, and costs x `X` x from now on. Another input u + du for one sample costs
    du `curvature` du more."""

    K: Array
    X: Array
    curvature: Array


def continuous_value(riccati: WarmRiccati, A: Array, B: Array, weights: Array) -> Array:
    """X for x' = A x + B u, where `weights` is the cost as a quadratic form in (x, u)."""
    n = len(A)
    L = inverse_root(weights[n:, n:])
    B, cross = B.dot(L), weights[:n, n:].dot(L)
    Q = weights[:n, :n] - cross.dot(cross.T)
    return riccati.solve(A - B.dot(cross.T), B, (Q + Q.T) / 2)


class SampledRiccati(Stateful):
    """For a sequence of neighbouring systems, which move by `substeps` of a `scheme` in each sample
    of length `dt`, or in continuous time."""

    STATE = ("_riccati",)

    def __init__(self, dt: float, scheme: str, substeps: int) -> None:
        self._dt, self._scheme, self._substeps = dt, scheme, substeps
        self._riccati, self._size = WarmRiccati(), 0

    @np.errstate(all="ignore")
    def solve(self, frozen: Frozen) -> SampledGain:
        (n, m), dt = frozen.B.shape, self._dt
        if frozen.new_coordinates or self._size not in (0, n):
            self._riccati = WarmRiccati(conserved=frozen.conserved)
        self._size = n
        M = np.zeros((n + m, n + m))
        M[:n, :n], M[:n, n:] = frozen.A, frozen.B
        if not np.isfinite(M.sum()):
            raise RiccatiError("The Riccati equation's matrices hold values that are not finite.")
        try:
            S, G = discretised(M, frozen.weights, dt, self._scheme, self._substeps)
            # In the mean z of (x, u) at both ends of a sample, x+ - x = 2 (I - T) z, exactly.
            identity = np.eye(n + m)
            T = solve(S + identity, 2 * identity, "the sampled system's bilinear transform")
        except NumericalError as error:
            raise RiccatiError(f"There is no sampled system for this dt: {error}.") from None
        rates = (identity[:n] - T[:n]) * (2 / dt)
        X = continuous_value(self._riccati, rates[:, :n], rates[:, n:], T.T.dot(G).dot(T) / dt)
        rows = G[n:] + S[:n, n:].T.dot(X).dot(S[:n])
        return SampledGain(solve(rows[:, n:], rows[:, :n]), X, rows[:, n:])
