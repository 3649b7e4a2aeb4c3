"""Converts a user's SciPy sparse or PETSc matrices, of any type, to this rank's CSR rows."""

from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
import scipy.sparse

from fem_sdre.linalg.sparse import local_rows
from fem_sdre.support import Array, InputError, Ranks
from fem_sdre.support.backend import PETSc
from fem_sdre.support.checks import real_array

_WITHOUT_ENTRIES = "shell", "python"  # PETSc's own conversion of these would be dense


class RowPartition:
    """How the rows of A are shared among the ranks.

    A PETSc matrix keeps its own distribution. Each rank holds all rows of a SciPy matrix.
    """

    def __init__(self, A: Any) -> None:
        distributed = isinstance(A, PETSc.Mat)
        if distributed:
            _require_assembled("A", A)
        elif not scipy.sparse.issparse(A):
            raise InputError(f"A must be a square matrix, not a {type(A).__name__}.")
        self.comm = A.comm if distributed else PETSc.COMM_SELF
        self.ranks = Ranks(self.comm.tompi4py())
        self.size = (A.getSize() if distributed else A.shape)[0]
        self.rows = slice(*A.getOwnershipRange()) if distributed else slice(0, self.size)

    def square(self, name: str, matrix: Any) -> scipy.sparse.csr_array:
        """This rank's rows of a matrix, which is checked to be real and of A's size."""
        n, local = self.size, self.rows.stop - self.rows.start
        shared = isinstance(matrix, PETSc.Mat) and _ranks(matrix).size == self.ranks.size
        matrix = _rows(name, matrix) if shared else whole(name, matrix)
        with self.ranks.together():
            if not scipy.sparse.issparse(matrix):
                matrix = np.atleast_2d(real_array(name, matrix))
            if matrix.shape != (local if shared else n, n) or not n:
                raise InputError(f"{name} must be {n} x {n}, with A's layout, not {matrix.shape}.")
            rows = scipy.sparse.csr_array(matrix)[slice(None) if shared else self.rows]
            entries = real_array(name, rows.data), rows.indices, rows.indptr
        return scipy.sparse.csr_array(entries, shape=(local, n))


def whole(name: str, matrix: Any) -> Any:
    """All of a PETSc matrix or vector, on every rank. Other things pass through."""
    if isinstance(matrix, PETSc.Vec):
        return _ranks(matrix).stack(matrix.array_r.copy())
    if isinstance(matrix, PETSc.Mat):
        return scipy.sparse.vstack(_ranks(matrix).everyones(_rows(name, matrix)), format="csr")
    return matrix


def _ranks(item: Any) -> Ranks:
    return Ranks(item.comm.tompi4py())


def _require_assembled(name: str, mat: Any) -> None:
    if not mat or not mat.getType() or not mat.isAssembled():
        raise InputError(f"The PETSc matrix {name} is not assembled. Call its assemble() first.")


def _rows(name: str, mat: Any) -> scipy.sparse.csr_array:
    """This rank's rows of the operator that `mat` applies, which may differ from what it stores.

    A conversion to AIJ is used if it passes a test product. Otherwise each column costs a product.
    """
    _require_assembled(name, mat)
    with ExitStack() as stack:
        source, target = mat.createVecs()
        for vector in (source, target):
            stack.callback(vector.destroy)
        own, size = slice(*source.getOwnershipRange()), mat.getSize()[1]

        def times(x: Array) -> Array:
            source.setArray(x[own])
            mat.mult(source, target)
            return target.array_r.copy()

        if mat.getType() not in _WITHOUT_ENTRIES:
            with suppress(PETSc.Error):
                copy = PETSc.Mat()
                stack.callback(copy.destroy)
                rows, x = local_rows(mat.convert("aij", copy)), np.cos(np.arange(size))
                wrong = abs(rows @ x - times(x)) > 1e-10 * (abs(rows) @ abs(x))
                if not _ranks(mat).sum(float(wrong.any())):
                    return rows
        try:
            columns = [_sparse_row(times(np.eye(1, size, k)[0])) for k in range(size)]
        except PETSc.Error:
            raise InputError(f"PETSc cannot multiply a vector by the matrix {name}.") from None
    return scipy.sparse.csr_array(scipy.sparse.vstack(columns).T)


def _sparse_row(values: Array) -> scipy.sparse.csr_array:
    at = np.flatnonzero(values)
    return scipy.sparse.csr_array((values[at], at, [0, len(at)]), shape=(1, len(values)))
