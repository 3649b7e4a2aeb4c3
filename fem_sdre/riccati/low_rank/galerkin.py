"""Galerkin projection of a large Riccati equation on a basis V. With X = V Y V^T,

    A^T X E + E^T X A - E^T X B B^T X E + Q = 0

becomes a small dense equation. This module solves that one, applies the large residual to vectors,
and compresses the basis.

Q is C^T C, plus a sparse weight if there is one. An input in the constraints moves the state at
once, which adds a cross term 2 x^T S u to the cost: then the gain is B^T X E + S^T.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_continuous_lyapunov

from fem_sdre.dynamics import Frozen
from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.dense.solvers import WarmRiccati, inverse_root
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.subspace import Subspace
from fem_sdre.support import Array, RiccatiError
from fem_sdre.support.noise import normal

_SHARE = 0.03
"""The share of the tolerance for one small solve or compression, since their errors add up."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The solution of the projected equation, in the coordinates g of a state x = U g.

    U holds the states that correspond to V. The projected system is g' = A g + B u, its value
    function is g^T Z g, and S is the cost's cross term. N is Y V^T E U, so that X E x = V N g.
    """

    A: Array
    B: Array
    S: Array
    Z: Array
    N: Array

    @property
    def XB(self) -> Array:
        """The coordinates of X B."""
        return self.N @ self.B

    @property
    def K(self) -> Array:
        """The gain, for u = -K g."""
        return self.B.T @ self.Z + self.S.T

    @property
    def closed_loop(self) -> Array:
        return self.A - self.B @ self.K

    def resolvent(self, shift: complex, rhs: Array) -> Array:
        """2 Re(s) (conj(s) I - F)^-1 rhs, for the shift s and the closed loop F. This is roughly
        the part of `rhs` in the modes of F near -s."""
        shifted = shift.conjugate() * np.eye(len(rhs)) - self.closed_loop
        return 2 * shift.real * np.linalg.solve(shifted, rhs)

    def distance(self, XB: Array) -> float:
        """The relative distance to another X B, whose basis may be the leading columns only."""
        gap = np.linalg.norm(self.XB - np.pad(XB, ((0, len(self.N) - len(XB)), (0, 0))))
        return float(gap / (np.linalg.norm(self.XB) or 1.0))


def _value(dense: WarmRiccati, A: Array, B: Array, Q: Array, S: Array) -> Array:
    """Solve a small Riccati equation with the cross term S."""
    return dense.solve(A - B @ S.T, B, Q - S @ S.T) if S.any() else dense.solve(A, B, Q)


class Galerkin(Subspace):
    """A basis with the projections of E and Q, which stay the same while A and B change.

    `tolerance` is the relative accuracy that is wanted of the gain.
    """

    def __init__(self, pencil: Pencil, C: Array, weight: Sparse | None, tolerance: float) -> None:
        super().__init__(pencil)
        self.C, self.weight, self.tolerance = C, weight, tolerance
        self.two_sided = weight is not None or pencil.constraints is not None
        """Whether the basis holds the closed loop's response to B, and not only the range of X."""
        self.conserved = np.empty((len(pencil.keys), 0))
        """Columns w in the basis, for which no input changes w^T E x."""
        self._cross: Array | None = None
        self._version, self._costs_index_one = 0, False

    def pose(self, A: Sparse, B: Array) -> tuple[Array, Array | None]:
        """Adapt to the constraints of a new equation.

        Returns the B to solve with, which is zero in the algebraic rows, and a matrix that must
        multiply the resulting gain from the left, or None.
        """
        constraints = self.pencil.constraints
        if constraints is None:
            return B, None
        constraints.update(A)
        noise = normal(self.pencil.keys, 0, 5)[:, None]
        self._costs_index_one = constraints.has_index_one and constraints.touches_index_one(
            self._raw_cost(noise)
        )
        if self.size and constraints.version != self._version:
            self.constrain()
        if self.size and (self._costs_index_one or constraints.version != self._version):
            self._project_fixed()
        self._version, (B, G) = constraints.version, constraints.lift(B)
        if G is None:
            self._cross = None
            return B, None
        QG = self._raw_cost(G)
        L = inverse_root(np.eye(B.shape[1]) + self.ranks.dot(G, QG))
        self._cross = constraints.without_gradient(QG) @ L
        return B @ L, L

    def states(self, G: Array) -> Array:
        """U G, with the constraints satisfied."""
        return self.pencil.consistent_states(self.times(G), index_one=True)

    def project(self, A: Sparse) -> Array:
        if self.pencil.constraints and self.pencil.constraints.oblique and not self.filled:
            return self.dot(A @ self.pencil.consistent_states(self.columns))
        return super().project(A)

    def bordered(self, A: Sparse, known: Array) -> Array:
        oblique = self.pencil.constraints and self.pencil.constraints.oblique
        return self.project(A) if oblique else super().bordered(A, known)

    def _raw_cost(self, X: Array) -> Array:
        image = (self.ranks.sum(self.C @ X).T @ self.C).T
        return image if self.weight is None else image + self.weight @ X

    def cost(self, X: Array) -> Array:
        """Q X, for admissible states."""
        image, constraints = self._raw_cost(X), self.pencil.constraints
        return constraints.eliminate(image) if constraints and self._costs_index_one else image

    def _project_fixed(self, E: Array | None = None) -> None:
        self.E = self.project(self.pencil.E) if E is None else E
        self.E_inverse = from_first(self.ranks, np.linalg.inv, self.E)
        self._inputs = np.empty(0), np.empty(0)
        U = self.pencil.consistent_states(self.columns, self._costs_index_one)
        self._CU = self.ranks.sum(self.C @ U)
        self._Q = self._CU.T @ self._CU
        if self.weight is not None:
            weighted = self.ranks.dot(U, self.weight @ U)
            self._Q += (weighted + weighted.T) / 2

    def rebase(self, Y: Array | None, E: Array | None = None) -> None:
        """Project E and Q again after V has changed.

        The next solve starts from Y, unless that is None. E is V^T E U, if that is known.
        """
        self._project_fixed(E)
        start = None if Y is None else self.E.T @ Y @ self.E
        self._kept = self.coordinates(self.conserved)
        self._dense = WarmRiccati(min(_SHARE * self.tolerance, 1e-5), start, self.E.T @ self._kept)
        self.checked: tuple[Array, Array] | None = None

    def solve(self, projected: Array, B: Array) -> Solution | None:
        """Solve the small equation, where `projected` is V^T A U. Returns None if that fails, which
        a larger basis may mend."""
        equation = self.equation(projected, B)
        try:
            return from_first(self.ranks, self._solution, *equation[:3])
        except RiccatiError:
            return None

    def equation(self, projected: Array, B: Array) -> tuple[Array, Array, Array, Array]:
        """A, B, S and Q of the small equation."""
        if self.ranks.sum(float(not np.array_equal(B, self._inputs[0]))):
            self._inputs = B.copy(), self.E_inverse @ self.dot(B)
        B_r = self._inputs[1]
        S = 0 * B_r if self._cross is None else self.tested(self._cross)
        return self.E_inverse @ projected, B_r, S, self._Q

    def _solution(self, A: Array, B: Array, S: Array) -> Solution:
        Z = _value(self._dense, A, B, self._Q, S)
        return Solution(A, B, S, Z, self.E_inverse.T @ Z)

    def gain(self, solution: Solution) -> Array:
        """The full-order gain, on this rank's unknowns."""
        K = self.pencil.E.transposed_times(self.times(solution.XB))
        return (K if self._cross is None else K + self._cross).T

    def frozen(self, solution: Solution, root: Array) -> Frozen:
        """The projected system, for the inputs u of which `root` u are the solution's. It is good
        until the basis changes."""
        E, cross = self.pencil.E, solution.S @ root

        def coordinates(x: Array) -> Array:
            return self.E_inverse @ self.dot(E @ x)

        def lifted(K: Array) -> Array:
            return E.transposed_times(self.times(self.E_inverse.T @ K.T)).T

        weights = np.block([[self._Q, cross], [cross.T, root.T @ root]])
        conserved = self.E.T @ self._kept if self._kept.size else None
        return Frozen(solution.A, solution.B @ root, weights, coordinates, lifted, conserved)

    def residual(self, A: Sparse, solution: Solution, G: Array) -> Array:
        """The Riccati residual times U G."""
        u = solution.K @ G
        inner = solution.A.T @ (solution.Z @ G) + self._Q @ G - solution.S @ u
        both = self.times(np.hstack([solution.N @ G, self.E_inverse.T @ inner]))
        F = A.transposed_times(both[:, : G.shape[1]])
        F -= self.pencil.E.transposed_times(both[:, G.shape[1] :])
        F += self.cost(self.states(G)) if self.two_sided else ((self._CU @ G).T @ self.C).T
        return F if self._cross is None else F - self._cross @ u

    def compress(
        self, B: Array, solution: Solution, k: int, earlier: Iterable[Array] = ()
    ) -> Solution | None:
        """Truncate the basis to its first k columns and the directions that matter most to the
        gain.

        Directions that matter as much to the `earlier` solutions Y, which refer to the leading
        columns, are kept too. Returns the solution on the new basis, as `solve` does.
        """
        Y, projected = solution.N @ self.E_inverse, self.E @ solution.A
        U = from_first(self.ranks, self._truncation, solution, projected, Y, k, earlier)
        if U is None:
            return solution
        self.rotate(U)
        self.rebase(U.T @ Y @ U, U.T @ self.E @ U)
        return self.solve(U.T @ projected @ U, B)

    def _truncation(
        self, solution: Solution, projected: Array, Y: Array, k: int, earlier: Iterable[Array]
    ) -> Array | None:
        """The coordinates of the directions that `compress` keeps, or None if it needs all."""
        needed = self._trajectory(solution) if self.two_sided else np.hstack([Y, solution.XB])
        U, sizes, _ = np.linalg.svd(needed[k:], full_matrices=False)
        U = block_diag(np.eye(k), U)
        fewest, most = k, self.size
        while most - fewest > 2:  # bisect for the fewest columns that leave the gain as it is
            middle = (fewest + most) // 2
            if self._error_of(U[:, :middle], projected, Y, solution) < _SHARE * self.tolerance:
                most = middle
            else:
                fewest = middle
        if most == self.size:
            return None
        U, rest = U[:, :most], U[:, most:]
        padded = [np.pad(old, (0, self.size - len(old))) for old in earlier]
        if padded:
            more, lost, _ = np.linalg.svd(rest.T @ np.hstack(padded), full_matrices=False)
            U = np.hstack([U, rest @ more[:, lost > sizes[most - k]]])
        return U

    def _trajectory(self, solution: Solution) -> Array:
        """Factors of the Gramians of the states and costates after an impulse of the inputs, and X
        B, each scaled to norm one."""
        kept = np.linalg.qr(self.E.T @ self._kept)[0]  # never excited, so damping them is harmless
        loop = solution.closed_loop - self.pencil.shift * kept @ kept.T
        squares, U = np.linalg.eigh(solve_continuous_lyapunov(loop, -solution.B @ solution.B.T))
        states = U * np.sqrt(abs(squares))
        parts = states, solution.N @ states, solution.XB
        return np.hstack([part / (np.linalg.norm(part) or 1.0) for part in parts])

    def _error_of(self, U: Array, A: Array, Y: Array, solution: Solution) -> float:
        """How far the gain would move on the smaller basis V U."""
        E = U.T @ self.E @ U
        start, kept = E.T @ (U.T @ Y @ U) @ E, E.T @ U.T @ self._kept
        dense = WarmRiccati(0.1 * _SHARE * self.tolerance, start, kept)
        A, B = np.linalg.solve(E, U.T @ A @ U), np.linalg.solve(E, U.T @ (self.E @ solution.B))
        try:
            Z = _value(dense, A, B, U.T @ self._Q @ U, U.T @ solution.S)
        except RiccatiError:
            return np.inf
        return solution.distance(U @ np.linalg.solve(E.T, Z @ B))
