"""Badly scaled equations, against SciPy's answer to the well-scaled original."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import assume, given, strategies as st
from riccati.systems import System, box, exact_gain, heat, in_units, line, recycled_gains
from support import relative, seeded, seeds

import fem_sdre as fs
from fem_sdre.riccati import lqr
from fem_sdre.riccati.dense.solvers import WarmRiccati, inverse_root


def random_system(random, size):
    """Up to two real and two complex unstable modes, mixed with a stable chain."""
    blocks = [[[rate]] for rate in random.uniform(0.1, 3, random.integers(3))]
    for _ in range(random.integers(3)):
        growth, frequency = random.uniform(0.05, 2), 10 ** random.uniform(-0.5, 1.5)
        blocks.append([[growth, frequency], [-frequency, growth]])
    stable = size - sum(map(len, blocks))
    bands = np.array([random.uniform(0.7, 1), -2.05, 1]) * 10 ** random.uniform(0, 3)
    A = sp.block_diag([*blocks, sp.diags_array(bands, offsets=[-1, 0, 1], shape=(stable,) * 2)])
    mixing, E = (
        np.eye(size) + 0.3 * random.random((size, size)) * (random.random((size, size)) < 2 / size)
        for _ in range(2)
    )
    B, C = (random.standard_normal((size, random.integers(1, 4))) for _ in range(2))
    return System(sp.csr_array(E), sp.csr_array(E @ mixing @ A @ np.linalg.inv(mixing)), B, C.T)


@dataclass
class Units:
    """Each state and each equation has its own, and so have time, the cost and the inputs."""

    states: np.ndarray
    equations: np.ndarray
    inputs: np.ndarray
    time: float
    cost: float

    @classmethod
    def draw(cls, random, B):
        inputs = 10 ** (random.uniform(-3, 3) + random.uniform(-3, 3, B.shape[1]))
        sizes = 10 ** random.uniform(-6, 6, (2, len(B)))
        return cls(*sizes, inputs, *10 ** random.uniform(-6, 6, 2))

    def restate(self, system):
        """A, B, C, R and E."""
        A, E = (self.equations[:, None] * M.toarray() * self.states for M in (system.A, system.E))
        B = self.equations[:, None] * system.B * self.inputs / self.time
        C, R = self.cost * system.C * self.states, (self.cost * self.inputs) ** 2
        return A / self.time, B, C, R, E

    def original(self, gain):
        return self.inputs[:, None] * gain / self.states


def drawn(seed, size):
    """A system, new units for it, and its gain, unless SciPy's own would be doubtful."""
    random = np.random.default_rng(seed)
    system = random_system(random, size)
    exact = exact_gain(system)
    assume(np.linalg.norm(exact) < 1e3)
    return system, Units.draw(random, system.B), exact


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@seeded
@given(seeds, st.sampled_from([8, 30, 70]))
def test_lqr_gain_in_any_units(sparse, seed, size):
    system, units, exact = drawn(seed, size)
    A, B, C, R, E = units.restate(system)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lqr, "_DENSE_LIMIT", 0)  # or the dense solver would hide any failure
        convert = sp.csr_array if sparse else np.asarray
        gain = fs.lqr_gain(convert(A), B, C, R, convert(E)).gain
    assert relative(units.original(gain), exact) < 1e-6


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("seed", range(3))
def test_a_mode_out_of_reach_is_named_in_any_units(convert, seed, monkeypatch):
    monkeypatch.setattr(lqr, "_DENSE_LIMIT", 0)
    system = heat(60, growth=50, centre=0.5)  # symmetric, so it cannot move the second mode
    system = System(system.E, system.A, system.B, np.ones(59))
    A, B, C, R, E = Units.draw(np.random.default_rng(seed), system.B).restate(system)
    with pytest.raises(fs.NotStabilisableError, match="out of the actuators' reach"):
        fs.lqr_gain(convert(A), B, C, R, convert(E))


@seeded
@given(seeds, st.sampled_from([8, 30]))
def test_the_warm_solver_in_any_units(seed, size):
    system, units, exact = drawn(seed, size)
    A, B = (np.linalg.solve(system.E.toarray(), M) for M in (system.A.toarray(), system.B))
    units.equations = 1 / units.states
    A, B, C, R, one = units.restate(System(sp.eye_array(size), sp.csr_array(A), B, system.C))
    solver, L = WarmRiccati(), inverse_root(np.diag(R))
    for growth in (0.03, 0.02, 0.01, 0):
        X = solver.solve(A + growth / units.time * one, B @ L, C.T @ C)
    assert relative(units.original(L @ L.T @ B.T @ X), exact) < 1e-5


@pytest.mark.parametrize("length", [1e-18, 1e18])
@pytest.mark.parametrize(("time", "state"), [(1e-6, 1e6), (1e6, 1e-6), (1e6, 1e6)])
@pytest.mark.parametrize("drift", [0, 5])
def test_recycled_gains_for_cells_of_any_volume(length, time, state, drift):
    x, M, _, _ = line(60)
    rod = heat(60, drift=drift)
    system = System(rod.E, rod.A, rod.B, 10 * box(x, M, 0.5, 0.8), shift=rod.shift)
    gain = recycled_gains([in_units(system, length, time, state)])[0]
    assert relative(gain * state, exact_gain(system)) < 1e-5


@pytest.mark.parametrize("penalty", [1e7, 1e9])
def test_an_input_through_a_penalty_has_the_gain_of_a_boundary_value(penalty):
    """The dense equation is rotated, as a reduced model's is, so that no scaling helps."""
    x, M, K, _ = line(40, ends=slice(1, None))
    M, end = sp.diags_array(M.sum(axis=1)).tocsr(), np.eye(40)[-1]
    A, C = 15 * M - K, 5 * box(x, M, 0, 0.5)
    exact = exact_gain(System(M[:-1, :-1], A[:-1, :-1], (A @ end)[:-1], C[:-1]))
    system = System(M, A - sp.diags_array(penalty * end), penalty * end, C, shift=10.0)
    sparse = recycled_gains([system])[0]
    V = (
        scipy.linalg.qr(np.cos(np.arange(1600) ** 2).reshape(40, 40))[0]
        / M.diagonal()[:, None] ** 0.5
    )
    B = V.T @ system.B
    dense = B.T @ WarmRiccati().solve(V.T @ system.A @ V, B, V.T @ system.Q @ V) @ V.T @ M
    for gain in (sparse, dense):
        assert relative(gain[:, :-1], exact) < 1e-3


@pytest.mark.parametrize("R", [[[np.nan]], [[1, np.nan], [np.nan, 1]], [[-1.0]]])
def test_a_weight_without_a_root_is_an_error(R):
    with pytest.raises(fs.RiccatiError, match="positive definite"):
        inverse_root(np.array(R))


@pytest.mark.parametrize("which", range(3))
def test_a_warm_solve_does_not_pass_a_nan(which):
    matrices, solver = [-np.eye(2), np.ones((2, 1)), np.eye(2)], WarmRiccati()
    solver.solve(*matrices)
    matrices[which][1, 0] = np.nan
    with pytest.raises(fs.RiccatiError, match="not finite"):
        solver.solve(*matrices)
