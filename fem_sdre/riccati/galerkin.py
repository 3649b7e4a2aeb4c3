"""A^T X E + E^T X A - E^T X B B^T X E + Q = 0, projected on a basis V: X = V Y V^T.

Q is C^T C, plus a sparse weight if there is one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_continuous_lyapunov

from fem_sdre.core.errors import RiccatiError
from fem_sdre.core.ranks import Array
from fem_sdre.core.sparse import Sparse
from fem_sdre.riccati.dense import WarmRiccati, residual
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.subspace import Subspace

_SHARE = 0.03  # of the tolerance, for a small solve or a compression: many of them add up


@dataclass(frozen=True, eq=False)
class Solution:
    """In the coordinates g of x = V g: g' = A g + B u, with value g^T Z g. N is Y V^T E V."""

    A: Array
    B: Array
    Z: Array
    N: Array

    @property
    def XB(self) -> Array:
        """The coordinates of X B."""
        return self.N @ self.B

    @property
    def K(self) -> Array:
        return self.B.T @ self.Z

    @property
    def closed_loop(self) -> Array:
        return self.A - self.B @ self.K

    def resolvent(self, shift: complex, rhs: Array) -> Array:
        """The part of `rhs` in the closed loop's modes near -shift, roughly."""
        shifted = shift.conjugate() * np.eye(len(rhs)) - self.closed_loop
        return 2 * shift.real * np.linalg.solve(shifted, rhs)

    def distance(self, XB: Array) -> float:
        """Relative, from an X B that may have coordinates in fewer columns."""
        gap = np.linalg.norm(self.XB - np.pad(XB, ((0, len(self.N) - len(XB)), (0, 0))))
        return float(gap / (np.linalg.norm(self.XB) or 1.0))


def _trajectory(solution: Solution) -> Array:
    """The states and costates that follow an impulse of the inputs, and X B, each of size one."""
    gramian = solve_continuous_lyapunov(solution.closed_loop, -solution.B @ solution.B.T)
    squares, U = np.linalg.eigh(gramian)
    states = U * np.sqrt(abs(squares))
    parts = states, solution.N @ states, solution.XB
    return np.hstack([part / (np.linalg.norm(part) or 1.0) for part in parts])


