"""The optimal law's pieces, against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from kinds import quadrilaterals
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear
from support import relative, rod, seeded, seeds

import fem_sdre as fs
from fem_sdre.control.mpc.box_qp import solve_box_qp
from fem_sdre.dynamics.exponential import ContinuousSystem
from fem_sdre.dynamics.rosenbrock import Reference


@seeded
@given(seeds)
def test_the_least_value_within_limits_in_any_units(seed):
    random = np.random.default_rng(seed)
    m = random.integers(1, 9)
    A, b = random.standard_normal((m + 1, m)), 3 * random.standard_normal(m + 1)
    lower, upper = np.sort(random.standard_normal((2, m)), axis=0)
    upper[::3] = np.inf
    exact = lsq_linear(A, b, (lower, upper), "bvls", 1e-14)
    units = 10 ** random.uniform(-6, 6, m)
    v, free = solve_box_qp(
        (A / units).T @ (A / units), -b @ A / units, lower * units, upper * units
    )
    assert v / units == pytest.approx(exact.x, abs=1e-8)
    assert (free == (exact.active_mask == 0)).all()


PROBLEMS = {
    "an input on the boundary": lambda: rod(
        20,
        dirichlet=[fs.Point(0)],
        actuators=[fs.Actuator(fs.Point(1), dirichlet=1)],
        outputs=[fs.Norm()],
        initial=lambda x: np.sin(np.pi * x[0]),
    ),
    "inputs that depend on the state": quadrilaterals,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_an_interval_and_its_derivatives_follow_the_model(name):
    problem = replace(PROBLEMS[name](), dt=0.004, t_end=0.2)
    model, mu = fs.reduce(problem, rank=8), problem.values(0.0)
    r, R, rest = model.rank, model.setting.control_weight, np.zeros(model.setting.inputs)
    reference = Reference(np.zeros(r), model.extend(np.zeros(r), mu, rest), rest, mu, 0.0)

    def exact(z, time):
        def rate(t, y):
            loss = model.loss(y[:r], z[r:], reference.target) + z[r:] @ R @ z[r:]
            return [*model.rate(y[:r], mu, z[r:]), loss]

        return solve_ivp(rate, (0, time), [*z[:r], 0], "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]

    u = rest + 0.5
    x = exact(np.r_[model.initial, u], 0.02)[:r]  # past the jump that the input makes
    z, time = np.r_[x, u], 8 * problem.dt
    interval = ContinuousSystem(model, 1e-3).interval(x, u, reference, time)
    end = exact(z, time)
    slopes = np.array([(exact(z + dz, time) - end) / 1e-5 for dz in 1e-5 * np.eye(len(z))]).T
    assert relative(interval.end - x, end[:r] - x) < 3e-3
    assert interval.cost == pytest.approx(end[r], rel=1e-3)
    assert relative(interval.transition[:r, :-1], slopes[:r]) < 0.02
    assert relative(2 * interval.weights[-1, :-1], slopes[r]) < 0.02
