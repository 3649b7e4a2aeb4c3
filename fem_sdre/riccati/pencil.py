"""Solves with s E^T - A^T for a frozen A and a few fixed shifts s."""

from typing import Any

import numpy as np

from fem_sdre.core.backend import PETSc
from fem_sdre.core.ranks import Array, Ranks
from fem_sdre.core.sparse import Solver, Sparse


class Pencil:
    """`keys` seed random vectors. `shift` is the slowest rate that matters, as a first guess.

    Lengths are measured with the `weights`, the row sums of |E|: close to the L2 norm when E is
    a mass matrix, and no solve with E is needed.
    """

    def __init__(self, E: Sparse, keys: Array, shift: float, options: dict[str, Any]) -> None:
        self.E, self.keys, self.shift, self._options = E, keys, shift, options
        self.ranks = Ranks(E.mat.comm.tompi4py())
        self.weights = E.absolute_row_sums()
        self.roots = np.sqrt(self.weights)
        self._frozen: Sparse | None = None
        self._solvers: dict[float, Solver] = {}

    def close(self) -> None:
        self.drop_solvers()
        if self._frozen is not None:
            self._frozen.close()
        self._frozen = None

    def drop_solvers(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1].close()

    def freeze(self, A: Sparse) -> Sparse:
        """Use a copy of A from now on. Returns its transpose."""
        self.close()
        self._frozen = A.transposed()
        return self._frozen

    def solve(self, shift: float, rhs: Array) -> Array:
        if shift not in self._solvers:
            assert self._frozen is not None
            mat = self.E.mat.transpose(PETSc.Mat())
            mat.scale(shift)
            mat.axpy(-1.0, self._frozen.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            self._solvers[shift] = Solver(mat, "sdre_riccati_", self._options)
        return self._solvers[shift].solve(rhs)

    def lengths(self, W: Array) -> Array:
        """Of columns that are fields."""
        return np.sqrt(self.ranks.sum(self.weights @ W**2))

    def dual_lengths(self, F: Array) -> Array:
        """Of columns that are loads, such as residuals or those of B."""
        return np.sqrt(self.ranks.sum((1 / self.weights) @ F**2))
