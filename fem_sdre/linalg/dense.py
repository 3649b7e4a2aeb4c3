"""Small dense linear systems, by LAPACK without NumPy's overhead."""

from scipy.linalg import lapack

from fem_sdre.support import Array, NumericalError


def solve(matrix: Array, rhs: Array, what: str = "a matrix of the reduced model") -> Array:
    """By LU. `what` names the matrix in the error, if it is singular."""
    _, _, solution, singular = lapack.dgesv(matrix, rhs)
    if singular:
        raise NumericalError(f"{what} is singular")
    return solution