class Galerkin(Subspace):
    """The basis, with what stays the same from one equation to the next."""

    def __init__(self, pencil: Pencil, C: Array, weight: Sparse | None, tolerance: float) -> None:
        super().__init__(pencil)
        self.C, self.weight, self.tolerance = C, weight, tolerance
        self.two_sided = weight is not None
        """Whether the basis holds the closed loop's response to B, and not only X's range."""

    def states(self, G: Array) -> Array:
        return self.pencil.as_states(self.times(G))

    def cost(self, X: Array) -> Array:
        """Q X."""
        if X.dtype.kind == "c":
            return self.cost(X.real) + 1j * self.cost(X.imag)
        image = (self.ranks.sum(self.C @ X).T @ self.C).T
        return image if self.weight is None else image + self.weight @ X

    def rebase(self, Y: Array | None) -> None:
        """After V has changed. The next solve starts from Y."""
        self.E = self.project(self.pencil.E)
        self.E_inverse = np.linalg.inv(self.E)
        self._CV = self.ranks.sum(self.C @ self.pencil.as_states(self.columns))
        self._Q = self._CV.T @ self._CV
        if self.weight is not None:
            weighted = self.tested(self.weight @ self.pencil.as_states(self.columns))
            self._Q += (weighted + weighted.T) / 2
        start = None if Y is None else self.E.T @ Y @ self.E
        self._dense = WarmRiccati(min(_SHARE * self.tolerance, 1e-5), start)
        self.checked: tuple[Array, Array] | None = None

    def solve(self, projected: Array, B: Array) -> Solution | None:
        """None if the projected equation has no solution, which a larger basis may mend."""
        A_r, B_r = self.E_inverse @ projected, self.E_inverse @ self.ranks.dot(self.columns, B)
        try:
            Z = self._dense.solve(A_r, B_r, self._Q)
        except RiccatiError:
            return None
        return Solution(A_r, B_r, Z, self.E_inverse.T @ Z)

    def gain(self, solution: Solution) -> Array:
        return self.pencil.E.transposed_times(self.times(solution.XB)).T

    def residual(self, A: Sparse, solution: Solution, G: Array) -> Array:
        """The Riccati residual times V G."""
        inner = solution.A.T @ (solution.Z @ G) + self._Q @ G
        both = self.times(np.hstack([solution.N @ G, self.E_inverse.T @ inner]))
        F = A.transposed_times(both[:, : G.shape[1]])
        F -= self.pencil.E.transposed_times(both[:, G.shape[1] :])
        F += ((self._CV @ G).T @ self.C).T
        return F if self.weight is None else F + self.weight @ self.states(G)

    def corrections(
        self, A: Sparse, B: Array, solution: Solution, shift: complex
    ) -> tuple[Array, Array]:
        """What the basis lacks, at the rates near `shift`, of a state and of its costate.

        X B is the first costate of the optimal trajectory that starts from E^-1 B. So the gain is
        right once the basis holds that trajectory, whatever the rank of X.
        """
        pencil, E = self.pencil, self.pencil.E
        G = solution.resolvent(shift, solution.B)
        x, u = self.states(G), 2 * shift.real * np.eye(B.shape[1]) - solution.K @ G
        state = pencil.respond(shift, B @ u + A @ x - shift.conjugate() * (E @ x))
        state -= self.states(self.E_inverse @ self.dot(E @ state))
        moved = solution.N @ (self.E_inverse @ self.dot(A @ state))
        load = self.residual(A, solution, G) + self.cost(state)
        return state, pencil.solve(shift, load + E.transposed_times(self.times(moved)))

    def residual_norm(self, A: Sparse, solution: Solution) -> float:
        """|residual| / (|C^T C| + |K^T K|) in the Frobenius norm, from the residual's factors."""
        k, dot, norm = self.size, self.ranks.dot, np.linalg.norm
        P = self.pencil.E.transposed_times(self.columns) @ self.E_inverse.T
        inner = residual(solution.A, solution.B, self._Q, solution.Z)
        F = self.residual(A, solution, np.eye(k)) + P @ inner / 2
        factors = np.hstack([F, P, self.C.T - P @ self._CV.T])
        R = np.linalg.qr(self.ranks.stack(np.linalg.qr(factors, mode="r")), mode="r")
        half, K = R[:, :k] @ R[:, k : 2 * k].T, self.gain(solution)
        size = norm(dot(self.C.T, self.C.T)) + norm(dot(K.T, K.T))
        return float(norm(half + half.T + R[:, 2 * k :] @ R[:, 2 * k :].T) / (size or 1.0))

    def compress(self, B: Array, solution: Solution, k: int) -> Solution | None:
        """Keep the first k columns, and the directions that matter most to the gain."""
        Y = solution.N @ self.E_inverse
        needed = _trajectory(solution) if self.two_sided else np.hstack([Y, solution.XB])
        U = np.linalg.svd(needed[k:], full_matrices=False)[0]
        U, projected = block_diag(np.eye(k), U), self.E @ solution.A
        fewest, most = k, self.size
        while most - fewest > 2:  # bisect for the fewest columns that leave the gain as it is
            middle = (fewest + most) // 2
            if self._error_of(U[:, :middle], projected, Y, solution) < _SHARE * self.tolerance:
                most = middle
            else:
                fewest = middle
        if most == self.size:
            return solution
        U = U[:, :most]
        self.rotate(U)
        self.rebase(U.T @ Y @ U)
        return self.solve(U.T @ projected @ U, B)

    def _error_of(self, U: Array, A: Array, Y: Array, solution: Solution) -> float:
        """How far the gain would move on the smaller basis V U."""
        E = U.T @ self.E @ U
        dense = WarmRiccati(0.1 * _SHARE * self.tolerance, E.T @ (U.T @ Y @ U) @ E)
        B = np.linalg.solve(E, U.T @ (self.E @ solution.B))
        try:
            Z = dense.solve(np.linalg.solve(E, U.T @ A @ U), B, U.T @ self._Q @ U)
        except RiccatiError:
            return np.inf
        return solution.distance(U @ np.linalg.solve(E.T, Z @ B))
