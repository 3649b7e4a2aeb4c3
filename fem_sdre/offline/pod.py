"""Incremental proper orthogonal decomposition (POD) in a weighted inner product.

Each snapshot is orthogonalised against the stored vectors as it arrives, by Gram-Schmidt with
reorthogonalisation, so that the snapshot matrix is never held. The modes come from the SVD of the
small matrix of coordinates.
"""

from collections.abc import Callable

import numpy as np

from fem_sdre.linalg.replicated import from_first
from fem_sdre.support import Array, Ranks

_MOST = 320
"""The most vectors that are stored."""
MOST_MODES = 80
"""The most main modes by default. With more, a step costs as much as a small full model's."""

LEFT_OUT = 1e-6
"""The relative size of the first direction that is left out, unless a count is given."""


def numerical_rank(sizes: Array, level: float = LEFT_OUT) -> int:
    """How many of the sizes exceed `level` times the largest."""
    return int(np.sum(sizes > level * sizes.max(initial=0.0)))


def signed_svd(X: Array) -> tuple[Array, Array]:
    """The left singular vectors of X and its singular values. The sign of each vector is fixed by
    the columns of X, and not left to LAPACK."""
    if not X.size:
        return X[:, :0], np.empty(0)
    U, values, _ = np.linalg.svd(X, full_matrices=False)
    U *= np.where(U.T @ X @ np.linspace(1, 2, X.shape[1]) < 0, -1, 1)
    return U, values


class IncrementalPod:
    """POD in the inner product of `mass`. Each snapshot counts with length one, so that a state
    that has decayed is resolved as well as the first.

    Only an orthonormal set that holds every snapshot to the relative `tolerance` is stored.
    """

    def __init__(
        self, mass: Callable[[Array], Array], size: int, ranks: Ranks, tolerance: float
    ) -> None:
        self._mass, self._ranks, self.tolerance = mass, ranks, tolerance
        self._store = np.empty((32, size))
        self._count = 0
        self._columns: list[Array] = []
        self.lengths: list[float] = []
        """What each column of `coordinates` is multiplied by, to give its snapshot."""
        self._known: Array = np.empty((0, 0))

    def length(self, x: Array) -> float:
        return self.measure(x)[0]

    def measure(self, x: Array) -> tuple[float, Array]:
        """The norm of x, and the mass matrix times x."""
        image = self._mass(x)
        return max(float(self._ranks.dot(x, image)), 0.0) ** 0.5, image

    def add(self, x: Array, weight: float = 1.0, known: tuple[float, Array] | None = None) -> float:
        """Adds a snapshot, normalised to the length `weight`. Returns the length of the part of it
        that was new. `known` is its `measure`, if the caller has that."""
        length, image = known or self.measure(x)
        if not (length > 1e-140 and weight > 0):
            self._columns.append(np.zeros(0))
            self.lengths.append(0.0)
            return 0.0
        if self._count == len(self._store):
            self._make_room()
        Q, rest = self._store[: self._count], x * (weight / length)
        column, image = np.zeros(self._count), image * (weight / length)
        for _ in range(2):
            part = self._ranks.sum(Q @ image)
            rest -= part @ Q
            column += part
            new, image = self.measure(rest)
            if new <= self.tolerance:
                break
        else:
            self._store[self._count] = rest / new
            self._count += 1
            column = np.append(column, new)
        self._columns.append(column)
        self.lengths.append(length / weight)
        return new

    def limit(self, k: int, least: float) -> None:
        """If snapshot k is shorter than `least`, lowers its weight in proportion."""
        if 0 < self.lengths[k] < least:
            self._columns[k] = self._columns[k] * (self.lengths[k] / least)
            self.lengths[k] = least

    def mark(self) -> None:
        """From now on, `novelty` compares with the modes of the snapshots so far."""
        U, values = self.decomposition()
        self._known = U[:, values > LEFT_OUT * values.max(initial=0.0)]

    def novelty(self) -> float:
        """The weighted share of the last snapshot that the marked modes leave out."""
        column, known = self._columns[-1].copy(), self._known[: len(self._columns[-1])]
        column[: len(known)] -= known @ (column[: len(known)] @ known)
        return float(np.linalg.norm(column))

    def outside(self, x: Array, level: float) -> float:
        """The share of x outside the modes whose singular values are above `level` of the first."""
        if not (length := self.length(x)) or not self._count:
            return float(length > 0)
        U, values = self._svd()
        parts = self._ranks.sum(self._store[: self._count] @ self._mass(x)) / length
        inside = parts @ U[:, values > level * values[0]]
        return max(1 - float(inside @ inside), 0.0) ** 0.5

    def _svd(self) -> tuple[Array, Array]:
        return from_first(self._ranks, lambda: np.linalg.svd(self.coordinates(), False)[:2])

    def _make_room(self) -> None:
        """Drop the directions that carry nothing, and grow the store if it is still full."""
        U, values = self._svd()
        U = U[:, : min(np.count_nonzero(values > self.tolerance), _MOST - 32)]
        self._columns = list(self.coordinates().T @ U)
        self._known = U[: len(self._known)].T @ self._known
        for start in range(0, self._store.shape[1], 16_384):
            block = self._store[: self._count, start : start + 16_384]
            block[: U.shape[1]] = U.T @ block
        self._count = U.shape[1]
        if self._count + 16 > len(self._store):
            self._store.resize((self._count + 32, self._store.shape[1]), refcheck=False)

    def coordinates(self) -> Array:
        """The coordinates of each weighted snapshot in the stored set, as a column."""
        coordinates = np.zeros((self._count, len(self._columns)))
        for k, column in enumerate(self._columns):
            coordinates[: len(column), k] = column
        return coordinates

    def decomposition(self, columns: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The modes of some snapshots, as coordinates in the stored set, and their singular values.
        Those below the tolerance are dropped, as errors of the compression and the solvers."""
        U, values = from_first(self._ranks, signed_svd, self.coordinates()[:, columns])
        clear = values > self.tolerance * values.max(initial=0.0)
        return U[:, clear], values[clear]

    @property
    def singular_values(self) -> Array:
        return self.decomposition()[1]

    def vectors(self, U: Array) -> tuple[Array, Array]:
        """Orthonormal combinations of the stored set, and each snapshot's coordinates in them."""
        return (U.T @ self._store[: self._count]).T, U.T @ self.coordinates() * self.lengths

    def modes(self, rank: int) -> tuple[Array, Array]:
        """The `vectors` of the leading modes."""
        return self.vectors(self.decomposition()[0][:, :rank])
