"""Capacities that depend on the state or on parameters, in the full model."""

from contextlib import closing, contextmanager
from itertools import pairwise

import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve
from scipy.special import erf, erfc
from support import DIFFUSION, relative, to_scipy, unit_mesh
from ufl import conditional, grad, inner

import fem_sdre as fs
from fem_sdre.dynamics import Forcing
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.full.model import FullModel
from fem_sdre.rig.instruments import rigged

LEFT, SCHEMES = fs.Box(0, 0), ("euler", "second-order")


def bar(capacity, cells=10, **changes):
    """Insulated, and heated on its left half."""
    arguments = {
        "mesh": unit_mesh("interval", cells),
        "capacity": capacity,
        "terms": [DIFFUSION],
        "parameters": {"diffusion": 1.0},
        "dirichlet": [],
        "actuators": [fs.Box(0, 0.5)],
        "initial": lambda x: 0.3 * np.cos(np.pi * x[0]),
        "dt": 0.1,
        "t_end": 1,
    }
    return fs.Problem(**arguments | changes)


@contextmanager
def stepping(problem, scheme="second-order", substeps=1, tolerance=1e-11):
    with FullModel(problem) as core:
        model = rigged(core)[0]
        with closing(SteppedSystem(model, scheme, substeps, tolerance)) as system:
            yield core, system


def final(problem, u=(0.0,), **options):
    """The nodes from left to right, and the values there at the start and at t_end."""
    with stepping(problem, **options) as (model, system):
        path = system.advance(model.initial, Forcing(np.array(u), problem.values), 0, problem.t_end)
        assert not any(step.fell_back for step in path)
        x = model.space.layout.nodes[:, 0]
        order = np.argsort(x)
        return x[order], model.initial[order], path[-1].states[-1][order]


def box(T, *, latent, width):
    return 1 + conditional(abs(T) < width / 2, latent / width, 0)


def melting(cells, steps, width):
    """A solid at -0.5, whose wall is held at 1 from the start. It melts around 0."""
    values = {"diffusion": 1.0, "latent": 1.0, "width": width}
    return bar(
        fs.Capacity(box),
        cells,
        parameters=values,
        dirichlet=[fs.Dirichlet(LEFT, 1.0)],
        initial=-0.5,
        dt=0.025 / steps,
        t_end=0.025,
    )


def similarity(width):
    """The temperature of `melting` as a function of x / (2 sqrt(t)), in three zones."""
    c, half = np.sqrt(1 + 1 / width), width / 2

    def slopes(a, b):
        return (half - 1) / erf(a), -width / (erfc(c * a) - erfc(c * b)), (0.5 - half) / erfc(b)

    def flux_jumps(ends):
        (a, b), (liquid, mushy, solid) = ends, slopes(*ends)
        inside = c * mushy * np.exp(-((c * ends) ** 2))
        return inside - [liquid * np.exp(-a * a), -solid * np.exp(-b * b)]

    a, b = fsolve(flux_jumps, [0.46 - width / 2, 0.46 + width], xtol=1e-12)
    liquid, mushy, solid = slopes(a, b)
    return lambda s: np.select(
        [s < a, s < b],
        [1 + liquid * erf(s), half + mushy * (erfc(c * a) - erfc(c * s))],
        solid * erfc(s) - 0.5,
    )


def front_errors(cells, steps, width):
    """The relative error of the front's place, and the root mean square error of T."""
    x, _, T = final(melting(cells, steps, width), tolerance=1e-8)
    exact, scale = similarity(width), 2 * 0.025**0.5
    front = np.interp(0, -T, x) / (scale * brentq(exact, 0.1, 1))
    return abs(front - 1), np.sqrt(np.mean((T - exact(x / scale)) ** 2))


def test_a_mushy_front_converges_at_second_order():
    fronts, errors = np.transpose([front_errors(5 * n, n, 0.2) for n in (10, 20, 40)])
    assert fronts[-1] < 1e-3
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.25)


@pytest.mark.slow
def test_a_sharp_front_matches_neumanns_solution():
    """The mushy range is thinner than a cell, so the front is known to a part of one."""
    root = brentq(lambda s: np.exp(-s * s) * (1 / erf(s) - 0.5 / erfc(s)) - s * np.pi**0.5, 0.1, 1)
    x, _, T = final(melting(2000, 200, 1e-4), tolerance=1e-8)
    s = x / (2 * 0.025**0.5)
    exact = np.where(s < root, 1 - erf(s) / erf(root), 0.5 * (erfc(s) / erfc(root) - 1))
    assert np.interp(0, -T, s) == pytest.approx(root, rel=1e-3)
    assert abs(T - exact).max() < 1.5e-3  # 0.1% of the range of temperatures


