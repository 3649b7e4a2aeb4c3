"""A held input gets the gain of the sampled problem, on plants that are integrated exactly."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from rigs import WAVES, patch
from scipy.linalg import expm, solve_discrete_are
from support import DIFFUSION, GROWTH, relative, rod

import fem_sdre as fs

STEPS = 60


def held(A, B, Q, R, dt):
    """The transition of (x, u) over a sample and its cost, by Gauss points on graded panels."""
    M = np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]])
    H = np.block([[Q, 0 * B], [0 * B.T, R]])
    edges, (points, weights) = (
        dt * np.r_[0, 0.25 ** np.arange(8, -1, -1)],
        np.polynomial.legendre.leggauss(6),
    )
    G = np.zeros_like(H)
    for left, right in zip(edges, edges[1:], strict=False):
        for point, weight in zip(points, weights, strict=True):
            S = expm(M * (left + (right - left) * (point + 1) / 2))
            G += weight * (right - left) / 2 * S.T @ H @ S
    return expm(M * dt)[: len(A)], (G + G.T) / 2


def discrete_lqr(S, G):
    n = len(S)
    X = solve_discrete_are(S[:, :n], S[:, n:], G[:n, :n], G[n:, n:], s=G[:n, n:])
    W = G + S.T @ X @ S
    return np.linalg.solve(W[n:, n:], W[n:, :n]), X


@cache
def drawn(seed):
    """A rod with wind, and its sine series. Its loop's speed times dt is about 10^(-2 to 3)."""
    random = np.random.default_rng(seed)
    k, dt, count = (
        10 ** random.uniform(-1.7, -0.5),
        10 ** random.uniform(-1.7, -0.7),
        random.integers(1, 4),
    )
    growth, wind = k * np.pi**2 * random.uniform(0, 3), k * random.uniform(-3, 3)
    ends = [
        (a, a + random.uniform(0.1, 0.25))
        for a in 0.03 + 0.27 * np.arange(count) + random.uniform(0, 0.15)
    ]
    weight = (dt / 10 ** (-2 + seed % 6 + random.uniform(-0.3, 0.3))) ** 2
    start = np.pad(random.standard_normal(3) / [1, 2, 3], (0, len(WAVES) - 3))
    problem = rod(
        160,
        terms=[DIFFUSION, GROWTH, fs.Term("wind", lambda y, v: -y.dx(0) * v)],
        parameters={"diffusion": k, "growth": growth, "wind": wind},
        bounds={},
        actuators=[fs.Box(*pair) for pair in ends],
        outputs=[fs.Norm()],
        control_weight=weight,
        initial=lambda x: np.sin(np.outer(x[0], WAVES)) @ start,
        scheme="second-order",
        dt=dt,
        t_end=STEPS * dt,
    )
    i, j = np.meshgrid(*2 * [np.arange(1, len(WAVES) + 1)], indexing="ij")
    slopes = np.where((i + j) % 2, 4 * i * j / np.where(i == j, 1, i * i - j * j), 0)
    A, B = (
        np.diag(growth - k * WAVES**2) - wind * slopes,
        np.column_stack([patch(*pair) for pair in ends]),
    )
    return (
        problem,
        fs.reduce(problem),
        start,
        held(A, B, np.eye(len(A)) / 2, weight * np.eye(count), dt),
    )


def cost_of(controller, points, start, S, G, X, noise=0.0):
    """Over the run, and what the best gain would still have to pay. Also the last state."""
    c, cost, random = start, 0.0, np.random.default_rng(0)
    for _ in range(STEPS):
        y = np.sin(np.outer(points, WAVES)) @ c
        z = np.r_[c, controller.step(y + noise * random.standard_normal(len(y)))]
        c, cost = S @ z, cost + z @ G @ z
    return cost + c @ X @ c, c


def some(count, quick):
    return [
        seed if seed < quick else pytest.param(seed, marks=pytest.mark.slow)
        for seed in range(count)
    ]


@pytest.mark.parametrize("seed", some(36, 6))
def test_the_controller_costs_what_a_discrete_lqr_does_and_is_stable_with_sensors(seed):
    _, model, start, (S, G) = drawn(seed)
    K, X = discrete_lqr(S, G)
    cost, _ = cost_of(fs.Controller(model), model.nodes[:, 0], start, S, G, X)
    assert cost == pytest.approx(start @ X @ start, rel=0.01)

    controller = fs.Controller(model, sensors=6, sensor_noise=1e-3)
    last = cost_of(controller, controller.sensors[:, 0], start, S, G, X, 1e-3)[1]
    best = np.linalg.matrix_power(S @ np.vstack([np.eye(len(S)), -K]), STEPS) @ start
    assert np.linalg.norm(last - best) < 0.05 * max(np.linalg.norm(start), np.linalg.norm(best))


