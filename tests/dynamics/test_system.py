"""A system's flow between any two times, and its derivatives, against SciPy and differences."""

from functools import cache

import numpy as np
import pytest
from kinds import quadrilaterals
from scipy.integrate import solve_ivp
from support import relative, rod

import fem_sdre as fs
from fem_sdre.dynamics.exponential import ContinuousSystem
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.dynamics.system import Forcing
from fem_sdre.full.model import FullModel
from fem_sdre.mesh.layout import Sites
from fem_sdre.reduced.sensors import ReducedSensors

T0, T1 = 0.0137, 0.0731
"""Neither is a multiple of dt, and nor is their difference."""


def drifting_rod():
    return rod(12, parameters={"diffusion": lambda t: 0.5 + 3 * t, "growth": 6.0, "cubic": -6.0})


@cache
def reduced(make):
    problem = make()
    return problem, fs.reduce(problem, rank=8)


def forcing(problem, change=0.0, **more):
    """`change` is added to the unknown parameters and then the inputs."""
    setting = problem.setting
    p = len(setting.unknown)
    constants = np.r_[problem.values(0)[setting.unknown], np.full(setting.inputs, 0.3)] + change
    return Forcing(constants[p:], lambda t: setting.complete(constants[:p], t), **more)


def differences(function, count, step=1e-5):
    return np.transpose([(function(h) - function(-h)) / (2 * step) for h in step * np.eye(count)])


def require_derivatives(system, problem, x, tolerance):
    def end(dx=0.0, change=0.0, load=0.0):
        return system.flow(x + dx, forcing(problem, change, load=load), T0, T1).state

    flow = system.flow(x, forcing(problem, in_input=True), T0, T1)
    count = len(problem.bounds) + len(problem.actuators)
    assert relative(flow.transition, differences(end, len(x))) < tolerance
    assert relative(flow.load, differences(lambda h: end(load=h), len(x))) < tolerance
    for found, exact in zip(
        flow.constants.T, differences(lambda h: end(change=h), count).T, strict=True
    ):
        assert relative(found, exact) < tolerance


@pytest.mark.parametrize("make", [drifting_rod, quadrilaterals])
def test_every_integrator_follows_the_model_between_any_two_times(make):
    problem, model = reduced(make)
    given = forcing(problem)
    exact = solve_ivp(
        lambda t, x: model.rate(x, given.mu(t), given.u),
        (T0, T1),
        model.initial,
        "Radau",
        rtol=1e-10,
        atol=1e-12,
    ).y[:, -1]

    def error(system):
        return relative(system.flow(model.initial, given, T0, T1).state, exact)

    assert error(ContinuousSystem(model, 1e-5)) < 1e-5
    for scheme, order in (("euler", 1), ("second-order", 2)):
        coarse, fine = (error(SteppedSystem(model, scheme, n, 1e-12)) for n in (16, 32))
        assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("make", [drifting_rod, quadrilaterals])
def test_derivatives_of_a_reduced_system(make):
    problem, model = reduced(make)
    for scheme in ("euler", "second-order"):
        require_derivatives(SteppedSystem(model, scheme, 2, 1e-13), problem, model.initial, 1e-5)
    require_derivatives(ContinuousSystem(model, 1e-6), problem, model.initial, 0.03)


def test_derivatives_of_a_full_system():
    problem = drifting_rod()
    with FullModel(problem) as model:
        system = SteppedSystem(model, "second-order", 1, 1e-13)
        require_derivatives(system, problem, model.initial, 1e-5)
        system.close()


def test_full_and_reduced_sensors_read_alike_beside_a_driven_boundary():
    problem = rod(
        20,
        dirichlet=[fs.Point(0)],
        actuators=[fs.Actuator(fs.Point(1), dirichlet=1, gain="valve")],
        parameters=rod().parameters | {"valve": 2.0},
        bounds={"valve": (1, 3)},
    )
    model, sites = fs.reduce(problem), Sites(np.array([[0.4], [0.99], [1.0]]), np.zeros(3, int))
    x, u, mu = model.initial, np.array([0.3]), problem.values(0)
    reading = ReducedSensors(model, sites)(x, u, mu)
    with FullModel(problem) as full:
        exact = full.sensors(sites)(model.basis.lift(model.extend(x, mu, u)), u, mu)
    assert reading.values == pytest.approx(exact.values) and exact.values[2] == pytest.approx(0.6)
    assert [reading.parameters[2, 0], exact.parameters[2, 0]] == pytest.approx([0.3, 0.3])
    assert reading.state == pytest.approx(exact.state @ model.basis.modes)
