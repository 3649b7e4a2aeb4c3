"""Plain UFL, sources, boundary data, capacities and periodic sides, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import brentq
from support import CUBIC, DIFFUSION, GROWTH, rod, unit_mesh

import fem_sdre as fs

SOURCE = fs.Term("source", lambda y, v: v)


def heat(cells=40, **changes):
    linear = {"terms": [DIFFUSION], "parameters": {"diffusion": 1}, "bounds": {}, "initial": None}
    return rod(cells, **linear | changes)


def target(problem):
    found = fs.state_space(problem)
    return found.nodes[:, 0], found.state


@pytest.mark.parametrize("options", [{}, {"known": True}, {"controller": "full", "known": True}])
def test_a_plain_cubic_gives_the_built_ins_costs(options):
    built_in = fs.allen_cahn(20)
    plain = replace(built_in, terms=[*built_in.terms[:2], fs.Term("cubic", lambda y, v: y**3 * v)])
    costs = [fs.run(problem, **options).cost for problem in (plain, built_in)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_a_source_and_boundary_data():
    ends = [fs.Dirichlet(fs.Point(0), 3), fs.Dirichlet(fs.Point(1), lambda x: 4 + x[0])]
    values = {"diffusion": 0.5, "source": 2}
    x, y = target(heat(terms=[DIFFUSION, SOURCE], parameters=values, dirichlet=ends))
    assert y == pytest.approx(3 + 2 * x + 2 * x * (1 - x), rel=1e-9)


def test_a_point_source_and_a_point_output_off_the_nodes():
    """The Green's function of -y'' is x (1 - a) left of a."""
    problem = heat(actuators=[fs.Point(0.61)], outputs=[fs.Output(fs.Point(0.237), setpoint=1)])
    assert fs.inspect(problem).inputs == pytest.approx([1 / (0.237 * 0.39)], rel=1e-9)


def test_a_dirichlet_input_adds_to_the_boundary_data():
    problem = heat(
        dirichlet=[fs.Dirichlet(fs.Boundary(), 2)],
        actuators=[fs.Actuator(fs.Point(1), dirichlet=0.5)],
        outputs=[fs.Output(fs.Box(0, 1), setpoint=3)],
    )
    found, (x, y) = fs.inspect(problem), target(problem)
    assert found.inputs == pytest.approx([4]) and y == pytest.approx(2 + 2 * x)
    assert found.steady["y"] == pytest.approx((2, 4))


@pytest.mark.parametrize(
    "capacity",
    [lambda x: 4 / (1 + x[0]) ** 2, lambda x: 4 * np.exp(-2 * np.log1p(x[0]))],
    ids=["ufl", "numpy"],
)
def test_a_capacity_that_varies_in_space(capacity):
    """Euler's equation (1 + x)^2 y'' = 4 lambda y has a closed form."""
    exact = -(0.25 + (np.pi / np.log(2)) ** 2) / 4
    found = fs.inspect(heat(20, degree=2, capacity=capacity)).eigenvalues[0]
    assert found == pytest.approx(exact, rel=1e-5)


def test_a_known_parameter_that_varies_in_time():
    values = {"diffusion": 1, "growth": lambda t: np.cos(3 * t)}
    problem = heat(terms=[DIFFUSION, GROWTH], parameters=values, dirichlet=[], initial=1, t_end=1)
    result = fs.run(replace(problem, scheme="second-order"), controller="none")
    assert result.final_state == pytest.approx(np.exp(np.sin(3) / 3), rel=2e-4)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("periodic", "rates"), [([0], [1, 4, 5, 5]), ([0, 1], [0, 4, 4, 4])])
def test_periodic_sides(shape, periodic, rates):
    whole = [fs.Box((0, 0), (0.4, 0.3))]
    mesh = unit_mesh(shape, 8)
    problem = heat(mesh=mesh, degree=2, periodic=periodic, actuators=whole, outputs=whole)
    found = fs.inspect(problem).eigenvalues[:4]
    assert found == pytest.approx(-(np.pi**2) * np.array(rates), rel=3e-3, abs=1e-7)


