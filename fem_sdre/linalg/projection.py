"""The Petrov-Galerkin projection W^T A V, for many sparse matrices A and fixed dense W and V.

A C kernel forms A V a few rows at a time and multiplies them by W^T while they are in the cache.
"""

from ctypes import c_int64, c_void_p
from typing import Any

import numpy as np

from fem_sdre.linalg import kernels
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.support import Array, Ranks
from fem_sdre.support.backend import PETSc

_FEWEST = 1000
"""The fewest rows, over all ranks, for which the kernel saves more than its preparation costs."""
_GROUP = 16  # rows, as in the kernel


def suits(A: Sparse) -> bool:
    """Whether a `Projection` can handle A, and faster than two products. All ranks agree."""
    return (
        A.stored is not None
        and A.stored.near[1].dtype == np.int32
        and A.mat.getSize()[0] >= _FEWEST
        and kernels.library() is not None
    )


class Projection:
    """A callable that returns W^T A V, for matrices A with the sparsity pattern of `like`.

    `suits(like)` must hold, and W defaults to V. It copies V in row-major order, with the other
    ranks' rows that A needs, so only the final sum communicates. A `thrifty` projection saves
    memory: it copies only a window of rows, which it moves along V in each call.
    """

    def __init__(
        self, like: Sparse, V: Array, W: Array | None = None, thrifty: bool = False
    ) -> None:
        assert like.stored is not None
        self._ranks, (rows, count) = Ranks(like.mat.comm.tompi4py()), V.shape
        ghosts, columns = np.unique(like.stored.far[1], return_inverse=True)
        self._near, self._far = like.stored.near, (like.stored.far[0], columns.astype(np.int32))
        self._count, stride = count, kernels.padded(count)
        self._ghosts, self._band = np.zeros((len(ghosts), stride)), _aligned(64, stride)
        if self._ranks.size > 1:
            self._ghosts[:, :count] = _fetched(like.mat, ghosts, V)
        self._window: Array | None = None
        if thrifty:
            by_column = V.dtype == float and V.strides[0] == V.itemsize and V.strides[1] > 0
            self._source = V = V if by_column else np.asfortranarray(V, float)
            self._held = np.full(groups := _groups(*self._near), -1, np.int64)
            addresses = V.ctypes.data, self._held.ctypes.data
            sizes = rows, count, V.strides[1] // V.itemsize, groups
            self._window = np.array([*sizes, *addresses], np.uint64)
        self._V = _aligned(_GROUP * groups if thrifty else rows, stride)
        self._V[:, count:] = 0
        if not thrifty:
            self._V[:, :count], V = V, self._V[:, :count]
        self._W = V if W is None else np.asarray(W, float)

    def fits(self, A: Sparse) -> bool:
        """Whether A shares the index arrays of the matrix that this was prepared for."""
        return A.stored is not None and A.stored.near is self._near

    def __call__(self, A: Sparse) -> Array:
        assert A.stored is not None and self.fits(A)
        W, values, stride = self._W, A.stored.values, self._V.shape[1]
        near, far = (
            np.array([array.ctypes.data for array in block], np.uintp)
            for block in ((*self._near, values), (*self._far, values[len(self._near[1]) :]))
        )
        out = _aligned(kernels.padded(W.shape[1]), stride)
        out[:] = 0
        sizes = *W.shape, stride, *(step // W.itemsize for step in W.strides)
        arrays = near, far, W, self._window, self._V, self._ghosts, self._band, out
        pointers = (c_void_p(None if array is None else array.ctypes.data) for array in arrays)
        kernels.library().project(*map(c_int64, sizes), *pointers)
        return self._ranks.sum(out[: W.shape[1], : self._count])


def _groups(starts: Array, columns: Array) -> int:
    """The window's size in groups of rows: a power of two that spans the columns of most rows of A.
    A wider row costs only time."""
    rows = np.flatnonzero(np.diff(starts))[::97]
    spans = abs(columns[starts[rows + 1] - 1] - columns[starts[rows]])
    span = np.percentile(spans, 90) if len(rows) else 0
    return 1 << int(1.2 * span / _GROUP + 2).bit_length()


def _aligned(rows: int, columns: int) -> Array:
    """An uninitialised array, aligned so that no SIMD vector straddles two cache lines."""
    flat = np.empty(rows * columns + kernels.LANES)
    first = -flat.ctypes.data // flat.itemsize % kernels.LANES
    return flat[first : first + rows * columns].reshape(rows, columns)


def _fetched(mat: Any, rows: Array, V: Array) -> Array:
    """Rows of the distributed V, by their global numbers."""
    source, target = mat.createVecRight(), PETSc.Vec().createSeq(len(rows), comm=PETSc.COMM_SELF)
    wanted = PETSc.IS().createGeneral(rows, comm=PETSc.COMM_SELF)
    scatter, found = PETSc.Scatter().create(source, wanted, target, None), []
    for column in V.T:
        source.array_w[:] = column
        scatter.scatter(source, target)
        found.append(target.array_r.copy())
    for item in (scatter, wanted, source, target):
        item.destroy()
    return np.reshape(found, (V.shape[1], len(rows))).T
