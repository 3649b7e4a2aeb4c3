"""Takes conserved quantities out of a dense Riccati equation.

With z = W^T x conserved and out of the inputs' reach, x = P y + W z obeys

    y' = A_11 y + A_12 z + B_1 u,    z' = A_22 z.

If z is not zero the cost is infinite, but the gain has a limit as z is damped less and less. It
comes from the Riccati equation of y, and a Sylvester equation for the coupling.
"""

import numpy as np
from scipy.linalg import null_space, solve_sylvester

from fem_sdre.riccati.hautus import ROUND_OFF
from fem_sdre.support import Array, length


class Conserved:
    """Each column w of `quantities` makes w^T x a conserved quantity. There may be none."""

    def __init__(self, quantities: Array) -> None:
        self.quantities, self.count = quantities, quantities.shape[1]
        if self.count:
            self.W = np.linalg.qr(quantities)[0]
            self.P = null_space(self.W.T)

    def hold_for(self, A: Array, B: Array, least: float) -> bool:
        """Whether they are conserved in this system too."""
        rows = self.W.T @ A
        growth = float(abs(np.linalg.eigvals(rows @ self.W).real).max())
        return bool(
            max(growth, length(rows @ self.P)) <= ROUND_OFF * length(A)
            and (abs(self.W.T @ B) <= least * np.linalg.norm(B, axis=0)).all()
        )

    def restrict(self, square: Array) -> Array:
        return self.P.T @ square @ self.P if self.count else square

    def reduce(self, A: Array, B: Array, Q: Array) -> tuple[Array, Array, Array]:
        return (self.restrict(A), self.P.T @ B, self.restrict(Q)) if self.count else (A, B, Q)

    def expand(self, A: Array, B: Array, Q: Array, X: Array) -> Array:
        """The whole solution, from that of the reduced equation. Its block for z alone is zero."""
        if not self.count:
            return X
        P, W = self.P, self.W
        if not X.size:
            return 0 * A
        closed_loop = P.T @ (A @ P - B @ (B.T @ P @ X))
        coupling = solve_sylvester(closed_loop.T, W.T @ A @ W, -(X @ P.T @ A + P.T @ Q) @ W)
        half = P @ (X @ P.T / 2 + coupling @ W.T)
        return half + half.T

    def without_own_block(self, residual: Array) -> Array:
        """Less the running cost of z, which no X can balance."""
        if not self.count:
            return residual
        return residual - self.W @ (self.W.T @ residual @ self.W) @ self.W.T
