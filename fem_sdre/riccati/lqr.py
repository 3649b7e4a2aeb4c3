"""The linear-quadratic regulator (LQR) gain for the user's own matrices.

`lqr_gain` checks and balances the matrices. It then solves the continuous algebraic Riccati
equation by the dense Schur method or by the low-rank RADI iteration.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from fem_sdre.linalg.replicated import from_first
from fem_sdre.riccati.balance import balance
from fem_sdre.riccati.dense.newton_kleinman import residual
from fem_sdre.riccati.dense.solvers import inverse_root, solve_cold
from fem_sdre.support import (
    SERIAL,
    Array,
    InputError,
    NumericalError,
    RiccatiError,
    WarningLog,
    length,
)
from fem_sdre.support.checks import real_array, weight_matrix
from fem_sdre.support.threads import single_thread

_TINY, _DENSE_LIMIT = 40, 2000
"""The numbers of states up to which the dense solver is the faster one, and is affordable."""
_ACCURACY = 1e-6  # the largest relative residual, beyond its round-off, of a dense answer

Scales = tuple[Array, Array]
Answer = tuple[Array, float, int]
"""The gain, its residual, and the number of conserved quantities."""


@dataclass(frozen=True, eq=False)
class LqrSolution:
    """`gain` is K, as a NumPy array, for the feedback u = -K x.

    `residual` is the Riccati residual over |C^T C| + |K^T R K|, in the Frobenius norm. For a
    low-rank solve it is an estimate, good to about a fifth.
    """

    gain: Array
    residual: float


def lqr_gain(A: Any, B: Any, C: Any, R: Any, E: Any = None) -> LqrSolution:
    """K = R^-1 B^T X E, where X is the stabilising solution of

        A^T X E + E^T X A - E^T X B R^-1 B^T X E + C^T C = 0.

    A NumPy A is solved densely. A SciPy sparse or PETSc A is solved in low rank, which needs
    PETSc and SLEPc; up to 2000 states, the dense solver takes over if the rank is not low. R is
    a number, one for each input, or a matrix, and E defaults to I. Raises `NotStabilisableError`
    or `RiccatiError` in place of a doubtful answer. A conserved quantity that no input changes
    is left as it is, with a warning.
    """
    layout, ranks = None, SERIAL
    if scipy.sparse.issparse(A) or _is_petsc(A):
        from fem_sdre.riccati.matrices import RowPartition

        layout = RowPartition(A)
        size, ranks = layout.size, layout.ranks
    else:
        A = _square("A", A)
        size = len(A)
    B, C = _thin("B", B, size, rows=True), _thin("C", C, size, rows=False)
    L = inverse_root(weight_matrix("R", _dense("R", R), B.shape[1]))
    with single_thread():
        if layout is None:
            gain, error, conserved = _dense_gain(A, B @ L, C, E)
        else:
            gain, error, conserved = _sparse_gain(layout, A, B @ L, C, E)
    if conserved:
        WarningLog(speak=ranks.rank == 0).add(
            "conserved",
            f"No input reaches {conserved} of the modes on the imaginary axis. The gain is optimal "
            "for the others, and leaves those conserved quantities as they are.",
        )
    return LqrSolution(L @ gain, error)


def _is_petsc(matrix: Any) -> bool:
    return any(kind.__module__.startswith("petsc4py") for kind in type(matrix).__mro__)


def _dense(name: str, matrix: Any) -> Array:
    if _is_petsc(matrix):
        from fem_sdre.riccati.matrices import whole

        matrix = whole(name, matrix)
    return real_array(name, matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


def _square(name: str, matrix: Any, size: int | None = None) -> Array:
    array = np.atleast_2d(_dense(name, matrix))
    if array.shape != (size or len(array),) * 2 or not array.size:
        raise InputError(f"{name} must be square, with a row for each state, not {array.shape}.")
    return array


def _thin(name: str, matrix: Any, size: int, rows: bool) -> Array:
    """B or C as a dense array. The states run along its rows if `rows`, or else its columns."""
    array = _dense(name, matrix)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if rows else (1, -1))
    if array.ndim > 2 or array.shape[0 if rows else 1] != size or not array.size:
        side = "rows" if rows else "columns"
        raise InputError(f"{name} must have {size} {side}, as A has, but has shape {array.shape}.")
    return array


def _in_either_units(solve: Callable[[Scales], Answer], balanced: Scales) -> Answer:
    """Solve in balanced units, which are nearly always better, and failing that in the user's.

    If both fail, raise the first error, since only that one says anything about the system.
    """
    try:
        return solve(balanced)
    except RiccatiError:
        if np.ptp(balanced[1]):
            with suppress(NumericalError, InputError):
                return solve((np.ones(len(balanced[0])),) * 2)
        raise


def _dense_gain(A: Array, B: Array, C: Array, E: Any) -> Answer:
    E = np.eye(len(A)) if E is None else _square("E", E, len(A))
    return _in_either_units(partial(_scaled_dense_gain, A, E, B, C), balance(A, E, B, C))


def _scaled_dense_gain(A: Array, E: Array, B: Array, C: Array, scales: Scales) -> Answer:
    """Solve in standard form: E^T X E solves the equation of E^-1 A and E^-1 B, with the same
    residual."""
    rows, columns = scales[0][:, None], scales[1]
    A, E, B, C = rows * A * columns, rows * E * columns, rows * B, C * columns
    if not _is_regular(E):
        raise InputError("E is singular. Eliminate the algebraic constraints first.")
    A, B, Q = np.linalg.solve(E, A), np.linalg.solve(E, B), C.T @ C
    X, conserved = solve_cold(A, B, Q)
    X = conserved.expand(A, B, Q, X)
    K, units = B.T @ X / columns, np.outer(1 / columns, 1 / columns)
    size = length(units * Q) + length(K @ K.T) or 1.0
    error = length(units * conserved.without_own_block(residual(A, B, Q, X))) / size
    if not error <= _ACCURACY + 1e-14 * length(units * (abs(X) @ abs(A))) / size:
        raise RiccatiError(f"The Riccati equation's relative residual stays at {error:.1e}.")
    return K, error, conserved.count


def _is_regular(E: Array) -> bool:
    """Whether E is invertible, by its condition number under optimal scaling (Bauer, 1963)."""
    try:
        growth = abs(np.linalg.inv(E)) @ abs(E)
        return bool(growth.sum(axis=1).max() < 1e14 or abs(np.linalg.eigvals(growth)).max() < 1e14)
    except np.linalg.LinAlgError:
        return False


def _sparse_gain(layout: Any, A: Any, B: Array, C: Array, E: Any) -> Answer:
    """Use RADI or the dense solver, by the size of the system and the widths of B and C."""
    from fem_sdre.riccati.low_rank.single import low_rank_gain

    size, ranks = layout.size, layout.ranks
    A = layout.square("A", A)
    E = layout.square("E", scipy.sparse.eye_array(size) if E is None else E)
    small, thin = size <= _DENSE_LIMIT, B.shape[1] + len(C) <= max(10, size // 10)
    if not small or (thin and size > _TINY):
        parts = [[M] if ranks.size == 1 else ranks.comm.gather(M) for M in (A, E)]
        stacked = scipy.sparse.vstack
        scales = ranks.on_first(lambda: balance(stacked(parts[0]), stacked(parts[1]), B, C))
        solve = partial(low_rank_gain, layout, A, E, B, C, last=not small)
        if not small:
            return _in_either_units(solve, scales)
        with suppress(NumericalError):
            return solve(scales)
    A, E = ranks.stack_on_first(A.toarray()), ranks.stack_on_first(E.toarray())
    return from_first(ranks, _dense_gain, A, B, C, E)
