"""The compressed sparse row (CSR) pattern that all matrices of the full-order model share.

A matrix is then an array of values. Sums of matrices are sums of arrays, and PETSc wraps an array
without a copy.
"""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_sdre.full.assembly_loop import AssemblyLoop
from fem_sdre.full.space import Space
from fem_sdre.linalg.sparse import Sparse, Stored
from fem_sdre.support import Array


class Pattern:
    """The `size` entries of this rank's rows: first those in its own columns, and then the others.
    Dirichlet rows and columns are left out, and periodic copies are merged."""

    def __init__(self, space: Space, form: Any) -> None:
        self._space, self._assembled = space, fem.create_matrix(form)
        starts, size = self._assembled.indptr[: len(space.rows) + 1], space.size
        rows = np.repeat(space.rows, np.diff(starts))
        numbers = space.elements.with_ghosts(space.rows, self._assembled.index_map(1))
        columns = numbers[self._assembled.indices[: len(rows)]]
        self._merged: Array | None = None
        self._places: Array | None = None
        if space.periodicity is not None:
            rows, columns = self._merge(rows, columns)
        own = space.owns(columns)
        self._blocks, kept = [], []
        for mask, shift in ((own, space.first), (~own & (columns >= 0), 0)):
            entries = np.flatnonzero(mask & (rows >= 0))
            if mask is not own:  # ghost columns are not in their global order
                entries = entries[np.lexsort((columns[entries], rows[entries]))]
            counts = np.bincount(rows[entries] - space.first, minlength=size)
            pointers, indices = np.append(0, np.cumsum(counts)), columns[entries] - shift
            self._blocks.append((pointers.astype(PETSc.IntType), indices.astype(PETSc.IntType)))
            kept.append(entries)
        self._kept = np.concatenate(kept)
        self.size = len(self._kept)

    def _merge(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Periodic copies add their entries to their leaders', which may be on another rank."""
        space = self._space
        used, keys = (rows >= 0) & (columns >= 0), rows * space.unknowns + columns
        self._stay = np.flatnonzero(used & space.owns(rows))
        self._leave = np.flatnonzero(used & ~space.owns(rows))
        moved = space.ranks.stack(keys[self._leave])
        self._arrive = space.owns(moved // space.unknowns)
        keys, self._merged = np.unique(
            np.concatenate([keys[self._stay], moved[self._arrive]]), return_inverse=True
        )
        return np.divmod(keys, space.unknowns)

    def values(self, form: Any, out: Array | None = None) -> Array:
        """Assembles a compiled bilinear form, and returns its values on the pattern."""
        self._assembled.data[:] = 0
        if isinstance(form, AssemblyLoop):
            if self._places is None:
                self._places = form.places(self._assembled)
            form.add(self._assembled.data, self._assembled.indptr, self._places)
            form = form.rest
        if form is not None:
            fem.assemble_matrix(self._assembled, form)
        self._assembled.scatter_reverse()
        data = self._assembled.data
        if self._merged is not None:
            moved = self._space.ranks.stack(data[self._leave])[self._arrive]
            data = np.bincount(self._merged, np.concatenate([data[self._stay], moved]))
        return data.astype(float, copy=False).take(self._kept, out=out, mode="clip")

    def wrap(self, values: Array) -> Any:
        """A PETSc matrix that shares its storage with `values`."""
        (i, j), (far_i, far_j) = self._blocks
        space, near = self._space, (i, j, values[: len(j)])
        # PETSc renumbers the columns of the off-process block in place.
        csr = near if space.ranks.size == 1 else (near, (far_i, far_j.copy(), values[len(j) :]))
        sizes = ((space.size, space.unknowns),) * 2
        return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=space.mesh.comm)

    def sparse(self, values: Array) -> Sparse:
        near, far = self._blocks
        return Sparse(self.wrap(values), Stored(near, far, values))

    def block(self, rows: Array, columns: Array) -> Array:
        """A mask of the entries in the masked rows and columns."""
        values = np.ones(self.size)
        mat = self.wrap(values)
        right, left = mat.createVecs()
        left.array_w[:], right.array_w[:] = rows, columns
        mat.diagonalScale(left, right)
        for item in (left, right, mat):
            item.destroy()
        return values > 0
