"""Capacities that vary, in the reduced model, its file, the filter and the laws."""

import json
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp
from support import DIFFUSION, GROWTH, python, relative, rod, to_scipy, unit_mesh
from ufl import grad, inner

import fem_sdre as fs
from fem_sdre.dynamics import Target
from fem_sdre.full.model import FullModel

OF_STATE = fs.Capacity(lambda T, *, c: c * (1 + 2 * T**2))
PLACES = [0.2, 0.45, 0.7]


def heated(capacity=OF_STATE, cells=24, **changes):
    """An unstable rod, whose capacity holds the unknown c."""
    arguments = {
        "capacity": capacity,
        "terms": [DIFFUSION, GROWTH],
        "parameters": {"diffusion": 0.5, "growth": 6.0, "c": 0.8},
        "bounds": {"c": (0.4, 3)},
        "outputs": [fs.Norm()],
        "initial": lambda x: np.sin(np.pi * x[0]),
        "scheme": "second-order",
        "dt": 0.05,
        "t_end": 3,
    }
    return rod(cells, **arguments | changes)


def system():
    """With a constant capacity, an unknown one, an algebraic field, and an input at the wall."""

    def forces(y, v):
        return (
            -inner(grad(y.T), grad(v.T)) + (y.T - y.a) * (v.a + v.b) - y.b * v.b + (y.T - y.z) * v.z
        )

    fields = {
        "T": fs.Field(capacity=fs.Capacity(lambda y, x: 1 + x[0] + y.T**2 + y.z**2)),
        "a": fs.Field(capacity="c"),
        "b": fs.Field(capacity=2),
        "z": fs.Field(capacity=0),
    }
    return heated(
        1,
        8,
        fields=fields,
        terms=[fs.Term("diffusion", forces)],
        parameters={"diffusion": 0.5, "c": 0.8},
        dirichlet=[fs.Dirichlet(fs.Box(1, 1), field="T")],
        actuators=[fs.Actuator(fs.Box(0, 0), dirichlet=1.0, field="T")],
        initial={"T": lambda x: np.sin(np.pi * x[0]), "a": 0.5},
        t_end=1,
    )


PROBLEMS = {
    "factor": lambda: heated("c"),
    "state": heated,
    "layers": lambda: heated(
        fs.Capacity(lambda T, x, *, c: ufl.conditional(abs(x[0] - 0.5) < 0.25, c, 1 + x[0]))
    ),
    "system": system,
}


@cache
def reduced(kind):
    return fs.reduce(PROBLEMS[kind]())


def differences(function, x):
    return np.transpose([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))])


@pytest.mark.parametrize("kind", PROBLEMS)
def test_the_derivatives_of_the_rate_match_differences(kind):
    model = reduced(kind)
    x, mu, u = at = model.probe, model.reference, np.array([0.3])
    J, B = (
        differences(lambda x: model.rate(x, mu, u), x),
        differences(lambda u: model.rate(x, mu, u), u),
    )
    G = differences(lambda mu: model.rate(x, mu, u), mu)[:, model.setting.unknown]
    assert relative(model.jacobian(*at), J) < 1e-6 and relative(model.inputs(*at), B) < 1e-6
    assert relative(model.sensitivities(*at), G) < 1e-6
    assert relative(model.slopes(*at)[0], np.hstack([J, B])) < 1e-6
    columns = model.rate(*(np.column_stack([a, a / 2]) for a in at))
    assert relative(columns[:, 1], model.rate(x / 2, mu / 2, u / 2)) < 1e-10
    A = model.operator(x, Target(0 * x, 0 * u, mu, zero=True))
    assert relative(A @ x, model.rate(x, mu, 0 * u)) < 1e-10


