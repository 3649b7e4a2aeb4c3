"""Systems and constraints, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from kinds import cavity, nerve
from support import scenario, unit_mesh

import fem_sdre as fs


def test_a_field_that_does_not_diffuse():
    """Each cosine of FitzHugh-Nagumo's equations about zero has a 2 x 2 matrix."""
    problem = replace(nerve(), parameters=nerve().parameters | {"current": 0})
    exact = np.linalg.eigvals([[1, -1e3], [0.8e-3 / 2, -0.3 / 2]])
    assert fs.inspect(problem).eigenvalues[:2] == pytest.approx(exact, rel=1e-6)


def test_stokes_eigenvalue_in_a_closed_square():
    """The pressure is fixed only up to a constant. The value is Leriche and Labrosse's."""
    still = replace(cavity(10), dirichlet=[fs.Boundary()], actuators=cavity().actuators[1:])
    found = fs.inspect(still, parameters={"viscosity": 1}, modes=2)
    assert found.eigenvalues[0] == pytest.approx(-52.344691, rel=1e-3)


def test_poiseuille_flow_on_a_periodic_strip():
    flow = cavity()
    drive = fs.Term("drive", lambda y, v: v.u[0])
    problem = replace(
        flow,
        periodic=[0],
        terms=[*flow.terms, drive],
        parameters=flow.parameters | {"viscosity": 0.05, "drive": 0.4},
        dirichlet=[fs.Boundary()],
        actuators=flow.actuators[1:],
    )
    u = fs.inspect(problem).fields["u"]
    height = u.function_space.tabulate_dof_coordinates()[:, 1]
    exact = np.column_stack([4 * height * (1 - height), 0 * height])
    assert u.x.array == pytest.approx(exact.ravel(), abs=1e-9)


def test_the_start_is_projected_onto_the_constraint():
    """A gradient is no flow: only the solenoidal part of a start is left."""

    def swirl(x):
        a, b = np.pi * x[0], np.pi * x[1]
        return np.sin(a) ** 2 * np.sin(2 * b), -np.sin(2 * a) * np.sin(b) ** 2

    def gradient(x):
        a, b = np.pi * x[0], np.pi * x[1]
        return np.sin(2 * a) * np.sin(b) ** 2, np.sin(a) ** 2 * np.sin(2 * b)

    norms = [
        fs.run(replace(cavity(8), disturbance={"u": u}, t_end=0.1), controller="none").norms[0]
        for u in (swirl, lambda x: np.add(swirl(x), gradient(x)))
    ]
    assert norms == pytest.approx([(3 / 8) ** 0.5] * 2, rel=0.01)


def test_fields_of_very_different_size_all_survive_the_reduction():
    problem = nerve()
    options = {"known": True, "keep_states": True}
    full, reduced = (fs.run(problem, plant=plant, **options) for plant in ("full", "reduced"))
    for name in problem.fields:
        ours, exact = (run.states[:, full.node_fields == name] for run in (reduced, full))
        assert abs(ours - exact).max() < 1e-3 * np.ptp(exact)


def test_a_quadratic_term_is_projected_exactly():
    model = fs.reduce(scenario("kuramoto_sivashinsky", cells=24, t_end=3))
    assert model.deim_points == (0,)


def test_a_sensor_measures_one_field_or_component():
    problem = cavity()
    model = fs.reduce(problem)
    chosen = fs.Controller(model, sensors={"u[1]": [(0.3, 0.4)], "u[0]": [(0.5, 0.5), (0.1, 0.2)]})
    assert chosen.sensor_fields == ["u[1]", "u[0]", "u[0]"]
    assert set(fs.Controller(model, sensors=5, measured="u[0]").sensor_fields) == {"u[0]"}
    for options, message in [
        ({"sensors": [(0.5, 0.5)]}, r"measures one of u\[0\], u\[1\]"),
        ({"sensors": 3, "measured": "p"}, "cannot measure 'p'"),
        ({"sensors": 3, "measured": "w"}, "Unknown measured field 'w'"),
    ]:
        with pytest.raises(fs.InputError, match=message):
            fs.Controller(model, **options)


def extra(form):
    flow = cavity()
    return {"terms": [*flow.terms, fs.Term("inertia", form)]}