def test_a_norm_and_a_weighted_output_cost_what_they_say():
    """y = sin(pi x) exp(-pi^2 t), whose square integrates to 1 / (2 pi^2) in time."""
    outputs = [fs.Norm(fs.Box(0, 0.5), weight=3), fs.Output(fs.Box(0, 1), weight=5)]
    problem = heat(degree=2, outputs=outputs, initial=lambda x: np.sin(np.pi * x[0]), dt=0.002)
    cost = fs.run(replace(problem, scheme="second-order", t_end=1), controller="none").cost
    assert cost == pytest.approx((3 / 4 + 5 * 4 / np.pi**2) / (2 * np.pi**2), rel=1e-4)


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("controller", ["none", "reduced"])
def test_state_and_cost_converge_at_order_two(controller, rough):
    start = (lambda x: 1.0 * (abs(x[0] - 0.4) < 0.21)) if rough else rod().initial
    problem = rod(60, initial=start, outputs=[fs.Norm()], scheme="second-order", t_end=0.4)
    model = fs.reduce(problem)
    runs = [
        fs.run(replace(problem, dt=0.4 / steps), controller=controller, known=True, model=model)
        for steps in (40, 80, 160, 1000)
    ]
    for errors in (
        [abs(run.cost - runs[-1].cost) for run in runs[:-1]],
        [np.linalg.norm(run.final_state - runs[-1].final_state) for run in runs[:-1]],
    ):
        assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 1.7


def bratu(factor, **changes):
    terms = [DIFFUSION, fs.Term("reaction", lambda y, v: ufl.exp(y) * v)]
    values = {"diffusion": 1, "reaction": factor}
    return heat(terms=terms, parameters=values, degree=2, **changes)


@pytest.mark.parametrize(("guess", "bracket"), [(0, (0, 4.79)), (5, (4.8, 30))])
def test_the_guess_chooses_the_branch(guess, bracket):
    theta = brentq(lambda theta: theta - np.sqrt(2) * np.cosh(theta / 4), *bracket)
    found = fs.inspect(bratu(1, steady=lambda x: guess * np.sin(np.pi * x[0])))
    assert found.steady["y"][1] == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-5)
    assert (found.eigenvalues[0].real > 0) == bool(guess)


def test_a_steady_state_that_plain_newton_misses():
    """From far away, Newton's method on an arc tangent runs off."""
    terms = [DIFFUSION, fs.Term("pull", lambda y, v: -ufl.atan(50 * (y - 40)) * v)]
    problem = heat(terms=terms, parameters={"diffusion": 1, "pull": 1}, dirichlet=[])
    assert fs.inspect(problem).steady["y"] == pytest.approx((40, 40))


def test_too_many_setpoints_are_met_in_least_squares_and_too_few_with_the_least_input():
    def green(x, a):
        return min(x, a) * (1 - max(x, a))

    probes = [fs.Output(fs.Point(x), weight=w, setpoint=1) for x, w in ((0.25, 1), (0.6, 4))]
    G, weights = np.array([green(x, 0.5) for x in (0.25, 0.6)]), np.array([1, 4])
    found = fs.inspect(heat(actuators=[fs.Point(0.5)], outputs=probes)).inputs
    assert found == pytest.approx([weights @ G / (weights @ G**2)])
    heaters, G = [fs.Point(0.5), fs.Point(0.8)], np.array([green(0.25, a) for a in (0.5, 0.8)])
    found = fs.inspect(heat(actuators=heaters, outputs=probes[:1], control_weight=weights)).inputs
    assert found == pytest.approx(G / weights / (G @ (G / weights)), rel=1e-5)


def test_no_steady_state_is_an_error():
    with pytest.raises(fs.NumericalError, match="No steady state was found near the guess"):
        fs.run(bratu(4))


