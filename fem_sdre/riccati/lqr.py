"""One Riccati equation for the user's own matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from fem_sdre.core.checks import real_array, weight_matrix
from fem_sdre.core.errors import InputError, NotStabilisableError, RiccatiError
from fem_sdre.core.ranks import Array
from fem_sdre.core.threads import single_thread
from fem_sdre.riccati.dense import inverse_root, relative_residual, solve_cold

_DENSE_LIMIT = 2000


@dataclass(frozen=True, eq=False)
class LqrSolution:
    """`gain` is K, as a NumPy array, for the feedback u = -K x.

    `residual` is the Riccati residual over |C^T C| + |K^T R K|, in the Frobenius norm.
    """

    gain: Array
    residual: float


def lqr_gain(A: Any, B: Any, C: Any, R: Any, E: Any = None) -> LqrSolution:
    """K = R^-1 B^T X E, where X is the stabilising solution of

        A^T X E + E^T X A - E^T X B R^-1 B^T X E + C^T C = 0.

    A NumPy A is solved densely. A SciPy sparse or PETSc A is solved in low rank, which needs
    PETSc and SLEPc; up to 2000 states, the dense solver takes over if the rank is not low. R is
    a number, one for each input, or a matrix, and E defaults to I. Raises `NotStabilisableError`
    or `RiccatiError` in place of a doubtful answer.
    """
    layout = None
    if scipy.sparse.issparse(A) or type(A).__module__.startswith("petsc4py"):
        from fem_sdre.riccati.matrices import Layout

        layout = Layout(A)
        size, B, C, R = layout.size, layout.dense(B), layout.dense(C), layout.dense(R)
    else:
        A = _square("A", A)
        size = len(A)
    B, C = _thin("B", B, size, rows=True), _thin("C", C, size, rows=False)
    L = inverse_root(weight_matrix("R", _dense("R", R), B.shape[1]))
    with single_thread():
        if layout is None:
            gain, residual = _dense_gain(A, B @ L, C, E)
        else:
            gain, residual = _sparse_gain(layout, A, B @ L, C, E)
    return LqrSolution(L @ gain, residual)


def _dense(name: str, matrix: Any) -> Array:
    return real_array(name, matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


def _square(name: str, matrix: Any, size: int | None = None) -> Array:
    array = np.atleast_2d(_dense(name, matrix))
    if array.shape != (size or len(array),) * 2 or not array.size:
        raise InputError(f"{name} must be square, with a row for each state, not {array.shape}.")
    return array


def _thin(name: str, matrix: Any, size: int, rows: bool) -> Array:
    array = _dense(name, matrix)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if rows else (1, -1))
    if array.ndim > 2 or array.shape[0 if rows else 1] != size or not array.size:
        side = "rows" if rows else "columns"
        raise InputError(f"{name} must have {size} {side}, as A has, but has shape {array.shape}.")
    return array


def _dense_gain(A: Array, B: Array, C: Array, E: Any) -> tuple[Array, float]:
    if E is not None:  # E^T X E solves the equation of E^-1 A and E^-1 B, with the same residual
        E = _square("E", E, len(A))
        if not np.linalg.cond(E) < 1e14:
            raise InputError("E is singular. Eliminate the algebraic constraints first.")
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    X = solve_cold(A, B, C.T @ C)
    return B.T @ X, relative_residual(A, B, C.T @ C, X)


def _sparse_gain(layout: Any, A: Any, B: Array, C: Array, E: Any) -> tuple[Array, float]:
    from fem_sdre.riccati.matrices import low_rank_gain

    small, thin = layout.size <= _DENSE_LIMIT, B.shape[1] + len(C) <= max(10, layout.size // 10)
    try:
        if thin or not small:
            return low_rank_gain(layout, A, B, C, E)
    except RiccatiError as error:
        if isinstance(error, NotStabilisableError) or not small:
            raise
    return _dense_gain(_square("A", layout.dense(A)), B, C, layout.dense(E))
