"""The rigs of some measured logs, in their own units, against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import create_interval
from rig_parts import conduction
from scipy.linalg import expm
from scipy.special import k0
from ufl import grad, inner

import fem_sdre as fs

CONDUCTION = fs.Term("k", lambda T, v: -inner(grad(T), grad(v)))
TIMES = {"control_weight": 1, "dt": 60, "t_end": 3600}


def graded(first, last, cells):
    """Of cells that grow in proportion to the radius."""
    mesh = create_interval(MPI.COMM_WORLD, cells, np.log([first, last]))
    mesh.geometry.x[:, 0] = np.exp(mesh.geometry.x[:, 0])
    return mesh


def gain(problem):
    A, B, C, _ = fs.state_space(problem)
    return -(C @ np.linalg.solve(A, B))[:, 0]


def test_a_leaky_aquifer_has_de_glees_drawdown():
    k, b, c, radii = 45.33, 37, 331, np.array([30, 60, 90, 120])
    problem = fs.Problem(
        mesh=graded(0.1, 1e4, 40),
        symmetry="cylindrical",
        degree=2,
        capacity=4.762e-5,
        terms=[CONDUCTION, fs.Term(None, lambda h, v, *, c: -h / (b * c) * v)],
        parameters={"k": k, "c": c},
        dirichlet=[fs.Box(1e4, 1e4)],
        actuators=[fs.Actuator(fs.Point(0.1), -1 / b)],
        outputs=[fs.Point(r) for r in radii],
        control_weight=1,
        dt=0.01,
        t_end=0.3,
    )
    exact = -k0(radii / (k * b * c) ** 0.5) / (2 * np.pi * k * b)
    assert gain(problem) == pytest.approx(exact, rel=1e-3)


def test_a_borehole_has_its_resistances_in_series():
    k, Rb, radius = 3.092, 0.1649, 0.063

    def wall(y, v, *, Rb):
        return (y.grout - y.sand) * (v.sand - v.grout) / (Rb / 2) / (2 * np.pi * radius)

    problem = fs.Problem(
        mesh=graded(radius, 3, 20),
        symmetry="cylindrical",
        fields={
            "sand": fs.Field(2, capacity=2.55e6),
            "grout": fs.Ode(33600),
            "fluid": fs.Ode(5760),
        },
        terms=[
            conduction("sand"),
            fs.Term(None, wall, region=fs.Box(radius, radius)),
            fs.Term(None, lambda y, v, *, Rb: (y.fluid - y.grout) * (v.grout - v.fluid) / (Rb / 2)),
        ],
        parameters={"k": k, "Rb": Rb},
        bounds={"k": (1, 5), "Rb": (0.1, 0.3)},
        dirichlet=[fs.Dirichlet(fs.Box(3, 3), 22.09)],
        actuators=[fs.Actuator(None, 1056 / 18.3, field="fluid")],
        outputs=[fs.Output(None, "fluid", setpoint=30)],
        initial=dict.fromkeys(["sand", "grout", "fluid"], 22.09),
        **TIMES,
    )
    resistance = Rb + np.log(3 / radius) / (2 * np.pi * k)
    assert gain(problem) == pytest.approx([1056 / 18.3 * resistance], rel=1e-3)
    assert fs.run(problem).means[-1] == pytest.approx([k, Rb], rel=0.01)


def test_a_battery_heats_at_its_capacity_and_settles_at_its_parabola():
    radius, volume, k, h, capacity = 0.0129, 3.4219e-5, 0.3865, 37.2, 2107 * 1134
    problem = fs.Problem(
        mesh=create_interval(MPI.COMM_WORLD, 10, (0, radius)),
        symmetry="cylindrical",
        degree=2,
        capacity=capacity,
        terms=[CONDUCTION, fs.Term("h", lambda T, v: (8 - T) * v, region=fs.Box(radius, radius))],
        parameters={"k": k, "h": h},
        dirichlet=[],
        actuators=[fs.Actuator(fs.Box(0, radius), 1 / volume)],
        outputs=[fs.Point(0), fs.Point(radius)],
        **TIMES,
    )
    surface = radius / (2 * h) / volume
    assert gain(problem) == pytest.approx([surface + radius**2 / (4 * k) / volume, surface])
    A, B, C, _ = fs.state_space(problem)
    assert (C @ expm(5 * A) @ B)[0, 0] == pytest.approx(1 / (volume * capacity), rel=1e-3)
