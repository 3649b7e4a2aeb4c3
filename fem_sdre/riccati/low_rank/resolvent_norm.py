"""The norm of (s E^T - A^T)^-1 F, for residuals F that change smoothly from step to step.

Where F is close to a combination of the last right-hand sides, a least-squares fit to those gives
an approximate upper bound, and saves the solve.
"""

import numpy as np

from fem_sdre.linalg.replicated import from_first
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.support import Array

_KEPT = 3
"""The solves that are remembered. Three right-hand sides span a parabola in time."""
_CAUTION = 2.0  # a safety factor, for mass lumping and for modes that are not orthogonal


class ResolventNorm:
    """Computes or bounds the norm at the pencil's `shift`, and remembers the last solves."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._roots = (np.sqrt(pencil.inverse_masses) * pencil.scales)[:, None]
        self.forget()

    def forget(self) -> None:
        self._loads = self._responses = self._fit = np.empty((0, 0))

    def solved(self, F: Array) -> float:
        """The norm, by a solve."""
        pencil = self._pencil
        response = (pencil.roots[:, None] * pencil.solve(pencil.shift, F)).ravel("F")
        self._loads = loads = np.array([*self._loads[1 - _KEPT :], (self._roots * F).ravel("F")])
        self._responses = np.array([*self._responses[1 - _KEPT :], response])
        gram = pencil.ranks.dot(loads.T, loads.T)
        self._fit = from_first(pencil.ranks, lambda: np.linalg.pinv(gram, 1e-10, hermitian=True))
        return pencil.ranks.norm(response)

    def bound(self, F: Array, gap: float) -> float:
        """A bound on the norm, without a solve. `gap` is the shift's distance to the spectrum."""
        if not len(self._loads):
            return np.inf
        ranks, load = self._pencil.ranks, (self._roots * F).ravel("F")
        c = self._fit @ ranks.sum(self._loads @ load)
        known = ranks.norm(c @ self._responses)
        return known + _CAUTION * ranks.norm(load - c @ self._loads) / gap
