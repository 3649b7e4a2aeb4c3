"""A distributed orthonormal basis that can grow, for Krylov and Davidson methods.

New columns are orthogonalised by block Gram-Schmidt, applied twice, in the pencil's weighted inner
product. The basis also projects sparse matrices.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_sdre.linalg.projection import Projection, suits
from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.support import FEW, Array
from fem_sdre.support.backend import SLEPc

_CHUNK = 16_384  # the rows that are rotated at once, so that no copy of the basis is needed
_BLOCK = 16  # the columns of A V that are held at once, for a large pencil
_ROOM = 24  # spare columns: most searches for modes need no more


def _local_view(basis: Any) -> Array:
    """This rank's rows. `BV.getArray` will not do: it has the global shape in slepc4py 3.25."""
    mat = basis.getMat()
    view = mat.getDenseArray()
    basis.restoreMat(mat)
    return view


class Subspace:
    """A basis V of left vectors with V^T D V = I, where D holds the pencil's weights.

    U denotes the states that correspond to V. The columns satisfy the pencil's constraints, and
    `multipliers` is as in `AlgebraicRows.project_left`.
    """

    def __init__(self, pencil: Pencil, multipliers: bool = False) -> None:
        self.pencil, self.ranks, self._multipliers = pencil, pencil.ranks, multipliers
        self._basis: Any = None
        self._image: Any = None
        self._projection: Projection | None = None
        self._V = np.empty((len(pencil.weights), 0))
        self.size = 0
        self.filled = False
        """Whether the basis spans the whole space."""
        self._reserve(0)

    def _allocated(self, columns: int) -> Any:
        mat = self.pencil.E.mat
        basis = SLEPc.BV().create(mat.comm)
        basis.setSizes(mat.getSizes()[0], columns)
        basis.setType(SLEPc.BV.Type.MAT)
        return basis

    def _reserve(self, columns: int) -> None:
        """Room for V, in a SLEPc BV that NumPy sees without a copy. A BV fills its spare columns
        with zeros, so a large pencil has a plain array, where they take no memory until used."""
        self._drop_image()
        old = self._basis
        if self.pencil.large:
            V = np.empty((len(self._V), 2 * columns + _ROOM), order="F")
        else:
            self._basis = self._allocated(columns + _ROOM)
            V = _local_view(self._basis)
        V[:, : self.size] = self.columns
        self._V = V
        if old is not None:
            old.destroy()

    def _drop_image(self) -> None:
        if self._image is not None:
            self._image.destroy()
        self._image = self._projection = None

    def close(self) -> None:
        self._V, self.size = np.empty((len(self._V), 0)), 0
        self._drop_image()
        if self._basis is not None:
            self._basis.destroy()

    @property
    def columns(self) -> Array:
        """V, as a view that is valid until the basis changes."""
        return self._V[:, : self.size]

    def times(self, G: Array) -> Array:
        """V G, with contiguous columns."""
        if G.dtype.kind == "c":
            return self.times(G.real) + 1j * self.times(G.imag)
        if G.ndim == 2 and 1 < G.shape[1] <= FEW:
            out = np.empty((G.shape[1], len(self._V)))
            for weights, column in zip(G.T, out, strict=True):
                np.matmul(self.columns, weights, out=column)
            return out.T
        return (G.T @ self.columns.T).T

    def dot(self, F: Array) -> Array:
        """V^T F, for a real F."""
        return self.ranks.dot(self.columns, F)

    def _images(self, A: Sparse) -> Iterator[Array]:
        """A V in blocks of columns, each a view that is good until the next."""
        if self._basis is None:
            yield from (A @ self.columns[:, k : k + _BLOCK] for k in range(0, self.size, _BLOCK))
            return
        if self._image is None:
            self._image = self._allocated(self._V.shape[1])
            self._W = _local_view(self._image)
        self._basis.setActiveColumns(0, self.size)
        self._image.setActiveColumns(0, self.size)
        self._basis.matMult(A.mat, self._image)
        yield self._W[:, : self.size]

    def tested(self, F: Array) -> Array:
        """U^T F, where U holds the states that correspond to V."""
        return self.ranks.dot(self.columns, self.pencil.as_states(F))

    def project(self, A: Sparse) -> Array:
        """V^T A U."""
        pencil = self.pencil
        if self.filled:  # algebraic unknowns cancel in the product, and would leave their round-off
            states = pencil.consistent_states(self.columns)
            return self.dot(A @ ((pencil.masses > 0)[:, None] * states))
        if self.size and suits(A):
            if self._projection is None or not self._projection.fits(A):
                V, W = pencil.as_states(self.columns), self.columns if pencil.scaled else None
                self._projection = Projection(A, V, W, thrifty=pencil.large)
            return self._projection(A)
        whole = pencil.scaled or not self.size
        images = [A @ pencil.as_states(self.columns)] if whole else self._images(A)
        return self.ranks.sum(np.hstack([self.columns.T @ image for image in images]))

    def bordered(self, A: Sparse, known: Array) -> Array:
        """V^T A U after the basis has grown, given its `known` block for the old columns."""
        k, new = len(known), self.columns[:, len(known) :]
        whole = np.pad(known, (0, self.size - k))
        whole[:, k:] = self.dot(A @ self.pencil.as_states(new))
        mirrored = A.symmetric and not self.pencil.scaled
        whole[k:] = (whole[:, k:] if mirrored else self.tested(A.transposed_times(new))).T
        return whole

    def coordinates(self, W: Array) -> Array:
        """V^T D W, the coordinates of W's orthogonal projection on the basis."""
        return self.ranks.dot(self.columns, self.pencil.weights[:, None] * W)

    def _complement(self, W: Array) -> Array:
        """The part of W that is orthogonal to the basis."""
        if not self.size:
            return W
        inside = self.times(self.coordinates(W))
        return np.subtract(W, inside, out=inside)

    def extend(self, W: Array, relative: float, floor: float) -> int:
        """Add the leading singular vectors of W's part outside the basis. Returns how many.

        Their singular values must exceed both `floor` and `relative` times the largest.
        """
        W = self._complement(W)  # in two steps, so that a large block is let go of at once
        W = self._orthonormal(W, relative, floor)
        if self.pencil.constraints:  # cancellation has magnified any violation too
            W = self.pencil.constraints.project_left(W, self._multipliers)
        # What cancellation left of the old columns is now large enough to remove.
        W = self._complement(W)
        W = self._orthonormal(W, 0.0, 0.1)
        size = self.size + W.shape[1]
        if size > self._V.shape[1]:
            self._reserve(size)
        self._V[:, self.size : size] = W
        self.size, self._projection = size, None
        return W.shape[1]

    def include(self, W: Array) -> int:
        """Extend the basis to span the columns of W. Returns how many columns were added."""
        lengths = self.pencil.lengths(W)
        return self.extend(W / np.where(lengths > 0, lengths, 1.0), 1e-6, 1e-13)

    def fill(self) -> None:
        """Replace the basis by one of the whole space. Unless multipliers tie them together, each
        unknown gets a column of its own, so that no field's round-off drowns another field."""
        pencil, free = self.pencil, np.flatnonzero(self.pencil.masses)
        V = np.zeros((len(pencil.masses), pencil.size))
        V[free, self.ranks.offset(len(free)) + np.arange(len(free))] = 1 / pencil.roots[free]
        self.size, self.filled, constraints = 0, True, pencil.constraints
        if constraints and constraints.has_multipliers:
            self.include(V)
            return
        if constraints:
            V = np.where(constraints.free, V, constraints.project_left(V))
        self._reserve(pencil.size)
        self._V[:, : pencil.size], self.size = V, pencil.size

    def _orthonormal(self, W: Array, relative: float, floor: float) -> Array:
        scaled = self.pencil.roots[:, None] * W
        squares, U = from_first(self.ranks, np.linalg.eigh, self.ranks.dot(scaled, scaled))
        keep = squares > max(relative**2 * squares.max(initial=0.0), floor**2)
        return ((U[:, keep] / np.sqrt(squares[keep])).T @ W.T).T

    def rotate(self, U: Array) -> None:
        """Replace V by V U, for a small matrix U with orthonormal columns."""
        V = self.columns
        for start in range(0, len(V), _CHUNK):
            rows = V[start : start + _CHUNK]
            rows[:, : U.shape[1]] = (U.T @ rows.T).T
        self.size, self._projection = U.shape[1], None

    def constrain(self) -> None:
        """Project the columns on the constraints again, after those have changed."""
        assert self.pencil.constraints is not None
        self.columns[:], self._projection = self.pencil.constraints.project_left(self.columns), None