def skewed():
    mesh = unit_mesh("triangle", 4)
    x = mesh.geometry.x
    x[:, 1] += 0.1 * x[:, 0] * np.sin(np.pi * x[:, 1])
    corner = [fs.Box((0, 0), (0.5, 0.5))]
    return {"mesh": mesh, "periodic": [0], "actuators": corner, "outputs": corner}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (skewed, "periodic sides along axis 0 do not match"),
        (lambda: {"periodic": [1]}, "axes must be below 1"),
        (lambda: {"dirichlet": [fs.Boundary(), fs.Dirichlet(fs.Point(1), 2)]}, "data clash"),
        (
            lambda: {"periodic": [0], "dirichlet": [fs.Point(0), fs.Dirichlet(fs.Point(1), 2)]},
            "data clash",
        ),
        (
            lambda: {
                "dirichlet": [fs.Boundary(), fs.Point(0.5)],
                "outputs": [fs.Output(fs.Box(0.6, 0.8), setpoint=1)],
            },
            "No input reaches the setpoint of output 1",
        ),
        (lambda: {"actuators": [fs.Point(1.5)]}, "outside the mesh"),
        (lambda: {"initial": 1, "disturbance": 1}, "Give initial, or"),
        (lambda: {"capacity": lambda x: x[0] - 0.5}, "positive everywhere"),
        (lambda: {"scheme": "rk4"}, "Valid: euler, second-order"),
        (
            lambda: {"terms": [replace(DIFFUSION, form=lambda y, v: y.dx(0).dx(0) * v)]},
            "second derivative",
        ),
        (
            lambda: {"terms": [DIFFUSION, replace(CUBIC, name="diffusion", region=fs.Point(1))]},
            "only actuators and outputs",
        ),
        (
            lambda: {"terms": [DIFFUSION, replace(GROWTH, name="diffusion", region=fs.Box(1, 1))]},
            "vanishes: it touches only nodes that are held",
        ),
        (lambda: {"terms": [fs.Term("diffusion", lambda y, v, *, k: -k * y * v)]}, "'k' needs"),
    ],
)
def test_what_cannot_be_is_refused(changes, message):
    with pytest.raises(fs.InputError, match=message):
        fs.run(heat(**changes()))


def test_one_form_may_mix_inner_and_plain_products():
    both = fs.Term("diffusion", lambda y, v: -ufl.inner(ufl.grad(y), ufl.grad(v)) - 3 * y * v)
    found = fs.inspect(heat(terms=[both], degree=2)).eigenvalues[0]
    assert found == pytest.approx(-3 - np.pi**2, rel=1e-6)


def test_the_start_serves_as_a_guess_where_zero_is_degenerate():
    """Of (y y')' = 0, the steady y^2 is linear."""
    terms = [fs.Term("diffusion", lambda y, v: -y * y.dx(0) * v.dx(0))]
    ends = [fs.Dirichlet(fs.Point(0), 1), fs.Dirichlet(fs.Point(1), 2)]
    x, y = target(heat(terms=terms, dirichlet=ends, initial=1))
    assert y == pytest.approx(np.sqrt(1 + 3 * x))


def test_an_input_that_multiplies_the_state_settles_with_it():
    """A flux -u y(1) draws off what the source gives and the left end does not take."""
    problem = heat(
        terms=[DIFFUSION, SOURCE],
        parameters={"diffusion": 0.5, "source": 3},
        dirichlet=[fs.Dirichlet(fs.Point(0), 1)],
        actuators=[fs.Actuator(fs.Box(1, 1), lambda y: -y)],
        outputs=[fs.Output(fs.Point(0.5), setpoint=2)],
        steady=1.5,
    )
    assert fs.inspect(problem).inputs == pytest.approx([1.25 / 1.5], rel=1e-8)


def test_an_insulated_rod_integrates_its_input_up_to_a_setpoint():
    outputs = [fs.Output(fs.Point(1), setpoint=2)]
    problem = heat(dirichlet=[], actuators=[fs.Point(0)], outputs=outputs, initial=0, t_end=4)
    result = fs.run(problem)
    assert result.final_state == pytest.approx(2, rel=1e-3)
    assert result.inputs.sum() * problem.dt == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("where", ["term", "capacity"])
def test_a_function_on_another_mesh_is_refused(where):
    problem = fs.allen_cahn(6)
    other = fem.Function(fem.functionspace(fs.unit_square(2), ("Lagrange", 1)))
    term = fs.Term(problem.terms[0].name, lambda y, v: other * y * v)
    change = {
        "term": {"terms": [term, *problem.terms[1:]]},
        "capacity": {"capacity": lambda x: other},
    }
    with pytest.raises(fs.InputError, match="Function on another mesh"):
        fs.inspect(replace(problem, **change[where]))
