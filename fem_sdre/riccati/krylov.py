"""Grows a Galerkin basis by rational Krylov steps."""

import numpy as np

from fem_sdre.core.errors import RiccatiError
from fem_sdre.core.ranks import Array
from fem_sdre.core.sparse import Sparse
from fem_sdre.riccati.galerkin import Galerkin, Solution
from fem_sdre.riccati.pencil import real_columns

_RATIO = 6.0  # between shifts: each costs a factorisation, and serves about this range of rates
_MOST_SHIFTS = 14  # they then span ten decades
_MOST_COLUMNS = 1200  # beyond this, the small equation is no longer small
_UNEXPLORED = 0.6  # while the top shift finds this share of the most, faster scales remain
_UNEXPLORED_STATES = 0.3  # the same with a state weight, where fast scales fade more slowly
_ENOUGH, _ENOUGH_UNEXPLORED = 0.15, 0.01  # of the tolerance: the estimate can be low, more so then
_WORTH_A_COLUMN = 0.02  # of the largest new direction: smaller ones come back if they matter


class Krylov:
    def __init__(self, space: Galerkin) -> None:
        self._space, self._pencil, self._random = space, space.pencil, np.random.default_rng(0)
        self.shifts: list[complex] = []

    def rescue(self, A: Sparse, B: Array) -> Solution:
        """Plain Krylov steps, until the projected equation has a solution."""
        pencil, space = self._pencil, self._space
        block = np.hstack([space.C.T, B])
        for power in range(12):
            block = pencil.solve(pencil.shift * _RATIO ** (power % 3), block)
            space.include(block)
            space.rebase(None)
            if solution := space.solve(space.project(A), B):
                return solution
            block = pencil.E.transposed_times(space.columns[:, -block.shape[1] :])
        raise self.no_convergence()

    def enlarge(
        self, A: Sparse, B: Array, solution: Solution, for_gain: bool
    ) -> tuple[Solution | None, float]:
        """One round of new columns. Also returns the error that the old gain seemed to have."""
        pencil, space = self._pencil, self._space
        if space.size > _MOST_COLUMNS:
            raise self.no_convergence()
        if space.two_sided:
            blocks = [self._trajectory_block(A, B, solution, shift) for shift in self.shifts]
        else:
            blocks = [self._range_block(A, B, solution, shift, for_gain) for shift in self.shifts]
        sizes = np.array([np.linalg.norm(pencil.lengths(W)) for W in blocks])
        expected = float(np.linalg.norm(sizes) / (np.linalg.norm(solution.XB) or 1.0))
        share = _UNEXPLORED_STATES if space.two_sided else _UNEXPLORED
        unexplored = len(sizes) < _MOST_SHIFTS and sizes[-1] >= share * sizes.max()
        if (
            for_gain
            and expected < (_ENOUGH_UNEXPLORED if unexplored else _ENOUGH) * space.tolerance
        ):
            return solution, expected
        Y, new = solution.N @ space.E_inverse, space.complement(np.hstack(blocks))
        added = space.extend(new, relative=_WORTH_A_COLUMN, floor=1e-13 * sizes.max())
        if unexplored:
            self.shifts.append(_RATIO * self.shifts[-1])
        if not added:
            return solution, 0.0
        space.rebase(np.pad(Y, (0, added)))
        return space.solve(space.project(A), B), expected

    def _range_block(
        self, A: Sparse, B: Array, solution: Solution, shift: complex, for_gain: bool
    ) -> Array:
        """Directions that X lacks, each as long as the error that it leaves in X B.

        For a shift s, the error of X holds about (s E^T - A^T)^-1 F (s - A_cl)^-1 2 s and its
        transpose, where F is the residual. The first part acts on B directly. Random probes measure
        what the second does to B.
        """
        pencil, space, m = self._pencil, self._space, B.shape[1]
        probes = min(m, 3) if for_gain else max(2, len(space.C))
        random = self._random.standard_normal((space.size, probes))
        G = solution.resolvent(shift, np.hstack([solution.B, random]) if for_gain else random)
        W = pencil.solve(shift, space.residual(A, solution, G))
        if not for_gain:
            return shift * W
        seen = np.linalg.norm(space.ranks.dot(B, W[:, m:]), axis=0)
        W[:, m:] *= seen / np.maximum(pencil.lengths(W[:, m:]), 1e-300)
        return W

    def _trajectory_block(self, A: Sparse, B: Array, solution: Solution, shift: complex) -> Array:
        """The same for a basis that holds states too. A state weighs as much as its costate."""
        pencil = self._pencil
        state, costate = self._space.corrections(A, B, solution, shift)
        state *= pencil.lengths(costate) / np.maximum(pencil.state_lengths(state), 1e-300)
        return real_columns(np.hstack([costate, state / pencil.metric]))

    def polish(self, A: Sparse, B: Array, tolerance: float) -> tuple[Array, float]:
        """Go on until the relative residual is below `tolerance`. Returns the gain and that."""
        solution, best, stalled = self._space.solve(self._space.project(A), B), np.inf, 0
        while stalled < 12:
            solution = solution or self.rescue(A, B)
            residual = self._space.residual_norm(A, solution)
            if residual <= tolerance:
                return self._space.gain(solution), residual
            best, stalled = (residual, 0) if residual < 0.9 * best else (best, stalled + 1)
            solution, _ = self.enlarge(A, B, solution, for_gain=False)
        raise self.no_convergence()

    def no_convergence(self) -> RiccatiError:
        return RiccatiError(
            f"The low-rank Riccati solver did not converge with {self._space.size} columns. The "
            "solution may not have low rank, or a mode may be barely within the actuators' reach. "
            "Add an actuator, or solve a small equation densely."
        )
