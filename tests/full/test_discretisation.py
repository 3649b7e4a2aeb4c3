"""The full-order model against manufactured solutions and exact integrals."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.integrate
import ufl
from hypothesis import given, settings, strategies as st
from support import CUBIC, DIFFUSION, GROWTH, relative, rod, to_scipy, unit_mesh

import fem_sdre as fs
from fem_sdre.full.model import FullModel
from fem_sdre.mesh.tagged import as_tagged
from fem_sdre.problem.coverage import Coverage

SHAPES = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def order(errors):
    return np.log2(errors[0] / errors[1])


def final_error(problem, exact):
    result = fs.run(problem, controller="none")
    return relative(result.final_state, exact(result.nodes.T))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_order_in_space(shape, degree):
    """w = prod sin(pi x_k) is a steady state of y' = lap y - y^3 + (d pi^2 + w^2 - 1) y + y."""
    d = SHAPES[shape]

    def w(x, sin=np.sin):
        return np.prod([sin(np.pi * x[k]) for k in range(d)], axis=0)

    def problem(cells):
        balance = fs.Term("growth", GROWTH.form, lambda y, x: d * np.pi**2 + w(x, ufl.sin) ** 2)
        return rod(
            mesh=unit_mesh(shape, cells),
            terms=[DIFFUSION, balance, CUBIC],
            parameters={"diffusion": 1, "growth": 1, "cubic": -1},
            bounds={},
            actuators=[fs.Box([0] * d, [1] * d)],
            outputs=[fs.Box([0] * d, [1] * d)],
            initial=w,
            degree=degree,
            dt=0.01,
            t_end=0.03,
        )

    cells = 8 if d < 3 or degree == 1 else 4
    assert order([final_error(problem(n), w) for n in (cells, 2 * cells)]) > degree + 0.75


def test_order_in_time():
    """A constant state obeys y' = 2 y - 2 y^3."""
    exact = (1 + (0.3**-2 - 1) * np.exp(-4)) ** -0.5
    problem = rod(4, parameters={"diffusion": 1, "growth": 2, "cubic": -2}, dirichlet=[], t_end=1)
    runs = [replace(problem, dt=dt, initial=lambda x: 0.3) for dt in (0.01, 0.005)]
    assert order([final_error(run, lambda x: exact + 0 * x[0]) for run in runs]) == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.parametrize("shape", ["interval", "quadrilateral"])
def test_robin_and_mixed_boundaries(shape):
    """sin(2 x) is zero at x = 0, and has y_x = 2 cot(2) y at x = 1."""
    rest = SHAPES[shape] - 1
    left, right = (fs.Box([x] + [0] * rest, [x] + [1] * rest) for x in (0, 1))

    def w(x):
        return np.sin(2 * x[0])

    def problem(cells):
        return rod(
            mesh=unit_mesh(shape, cells),
            terms=[DIFFUSION, GROWTH, fs.Term("robin", GROWTH.form, region=right)],
            parameters={"diffusion": 1, "growth": 4, "robin": 2 / np.tan(2)},
            bounds={},
            actuators=[right],
            outputs=[right],
            dirichlet=[left],
            initial=w,
            t_end=0.25,
        )

    assert order([final_error(problem(n), w) for n in (8, 16)]) == pytest.approx(2, abs=0.1)


def test_gradient_coefficients_and_materials():
    """w = x (2 - x) is steady under (1 + y_x^2) diffusion, with the reaction that balances it."""

    def w(x):
        return x[0] * (2 - x[0])

    def reaction(y, x):
        return 2 * (1 + 3 * (2 - 2 * x[0]) ** 2) / w(x)

    def problem(cells):
        halves = [
            fs.Term("diffusion", DIFFUSION.form, lambda y: 1 + y.dx(0) ** 2, region=half)
            for half in (fs.Box(0, 0.3), fs.Box(0.3, 1))
        ]
        return rod(
            cells,
            terms=[*halves, fs.Term("growth", GROWTH.form, reaction)],
            parameters={"diffusion": 1, "growth": 1},
            bounds={},
            dirichlet=[fs.Box(0, 0)],
            initial=w,
            t_end=0.1,
        )

    assert order([final_error(problem(n), w) for n in (16, 32)]) > 1.8


