"""One low-rank Riccati solve for a user's SciPy sparse or PETSc matrices."""

from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import scipy.sparse

from fem_sdre.core.backend import PETSc
from fem_sdre.core.checks import real_array
from fem_sdre.core.errors import InputError
from fem_sdre.core.ranks import Array, Ranks
from fem_sdre.core.sparse import Sparse, solver_options
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.recycled import RecycledRiccati


class Layout:
    """The rows that this rank holds: PETSc's for a PETSc matrix, and all for SciPy's."""

    def __init__(self, A: Any) -> None:
        distributed = isinstance(A, PETSc.Mat)
        self.comm = A.comm if distributed else PETSc.COMM_SELF
        self.ranks = Ranks(self.comm.tompi4py())
        self.size = (A.getSize() if distributed else A.shape)[0]
        self.rows = slice(*A.getOwnershipRange()) if distributed else slice(0, self.size)

    def dense(self, matrix: Any) -> Any:
        """All of a small PETSc matrix or vector, on every rank. Other things pass through."""
        if isinstance(matrix, PETSc.Vec):
            return self.ranks.stack(matrix.array_r.copy())
        if not isinstance(matrix, PETSc.Mat):
            return matrix
        return self.ranks.stack(_local_rows(matrix).toarray())

    def square(self, name: str, matrix: Any) -> Sparse:
        """A copy with an entry at every diagonal position."""
        n, local = self.size, self.rows.stop - self.rows.start
        with self.ranks.together():
            if isinstance(matrix, PETSc.Mat):
                shape, rows = matrix.getSize(), _local_rows(matrix)
            else:
                whole = scipy.sparse.csr_array(matrix)
                shape, rows = whole.shape, whole[self.rows]
            if shape != (n, n) or rows.shape[0] != local:
                raise InputError(f"{name} must be {n} x {n}, with A's layout, not {shape}.")
            rows = rows.tocoo()
            values, own = real_array(name, rows.data), np.arange(local)
        at = np.append(rows.row, own), np.append(rows.col, own + self.rows.start)
        csr = scipy.sparse.csr_array((np.append(values, np.zeros(local)), at), shape=(local, n))
        arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
        return Sparse(PETSc.Mat().createAIJ(((local, n),) * 2, csr=arrays, comm=self.comm))


def _local_rows(matrix: Any) -> scipy.sparse.csr_array:
    starts, columns, values = matrix.getValuesCSR()
    shape = (len(starts) - 1, matrix.getSize()[1])
    return scipy.sparse.csr_array((values, columns, starts), shape=shape)


def low_rank_gain(layout: Layout, A: Any, B: Array, C: Array, E: Any) -> tuple[Array, float]:
    """B^T X E, whole on every rank, and the relative residual."""
    ranks, rows = layout.ranks, layout.rows
    with ExitStack() as stack:
        A = stack.enter_context(closing(layout.square("A", A)))
        E = scipy.sparse.eye_array(layout.size) if E is None else E
        E = stack.enter_context(closing(layout.square("E", E)))
        if ranks.sum(float((E.absolute_row_sums() == 0).any())):
            raise InputError("E is singular: a row is zero. Eliminate algebraic constraints first.")
        slow = 1e-7 * A.mat.norm() / E.mat.norm() or 1.0
        keys = np.arange(rows.start, rows.stop, dtype=np.uint64)
        pencil = Pencil(E, keys, slow, solver_options(layout.size, 0, ranks.size, 1e-10))
        least_reach = 1e-11 if layout.size <= 600 else 1e-7  # what the modes' accuracy allows
        riccati = RecycledRiccati(pencil, C[:, rows], 1e-7, least_reach)
        stack.enter_context(closing(riccati))
        riccati.gain(A, B[rows])
        gain, residual = riccati.krylov.polish(A, B[rows], 1e-8)
    return ranks.stack(gain.T).T, residual