@pytest.mark.parametrize(
    "outputs", [[fs.Norm()], [fs.Box(0.3, 0.6), fs.Point(0.8)]], ids=["norm", "means"]
)
@pytest.mark.parametrize("seed", [1, 3, 4])
def test_full_order_laws_have_the_sampled_gain_too(seed, outputs):
    problem = replace(drawn(seed)[0], outputs=outputs)
    linear = fs.state_space(problem)
    K, _ = discrete_lqr(*held(linear.A, linear.B, linear.Q, linear.R, problem.dt))
    for controller in ("full", "lqr"):
        options = {"controller": controller, "known": True, "hold": "input", "substeps": 16}
        run = fs.run(replace(problem, t_end=8 * problem.dt), keep_states=True, **options)
        assert relative(run.inputs, -run.states[:-1] @ K.T) < 0.01


def test_a_run_that_holds_the_gain_says_what_holding_the_input_would_cost():
    fast, slow = drawn(4), drawn(0)
    assert not fs.run(slow[0], model=slow[1]).warnings
    problem, model, start, (S, G) = fast
    for options in ({"model": model}, {"controller": "lqr"}):
        (warning,) = fs.run(problem, **options).warnings
        assert "Holding the input" in warning and "smaller dt" in warning
    assert not fs.run(problem, model=model, hold="input").warnings


@pytest.mark.parametrize("scheme", ["euler", "second-order"])
@pytest.mark.parametrize(("slot", "law"), [("reduced", "sdre"), ("optimal", "optimal")])
def test_with_sensors_a_run_is_the_controller_itself(scheme, slot, law):
    problem = rod(scheme=scheme, t_end=0.5)
    model, rows = fs.reduce(problem), [7, 15, 22, 30]
    options = {"sensors": model.nodes[rows], "horizon": 0.05 if law == "optimal" else None}
    run = fs.run(problem, model=model, controller=slot, keep_states=True, **options)
    controller = fs.Controller(model, law=law, **options)
    inputs = [controller.step(state[rows]) for state in run.states[:-1]]
    assert relative(np.array(inputs), run.inputs) < 1e-6


def test_the_optimal_law_says_when_it_spends_far_more_than_sdre():
    """The slabs reach the growing mode across them only through the mesh's diagonals."""
    problem = rod(
        mesh=fs.unit_square(5),
        terms=[DIFFUSION, GROWTH, fs.Term("transport", lambda y, v: -y * y.dx(0) * v)],
        parameters={"diffusion": 0.15, "growth": 2, "transport": 1},
        bounds={},
        dirichlet=[],
        degree=2,
        actuators=[fs.Box((a, 0), (a + 0.25, 1)) for a in (0.05, 0.55)],
        outputs=[fs.Norm()],
        control_weight=0.02,
        initial=lambda x: 0.4 + 0.3 * np.sin(6 * x[0] + 2.5) + 0.15 * np.cos(np.pi * x[1]),
        dt=0.04,
        t_end=1,
    )
    model = fs.reduce(problem)
    sdre, optimal = (
        fs.run(problem, model=model, controller=c, hold="input") for c in ("reduced", "optimal")
    )
    assert optimal.cost > 2 * sdre.cost and any(
        "what SDRE would" in text for text in optimal.warnings
    )


@pytest.mark.parametrize(("setpoint", "where"), [(3, "warnings"), (None, "notes")])
def test_a_first_input_of_zero_is_named_where_it_costs(setpoint, where):
    outputs = [fs.Output(fs.Box(0.1, 0.4), setpoint=setpoint, weight=5)]
    start = {"initial": None, "disturbance": lambda x: 0.1 * np.sin(np.pi * x[0])}
    problem = rod(outputs=outputs, bounds={"growth": (5.8, 6.2)}, **start)
    model = fs.reduce(problem)
    zero, prior = (fs.run(problem, model=model, first_input=first) for first in ("zero", "prior"))
    (message,) = [text for text in getattr(zero, where) if 'first_input="prior"' in text]
    stated = float(message.split("about ")[1].split("%")[0]) / 100
    assert stated == pytest.approx(1 - prior.cost / zero.cost, rel=0.3)
    assert not [text for text in prior.warnings + prior.notes if "first" in text]