def test_a_flux_changes_the_mean_by_its_integral():
    side = fs.Boundary(fs.Box((0, 0), (0.5, 0)))
    problem = rod(
        mesh=fs.unit_square(6),
        terms=[DIFFUSION],
        parameters={"diffusion": 1},
        bounds={},
        actuators=[side],
        outputs=[fs.Box((0, 0), (1, 1))],
        dirichlet=[],
    )
    result = fs.run(problem, controller="lqr")
    assert np.diff(result.outputs[:, 0]) == pytest.approx(0.025 * 0.5 * result.inputs[:, 0])


def test_a_state_dependent_actuator_follows_the_scalar_sdre():
    """For y' = 2 y + (1 + y) u, the closed loop is y' = -sqrt(4 + (1 + y)^2 / R) y."""
    whole = fs.Box(0, 1)
    problem = rod(
        4,
        terms=[DIFFUSION, GROWTH],
        parameters={"diffusion": 1, "growth": 2},
        bounds={},
        actuators=[fs.Actuator(whole, coefficient=lambda y: 1 + y)],
        outputs=[whole],
        dirichlet=[],
        initial=lambda x: 1.0,
        dt=0.001,
        t_end=0.3,
    )
    rate = lambda t, y: -np.sqrt(4 + 20 * (1 + y) ** 2) * y  # noqa: E731
    exact = scipy.integrate.solve_ivp(rate, (0, 0.3), [1.0], rtol=1e-9).y[0, -1]
    for options in ({"controller": "full"}, {"plant": "reduced"}):
        assert fs.run(problem, **options).outputs[-1, 0] == pytest.approx(exact, rel=0.01)


def test_the_papers_grid_is_its_finite_differences():
    problem, n, h = fs.allen_cahn(cells=10, grid="paper"), 11, 0.1
    with FullModel(problem) as model:
        rows = np.lexsort(model.space.layout.nodes.round(6).T)
        M = to_scipy(model.M).toarray()
        J = model.jacobian(model.initial, np.array([1.0, 0, 0]), np.zeros(1))
        A = to_scipy(model.holding(J)).toarray()
    line = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) / h**2
    assert np.allclose(M, h**2 * np.eye(n * n), rtol=0, atol=1e-15)
    assert np.allclose(
        A[np.ix_(rows, rows)] / h**2, np.kron(line, np.eye(n)) + np.kron(np.eye(n), line)
    )


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(SHAPES)), st.integers(0, 10**6))
def test_overlapping_boxes_have_their_exact_volume(shape, seed):
    random, mesh = np.random.default_rng(seed), unit_mesh(shape, 3)
    lower = random.uniform(0, 0.6, (2, SHAPES[shape]))
    upper = lower + random.uniform(0.05, 0.4, lower.shape)
    region = fs.Box(lower[0], upper[0]) | fs.Box(lower[1], upper[1])
    overlap = np.maximum(upper.min(axis=0) - lower.max(axis=0), 0).prod()
    shares = Coverage(as_tagged(mesh)).cover(region, "A region").shares
    assert shares.mean() == pytest.approx((upper - lower).prod(axis=1).sum() - overlap, abs=1e-9)


def test_upwinding_removes_the_wiggles_of_plain_galerkin():
    def states(terms):
        problem = rod(
            terms=[DIFFUSION, *terms],
            parameters={"diffusion": 1e-3, "flow": 1},
            bounds={},
            initial=lambda x: np.sin(np.pi * x[0]) ** 2,
            t_end=0.6,
        )
        result = fs.run(problem, controller="none")
        return result.final_state[np.argsort(result.nodes[:, 0])]

    def turns(y):
        return np.count_nonzero(np.diff(np.sign(np.diff(y))))

    stabilised = fs.upwind("flow", [-1.0])
    plain, smooth = states(stabilised[:1]), states(stabilised)
    assert turns(plain) > 10 and plain.max() > 1.2
    assert turns(smooth) <= 1 and smooth.min() >= 0 and smooth.max() <= 1


def test_the_upwinded_built_in_converges_to_the_same_cost():
    costs = [fs.run(fs.advection(n, 1, upwind=True), controller="none").cost for n in (20, 40)]
    assert order([abs(cost - 8.5423) for cost in costs]) > 0.8