@pytest.mark.parametrize("kind", ["factor", "state", "layers", "plate"])
def test_the_rate_is_that_of_the_projected_full_model(kind):
    """The plate has many more quadrature points than clusters."""
    plate = {"mesh": unit_mesh("triangle", 12), "actuators": [fs.Box((0.1, 0.1), (0.5, 0.6))]}
    plate["initial"] = lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])
    problem = heated(**plate, t_end=0.5) if kind == "plate" else PROBLEMS[kind]()
    model = fs.reduce(problem, upsets=0) if kind == "plate" else reduced(kind)
    mu, u, Psi = problem.values(0), np.ones(1), model.basis.modes
    with FullModel(problem) as full:
        at = model.basis.lift(model.initial), mu, u
        M = to_scipy(full.mass_matrix(*at))
        exact = np.linalg.solve(Psi.T @ M @ Psi, Psi.T @ full.rate(*at))
    assert relative(model.rate(model.initial, mu, u), exact) < (1e-2 if kind == "plate" else 1e-4)


def closed_loop(controller, capacity, steps=60):
    """Drives a rod of 100 finite volumes. Returns the inputs and the last temperatures."""
    x, noise, inputs = (np.arange(100) + 0.5) / 100, np.random.default_rng(0), []
    T, patch = np.sin(np.pi * x), (x > 0.1) & (x < 0.4)

    def rate(t, T, u):
        return (0.5e4 * np.diff(np.r_[-T[0], T, -T[-1]], 2) + 6 * T + u * patch) / capacity(T)

    for _ in range(steps):
        inputs.append(controller.step(np.interp(PLACES, x, T) + 2e-3 * noise.standard_normal(3)))
        options = {"args": (inputs[-1],), "rtol": 1e-7, "atol": 1e-9, "lband": 1, "uband": 1}
        T = solve_ivp(rate, (0, 0.05), T, "LSODA", **options).y[:, -1]
    return np.array(inputs), T


def controller_of(model, **options):
    return fs.Controller(model, sensors=[[x] for x in PLACES], sensor_noise=2e-3, **options)


@pytest.mark.parametrize("law", ["sdre", "optimal"])
@pytest.mark.parametrize(
    ("kind", "capacity"), [("factor", lambda T: 0.6), ("state", lambda T: 0.6 * (1 + 2 * T**2))]
)
def test_a_controller_learns_the_capacity_of_another_plant(kind, capacity, law):
    controller = controller_of(reduced(kind), law=law)
    T = closed_loop(controller, capacity)[1]
    c = controller.parameters["c"]
    assert abs(c.mean - 0.6) < 3 * c.std < 0.06
    assert abs(T).max() < 0.02


def test_the_laws_agree_on_a_capacity_of_the_state():
    problem, model = heated(t_end=2), reduced("state")
    runs = {
        law: fs.run(problem, controller=law, known=True, model=None if law == "full" else model)
        for law in ("full", "reduced", "optimal")
    }
    assert all(run.norms[-1] < 0.05 * run.norms[0] for run in runs.values())
    assert runs["reduced"].cost == pytest.approx(runs["full"].cost, rel=0.01)
    assert runs["optimal"].cost < 1.001 * runs["reduced"].cost


@pytest.mark.parametrize("law", ["full", "lqr"])
def test_a_factor_gives_the_gains_of_its_value(law):
    constant = heated(0.8, parameters={"diffusion": 0.5, "growth": 6.0}, bounds={}, t_end=0.3)
    ours, theirs = (
        fs.run(p, controller=law, known=True) for p in (heated("c", t_end=0.3), constant)
    )
    assert relative(ours.inputs, theirs.inputs) < 1e-4


@pytest.mark.parametrize("scheme", ["euler", "second-order"])
def test_the_strong_regression_takes_a_known_capacity_and_names_an_unknown_one(scheme):
    problem = heated(bounds={"growth": (0, 10)}, t_end=0.3, scheme=scheme)
    options = {"controller": "full", "regression": "strong"}
    assert fs.run(problem, **options).parameters["growth"].mean == pytest.approx(6, rel=1e-4)
    with pytest.raises(fs.InputError, match="cannot learn 'c', which is in a capacity"):
        fs.run(heated(), **options)


