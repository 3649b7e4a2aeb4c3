"""Secant extrapolation of the Riccati gain, which spares a solve while the matrix A moves little.

Let A_0 and A_1 be the last two matrices that were solved for, with the gains K_0 and K_1. For A =
A_1 + c (A_1 - A_0) + D, the gain is K_1 + c (K_1 - K_0), up to the relative error

    s |D| + |c (c + 1)| (s |A_1 - A_0|)^2.

The size of a matrix is a rate: the largest absolute row sum over the row's mass. s is the gain's
sensitivity, which is about the inverse of the closed loop's slowest decay rate. So a step that
passes moves A by a thousandth of that rate or so, and leaves the loop stable.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy

from fem_sdre.full.pattern import Pattern
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.support import Array
from fem_sdre.support.backend import PETSc

_SHARE = 0.1  # of the tolerance: the Riccati solver leaves twice this
_NOISE = 0.03  # of the tolerance: two gains from one basis may differ by this for no reason
_FARTHEST = 2.0  # the largest c, which magnifies that noise
_OFF_LINE = 3.0  # the weight of D, since no gain has shown the sensitivity in its direction
_CLOSE = 1e-3  # relative: while gains differ by more, none can be predicted, so A is not kept


class Secant:
    """Records solved equations, and extrapolates their gains. `decay` gives the slowest decay rate
    of the closed loop that was last recorded."""

    def __init__(
        self, pattern: Pattern, pencil: Pencil, tolerance: float, decay: Callable[[], float]
    ) -> None:
        self._pattern, self._pencil, self._ranks = pattern, pencil, pencil.ranks
        self._tolerance, self._decay = tolerance, decay
        self._work: Sparse | None = None
        self._B = self._values = np.empty(0)
        self._slowest = np.inf
        self.forget()

    def close(self) -> None:
        if self._work is not None:
            self._work.close()

    def forget(self) -> None:
        self._K: Any = None
        self._last: Any = None
        self._step: Any = None

    def _read(self, A: Sparse) -> Array:
        if self._work is None:
            self._values = np.zeros(self._pattern.size)
            self._work = Sparse(self._pattern.wrap(self._values))
        A.mat.copy(self._work.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return self._values

    def _rate(self) -> float:
        """The size of the matrix in the work array. It overwrites the entries by their moduli."""
        assert self._work is not None
        pencil = self._pencil
        np.abs(self._values, out=self._values)
        rates = (self._work @ pencil.scales) * pencil.inverse_masses / pencil.scales
        return max(self._ranks.everyones(float(rates.max(initial=0.0))))

    def _same_inputs(self, B: Array) -> bool:
        return not self._ranks.sum(float(not np.array_equal(B, self._B)))

    def record(self, A: Sparse, B: Array, K: Array) -> None:
        """Records the gain K of A and B. All gains since `forget` must come from one basis."""
        known, last, moved = self._K, self._last, np.inf
        if known is not None and self._same_inputs(B):
            self._change = K - known
            moved = self._ranks.norm(self._change) / (self._ranks.norm(K) or 1.0)
        self.forget()
        self._K, self._B = K.copy(), B
        if moved > _CLOSE:
            self._slowest = np.inf
            return
        values = self._read(A)
        self._last = values.copy()
        if last is None:
            return
        step = np.subtract(values, last, out=last)
        values[:] = step
        self._size = self._rate()
        if self._size > 2 * _CLOSE * self._slowest:  # spares the eigenvalues, which barely move
            return
        self._slowest = decay = self._decay()
        seen = max(moved - _NOISE * self._tolerance, 0.0) / max(self._size, 1e-300)
        self._sensitivity = max(seen, 1 / decay) if decay > 0 else np.inf
        if self._sensitivity < np.inf and self._sensitivity * self._size < 2 * _CLOSE:
            self._step, self._square = step, float(self._ranks.dot(step, step))

    def gain(self, A: Sparse, B: Array) -> Array | None:
        """The extrapolated gain, or None unless it is good to a small share of the tolerance."""
        if self._step is None or not self._same_inputs(B):
            return None
        change, s = self._read(A), self._sensitivity
        change -= self._last
        c = float(self._ranks.dot(change, self._step)) / (self._square or 1.0)
        c = min(max(c, -_FARTHEST), _FARTHEST)
        if len(change):
            daxpy(self._step, change, a=-c)
        error = _OFF_LINE * s * self._rate() + abs(c * (c + 1)) * (s * self._size) ** 2
        return self._K + c * self._change if error <= _SHARE * self._tolerance else None
