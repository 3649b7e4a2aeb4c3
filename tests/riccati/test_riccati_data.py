"""lqr_gain on public benchmarks: as given and made unstable, dense and sparse."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from support import relative

import fem_sdre as fs

QUICK = [
    "rail_371",
    "carex_6",
    "carex_15",
    "carex_18",
    "slicot_cdplayer",
    "slicot_heat",
    "slicot_iss",
]
SLOW = [pytest.param("carex_20", marks=pytest.mark.slow)]


def load(data, name, unstable):
    file = np.load(data / "riccati" / f"{name}.npz")

    def matrix(key, default=None):
        if f"{key}_data" not in file:
            return file.get(key, default)
        parts = tuple(file[f"{key}_{part}"] for part in ("data", "indices", "indptr"))
        return scipy.sparse.csr_array(parts, shape=file[f"{key}_shape"]).toarray()

    A, B, C = matrix("A"), matrix("B"), matrix("C")
    E, R = matrix("E", np.eye(len(A))), matrix("R", np.eye(B.shape[1]))
    if C is None:
        values, vectors = np.linalg.eigh(file["Q"])
        keep = values > 1e-14 * values.max()
        C = (vectors[:, keep] * values[keep] ** 0.5).T
    if unstable:
        rightmost = np.linalg.eigvals(np.linalg.solve(E, A)).real.max()
        A = A + (1.5 * abs(rightmost) if abs(rightmost) > 1e-9 else 0.1) * E
    return A, B, C, R, E


def check(solution, A, B, C, R, E):
    """Newton's method from a stabilising gain finds the exact one. Its residuals are in extended
    precision, since SciPy's and Slycot's own gains are 0.6% and 6% off on the shifted CD player.
    The closed loop is balanced, or SciPy's Lyapunov solver fails on the power plant, carex_20."""
    A, B, K = np.linalg.solve(E, A), np.linalg.solve(E, B), solution.gain
    assert np.linalg.eigvals(A - B @ K).real.max() < 0
    units = scipy.linalg.matrix_balance(A - B @ K, permute=False, separate=True)[1][0]
    A, B, C, K = A / units[:, None] * units, B / units[:, None], C * units, K * units
    X = scipy.linalg.solve_continuous_lyapunov((A - B @ K).T, -C.T @ C - K.T @ R @ K)
    if relative(K / units, np.linalg.solve(R, B.T @ X) / units) > 1e-6:
        X, Q = X.astype(np.longdouble), C.T.astype(np.longdouble) @ C
        for _ in range(4):
            gain = np.linalg.inv(R) @ (B.T @ X)
            residual = (A.T @ X + X @ A - (X @ B) @ gain + Q).astype(float)
            step = scipy.linalg.solve_continuous_lyapunov((A - B @ gain.astype(float)).T, -residual)
            X += (step + step.T) / 2
        assert relative(K / units, gain / units) < 1e-5


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("unstable", [False, True], ids=["given", "shifted"])
@pytest.mark.parametrize("name", QUICK + SLOW)
def test_benchmark(data, name, unstable, sparse):
    A, B, C, R, E = load(data, name, unstable)
    convert = scipy.sparse.csr_array if sparse else np.asarray
    solution = fs.lqr_gain(convert(A), B, C, R, convert(E))
    check(solution, A, B, C, R, E)
    assert solution.residual < (1e-3 if name == "carex_20" else 1e-6)  # round-off in its units


@pytest.mark.slow
@pytest.mark.parametrize("unstable", [False, True], ids=["given", "shifted"])
def test_the_larger_rail(data, unstable):
    A, B, C, R, E = load(data, "rail_1357", unstable)
    solution = fs.lqr_gain(scipy.sparse.csr_array(A), B, C, R, scipy.sparse.csr_array(E))
    check(solution, A, B, C, R, E)
    assert solution.residual < 1e-6
