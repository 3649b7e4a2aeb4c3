"""The dense, the warm and the low-rank Riccati solvers, against SciPy and closed forms."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, strategies as st
from support import DIFFUSION, GROWTH, relative, rod, seeded, seeds, to_scipy

import fem_sdre as fs
from fem_sdre.dynamics.model import Target
from fem_sdre.full.model import FullModel
from fem_sdre.riccati.dense.lyapunov import EigenLyapunov, SchurLyapunov
from fem_sdre.riccati.dense.solvers import WarmRiccati
from fem_sdre.riccati.low_rank import krylov


def scipy_gain(A, B, C, R, E):
    A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    return np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, C.T @ C, R))


def random_system(seed, size, inputs):
    """Not symmetric, with about two unstable modes and a mass matrix."""
    random = np.random.default_rng(seed)
    A = random.standard_normal((size, size)) / size**0.5 + np.diag(1.0 - np.arange(size))
    E = np.eye(size) + 0.2 * random.standard_normal((size, size)) / size**0.5
    root = random.standard_normal((inputs, inputs))
    B, C = random.standard_normal((size, inputs)), random.standard_normal((2, size))
    return A, B, C, root @ root.T + np.eye(inputs), E


@seeded
@given(seeds, st.integers(1, 30), st.integers(1, 3), st.booleans())
def test_random_systems_agree_with_scipy(seed, size, inputs, sparse):
    A, B, C, R, E = random_system(seed, size, inputs)
    convert = scipy.sparse.csr_array if sparse else np.asarray
    solution = fs.lqr_gain(convert(A), B, C, R, convert(E))
    assert relative(solution.gain, scipy_gain(A, B, C, R, E)) < 1e-6
    assert solution.residual < 1e-7


@seeded
@given(seeds, st.integers(2, 15), st.sampled_from([0.0, 1e-3, 0.05, 1.0]))
def test_the_warm_solver_follows_any_sequence(seed, size, stride):
    A, B, C, _, _ = random_system(seed, size, 2)
    change, solver = np.random.default_rng(seed + 1).standard_normal(A.shape), WarmRiccati()
    for step in range(10):
        now = A + np.sin(step * stride) * change / size**0.5
        exact = scipy.linalg.solve_continuous_are(now, B, C.T @ C, np.eye(2))
        assert relative(solver.solve(now, B, C.T @ C) @ B, exact @ B) < 1e-5


def test_a_warm_start_at_the_other_root_is_not_accepted():
    one = np.ones((1, 1))
    assert WarmRiccati(start=one - 2**0.5).solve(one, one, one) == pytest.approx(1 + 2**0.5)


@seeded
@given(seeds, st.integers(1, 12), st.sampled_from([EigenLyapunov, SchurLyapunov]))
def test_lyapunov_solvers(seed, size, method):
    A, Q = np.random.default_rng(seed).standard_normal((2, size, size))
    A -= (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(size)
    exact = scipy.linalg.solve_continuous_lyapunov(A.T, -Q @ Q.T)
    assert relative(method(A).solve(Q @ Q.T), exact) < 1e-9


def origin(model, parameters):
    return Target(0 * model.initial, np.zeros(model.setting.inputs), parameters, zero=True)


def two_inputs():
    return replace(
        fs.advection(cells=12, amplitude=1),
        actuators=[fs.Box((0.1, 0.1), (0.3, 0.4)), fs.Boundary(fs.Box((1, 0.5), (1, 1)))],
        dirichlet=[fs.Box((0, 0), (0, 1)), fs.Box((0, 0), (1, 0))],
        control_weight=[[0.05, 0.01], [0.01, 0.2]],
    )


@pytest.mark.parametrize("make", [lambda: fs.allen_cahn(12), lambda: fs.advection(12), two_inputs])
@pytest.mark.parametrize("tolerance", [1e-5, 1e-3])
def test_recycled_gains_meet_their_tolerance_along_a_trajectory(make, tolerance):
    problem = make()
    states = fs.run(problem, controller="lqr", keep_states=True).states
    with FullModel(problem) as model, closing(model.gain_solver(tolerance)) as solver:
        M, R = to_scipy(model.M).toarray(), problem.setting.control_weight
        for step, x in enumerate(states[:60]):
            mu = problem.values(0) * (1 if step < 40 else [1.2, 1, 1])
            target = origin(model, mu)
            K = solver.gain(x, target)
            if step % 10 in (0, 3, 9):
                A = to_scipy(model.operator(x, target)).toarray()
                B = model.inputs(x, mu, target.input)
                assert relative(K, scipy_gain(A, B, model.costs.C, R, M)) < tolerance


def test_an_unstable_mode_that_no_output_sees_is_still_stabilised():
    problem = rod(
        parameters={"diffusion": 0.1, "growth": 6, "cubic": 0}, outputs=[fs.Box(0.4, 0.6)]
    )
    with FullModel(problem) as model, closing(model.gain_solver()) as solver:
        x, target = model.initial, origin(model, problem.values(0))
        K, A = solver.gain(x, target), to_scipy(model.operator(x, target)).toarray()
        M, B = to_scipy(model.M).toarray(), model.inputs(x, target.parameters, target.input)
    assert (scipy.linalg.eigvals(A, M).real > 0).sum() == 2
    assert scipy.linalg.eigvals(A - B @ K, M).real.max() < 0
    assert relative(K, scipy_gain(A, B, model.costs.C, np.array([[0.05]]), M)) < 1e-5


def test_a_far_unstable_mode_out_of_reach_is_found():
    hot_spot = fs.Term("cubic", lambda u, v: u * v, region=fs.Box(0.9, 0.95))
    values = {"diffusion": 0.02, "growth": -3, "cubic": 120}
    problem = rod(200, terms=[DIFFUSION, GROWTH, hot_spot], parameters=values, bounds={}, dt=0.002)
    with pytest.raises(fs.NotStabilisableError):
        fs.run(problem, controller="lqr")


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_a_pair_that_cannot_be_stabilised_says_so(convert):
    with pytest.raises(fs.NotStabilisableError, match="cannot be stabilised.*eigenvalue 2"):
        fs.lqr_gain(convert(np.diag([2.0, 1, -1])), [0, 1, 1], [1, 1, 1], 1)


def test_symmetric_actuators_cannot_stabilise_an_antisymmetric_mode():
    problem = replace(fs.allen_cahn(20), parameters={"diffusion": 0.2154, "growth": 15, "cubic": 0})
    with pytest.raises(fs.NotStabilisableError, match="At t = 0.*cannot be stabilised"):
        fs.run(problem, controller="full", known=True)


def test_the_low_rank_solver_does_not_give_up_in_silence(monkeypatch):
    monkeypatch.setattr(krylov, "_MOST_COLUMNS", 10)
    with pytest.raises(fs.RiccatiError, match="did not converge"):
        fs.run(fs.advection(12), controller="lqr")


def test_an_undamped_mode_that_no_output_sees_is_refused():
    with pytest.raises(fs.RiccatiError, match="imaginary axis"):
        fs.lqr_gain([[0.0]], [1], [0], 1)


@pytest.mark.parametrize("controller", ["lqr", "full", "reduced"])
def test_the_closed_form_gain_of_one_mode(controller):
    """A constant state with natural boundaries obeys y' = a y + u, so K = a + sqrt(a^2 + 1/R)."""
    whole = [fs.Box(0, 1)]
    problem = rod(
        terms=[DIFFUSION, GROWTH],
        parameters={"diffusion": 1, "growth": 2},
        bounds={},
        actuators=whole,
        outputs=whole,
        dirichlet=[],
        initial=lambda x: 0.5,
    )
    result = fs.run(problem, controller=controller)
    gains = -result.inputs[:, 0] / result.outputs[1:, 0]
    assert gains == pytest.approx(2 + (4 + 20) ** 0.5, rel=1e-6)


def test_a_large_sparse_system_with_an_unstable_oscillation():
    n = 1500
    heat = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * 1e4
    A = scipy.sparse.block_diag([heat, [[1.0, 40], [-40, 1]]], format="csr")
    B, C = np.random.default_rng(0).standard_normal((2, n + 2))
    C[-2:] = 0
    solution = fs.lqr_gain(A, B, C, 1)
    assert solution.residual < 1e-7
    assert np.linalg.eigvals(A.toarray() - np.outer(B, solution.gain)).real.max() < 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((2, 3))}, "square"),
        ({"B": np.ones((3, 1))}, "2 rows"),
        ({"C": [[np.nan, 1]]}, "not finite"),
        ({"R": -1}, "positive definite"),
        ({"E": np.zeros((2, 2))}, "singular"),
        ({"A": scipy.sparse.eye_array(2) * np.inf}, "not finite"),
        ({"A": scipy.sparse.eye_array(2), "E": scipy.sparse.eye_array(3)}, "2 x 2"),
    ],
)
def test_bad_matrices(changes, message):
    with pytest.raises(fs.InputError, match=message):
        fs.lqr_gain(**{"A": -np.eye(2), "B": np.ones(2), "C": np.ones(2), "R": 1} | changes)