def test_a_narrow_peak_gets_a_warning_and_leaves_the_mass_definite():
    peak = fs.Capacity(lambda T, *, c: c + ufl.conditional(abs(T - 0.5) < 1e-3, 200, 0))
    with pytest.warns(fs.SdreWarning, match="peak that is too narrow for the reduced model"):
        model = fs.reduce(heated(peak, 12, t_end=1), upsets=0)
    states = np.outer(model.initial, np.linspace(-2, 2, 2000))
    sizes = np.linalg.eigvalsh(model.equations.mass.matrices(states, model.reference))
    assert sizes.min() > 0.99 and sizes.max() > 10


def test_too_few_clusters_get_a_warning():
    with pytest.warns(fs.SdreWarning, match="misses .* of the capacity .* deim_points above 2"):
        fs.reduce(heated(t_end=1), deim_points=2, upsets=0)


@pytest.mark.parametrize("kind", ["factor", "state"])
def test_a_saved_and_a_pickled_model_give_the_same_inputs(kind, tmp_path):
    model = reduced(kind)
    model.save(tmp_path / "model")
    copies = model, fs.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model))
    first, *others = (closed_loop(controller_of(m), lambda T: 1.0, 4)[0] for m in copies)
    assert all(np.array_equal(first, other) for other in others)


def test_a_saved_model_serves_another_start_but_no_other_capacity():
    model, problem = reduced("state"), heated(t_end=0.2, bounds={"c": (0.5, 1)}, initial=0.1)
    ours, full = (
        fs.run(problem, known=True, **o) for o in ({"model": model}, {"controller": "full"})
    )
    assert ours.cost == pytest.approx(full.cost, rel=0.01)
    with pytest.raises(fs.InputError, match="another formula for a capacity"):
        fs.run(replace(problem, capacity="c"), model=model)
    other = fs.Capacity(lambda T, x, *, c: ufl.conditional(abs(x[0] - 0.5) < 0.25, c, 2 + x[0]))
    with pytest.raises(fs.InputError, match="another mass matrix"):
        fs.run(replace(problem, capacity=other), model=reduced("layers"))
    with pytest.raises(fs.InputError, match="'c' is inside a term or a capacity"):
        fs.Controller(model, known={"c": 10})


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("capacity0_tensor", lambda a: -a),
        ("capacity0_tensor", lambda a: a[1:]),
        ("capacity0_modes", lambda a: a[..., 1:]),
        ("capacity0_limits", lambda a: 0 * a),
        ("mass_fixed", lambda a: a - 1),
        ("mass_signature", lambda a: a[1:]),
        ("capacities", lambda entries: []),
        ("capacities", lambda entries: [{"tree": ["state", 5]}]),
        ("trained", lambda ranges: {}),
    ],
)
def test_a_damaged_capacity_is_refused(name, change, tmp_path):
    reduced("state").save(tmp_path / "model.npz")
    arrays = dict(np.load(tmp_path / "model.npz"))
    header = json.loads(arrays["header"].tobytes())
    holder = header if name in header else arrays
    holder[name] = change(holder[name])
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), "u1")
    np.savez(tmp_path / "model.npz", **arrays)
    with pytest.raises(fs.InputError, match="damaged"):
        fs.load_model(tmp_path / "model.npz")


def costs():
    peak = fs.Capacity(lambda T, x, *, c: c + x[0] + 3 * ufl.exp(-(((T - 0.5) / 0.2) ** 2)))
    problem = heated(peak, 12, t_end=0.3)
    runs = fs.run(problem, upsets=0), fs.run(problem, controller="full", known=True)
    return [run.cost for run in (*runs, fs.run(replace(system(), t_end=0.2), upsets=0))]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fem_sdre.SdreWarning")
def test_two_ranks_give_the_same_costs(request):
    folders = [str(request.path.parent), str(request.path.parents[1])]
    script = f"import sys; sys.path += {folders}; import {request.path.stem} as t; print(t.costs())"
    done = python("-c", script, ranks=2)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout[: done.stdout.index("]") + 1]) == pytest.approx(costs(), rel=1e-4)
