"""A low-rank Riccati solver that recycles its rational Krylov basis from one equation to the next.

It solves A^T X E + E^T X A - E^T X B B^T X E + C^T C = 0 with X = V Y V^T, by Galerkin projection.
The leading columns of V are the rightmost eigenvectors of A: with them in the basis, a projected
solution that stabilises cannot hide an unstable mode. See docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fem_sdre.core.errors import RiccatiError
from fem_sdre.core.ranks import Array
from fem_sdre.core.sparse import Sparse
from fem_sdre.riccati.dense import WarmRiccati, residual
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.spectrum import Modes, rightmost_modes
from fem_sdre.riccati.subspace import Subspace

_RATIO = 6.0
"""Between neighbouring shifts."""
_MOST_COLUMNS = 1200


@dataclass(frozen=True, eq=False)
class _Solution:
    """In the coordinates g of x = V g: g' = A g + B u, with value g^T Z g. N is Y V^T E V."""

    A: Array
    B: Array
    Z: Array
    N: Array

    @property
    def XB(self) -> Array:
        """The coordinates of X B."""
        return self.N @ self.B

    def resolvent(self, shift: float, rhs: Array) -> Array:
        closed_loop = self.A - self.B @ (self.B.T @ self.Z)
        return 2 * np.linalg.solve(np.eye(len(rhs)) - closed_loop / shift, rhs)