WIDTH, LATENT, PLACE = 1e-3, 2.0, 300.0
PEAKS = {
    "box": (
        lambda s: conditional(abs(s) < 0.5, 1, 0),
        lambda s: np.clip(s, -0.5, 0.5),
    ),
    "two conditions": (
        lambda s: conditional(s > -0.5, conditional(s < 0.5, 1, 0), 0),
        lambda s: np.clip(s, -0.5, 0.5),
    ),
    "squared condition": (
        lambda s: conditional(s**2 < 0.25, 1, 0),
        lambda s: np.clip(s, -0.5, 0.5),
    ),
    "triangle": (
        lambda s: ufl.max_value(1 - abs(s), 0),
        lambda s: (t := np.clip(s, -1, 1)) * (1 - abs(t) / 2),
    ),
    "Gaussian": (lambda s: ufl.exp(-(s**2)) / np.pi**0.5, lambda s: erf(s) / 2),
    "tanh": (lambda s: (1 - ufl.tanh(s) ** 2) / 2, lambda s: np.tanh(s) / 2),
    "Lorentzian": (lambda s: 1 / (np.pi * (1 + s * s)), lambda s: np.arctan(s) / np.pi),
}
"""The shape of each peak, and its integral."""


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("shape", PEAKS)
def test_steps_across_a_narrow_peak_conserve_energy(shape, scheme):
    """Its place depends on position and on an unknown. Each point crosses it within one step."""
    peak, integral = PEAKS[shape]

    def capacity(T, x, *, place):
        return 1 + LATENT / WIDTH * peak((T - place - 0.2 * x[0]) / WIDTH)

    problem = bar(
        fs.Capacity(capacity),
        4,
        parameters={"diffusion": 1.0, "place": PLACE},
        bounds={"place": (290, 310)},
        initial=PLACE - 1,
        dt=0.5,
    )
    x, before, after = final(problem, (12.0,), scheme=scheme)
    points, weights = np.polynomial.legendre.leggauss(3)
    at = (x[:-1, None] + (points + 1) / 8).ravel()

    def energy(T):
        T = np.interp(at, x, T)
        return np.tile(weights / 8, 4) @ (T + LATENT * integral((T - PLACE - 0.2 * at) / WIDTH))

    assert after.min() > PLACE + 1
    assert energy(after) - energy(before) == pytest.approx(6.0, rel=1e-9)


def test_newton_melts_most_of_a_plate_in_one_step():
    values = {"diffusion": 1.0, "latent": 5.0, "width": 1e-4}
    plate = {"mesh": unit_mesh("triangle", 10), "actuators": [fs.Box((0, 0), (0.5, 0.5))]}
    problem = bar(fs.Capacity(box), parameters=values, initial=-0.2, dt=1, **plate)
    with stepping(problem, "euler") as (model, system):
        at = problem.values(0), np.array([20.0])
        T = system.advance(model.initial, Forcing(at[1], problem.values), 0, 1)[-1].states[-1]
        assert 0.5 < np.mean(T > 1e-4) < 1
        assert model.storage.stored(model.initial, T, *at).sum() == pytest.approx(5, rel=1e-9)


def test_a_smooth_capacity_keeps_the_second_order():
    """Of the state and of time, against SciPy's integration of the lumped equations."""

    def swing(t):
        return 1 + 0.5 * np.sin(5 * t)

    def rate(t, T):
        mirrored = np.r_[T[1], T, T[-2]]
        return 0.1 * np.diff(mirrored, 2) * 100 / (swing(t) * np.exp(2 * T))

    capacity, errors = fs.Capacity(lambda T, *, a: a * ufl.exp(2 * T)), []
    for dt in (0.01, 0.005, 0.0025):
        values = {"diffusion": 0.1, "a": swing}
        _, start, T = final(bar(capacity, lumped=True, parameters=values, dt=dt))
        errors.append(relative(T, solve_ivp(rate, (0, 1), start, rtol=1e-11, atol=1e-13).y[:, -1]))
    assert np.log2([a / b for a, b in pairwise(errors)]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("varying", "constant"),
    [("c", 3), (fs.Capacity(lambda T, x, *, c: c + x[0]), lambda x: 3 + x[0])],
)
def test_a_parameter_gives_what_its_value_gives(varying, constant):
    problem = bar(varying, parameters={"diffusion": 1.0, "c": 3.0}, bounds={"c": (1, 20)})
    assert relative(final(problem, (1.0,))[2], final(bar(constant), (1.0,))[2]) < 1e-10


def coupled(**changes):
    """The capacity of T holds another field, an algebraic one and a gradient."""

    def capacity(y, *, c):
        return c + y.T**2 + ufl.exp(y.a) + y.z**2 + 0.1 * inner(grad(y.T), grad(y.T))

    def forces(y, v):
        return -inner(grad(y.T), grad(v.T)) + (y.T - y.a) * v.a + (y.T + y.a - y.z) * v.z

    fields = {
        "T": fs.Field(capacity=fs.Capacity(capacity)),
        "a": fs.Field(capacity="c"),
        "z": fs.Field(capacity=0),
    }
    arguments = {
        "fields": fields,
        "terms": [fs.Term("diffusion", forces)],
        "actuators": [fs.Actuator(fs.Box(0, 0.5), field="T")],
        "initial": {"T": lambda x: np.cos(np.pi * x[0])},
    }
    return bar(1, 4, **UNKNOWN | arguments | changes)