BOX = fs.Box((0.2, 0.2), (0.5, 0.5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: extra(lambda y, v: y.w * v.p), "there is no field 'w'. Valid: u, p"),
        (lambda: extra(lambda y, v: y.u * v.p), r"must be a scalar, but has shape \(2,\)"),
        (lambda: extra(lambda y, v: ufl.inner(y.u, v.p)), "term 'inertia' failed"),
        (lambda: {"actuators": [fs.Actuator(BOX, field="u")]}, "vector with 2 components"),
        (lambda: {"actuators": [fs.Actuator(BOX, field="w")]}, "field of actuator 1: 'w'"),
        (lambda: {"outputs": [fs.Output(BOX, "p")]}, "'p', which enforces a constraint"),
        (lambda: {"disturbance": {"w": 1}}, "field in disturbance: 'w'"),
        (lambda: {"disturbance": {"u": (1, 2, 3)}}, "must have 2 components"),
        (lambda: {"dirichlet": None}, r"Write \[\] for none"),
        (
            lambda: {"fields": {"u": fs.Field(vector=True), "p": fs.Field(capacity=0)}},
            "singular on the elements 'u' of degree 1, 'p' of degree 1",
        ),
        (
            lambda: {"dirichlet": [fs.Dirichlet(fs.Boundary(), lambda x: (x[0], 0 * x[0]))]},
            "what flows in must flow out",
        ),
        (
            lambda: {"fields": {**cavity().fields, "q": fs.Field(capacity=0)}},
            "'q' has no capacity and is in no term",
        ),
    ],
)
def test_errors_name_the_field(changes, message):
    with pytest.raises(fs.InputError, match=message):
        fs.run(replace(cavity(), **changes()))


def test_a_vector_field_in_three_dimensions():
    """Each component of a vector diffusion has the cube's first eigenvalue."""
    problem = fs.Problem(
        mesh=unit_mesh("hexahedron", 3),
        fields={"u": fs.Field(degree=2, vector=True, capacity=2)},
        terms=[fs.Term("k", lambda y, v: -ufl.inner(ufl.grad(y.u), ufl.grad(v.u)))],
        parameters={"k": 1},
        dirichlet=[fs.Boundary()],
        actuators=[fs.Actuator(fs.Point((0.4, 0.5, 0.5)), (1, 0, 1))],
        outputs=[fs.Output(fs.Point((0.5, 0.5, 0.6)))],
        control_weight=1,
        dt=0.01,
        t_end=0.1,
    )
    found = fs.inspect(problem)
    assert found.eigenvalues[:3] == pytest.approx([-1.5 * np.pi**2] * 3, rel=3e-3)
    assert sum(mode.reached for mode in found.modes[:3]) == 1


def test_convection_whose_velocity_is_zero_at_the_target():
    """Rayleigh-Benard. The velocity has only round-off at rest, and a small warm spot stirs it up
    to many times the spot's size. The pressure balances the buoyancy Ra (1 - x_2)."""
    flow, floor = cavity(6), fs.Box((0, 0), (1, 0))

    def heat(y, v):
        return -ufl.inner(ufl.grad(y.T), ufl.grad(v.T)) - ufl.dot(y.u, ufl.grad(y.T)) * v.T

    problem = replace(
        flow,
        fields={"u": flow.fields["u"], "p": fs.Field(capacity=0), "T": fs.Field(degree=2)},
        terms=[*flow.terms, fs.Term("Ra", lambda y, v: y.T * v.u[1]), fs.Term("heat", heat)],
        parameters=flow.parameters | {"viscosity": 1, "Ra": 3500, "heat": 1},
        bounds={"Ra": (3000, 4500)},
        dirichlet=[
            fs.Dirichlet(fs.Boundary(), field="u"),
            fs.Dirichlet(floor | fs.Box((0, 1), (1, 1)), lambda x: 1 - x[1], "T"),
        ],
        actuators=[fs.Actuator(floor, field="T", dirichlet=lambda x: np.cos(np.pi * x[0]))],
        outputs=[fs.Norm(field="T")],
        steady={"T": lambda x: 1 - x[1]},
        disturbance={"T": lambda x: 0.05 * np.sin(np.pi * x[1]) * np.cos(np.pi * x[0])},
        dt=0.02,
        t_end=0.8,
    )
    assert np.ptp(fs.inspect(problem).steady["p"]) == pytest.approx(3500 / 2, rel=0.02)
    result = fs.run(problem)
    assert result.decay < 0.05 and result.warnings == ()
    assert result.parameters["Ra"].mean == pytest.approx(3500, rel=1e-3)


def test_an_inflow_as_the_input():
    """It enters the continuity rows, and moves the whole flow at once. Poiseuille's profile with
    the peak 1 + u meets the setpoint."""
    left, walls = fs.Box((0, 0), (0, 1)), fs.Box((0, 0), (1, 0)) | fs.Box((0, 1), (1, 1))

    def profile(x):
        return 4 * x[1] * (1 - x[1]), 0 * x[1]

    problem = replace(
        cavity(),
        dirichlet=[fs.Dirichlet(left, profile), walls],
        actuators=[fs.Actuator(left, dirichlet=profile)],
        outputs=[fs.Norm(), fs.Output(fs.Point((0.7, 0.5)), "u[0]", setpoint=1.2)],
        t_end=3,
    )
    result = fs.run(problem)
    assert result.inputs[-1] == pytest.approx(0.2, rel=1e-3) and result.warnings == ()
    assert result.parameters["viscosity"].mean == pytest.approx(0.03, rel=1e-3)
