"""Projections on the constraints of a differential-algebraic equation E x' = A x + B u.

The rows in which E is zero are algebraic, and their unknowns are of two kinds. An index-1 unknown
follows from the other fields, since its block of A is invertible. A Lagrange multiplier, such as a
pressure, has no such block, and confines the other fields to a null space (index 2). A state is
admissible if it satisfies the algebraic rows with u = 0.

No projector is formed. One factorisation serves every projection: that of E, plus A's algebraic
columns, plus A's rows of the multipliers.
"""

from contextlib import closing

import numpy as np

from fem_sdre.linalg.sparse import Solver, Sparse, from_rows, local_rows, solver_options
from fem_sdre.support import Array, Ranks
from fem_sdre.support.noise import normal

_SAME = 1e-9  # relative: constraints or null spaces that differ by less are taken as equal


class AlgebraicRows:
    """Projects states and left vectors on the constraints of the A last given to `update`.

    `free` marks the rows with a time derivative. `keys` and `metric` are as in `Pencil`. The arrays
    that are passed to the methods have two dimensions.
    """

    def __init__(self, E: Sparse, free: Array, keys: Array, metric: Array) -> None:
        self._E, self._metric, self._ranks = E, metric, Ranks(E.mat.comm.tompi4py())
        self.free, self._noise = free[:, None], normal(keys, 0, 1)[:, None]
        self._held: list[Sparse | Solver] = []
        self._fingerprint = np.empty(0)
        self.version = 0
        """Counts the factorisations, each of which may change the left vectors' null space."""

    def close(self) -> None:
        while self._held:
            self._held.pop().close()

    def _anywhere(self, flags: Array) -> bool:
        return bool(self._ranks.sum(float(flags.any())))

    def update(self, A: Sparse) -> None:
        """Use a copy of A from now on. It is factorised anew only if its algebraic columns or the
        multipliers' rows have changed."""
        algebraic, z = ~self.free, self._noise
        from_algebraic, from_free = A @ (algebraic * z), A @ (self.free * z)
        self._multipliers = algebraic & (from_algebraic == 0)
        self._index_one = algebraic & ~self._multipliers
        self.has_index_one = self._anywhere(self._index_one * from_free)
        self.has_multipliers = self._anywhere(self._multipliers)
        if self._held:
            self._held.pop().close()
        fingerprint = from_algebraic + self._multipliers * from_free
        changed = not self._held or self._anywhere(
            abs(fingerprint - self._fingerprint) > _SAME * abs(fingerprint)
        )
        if changed:
            self.close()
            self._solver = self._factorise(A)
            self._held.append(self._solver)
            self._fingerprint, self.version = fingerprint, self.version + 1
        self._A = Sparse(A.mat.copy())
        self._held.append(self._A)
        if changed:
            state = self.free * self._metric * self.project_left(z / np.sqrt(self._metric))
            gap = (self.free * self.project_right(state) - state) / np.sqrt(self._metric)
            self.oblique = self._ranks.norm(gap) > _SAME * self._ranks.norm(z)
            """Whether the states' null space differs from the left vectors'."""

    def _factorise(self, A: Sparse) -> Solver:
        parts, free = [local_rows(self._E.mat)], self.free[:, 0]
        for rows, columns in ((np.ones(len(free)), ~free), (self._multipliers[:, 0], free)):
            with closing(A.scaled(rows, columns)) as part:
                parts.append(local_rows(part.mat))
        options = solver_options(0, 0, self._ranks.size, 0.0, pivoting=True)
        mat = from_rows(sum(parts[1:], parts[0]), A.mat.comm)
        return Solver(mat, "sdre_constraints_", options)

    def project_left(self, V: Array, multipliers: bool = False) -> Array:
        """Project the left vectors V so that A^T V is zero in the algebraic rows.

        Their multiplier entries are zero. With `multipliers`, those are instead chosen so that A^T
        V has no part along the constraints' gradients.
        """
        V = ~self._multipliers * self._solver.solve_transposed(self._E.transposed_times(V))
        if multipliers and self.has_multipliers:
            V -= self._multipliers * self._solver.solve_transposed(self._A.transposed_times(V))
        return V

    def project_right(self, X: Array, B: Array | float = 0.0) -> Array:
        """Project the states X so that A X + B is zero in the algebraic rows."""
        if self.has_multipliers:
            X = self._solver.solve(self._E @ X - self._multipliers * B)
        X = self.free * X
        if self.has_index_one or self._anywhere(self._index_one * B):
            X = X - self._index_one * self._solver.solve(self._index_one * (self._A @ X + B))
        return X

    def touches_index_one(self, F: Array) -> bool:
        """Whether F has an entry in an index-1 row, on any rank."""
        return self._anywhere(self._index_one * F)

    def eliminate(self, F: Array) -> Array:
        """Eliminate the algebraic unknowns from the functionals F. The result acts on admissible
        states as F does, and is zero in the algebraic rows."""
        index_one = self._index_one * self._solver.solve_transposed(self._index_one * F)
        return self.free * (F - self._A.transposed_times(index_one))

    def without_gradient(self, F: Array) -> Array:
        """As `eliminate`, but also without the part along the constraints' gradients, which
        vanishes on admissible states."""
        return self._E.transposed_times(self._solver.solve_transposed(self.eliminate(F)))

    def lift(self, B: Array) -> tuple[Array, Array | None]:
        """Move the inputs out of the algebraic rows. Returns B0 and G, or B and None if there are
        none.

        With x = x0 + G u, where x0 is admissible, E x0' = A x0 + B0 u.
        """
        if not self._anywhere(~self.free * B):
            return B, None
        G = self.project_right(0 * B, B)
        return self.free * (B + self._A @ G), G
