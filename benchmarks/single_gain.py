"""One sparse lqr_gain against pyMOR's RADI, at the same accuracy."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pymor.core.logger import set_log_levels
from pymor.solvers.matrix_equations.equations import RiccatiEquation
from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

import fem_sdre as fs
from benchmarks.measure import Finding, best_of, relative_error, require

RAIL = Path(__file__).parents[2] / "shared" / "data" / "riccati" / "rail_1357.npz"
ERROR, RESIDUAL = 1e-7, 1e-8
"""Of the gain and of the equation. RADI gets the loosest tolerance that meets both."""


class System(NamedTuple):
    A: Any
    B: np.ndarray
    C: np.ndarray
    R: np.ndarray
    E: Any = None


def _second_differences(n: int) -> Any:
    return sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2


def _rod(n: int = 20_000) -> System:
    A = _second_differences(n) + 12 * sp.eye_array(n)
    B, C = np.linspace(0, 1, n)[:, None], np.ones((1, n)) / n
    return System(sp.csc_matrix(A), B, C, np.array([[0.1]]))


def _membrane(side: int) -> System:
    """y'' = Laplacian of (y + 0.2 y'), pushed by a ramp. The mean of y costs."""
    n, L = side**2, sp.kronsum(_second_differences(side), _second_differences(side))
    A = sp.block_array([[None, sp.eye_array(n)], [L, 0.2 * L]])
    B, C = np.r_[np.zeros(n), np.linspace(0, 1, n)], np.r_[np.ones(n) / n, np.zeros(n)]
    return System(sp.csc_matrix(A), B[:, None], C[None], np.eye(1))


def _rail() -> System:
    file = np.load(RAIL)

    def matrix(key: str) -> Any:
        if key in file:
            return file[key]
        parts = tuple(file[f"{key}_{part}"] for part in ("data", "indices", "indptr"))
        return sp.csr_matrix(parts, shape=file[f"{key}_shape"]).tocsc()

    B, C = (sp.csr_matrix(matrix(key)).toarray() for key in "BC")
    return System(matrix("A"), B, C, np.eye(B.shape[1]), matrix("E"))


def _radi(system: System, tolerance: float) -> np.ndarray:
    A, B, C, R, E = system
    equation = RiccatiEquation.from_matrices(A, E, B, C, R=R, trans=True)
    Z = equation.solve_lr(RADIRiccatiSolver(radi_tol=tolerance)).to_numpy()
    return np.linalg.solve(R, (B.T @ Z) @ (Z if E is None else E.T @ Z).T)


def _compare(name: str, system: System) -> Finding:
    """Where round-off leaves our residual above RESIDUAL, RADI may stop at that too."""
    exact = _radi(system, 1e-13)
    ours, solution = best_of(5, partial(fs.lqr_gain, *system))
    error = relative_error(solution.gain, exact)
    require(error <= ERROR, f"{name}: our gain is off by {error:.1e}")
    tolerances = max(RESIDUAL, solution.residual) / 10.0 ** np.arange(6)
    tolerance = next(t for t in tolerances if relative_error(_radi(system, t), exact) <= ERROR)
    peer, gain = best_of(5, partial(_radi, system, tolerance))
    theirs = relative_error(gain, exact)
    require(theirs <= ERROR, f"{name}: RADI's gain is off by {theirs:.1e}")
    detail = (
        f"{1e3 * ours:.0f} ms against {1e3 * peer:.0f} ms; errors {error:.1e} and {theirs:.1e}, "
        f"RADI at tolerance {tolerance:.0e}"
    )
    return Finding(f"single gain, {name}: times faster than RADI", peer / ours, 1, detail)


def single_gain() -> Iterator[Finding]:
    set_log_levels({"pymor": "ERROR"})
    yield _compare("rod of 20,000 states", _rod())
    if RAIL.is_file():
        yield _compare("rail of 1,357 states", _rail())
    else:
        print(f"single gain, rail: skipped, since {RAIL} is absent", file=sys.stderr)
    for side in (18, 60):
        yield _compare(f"damped membrane of {2 * side**2:,} states", _membrane(side))