UNKNOWN = {
    "parameters": {"diffusion": 1.0, "c": 0.4},
    "bounds": {"diffusion": (0.5, 2), "c": (0.1, 1)},
}
BUMP = fs.Capacity(lambda T, *, c: 1 + 5 * ufl.exp(-(((T - c) / 0.2) ** 2)))
WALL = {"dirichlet": [fs.Dirichlet(fs.Box(1, 1), "c")]}
SYSTEMS = {
    "a factor": lambda: bar("c", 4, **UNKNOWN),
    "of position": lambda: bar(fs.Capacity(lambda T, x, *, c: c + x[0]), **UNKNOWN),
    "a peak": lambda: bar(BUMP, 4, **UNKNOWN),
    "behind a lag at the wall": lambda: bar(
        BUMP, 4, **UNKNOWN, **WALL, actuators=[fs.Actuator(LEFT, dirichlet=1.0, lag=0.2)]
    ),
    "at the wall": lambda: bar(
        BUMP, 4, **UNKNOWN, **WALL, actuators=[fs.Actuator(LEFT, dirichlet=1.0)]
    ),
    "of other fields": coupled,
}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", SYSTEMS)
def test_the_derivatives_of_a_flow_match_differences(kind, scheme):
    problem = SYSTEMS[kind]()
    with stepping(problem, scheme, tolerance=1e-13) as (core, system):
        x = np.pad(core.initial, (0, len(system.model.guess) - len(core.initial)))
        n, mu, u = len(x), problem.values(0), np.array([0.8])

        def flow(z):
            forcing = Forcing(z[-1:], lambda t: z[n:-1], in_input=True)
            return system.flow(z[:n], forcing, 0, 0.2)

        z = np.r_[x, mu, u]
        found = np.hstack([flow(z).transition, flow(z).constants])
        for e in [np.r_[np.sin(1 + np.arange(n)), 0, 0, 0], *np.eye(n + 3)[n:]]:
            change = flow(z + 1e-5 * e).state - flow(z - 1e-5 * e).state
            assert relative(found @ e, change / 2e-5) < 1e-6


def test_a_closed_rod_aims_at_the_energy_of_its_start():
    """The mean of H = T + T^3 is 10 at the start, so the rod ends at T = 2."""
    start = brentq(lambda a: a / 2 + a**3 / 4 - 10, 0, 5)
    pump = fs.Actuator(fs.Box(0, 1), lambda y, x: x[0] - 0.5)
    closed = {"actuators": [pump], "initial": lambda x: start * x[0]}
    with FullModel(bar(fs.Capacity(lambda T: 1 + 3 * T**2), **closed)) as model:
        assert model.guess == pytest.approx(2, rel=1e-10) and not model.warnings
    with FullModel(bar(BUMP, **closed | UNKNOWN)) as model:
        assert "may be out of reach" in model.warnings[0]


def test_the_true_mass_matrix():
    problem = bar(fs.Capacity(lambda T, *, c: c + T), initial=1, **UNKNOWN)
    with FullModel(problem) as model, FullModel(bar(lambda x: 0.4 + x[0])) as same:
        at = model.space.layout.nodes[:, 0], problem.values(0), np.zeros(1)
        exact = to_scipy(same.M).toarray()
        assert relative(to_scipy(model.mass_matrix(*at)).toarray(), exact) < 1e-13
        assert relative(model.storage.times(*at, np.eye(11)), exact) < 1e-13


@pytest.mark.parametrize(
    ("capacity", "changes", "message"),
    [
        ("c", {"bounds": {"c": (0, 1)}}, "capacity must be positive, but is 0 for c = 0"),
        ("c", {"parameters": {"diffusion": 1, "c": lambda t: 0.5 - t}}, "is -0.5 for c = -0.5"),
        (fs.Capacity(lambda T: T), {}, "must be positive, but is -.* at the initial state"),
        (fs.Capacity(lambda T: T), {"initial": None}, "is 0 at the guess steady"),
        (fs.Capacity(lambda T: 2 + ufl.bessel_J(0, T)), {}, "capacity holds BesselJ"),
        (fs.Capacity(lambda T: 2 + ufl.avg(T)), {}, "cannot hold avg"),
        (fs.Capacity(lambda T: grad(grad(T))), {}, "must be a scalar"),
        (lambda y: 1 + y**2, {"terms": [fs.Term("diffusion", lambda y, v: y * v)]}, "fs.Capacity"),
    ],
)
def test_a_bad_capacity_is_refused(capacity, changes, message):
    with pytest.raises(fs.InputError, match=message):
        FullModel(bar(capacity, **changes))


def test_a_capacity_that_runs_out_is_named():
    with pytest.raises(fs.NumericalError, match="the capacity does not stay positive"):
        final(bar(fs.Capacity(lambda T: 1 - T), 4), (5.0,))
