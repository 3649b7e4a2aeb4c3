"""Small dense linear systems, by LAPACK without NumPy's overhead."""

import numpy as np
from scipy.linalg import lapack

from fem_sdre.support import Array, NumericalError


def solve(matrix: Array, rhs: Array, what: str = "a matrix of the reduced model") -> Array:
    """By LU. `what` names the matrix in the error, if it is singular."""
    _, _, solution, singular = lapack.dgesv(matrix, rhs)
    if singular:
        raise NumericalError(f"{what} is singular")
    return solution


class Inverse:
    """A `LinearSolver` for a dense `matrix`."""

    direct = True

    def __init__(self, matrix: Array) -> None:
        self.matrix, self._inverse = matrix, solve(matrix, np.eye(len(matrix)))

    def solve(self, rhs: Array, enough: float = 0.0) -> Array:
        return self._inverse @ rhs

    def close(self) -> None:
        """Nothing to release."""
