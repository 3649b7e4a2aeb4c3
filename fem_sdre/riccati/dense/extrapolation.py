"""Polynomial extrapolation by Newton's backward differences: predicts the next Riccati solution."""

import numpy as np

from fem_sdre.support import Array, Stateful

_ORDER = 8  # differences: higher ones magnify the solver's own errors beyond their use
_SHRINKING = 0.7  # a difference counts while it is this much smaller than the one before
_UPDATE = np.column_stack([-np.tri(_ORDER, k=-1)[:, :-1], np.ones(_ORDER)])
"""Gives the new differences from the old ones, whose last has made way for the new matrix."""
_SUMS = np.tri(_ORDER)


class BackwardDifferences(Stateful):
    """`next` is the prediction of the next matrix, and `size` the norm of the last.

    The differences are rows of one array, since small matrices cost by the NumPy call. Its last
    row is scratch space.
    """

    STATE = ("_rows", "_count", "next", "size")

    def __init__(self, first: Array) -> None:
        self._rows, self._count = np.zeros((_ORDER, first.size)), 1
        self._rows[0] = first.ravel()
        self.next = first
        self.size = float(np.linalg.norm(first))

    def add(self, X: Array) -> None:
        self._rows[-1] = X.ravel()
        rows = self._rows = _UPDATE.dot(self._rows)
        self._count = min(self._count + 1, _ORDER)
        squares, last = np.vecdot(rows, rows).tolist(), 0
        while last + 1 < self._count and squares[last + 1] <= _SHRINKING**2 * squares[last]:
            last += 1
        self.next, self.size = _SUMS[last].dot(rows).reshape(X.shape), squares[0] ** 0.5
