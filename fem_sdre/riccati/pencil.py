"""Solves with s E^T - A^T for a frozen A and a few shifts s, real or complex."""

from typing import Any

import numpy as np
import scipy.sparse

from fem_sdre.core.errors import NumericalError
from fem_sdre.core.noise import normal
from fem_sdre.core.ranks import Array, Ranks
from fem_sdre.core.sparse import Solver, Sparse, from_rows, local_rows, solver_options

_SYMMETRIC = 1e-12  # relative: assembly leaves a symmetric form this far from symmetry, at most


def real_columns(W: Array) -> Array:
    """Real columns that span W and its conjugate."""
    return np.hstack([W.real, W.imag]) if W.dtype.kind == "c" else W


class Pencil:
    """`keys` seed random vectors, and differ from row to row. `shift` is the slowest rate that
    matters, as a first guess. `scales` are the typical sizes of the unknowns, one for each row,
    where fields differ widely in size.

    Lengths are measured with the `weights`, the row sums of |E|: close to the L2 norm when E is
    a mass matrix, and no solve with E is needed. The solvers work on left vectors v, and `metric`
    times v is the state that corresponds to one.
    """

    def __init__(
        self,
        E: Sparse,
        keys: Array,
        shift: float,
        options: dict[str, Any],
        scales: Array | None = None,
    ) -> None:
        self.E, self.keys, self.shift, self._options = E, keys, shift, options
        self.ranks = Ranks(E.mat.comm.tompi4py())
        self.scaled = scales is not None
        self.scales = np.ones(len(keys)) if scales is None else scales
        self.metric = self.scales[:, None] ** 2
        self.masses = E.absolute_row_sums()
        self.weights = self.masses * self.scales**2
        self.roots = np.sqrt(self.weights)
        self.inverse_masses = np.divide(1, self.masses, where=self.masses > 0, out=0 * self.masses)
        self.size = int(self.ranks.sum(np.count_nonzero(self.masses)))
        self._frozen: Sparse | None = None
        self._solvers: dict[complex, Solver] = {}

    def close(self) -> None:
        self.drop_solvers()
        if self._frozen is not None:
            self._frozen.close()
        self._frozen = None

    @property
    def factorised(self) -> list[complex]:
        return list(self._solvers)

    def drop_solvers(self, keep: list[complex] | None = None) -> None:
        for shift in self.factorised:
            if shift not in (keep or []):
                self._solvers.pop(shift).close()

    def freeze(self, A: Sparse) -> Sparse:
        """Use a copy of A from now on. Returns its transpose."""
        self.close()
        self._frozen = A.transposed()
        return self._frozen

    def solve(self, shift: complex, rhs: Array) -> Array:
        """(s E^T - A^T)^-1 rhs."""
        return self._apply(Solver.solve, shift, rhs)

    def respond(self, shift: complex, rhs: Array) -> Array:
        """(conj(s) E - A)^-1 rhs, by the same factorisation."""
        return self._apply(Solver.solve_transposed, shift, rhs)

    def _apply(self, method: Any, shift: complex, rhs: Array) -> Array:
        if shift.imag:  # real and imaginary parts alternate in a real system of twice the size
            rhs = np.stack([rhs.real, rhs.imag], axis=1).reshape(2 * len(rhs), *rhs.shape[1:])
        if shift not in self._solvers:
            self._solvers[shift] = Solver(self._shifted(shift), "sdre_riccati_", self._options)
        try:
            solution = method(self._solvers[shift], rhs)
        except NumericalError:
            if self._solvers[shift].direct or (not shift.imag and shift.real >= self.shift):
                raise
            # Multigrid can fail for a shift amid the spectrum.
            self._solvers.pop(shift).close()
            direct = solver_options(0, 0, self.ranks.size, 0.0, pivoting=True)
            self._solvers[shift] = Solver(self._shifted(shift), "sdre_direct_", direct)
            solution = method(self._solvers[shift], rhs)
        return solution[::2] + 1j * solution[1::2] if shift.imag else solution

    def _shifted(self, shift: complex) -> Any:
        assert self._frozen is not None
        transposed = self.E.transposed()
        mat = transposed.mat.copy()
        mat.scale(shift.real)
        mat.axpy(-1.0, self._frozen.mat, mat.Structure.UNKNOWN_NONZERO_PATTERN)
        if shift.imag:
            real, imag = local_rows(mat).tocoo(), local_rows(transposed.mat).tocoo()
            turn, shape = shift.imag * imag.data, (2 * real.shape[0], 2 * real.shape[1])
            values = np.concatenate([real.data, real.data, -turn, turn])
            rows = np.concatenate([2 * real.row, 2 * real.row + 1, 2 * imag.row, 2 * imag.row + 1])
            at = np.concatenate([2 * real.col, 2 * real.col + 1, 2 * imag.col + 1, 2 * imag.col])
            mat.destroy()
            mat = from_rows(scipy.sparse.csr_array((values, (rows, at)), shape), self.E.mat.comm)
            mat.setBlockSize(2)
        transposed.close()
        return mat

    def is_symmetric(self, matrix: Sparse) -> bool:
        """Row by row, so that neither a penalty nor a large field can hide the others."""
        z = normal(self.keys, 0, 0)
        image = matrix @ z
        size = abs(image) + abs(matrix.diagonal())
        return not self.ranks.sum(
            float((abs(image - matrix.transposed_times(z)) > _SYMMETRIC * size).any())
        )

    def as_states(self, W: Array) -> Array:
        return self.metric * W if self.scaled else W

    def lengths(self, W: Array) -> Array:
        """Of columns that are left vectors."""
        return self._lengths(self.weights, W)

    def state_lengths(self, X: Array) -> Array:
        return self._lengths(self.masses / self.scales**2, X)

    def dual_lengths(self, F: Array) -> Array:
        """Of columns that act on states, such as residuals or the rows of C."""
        return self._lengths(self.inverse_masses * self.scales**2, F)

    def input_lengths(self, B: Array) -> Array:
        return self._lengths(self.inverse_masses / self.scales**2, B)

    def _lengths(self, weights: Array, W: Array) -> Array:
        return np.sqrt(self.ranks.sum(weights @ (abs(W) if W.dtype.kind == "c" else W) ** 2))
