"""A low-rank Riccati solver that recycles its basis from one equation to the next.

The leading columns are the rightmost eigenvectors of A: with them in the basis, a projected
solution that stabilises cannot hide an unstable mode. See docs/riccati.md.
"""

from collections.abc import Callable

import numpy as np

from fem_sdre.core.ranks import Array
from fem_sdre.core.sparse import Sparse
from fem_sdre.riccati.galerkin import Galerkin, Solution
from fem_sdre.riccati.krylov import Krylov
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.spectrum import Modes, rightmost_modes

_DRIFT, _SETTLED = 0.3, 0.5  # of the tolerance: a gain has the error of both, so they sum to < 1
_SENSITIVITY = 5.0, 4.0, 100.0  # the gain's change over the drift: at first, at least, at most
_TRIED, _UNTRIED = 0.3, 3.0  # weights of the expected error: a new shift may find far more
_SPARE, _FIRST_SPARE = 45, 15  # columns beyond the needed tell where the solution is heading
_IDLE, _IDLE_SPARE = 12, 8  # after so many steps unchanged, A has settled and spares only cost
_LARGE, _GOOD_ENOUGH = 200, 1e-3  # with a weight, a basis this large may settle for this accuracy
_STALE = 10  # rounds, after which the frozen operator has stopped helping


class RecycledRiccati:
    """`tolerance` is the relative accuracy of the gain, and `least_reach` as in `require_reach`.

    The state costs C^T C + weight. C may have no rows, and the caller closes `weight`.
    """

    def __init__(
        self,
        pencil: Pencil,
        C: Array,
        tolerance: float,
        least_reach: float,
        find_modes: Callable[[Pencil, Sparse, Array | None, int], Modes] = rightmost_modes,
        weight: Sparse | None = None,
    ) -> None:
        self._pencil, self._space = pencil, Galerkin(pencil, C, weight, tolerance)
        self.krylov = Krylov(self._space)
        self.least_reach, self._find_modes = least_reach, find_modes
        self._sensitivities = [_SENSITIVITY[0]]
        self._compact_size, self._idle, self._in_reach = 0, 0, True

    def close(self) -> None:
        self._space.close()
        self._pencil.close()

    def gain(self, A: Sparse, B: Array) -> Array:
        """B^T X E."""
        projected = self._space.project(A) if self._space.size else None
        if projected is None or self._has_moved(projected):
            projected = self._refresh(A, B)
        self._in_reach = False
        self.modes.require_reach(self._pencil, B, self.least_reach)
        self._in_reach = True
        solution = self._space.solve(projected, B)
        drift = self._drift(A, solution)
        if solution is None or drift * max(self._sensitivities) > _DRIFT * self._space.tolerance:
            solution, self._idle = self._converge(A, B, solution, drift, _SPARE), 0
        elif self._idle == _IDLE and self._space.size > self._compact_size + _IDLE_SPARE:
            solution = self._converge(A, B, solution, drift, 0)
        self._idle += 1
        return self._space.gain(solution)

    def _has_moved(self, projected: Array) -> bool:
        """Whether A's rightmost eigenvalues have moved so far that others may have passed them."""
        k, margin = len(self.modes.T), abs(self.modes.rates.min())
        now = np.linalg.solve(self._space.E[:k, :k], projected[:k, :k])
        before = np.linalg.solve(self._space.E[:k, :k], self._frozen_block)
        more = np.count_nonzero(np.linalg.eigvals(now).real > 1e-9 * margin) - self.modes.unstable
        allowed = 0.5 * margin if self._in_reach else 0.0
        return bool(more > 0 or np.linalg.norm(now - before, 2) > allowed)

    def _refresh(self, A: Sparse, B: Array) -> Array:
        """Freeze A for the shifted solves, and put its rightmost modes first in the basis."""
        pencil, space = self._pencil, self._space
        start = self.modes.W if space.size else None
        self.modes: Modes = self._find_modes(pencil, pencil.freeze(A), start, B.shape[1])
        self.krylov.shifts = [pencil.shift]
        space.include(self.modes.W)
        space.include(self.modes.W)  # what the first pass dropped beside larger parts
        space.rotate(np.linalg.qr(space.coordinates(self.modes.W), mode="complete")[0])
        if start is None:
            space.include(pencil.solve(pencil.shift, space.C.T))
        if space.two_sided:
            response = pencil.respond(pencil.shift, B)
            costate = pencil.solve(pencil.shift, space.cost(response))
            space.include(np.hstack([response / pencil.metric, costate]))
        space.rebase(None)
        projected, k = space.project(A), len(self.modes.T)
        self._frozen_block = projected[:k, :k]
        return projected

    def _drift(self, A: Sparse, solution: Solution | None) -> float:
        """About how much error the gain has gathered since the basis was last checked."""
        if solution is None or self._space.checked is None:
            return np.inf
        (G, before), pencil = self._space.checked, self._pencil
        moved = pencil.solve(pencil.shift, self._space.residual(A, solution, G) - before)
        return float(np.linalg.norm(pencil.lengths(moved)) / (np.linalg.norm(solution.XB) or 1.0))

    def _converge(
        self, A: Sparse, B: Array, solution: Solution | None, drift: float, spare: int
    ) -> Solution:
        """Enlarge the basis until the gain stands still, and measure drift from there on."""
        space, krylov, moved = self._space, self.krylov, 0.0
        for round_ in range(200):
            if round_ == _STALE and drift < np.inf:
                solution = space.solve(self._refresh(A, B), B)
            before, shifts = solution or krylov.rescue(A, B), len(krylov.shifts)
            solution, expected = krylov.enlarge(A, B, before, for_gain=True)
            if solution is not None:
                change = solution.distance(before.XB)
                moved += change or 0.5 * expected
                weight = _UNTRIED if len(krylov.shifts) > shifts else _TRIED
                if max(change, weight * expected) <= _SETTLED * space.tolerance:
                    break
                if space.weight is not None and space.size > _LARGE:
                    reached = max(change, weight * expected) / _SETTLED
                    space.tolerance = max(space.tolerance, min(reached, _GOOD_ENOUGH))
        else:
            raise krylov.no_convergence()
        if 0 < drift < np.inf:
            found = float(np.clip(moved / drift, *_SENSITIVITY[1:]))
            self._sensitivities = [*self._sensitivities[-2:], found]
        if space.two_sided and not self._compact_size:
            self._compact_size = space.size
        if space.size > (self._compact_size + spare if self._compact_size else _FIRST_SPARE):
            compressed, self._compact_size = (
                space.compress(B, solution, len(self.modes.T)),
                space.size,
            )
            solution = compressed or krylov.rescue(A, B)
        if not space.two_sided:  # or else every gain is checked in full
            G = solution.resolvent(self._pencil.shift, solution.B)
            space.checked = G, space.residual(A, solution, G)
        return solution
