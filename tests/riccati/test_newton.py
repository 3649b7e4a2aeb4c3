"""Newton's steps, compiled and in NumPy, against SciPy."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from support import relative

from fem_sdre.linalg import kernels
from fem_sdre.riccati.dense.lyapunov import EigenLyapunov, SchurLyapunov
from fem_sdre.riccati.dense.newton_kleinman import CompiledNewton, newton_for
from fem_sdre.riccati.dense.solvers import WarmRiccati
from fem_sdre.support.pickling import packed, unpacked


def equation(n, m, symmetric=False):
    """With a stable A."""
    random = np.random.default_rng(n)
    A, C = random.standard_normal((2, n, n)) / n**0.5
    A = A + A.T if symmetric else A
    A -= (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(n)
    return A, random.standard_normal((n, m)), C.T @ C


@pytest.mark.parametrize("method", [EigenLyapunov, SchurLyapunov])
@pytest.mark.parametrize("n, m", [(1, 1), (2, 7), (7, 2), (12, 4), (16, 1), (19, 5), (41, 3)])
def test_a_step_is_kleinmans(kernels, n, m, method):
    newton = newton_for((n, m))
    assert isinstance(newton, CompiledNewton) == kernels
    newton.pose(*(np.full(shape, np.nan) for shape in ((n, n), (n, m), (n, n), (n, n))))
    newton.step(method(-np.eye(n)))  # must leave no trace
    for symmetric in (False, True):
        A, B, Q = equation(n, m, symmetric)
        X = 1.1 * scipy.linalg.solve_continuous_are(A, B, Q, np.eye(m))
        loop = A - B @ B.T @ X
        exact = scipy.linalg.solve_continuous_lyapunov(loop.T, -Q - X @ B @ B.T @ X)
        newton.pose(A, B, Q, X)
        assert relative(newton.closed_loop(), loop) < 1e-14
        lengths = newton.step(method(loop))
        assert relative(newton.X, exact) < 1e-10
        parts = exact @ B, (exact - X) @ B, exact - X, exact
        assert lengths == pytest.approx([np.linalg.norm(part) for part in parts], rel=1e-8)


@pytest.mark.parametrize("n", [1, 6, 19])
def test_a_certificate_holds_just_as_far_as_its_lyapunov_function(kernels, n):
    A, B, _ = equation(n, 2)
    lyapunov, newton, zero = SchurLyapunov(A), newton_for(B.shape), np.zeros((n, n))
    edge = 0.5 / np.linalg.eigvalsh(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(n))).max()
    for shift, holds in ((0, True), (0.99 * edge, True), (1.01 * edge, False), (np.nan, False)):
        newton.pose(A + shift * np.eye(n), B, zero, zero)
        newton.step(lyapunov)
        assert newton.is_certified(lyapunov) == holds


def test_a_pickled_solver_goes_on_where_there_are_no_kernels(monkeypatch):
    (A, B, Q), solver = equation(9, 2), WarmRiccati()
    for shift in (0, 0.01, 0.02):
        solver.solve(A + shift * np.eye(9), B, Q)
    saved, A = pickle.dumps(packed(solver)), A + 0.03 * np.eye(9)
    expected = solver.solve(A, B, Q)
    assert (unpacked(pickle.loads(saved), WarmRiccati()).solve(A, B, Q) == expected).all()
    monkeypatch.setattr(kernels, "library", lambda: None)
    assert relative(unpacked(pickle.loads(saved), WarmRiccati()).solve(A, B, Q), expected) < 1e-12
