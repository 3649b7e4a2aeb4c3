"""The matrix pencil (A, E), with cached solvers for the shifted systems (s E^T - A^T) v = f.

Rational Krylov methods, RADI and the eigenvalue search all need such solves, at a few real or
complex shifts s. A is "frozen": the pencil keeps a copy, so that its factorisations stay valid
while the caller's A changes. PETSc is real here, so a complex shift gives a real system of twice
the size.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np
import scipy.sparse

from fem_sdre.linalg.multigrid import Coarsenings
from fem_sdre.linalg.sparse import (
    FALLBACK,
    Solver,
    Sparse,
    from_rows,
    local_rows,
    same_pattern,
    solver_options,
    summed,
)
from fem_sdre.riccati.dae import AlgebraicRows
from fem_sdre.support import Array, NumericalError, Ranks
from fem_sdre.support.backend import PETSc
from fem_sdre.support.noise import normal

_SYMMETRIC = 1e-12
"""The largest relative asymmetry that round-off leaves in an assembled symmetric form."""
_LARGE = 200_000  # with more unknowns than this, saving memory is worth a few per cent of the time
_ACCURATE_RTOL = 1e-7
"""The tolerance within `Pencil.accurately`. With a looser one, a Krylov basis needs more solves
than the tolerance saves."""
_ROUND_OFF = 1e-15  # the round-off in A x, relative to |A| |x|


def real_columns(W: Array) -> Array:
    """Real columns that span W and its conjugate."""
    return np.hstack([W.real, W.imag]) if W.dtype.kind == "c" else W


class Pencil:
    """Shifted solves and weighted norms for a fixed E and the A last given to `freeze`.

    `keys` seed random vectors, and differ from row to row. `shift` is the lowest real shift: at
    first, a guess at the slowest rate that matters. `options` are those of each `Solver`, and
    `shared` holds multigrid coarse spaces that the caller owns. `scales` are the typical sizes of
    the unknowns, one for each row, where fields differ widely in size.

    The solvers work on left vectors v, such as left eigenvectors and the columns of a Riccati
    solution. `metric` times v is the state that corresponds to one. Their lengths are measured with
    the `weights`, which are the lumped `masses` (the row sums of |E|) times the squared scales.
    That is close to the L2 norm when E is a mass matrix, and needs no solve with E. Rows in which E
    is zero are handled by `constraints`.
    """

    def __init__(
        self,
        E: Sparse,
        keys: Array,
        shift: float,
        options: dict[str, Any],
        scales: Array | None = None,
        shared: Coarsenings | None = None,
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
        self.large = self.size > _LARGE
        self.constraints: AlgebraicRows | None = None
        if self.size < E.mat.getSize()[0]:
            self.constraints = AlgebraicRows(E, self.masses > 0, keys, self.metric)
        self._frozen: Sparse | None = None
        self._sizes: Sparse | None = None
        self._entries: Any = None
        """This rank's rows of A^T + i E^T, which gives both matrices one sparsity pattern."""
        self._aligned: bool | None = None
        """Whether A and E store the same entries, once that is known."""
        self._solvers: dict[complex, Solver] = {}
        self._coarsenings, self._borrowed = shared or Coarsenings(), shared is not None
        self._coarsened = self._accurate = False

    def close(self) -> None:
        self._release_frozen()
        if not self._borrowed:
            self._coarsenings.close()
        if self.constraints:
            self.constraints.close()

    def _release_frozen(self) -> None:
        self.drop_solvers()
        self._coarsened = False
        for matrix in (self._frozen, self._sizes):
            if matrix is not None:
                matrix.close()
        self._frozen = self._sizes = self._entries = self._aligned = None

    @property
    def iterative(self) -> bool:
        """Whether the options ask for an iterative solver and not for LU."""
        return bool(self._options["pc_type"] != "lu")

    @property
    def factorised(self) -> list[complex]:
        """The shifts that have a solver."""
        return list(self._solvers)

    def drop_solvers(self, keep: list[complex] | None = None) -> None:
        for shift in self.factorised:
            if shift not in (keep or []):
                self._solvers.pop(shift).close()

    def keep_shift_ahead(self, rate: float) -> None:
        """Keep `shift` well to the right of the rightmost eigenvalue, which has this real part."""
        if rate > self.shift / 1.25:
            self.drop_solvers()
            self.shift = float(2 * rate)

    def freeze(self, A: Sparse) -> Sparse:
        """Use a copy of A from now on. Returns its transpose."""
        self._release_frozen()
        self._frozen = A.transposed()
        if self.constraints:
            self.constraints.update(A)
        return self._frozen

    def factorise(self, shift: complex) -> None:
        """Set up the solver for this shift, by LU or multigrid, unless there is one."""
        if shift not in self._solvers:
            mat, shared = self._shifted(shift), None
            if not shift.imag:  # what suits the first real shift serves the others
                shared = self._coarsenings.lend(self._options, None if self._coarsened else mat)
                self._coarsened = True
            self._solvers[shift] = Solver(mat, "sdre_riccati_", self._options, shared)

    def factorise_exactly(self, shift: complex) -> None:
        """Solve by LU at this shift, whatever the options say."""
        self.drop_solvers(keep=[other for other in self._solvers if other != shift])
        direct = solver_options(0, 0, self.ranks.size, 0.0, pivoting=bool(self.constraints))
        self._solvers[shift] = Solver(self._shifted(shift), "sdre_direct_", direct)

    @contextmanager
    def accurately(self) -> Iterator[None]:
        """Within this context, iterative solves use a tight tolerance, until one fails."""
        self._accurate = True
        try:
            yield
        finally:
            self._accurate = False

    def _attempt(self, method: Any, solver: Solver, rhs: Array) -> Array:
        if self._accurate and not solver.direct:
            with suppress(NumericalError), solver.tightened(_ACCURATE_RTOL):
                return method(solver, rhs)
            self._accurate = False
        return method(solver, rhs)

    def solve(self, shift: complex, rhs: Array) -> Array:
        """(s E^T - A^T)^-1 rhs."""
        return self._apply(Solver.solve, shift, rhs)

    def solve_adjoint(self, shift: complex, rhs: Array) -> Array:
        """(conj(s) E - A)^-1 rhs, by the same factorisation."""
        return self._apply(Solver.solve_transposed, shift, rhs)

    def _apply(self, method: Any, shift: complex, rhs: Array) -> Array:
        if shift.imag:  # real and imaginary parts alternate in a real system of twice the size
            rhs = np.stack([rhs.real, rhs.imag], axis=1).reshape(2 * len(rhs), *rhs.shape[1:])
        self.factorise(shift)
        try:
            solution = self._attempt(method, self._solvers[shift], rhs)
        except NumericalError:
            if self._solvers[shift].direct or (not shift.imag and shift.real >= self.shift):
                raise
            self.factorise_exactly(shift)  # multigrid can fail for a shift amid the spectrum
            solution = method(self._solvers[shift], rhs)
        if self.large:
            self._solvers[shift].free_workspace()
        if self._solvers[shift].direct and (shift.imag or shift.real > self.shift):
            self._options = self._options.get(FALLBACK, self._options)  # LU from now on
        return solution[::2] + 1j * solution[1::2] if shift.imag else solution

    def _shifted(self, shift: complex) -> Any:
        """s E^T - A^T as a real PETSc matrix.

        A complex entry becomes a full 2 x 2 block. Without the block's zeros, PETSc's ordering
        leaves five times the fill-in.
        """
        assert self._frozen is not None
        if not shift.imag:
            mat = self.E.mat.transpose(PETSc.Mat())
            if self._aligned is None:
                self._aligned = not self.ranks.sum(float(not same_pattern(mat, self._frozen.mat)))
            if self._aligned:
                mat.scale(shift.real)
                mat.axpy(-1.0, self._frozen.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                return mat
            mat.destroy()
        both = self._entries
        if both is None:
            with closing(self.E.transposed()) as transposed:
                both = summed(local_rows(self._frozen.mat), 1j * local_rows(transposed.mat))
            if not self.iterative:  # beside multigrid, this copy would be large
                self._entries = both
        mass, pattern = both.data.imag, (both.indices, both.indptr)
        values = shift.real * mass - both.data.real
        if not shift.imag:
            return from_rows(
                scipy.sparse.csr_array((values, *pattern), both.shape), self.E.mat.comm
            )
        turn = shift.imag * mass
        blocks = np.column_stack([values, -turn, turn, values]).reshape(-1, 2, 2)
        rows = scipy.sparse.bsr_array((blocks, *pattern), tuple(2 * n for n in both.shape))
        mat = from_rows(rows, self.E.mat.comm)
        mat.setBlockSize(2)
        return mat

    def round_off(self, W: Array) -> Array:
        """An estimate of the round-off in each entry of A^T W, for the frozen A."""
        assert self._frozen is not None
        self._sizes = self._sizes or self._frozen.absolute()
        return _ROUND_OFF * (self._sizes @ abs(W))

    def free_workspace(self) -> None:
        """After an eigenvalue search, free all but what the solves at `shift` need."""
        self.drop_solvers(keep=[self.shift])
        if self._sizes is not None:
            self._sizes.close()
        self._sizes = None

    def is_definite(self) -> bool:
        """Whether E looks like a mass matrix: symmetric, with a diagonal that is not small."""
        weak = self.E.diagonal() < 0.01 * self.masses
        return self._is_symmetric(self.E) and not self.ranks.sum(float(weak.any()))

    def is_self_adjoint(self) -> bool:
        """Whether the frozen pencil is symmetric, so that its eigenvalues are real."""
        assert self._frozen is not None
        uniform = not self.scaled or np.ptp(self.ranks.stack(np.unique(self.scales)[:2])) == 0
        return bool(uniform and self._is_symmetric(self._frozen) and self.is_definite())

    def _is_symmetric(self, matrix: Sparse) -> bool:
        """Test with a random vector, row by row, so that neither a penalty nor a large field can
        hide the asymmetry of other rows."""
        z = normal(self.keys, 0, 0)
        image = matrix @ z
        size = abs(image) + abs(matrix.diagonal())
        return not self.ranks.sum(
            float((abs(image - matrix.transposed_times(z)) > _SYMMETRIC * size).any())
        )

    def as_states(self, W: Array) -> Array:
        """The states that correspond to the left vectors W."""
        return self.metric * W if self.scaled else W

    def consistent_states(self, V: Array, index_one: bool = False) -> Array:
        """The states for left vectors V, projected on the constraints. Their index-1 unknowns
        are sure to be right only if `index_one` is set."""
        states, constraints = self.as_states(V), self.constraints
        if constraints and (constraints.oblique or (index_one and constraints.has_index_one)):
            return constraints.project_right(states)
        return states

    def norm(self, W: Array) -> float:
        """The weighted Frobenius norm of a block of left vectors."""
        return float(np.linalg.norm(self.lengths(W)))

    def lengths(self, W: Array) -> Array:
        """The weighted norm of each column, for left vectors."""
        return self._lengths(self.weights, W)

    def state_lengths(self, X: Array) -> Array:
        """The weighted norm of each column, for states."""
        return self._lengths(self.masses / self.scales**2, X)

    def dual_lengths(self, F: Array) -> Array:
        """The dual norm of each column, for functionals of states such as residuals or C^T."""
        return self._lengths(self.inverse_masses * self.scales**2, F)

    def input_lengths(self, B: Array) -> Array:
        """The dual norm of each column, for right-hand sides of the state equation such as B."""
        return self._lengths(self.inverse_masses / self.scales**2, B)

    def _lengths(self, weights: Array, W: Array) -> Array:
        return np.sqrt(self.ranks.sum(weights @ (abs(W) if W.dtype.kind == "c" else W) ** 2))