class RecycledRiccati:
    """`tolerance` is the relative accuracy of the gain, and `least_reach` as in `require_reach`."""

    def __init__(
        self,
        pencil: Pencil,
        C: Array,
        tolerance: float,
        least_reach: float,
        find_modes: Callable[[Pencil, Sparse, Array | None, int], Modes] = rightmost_modes,
    ) -> None:
        self._pencil, self._ranks, self._C = pencil, pencil.ranks, C
        self._tolerance, self._random = tolerance, np.random.default_rng(0)
        self.least_reach, self._find_modes = least_reach, find_modes
        self._space = Subspace(pencil)
        self.modes: Modes | None = None
        self._shifts: list[float] = []
        self._validated: tuple[Array, Array] | None = None
        self._sensitivities = [5.0]
        self._compact_size, self._idle, self._in_reach = 0, 0, True

    def close(self) -> None:
        self._space.close()
        self._pencil.close()

    @property
    def rank(self) -> int:
        return self._space.size

    def gain(self, A: Sparse, B: Array) -> Array:
        """B^T X E."""
        projected = self._space.project(A) if self._space.size else None
        if projected is None or self._has_moved(projected):
            projected = self._refresh(A, B)
        assert self.modes is not None
        self._in_reach = False
        self.modes.require_reach(self._pencil, B, self.least_reach)
        self._in_reach = True
        solution = self._solve(projected, B)
        drift = self._drift(A, solution)
        if solution is None or drift * max(self._sensitivities) > 0.3 * self._tolerance:
            solution, self._idle = self._converge(A, B, solution, drift), 0
        elif self._idle == 12 and self._space.size > self._compact_size + 8:
            solution = self._converge(A, B, solution, drift, spare=0)  # A has settled
        self._idle += 1
        return self._gain(solution)

    def _gain(self, solution: _Solution) -> Array:
        return self._pencil.E.transposed_times(self._space.times(solution.XB)).T

    def _has_moved(self, projected: Array) -> bool:
        """Whether A's rightmost eigenvalues have moved so far that others may have passed them."""
        assert self.modes is not None
        k = len(self.modes.T)
        now = np.linalg.solve(self._E[:k, :k], projected[:k, :k])
        before = np.linalg.solve(self._E[:k, :k], self._frozen_block)
        margin = abs(self.modes.rates.min())
        more = np.count_nonzero(np.linalg.eigvals(now).real > 1e-9 * margin) - self.modes.unstable
        allowed = 0.5 * margin if self._in_reach else 0.0
        return bool(more > 0 or np.linalg.norm(now - before, 2) > allowed)

    def _refresh(self, A: Sparse, B: Array) -> Array:
        """Freeze A for the shifted solves, and put its rightmost modes first in the basis."""
        pencil, space = self._pencil, self._space
        start = None if self.modes is None else self.modes.W
        self.modes = self._find_modes(pencil, pencil.freeze(A), start, B.shape[1])
        self._shifts = [pencil.shift]
        space.include(self.modes.W)
        space.include(self.modes.W)  # what the first pass dropped beside larger parts
        first = space.coordinates(self.modes.W)
        space.rotate(np.linalg.qr(first, mode="complete")[0])
        if start is None:
            space.include(pencil.solve(pencil.shift, self._C.T))
        self._rebase(None)
        projected, k = space.project(A), len(self.modes.T)
        self._frozen_block = projected[:k, :k]
        return projected

    def _rebase(self, Y: Array | None) -> None:
        """Project what does not change from one equation to the next, after V has changed."""
        self._E = self._space.project(self._pencil.E)
        self._E_inverse = np.linalg.inv(self._E)
        self._CV = self._ranks.sum(self._C @ self._space.columns)
        self._Q = self._CV.T @ self._CV
        start = None if Y is None else self._E.T @ Y @ self._E
        self._dense = WarmRiccati(min(0.03 * self._tolerance, 1e-5), start)
        self._validated = None

    def _solve(self, projected: Array, B: Array) -> _Solution | None:
        """None if the projected equation has no solution, which a larger basis may mend."""
        A_r = self._E_inverse @ projected
        B_r = self._E_inverse @ self._ranks.dot(self._space.columns, B)
        try:
            Z = self._dense.solve(A_r, B_r, self._Q)
        except RiccatiError:
            return None
        return _Solution(A_r, B_r, Z, self._E_inverse.T @ Z)

    def _residual(self, A: Sparse, solution: _Solution, G: Array) -> Array:
        """The Riccati residual times V G."""
        space, E = self._space, self._pencil.E
        inner = solution.A.T @ (solution.Z @ G) + self._Q @ G
        both = space.times(np.hstack([solution.N @ G, self._E_inverse.T @ inner]))
        F = A.transposed_times(both[:, : G.shape[1]])
        F -= E.transposed_times(both[:, G.shape[1] :])
        F += ((self._CV @ G).T @ self._C).T
        return F

    def _drift(self, A: Sparse, solution: _Solution | None) -> float:
        """About how much error the gain has gathered since the basis was last checked."""
        if solution is None or self._validated is None:
            return np.inf
        G, before = self._validated
        moved = self._pencil.solve(self._pencil.shift, self._residual(A, solution, G) - before)
        size = np.linalg.norm(solution.XB) or 1.0
        return float(np.linalg.norm(self._pencil.lengths(moved)) / size)

    def _converge(
        self, A: Sparse, B: Array, solution: _Solution | None, drift: float, spare: int = 45
    ) -> _Solution:
        """Enlarge the basis until the gain stands still."""
        moved = 0.0
        for round_ in range(200):
            if round_ == 10 and drift < np.inf:  # the frozen operator has stopped helping
                solution = self._solve(self._refresh(A, B), B)
            before, shifts = solution or self._rescue(A, B), len(self._shifts)
            solution, expected = self._enlarge(A, B, before, for_gain=True)
            if solution is not None:
                change = _distance(solution.XB, before.XB)
                moved += change or 0.5 * expected
                weight = 3.0 if len(self._shifts) > shifts else 0.3  # a new shift is still untried
                if max(change, weight * expected) <= 0.5 * self._tolerance:
                    break
        else:
            raise self._no_convergence()
        if 0 < drift < np.inf:
            self._sensitivities = [*self._sensitivities[-2:], min(max(moved / drift, 4.0), 100.0)]
        return self._accept(A, B, solution, spare if self._compact_size else 15)

    def _accept(self, A: Sparse, B: Array, solution: _Solution, spare: int) -> _Solution:
        """Measure drift from here on. Columns that the present equation does not need tell where
        the solution is heading, so `spare` of them may stay."""
        if self._space.size > self._compact_size + spare:
            solution = self._compress(A, B, solution)
        G = solution.resolvent(self._pencil.shift, solution.B)
        self._validated = G, self._residual(A, solution, G)
        return solution

    def _rescue(self, A: Sparse, B: Array) -> _Solution:
        """Plain Krylov steps, until the projected equation has a solution."""
        pencil, space = self._pencil, self._space
        block = np.hstack([self._C.T, B])
        for power in range(12):
            block = pencil.solve(pencil.shift * _RATIO ** (power % 3), block)
            space.include(block)
            self._rebase(None)
            if solution := self._solve(space.project(A), B):
                return solution
            block = pencil.E.transposed_times(space.columns[:, -block.shape[1] :])
        raise self._no_convergence()

    def _enlarge(
        self, A: Sparse, B: Array, solution: _Solution, for_gain: bool
    ) -> tuple[_Solution | None, float]:
        """One round of new columns. Also returns the error that the old gain was expected to have.

        For a shift s, the error of X holds about (s E^T - A^T)^-1 F (s - A_cl)^-1 2 s and its
        transpose, where F is the residual. The first part acts on B directly. Random probes measure
        what the second does to B.
        """
        pencil, space, m = self._pencil, self._space, B.shape[1]
        if space.size > _MOST_COLUMNS:
            raise self._no_convergence()
        probes = min(m, 3) if for_gain else max(2, len(self._C))
        blocks = []
        for shift in self._shifts:
            random = self._random.standard_normal((space.size, probes))
            G = solution.resolvent(shift, np.hstack([solution.B, random]) if for_gain else random)
            W = pencil.solve(shift, self._residual(A, solution, G))
            if for_gain:
                seen = np.linalg.norm(self._ranks.dot(B, W[:, m:]), axis=0)
                W[:, m:] *= seen / np.maximum(pencil.lengths(W[:, m:]), 1e-300)
            blocks.append(W if for_gain else shift * W)
        sizes = np.array([np.linalg.norm(pencil.lengths(W)) for W in blocks])
        expected = float(np.linalg.norm(sizes) / (np.linalg.norm(solution.XB) or 1.0))
        # While the highest shift still finds the most, faster scales have not been looked at.
        unexplored = len(sizes) < 14 and sizes[-1] >= 0.6 * sizes.max()
        if for_gain and expected < (0.01 if unexplored else 0.15) * self._tolerance:
            return solution, expected
        Y = solution.N @ self._E_inverse
        added = space.extend(
            space.complement(np.hstack(blocks)), relative=0.02, floor=1e-13 * sizes.max()
        )
        if unexplored:
            self._shifts.append(_RATIO * self._shifts[-1])
        if not added:
            return solution, 0.0
        self._rebase(np.pad(Y, (0, added)))
        return self._solve(space.project(A), B), expected

    def _compress(self, A: Sparse, B: Array, solution: _Solution) -> _Solution:
        """Keep the modes and the leading directions of X."""
        assert self.modes is not None
        space, k = self._space, len(self.modes.T)
        Y = solution.N @ self._E_inverse
        U = np.linalg.svd(np.hstack([Y[k:], solution.XB[k:]]), full_matrices=False)[0]
        U = block_diag(np.eye(k), U)
        projected, B_r = self._E @ solution.A, self._E @ solution.B
        fewest, most = k, space.size
        while most - fewest > 2:  # bisect for the fewest columns that leave the gain as it is
            middle = (fewest + most) // 2
            if self._error_of(U[:, :middle], projected, B_r, Y, solution) < 0.03 * self._tolerance:
                most = middle
            else:
                fewest = middle
        self._compact_size = most
        if most == space.size:
            return solution
        U = U[:, :most]
        space.rotate(U)
        self._rebase(U.T @ Y @ U)
        return self._solve(U.T @ projected @ U, B) or self._rescue(A, B)

    def _error_of(self, U: Array, A: Array, B: Array, Y: Array, solution: _Solution) -> float:
        """How far the gain would move on the smaller basis V U."""
        E = U.T @ self._E @ U
        dense = WarmRiccati(0.003 * self._tolerance, E.T @ (U.T @ Y @ U) @ E)
        B = np.linalg.solve(E, U.T @ B)
        try:
            Z = dense.solve(np.linalg.solve(E, U.T @ A @ U), B, U.T @ self._Q @ U)
        except RiccatiError:
            return np.inf
        return _distance(U @ np.linalg.solve(E.T, Z @ B), solution.XB)

    def polish(self, A: Sparse, B: Array, tolerance: float) -> tuple[Array, float]:
        """After `gain`: go on until the relative residual is below `tolerance`. Returns both."""
        solution, best, stalled = self._solve(self._space.project(A), B), np.inf, 0
        while stalled < 12:
            solution = solution or self._rescue(A, B)
            residual = self._residual_norm(A, solution)
            if residual <= tolerance:
                return self._gain(solution), residual
            best, stalled = (residual, 0) if residual < 0.9 * best else (best, stalled + 1)
            solution, _ = self._enlarge(A, B, solution, for_gain=False)
        raise self._no_convergence()

    def _residual_norm(self, A: Sparse, solution: _Solution) -> float:
        """|residual| / (|C^T C| + |K^T K|) in the Frobenius norm, from the residual's factors."""
        k, dot, norm = self._space.size, self._ranks.dot, np.linalg.norm
        P = self._pencil.E.transposed_times(self._space.columns) @ self._E_inverse.T
        inner = residual(solution.A, solution.B, self._Q, solution.Z)
        F = self._residual(A, solution, np.eye(k)) + P @ inner / 2
        factors = np.hstack([F, P, self._C.T - P @ self._CV.T])
        R = np.linalg.qr(self._ranks.stack(np.linalg.qr(factors, mode="r")), mode="r")
        half, K = R[:, :k] @ R[:, k : 2 * k].T, self._gain(solution)
        size = norm(dot(self._C.T, self._C.T)) + norm(dot(K.T, K.T))
        return float(norm(half + half.T + R[:, 2 * k :] @ R[:, 2 * k :].T) / (size or 1.0))

    def _no_convergence(self) -> RiccatiError:
        return RiccatiError(
            f"The low-rank Riccati solver did not converge with {self._space.size} columns. The "
            "solution may not have low rank, or a mode may be barely within the actuators' reach. "
            "Add an actuator, or solve a small equation densely."
        )


def _distance(new: Array, old: Array) -> float:
    """Relative, where `old` may have coordinates in fewer columns."""
    gap = np.linalg.norm(new - np.pad(old, ((0, len(new) - len(old)), (0, 0))))
    return float(gap / (np.linalg.norm(new) or 1.0))
