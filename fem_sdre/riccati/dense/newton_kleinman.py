"""Newton-Kleinman steps for A^T X + X A - X B B^T X + Q = 0, in NumPy and in compiled code."""

import ctypes
import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from fem_sdre.linalg import kernels
from fem_sdre.riccati.dense.lyapunov import EigenLyapunov, Lyapunov
from fem_sdre.support import Array

_LARGEST = 160
"""The most states for the compiled steps. Larger matrices leave the cache, and BLAS is as fast."""
_HEADER, _SQUARES, _WIDE = 8, 13, 3
"""The parts of the workspace, which linalg/kernels/newton.c names."""


def residual(A: Array, B: Array, Q: Array, X: Array) -> Array:
    XB = X.dot(B)  # on small matrices, `dot` takes half the time of `@`
    half = X.dot(A)
    total = half + half.T
    total -= XB.dot(XB.T)
    total += Q
    return total


class Newton:
    """Steps for equations whose B has this `shape`. The next call may overwrite the iterate `X`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def pose(self, A: Array, B: Array, Q: Array, X: Array) -> None:
        self._A, self._B, self._Q, self.X = A, B, Q, X

    def closed_loop(self) -> Array:
        return self._A - self._B.dot(self._B.T.dot(self.X))

    def step(self, lyapunov: Lyapunov) -> list[float]:
        """Returns the lengths of X B and of its change, and of X's change and of X."""
        step = lyapunov.solve(residual(self._A, self._B, self._Q, self.X))
        X = self.X + step
        self.X = X = X + X.T
        X *= 0.5
        return [math.sqrt(np.vdot(a, a)) for a in (X.dot(self._B), step.dot(self._B), step, X)]

    def is_certified(self, lyapunov: Lyapunov) -> bool:
        """After a step: whether the closed loop shares that one's Lyapunov function."""
        half = lyapunov.certificate.dot(self.closed_loop())
        factor, info = lapack.dpotrf((half + half.T).T, 1, 0, 1)  # lower, not cleaned, in place
        # Some LAPACKs pass a NaN as positive. Any NaN spreads to the last pivot.
        return info == 0 and math.isfinite(factor[-1, -1])


class CompiledNewton(Newton):
    """All matrices lie in one workspace, so that a call passes one address."""

    def __init__(self, shape: tuple[int, ...], library: Any) -> None:
        (n, m), (N, M) = shape, map(kernels.padded, shape)
        self.shape, self._kernels = shape, library
        self._work = work = np.zeros(_HEADER + _SQUARES * N * N + _WIDE * M * N)
        work[:2], self._lengths = shape, work[3:7]
        squares = work[_HEADER : _HEADER + _SQUARES * N * N].reshape(-1, N, N)[:, :n, :n]
        self._A, self._Q, self.X, self._step = squares[:4]
        self._factors, self._certificate, self._partners = squares[4:9], squares[9], squares[10, 0]
        self._B = work[-_WIDE * M * N :].reshape(-1, N)[:m, :n].T
        self._address = ctypes.c_void_p(work.ctypes.data)
        self._factored: Lyapunov | None = None
        self._certified: Lyapunov | None = None

    def pose(self, A: Array, B: Array, Q: Array, X: Array) -> None:
        self._A[...], self._B[...], self._Q[...], self.X[...] = A, B, Q, X

    def step(self, lyapunov: Lyapunov) -> list[float]:
        if isinstance(lyapunov, EigenLyapunov):
            if lyapunov is not self._factored:
                self._factors[...], self._partners[...] = lyapunov.factors, lyapunov.partner
                self._work[2], self._factored = lyapunov.has_pairs, lyapunov
            self._kernels.newton_step(self._address)
        else:
            self._kernels.newton_residual(self._address)
            self._step[...] = lyapunov.solve(self._step)
            self._kernels.newton_update(self._address)
        return self._lengths.tolist()

    def is_certified(self, lyapunov: Lyapunov) -> bool:
        if lyapunov is not self._certified:
            self._certificate[...], self._certified = lyapunov.certificate, lyapunov
        return bool(self._kernels.newton_is_certified(self._address))


def newton_for(shape: tuple[int, ...]) -> Newton:
    library = kernels.library() if 0 < shape[0] <= _LARGEST else None
    return Newton(shape) if library is None else CompiledNewton(shape, library)
