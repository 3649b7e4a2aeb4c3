"""W^T A V for many sparse matrices A, and the same dense W and V."""

from ctypes import c_int64, c_void_p
from typing import Any

import numpy as np

from fem_sdre.core import native
from fem_sdre.core.backend import PETSc
from fem_sdre.core.ranks import Array, Ranks
from fem_sdre.core.sparse import Sparse

_FEWEST = 1000
"""Rows on all ranks: with fewer, the kernel's preparation costs more than it saves."""


def suits(A: Sparse) -> bool:
    """Whether a `Projection` is faster than the two products. It is the same on all ranks."""
    return (
        A.stored is not None
        and A.stored.near[1].dtype == np.int32
        and A.mat.getSize()[0] >= _FEWEST
        and native.kernels() is not None
    )


class Projection:
    """For matrices that it `suits`, with the pattern of `like`. W is V unless it is given.

    It holds V row by row, with the other ranks' rows that A needs, so only the sum communicates.
    """

    def __init__(self, like: Sparse, V: Array, W: Array | None = None) -> None:
        assert like.stored is not None
        self._ranks, (rows, count) = Ranks(like.mat.comm.tompi4py()), V.shape
        ghosts, columns = np.unique(like.stored.far[1], return_inverse=True)
        self._near, self._far = like.stored.near, (like.stored.far[0], columns.astype(np.int32))
        self._V = _aligned(rows + len(ghosts), native.padded(count))
        self._V[:rows, :count], self._V[:, count:] = V, 0
        if self._ranks.size > 1:
            self._V[rows:, :count] = _fetched(like.mat, ghosts, V)
        self._W = self._V[:rows, :count] if W is None else np.asarray(W, float)
        self._count, self._band = count, _aligned(64, self._V.shape[1])

    def fits(self, A: Sparse) -> bool:
        return A.stored is not None and A.stored.near is self._near

    def __call__(self, A: Sparse) -> Array:
        assert A.stored is not None and self.fits(A)
        W, values, stride = self._W, A.stored.values, self._V.shape[1]
        near, far = (
            np.array([array.ctypes.data for array in block], np.uintp)
            for block in ((*self._near, values), (*self._far, values[len(self._near[1]) :]))
        )
        out = _aligned(native.padded(W.shape[1]), stride)
        out[:] = 0
        sizes = *W.shape, stride, *(step // W.itemsize for step in W.strides)
        arrays = near, far, W, self._V, self._band, out
        native.kernels().project(*map(c_int64, sizes), *(c_void_p(a.ctypes.data) for a in arrays))
        return self._ranks.sum(out[: W.shape[1], : self._count])


def _aligned(rows: int, columns: int) -> Array:
    """Uninitialised. No vector of it straddles two cache lines."""
    flat = np.empty(rows * columns + native.LANES)
    first = -flat.ctypes.data // flat.itemsize % native.LANES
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
