"""The optimal law on plants whose best inputs are known by other means, and in a user's loop."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import ufl
from kinds import WEIGHT, heater, runaway, step_up, stirred
from rigs import BISTABLE, drive
from scipy.integrate import quad
from scipy.optimize import lsq_linear
from support import DIFFUSION, GROWTH, python, rod

import fem_sdre as fs
from fem_sdre.control.mpc.tuning import INTERVALS, TRIALS
from fem_sdre.dynamics.system import System


def optimal(problem, **options):
    return fs.run(problem, controller="optimal", known=True, **options)


def test_it_reaches_the_value_of_the_hamilton_jacobi_equation_where_lqr_blows_up():
    problem = stirred(runaway, initial=2.5, dt=0.01, t_end=3)
    value = quad(
        lambda y: 2 * WEIGHT * (runaway(y) + np.hypot(runaway(y), y / WEIGHT**0.5)), 0, 2.5
    )
    result = optimal(problem)
    assert result.cost == pytest.approx(value[0], rel=2e-3) and not result.warnings
    with pytest.raises(fs.NumericalError):
        fs.run(problem, controller="lqr")


@pytest.mark.parametrize(("substeps", "limit"), [(1, np.inf), (1, 3.2), (3, 3.2)])
def test_it_heats_ahead_of_a_setpoint_as_least_squares_would(substeps, limit):
    problem = heater()
    n, h = 120, problem.dt / substeps
    count, wanted = n * substeps, np.array([step_up(k * problem.dt) for k in range(n + 1)])
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    response = np.tril(h / (1 + h) ** (abs(lags) + 1.0)).reshape(count, n, substeps).sum(axis=2)
    gaps = wanted[np.arange(1, count + 1) // substeps] - (1 + h) ** -np.arange(1.0, count + 1)
    effort = (WEIGHT * substeps) ** 0.5
    rows, aims = np.vstack([response, effort * np.eye(n)]), np.r_[gaps, effort * wanted[:-1]]
    best = lsq_linear(rows, aims, (0, limit), "bvls")

    options = {"min_input": 0, "max_input": min(limit, 1e9), "substeps": substeps}
    result = optimal(problem, **options)
    # A plan has one target for a step, and the plant's cost has one for each substep.
    assert result.cost == pytest.approx(2 * h * best.cost, rel=1e-3 if substeps == 1 else 5e-3)
    assert result.inputs.max() <= limit and result.inputs[55, 0] > 2
    assert fs.run(problem, known=True, **options).cost > 1.5 * result.cost


def test_it_sees_no_farther_than_the_horizon_that_it_is_given():
    inputs = optimal(heater(), horizon=0.5).inputs[:, 0]
    assert inputs[:49] == pytest.approx(1, abs=1e-6) and inputs[59] > 2


def test_a_horizon_that_takes_too_much_work_is_cut_with_a_warning():
    problem = stirred(lambda y: -1e-4 * y, initial=1, dt=0.1, t_end=0.2)
    result = optimal(problem, horizon=1e6, max_input=1e-3)
    assert any("Shorten the horizon" in message for message in result.warnings)


def test_a_horizon_is_refused_where_it_would_do_nothing():
    with pytest.raises(fs.InputError, match="Only the optimal law has a horizon"):
        fs.run(rod(), horizon=1)
    with pytest.raises(fs.InputError, match="Only the optimal law has a horizon"):
        fs.Controller(BISTABLE.model(), horizon=1)
    with pytest.raises(fs.InputError, match="has no gain"):
        optimal(rod(), hold="gain")


def test_the_inputs_do_not_depend_on_the_units():
    def inputs(size, second, volts):
        def reaction(y):
            return (3 * y - y**3 / size**2) / second

        problem = stirred(
            reaction,
            parameters={"diffusion": 0.1 / second, "reaction": 1},
            actuators=[fs.Actuator(fs.Box(0, 0.5), size / second / volts)],
            control_weight=WEIGHT * (size / volts) ** 2,
            initial=lambda x: size * (0.5 + x[0]),
            dt=0.04 * second,
            t_end=2 * second,
        )
        return optimal(problem, max_input=6 * volts).inputs / volts

    usual = inputs(1, 1, 1)
    assert abs(usual).max() == 6
    assert inputs(1e5, 1e-4, 1e-7) == pytest.approx(usual, abs=1e-3)
    assert inputs(1e-6, 1e5, 1e4) == pytest.approx(usual, abs=1e-3)


def test_a_conserved_quantity_that_is_out_of_reach_does_no_harm():
    wave = fs.Actuator(fs.Box(0, 1), lambda y, x: ufl.cos(np.pi * x[0]))
    problem = rod(
        20,
        terms=[fs.Term("diffusion", DIFFUSION.form, lambda y: 1 + y**2)],
        parameters={"diffusion": 0.05},
        bounds={},
        dirichlet=[],
        actuators=[wave],
        outputs=[fs.Norm()],
        initial=lambda x: 0.3 + np.cos(np.pi * x[0]),
        t_end=1,
    )
    result = optimal(problem)
    assert result.cost <= 1.001 * fs.run(problem, known=True, hold="input").cost
    assert not result.warnings


def test_at_rest_it_does_nothing():
    assert not optimal(stirred(runaway, initial=0, dt=0.05, t_end=1)).inputs.any()


def test_it_falls_back_on_the_riccati_gain_says_so_and_recovers(monkeypatch, continuous_gain):
    model = fs.reduce(stirred(runaway, initial=0.5, dt=0.01))
    controller = fs.Controller(model, law="optimal", max_input=20)
    calls, over = [], System.interval
    monkeypatch.setattr(System, "interval", lambda *a: calls.append(1) or over(*a))

    def step(y):
        calls.clear()
        u = controller.step(np.full(len(model.nodes), y))[0]
        assert len(calls) < (6 + TRIALS + 1) * INTERVALS  # three rollouts, the trials, the blocking
        return u

    gain = 1 + (1 + 1 / WEIGHT) ** 0.5
    with pytest.warns(fs.SdreWarning, match="came from the Riccati gain"):
        inputs = [step(3.0) for _ in range(3)]  # y' = 30 + u is beyond the limit's reach
    assert inputs[-1] == pytest.approx(-3 * gain, rel=1e-3)
    assert "running away" in controller.warnings[0]
    assert step(1.0) == pytest.approx(-runaway(1) - np.hypot(runaway(1), WEIGHT**-0.5), rel=0.05)


def test_it_says_when_the_limit_cannot_hold_a_linear_plant():
    model = fs.reduce(stirred(lambda y: y, initial=0.5, dt=0.05, t_end=10))
    for height, lost in ((0.9, False), (1.5, True)):
        controller = fs.Controller(model, law="optimal", max_input=1)
        assert controller.step(np.full(len(model.nodes), height)) == -1
        assert any("running away" in message for message in controller.warnings) == lost


def test_a_plant_that_no_input_reaches_is_an_error():
    problem = stirred(lambda y: y, initial=1, actuators=[fs.Actuator(fs.Box(0, 1), lambda y: y)])
    model = fs.reduce(problem, snapshots="uncontrolled")
    with pytest.raises(fs.NotStabilisableError):
        optimal(replace(problem, initial=lambda x: np.cos(np.pi * x[0])), model=model)


def heat(controller, y, steps):
    for _ in range(steps):
        u = controller.step([y])[0]
        y = u + (y - u) * np.exp(-controller.dt)
    return y, u


def test_new_setpoints_count_at_once_and_a_function_may_end():
    def course(t):
        return [1.0, 1.0, 2.0, 2.0, 2.0][int(t)]

    controller = fs.Controller(fs.reduce(heater(1.0)), law="optimal", sensors=[(0.5,)])
    y, u = heat(controller, 1.0, 35)
    assert u == pytest.approx(1, abs=1e-3)
    controller.setpoints = course
    y, u = heat(controller, y, 1)
    assert u > 1.3
    assert heat(controller, y, 60)[0] == pytest.approx(2, abs=0.01)


def test_it_learns_and_holds_a_foreign_plant_and_can_be_pickled():
    options = {"sensors": 5, "sensor_noise": 0.003, "max_input": 4, "min_input": -6}
    controller = fs.Controller(BISTABLE.model(), law="optimal", **options)
    state = drive(BISTABLE, [controller], BISTABLE.bump(), 21, 0.003)
    twin = pickle.loads(pickle.dumps(controller))
    ends = [drive(BISTABLE, [each], state, 100, 0.003, seed=1) for each in (controller, twin)]
    assert np.linalg.norm(ends[0]) < 0.05 and ends[0] == pytest.approx(ends[1], abs=1e-8)
    assert controller.parameters["growth"].mean == pytest.approx(3, rel=0.1)
    assert not [message for message in controller.warnings if "optimisation" in message]


ALONE = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "mpi4py", "petsc4py", "matplotlib", "rich"]))
import fem_sdre as fs
controller = fs.Controller(fs.load_model(sys.argv[1]), law="optimal", sensors=[(0.5,)])
y = 1.0
for _ in range(60):
    y += controller.dt * (controller.step([y])[0] - y)
print(y)
"""


def test_a_saved_model_looks_ahead_with_numpy_and_scipy_alone(tmp_path):
    fs.reduce(heater()).save(tmp_path / "model.npz")
    done = python("-c", ALONE, tmp_path / "model.npz")
    assert done.returncode == 0 and float(done.stdout) > 1.5, done.stderr


def test_a_known_change_of_a_parameter_is_foreseen():
    problem = stirred(
        lambda y: y,
        terms=[DIFFUSION, GROWTH, fs.Term("supply", lambda y, v: v)],
        parameters={"diffusion": 1, "growth": -1, "supply": step_up},
        initial=1,
        scheme="euler",
        dt=0.05,
        t_end=6,
    )
    result = optimal(problem)
    assert result.inputs[55, 0] > 1
    assert result.cost < 0.8 * fs.run(problem, known=True, hold="input").cost
