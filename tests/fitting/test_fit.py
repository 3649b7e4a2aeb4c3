"""Fits to the logs of plants that share no code with the product."""

import json
from dataclasses import replace

import heated_rod
import logged
import numpy as np
import pytest
import ufl
from logged import ALLEN_CAHN, BURGERS, HEAT, around, scores
from scipy.integrate import solve_ivp
from support import ROOT, python, unit_mesh

import fem_sdre as fs
from fem_sdre.fitting.workshop import Workshop

slow = pytest.mark.slow


def means(fit):
    return {name: estimate.mean for name, estimate in fit.parameters.items()}


@pytest.fixture(scope="module")
def heat():
    return fs.fit(logged.problem(around(HEAT)), logged.log(HEAT))


def test_bounds_are_all_that_it_needs(heat):
    assert abs(scores(heat, HEAT)).max() < 3 and heat.warnings == ()
    assert all(std < 0.05 * abs(mean) for mean, std in heat.parameters.values())
    noise = 0.01 * np.sqrt(np.mean(logged.exact(HEAT)[1] ** 2))
    assert heat.rms == pytest.approx(dict.fromkeys(logged.places(3), noise), rel=0.2)
    assert json.loads(json.dumps(heat.summary()))["parameters"]["y"]["mean"] == means(heat)["y"]


def test_the_covariance_is_that_of_the_plants_own_sensitivities(heat):
    def readings(truth):
        return logged.exact(truth)[1][:, [100, 200, 300]].ravel()

    J = np.transpose(
        [(readings(HEAT | {n: 1.01 * mu}) - readings(HEAT)) / (0.01 * mu) for n, mu in HEAT.items()]
    )
    covariance = np.linalg.inv(J.T @ J) * 1e-4 * np.mean(logged.exact(HEAT)[1] ** 2)
    std = np.sqrt(covariance.diagonal())
    assert heat.correlation == pytest.approx(covariance / np.outer(std, std), abs=0.05)
    assert all(
        0.8 < found.std / own < 1.6
        for found, own in zip(heat.parameters.values(), std, strict=True)
    )


@pytest.mark.parametrize("truth", [ALLEN_CAHN, BURGERS], ids=["allen-cahn", "burgers"])
def test_exact_data_give_the_truth(truth):
    fit = fs.fit(logged.problem(around(truth), cells=50), logged.log(truth, noise=0))
    assert means(fit) == pytest.approx(truth, rel=1e-3) and fit.rank is not None


def test_the_full_model_alone_gives_the_same_answer(heat, monkeypatch):
    def refuse(workshop):
        raise fs.InputError("no reduced model")

    monkeypatch.setattr(Workshop, "reduce", refuse)
    alone = fs.fit(logged.problem(around(HEAT)), logged.log(HEAT))
    assert alone.rank is None and abs(scores(alone, means(heat))).max() < 0.1


def test_it_goes_straight_on_to_control(heat):
    for name, (lower, upper) in heat.problem.bounds.items():
        assert around(HEAT)[name][0] < lower < HEAT[name] < upper < around(HEAT)[name][1]
    with pytest.raises(fs.InputError, match="outputs, control_weight, dt, t_end"):
        fs.reduce(heat.problem)
    model = fs.reduce(
        replace(heat.problem, outputs=[fs.Norm()], control_weight=0.1, dt=0.05, t_end=1)
    )
    assert np.isfinite(fs.Controller(model).step({"s0": 1.9, "s1": 0.6})).all()


def other_wave(x):
    return 4 * x[0] * (1 - x[0]) * (0.5 - np.cos(3 * x[0]))


def test_validation_holds_on_another_log_and_shows_another_plant(heat):
    noise = max(heat.rms.values())
    same = heat.validate(logged.log(HEAT, seed=1, drive=lambda times: np.sin(3 * times)))
    assert max(same.rms.values()) < 1.3 * noise
    assert max(heat.validate(logged.log(HEAT | {"y": -1.5})).rms.values()) > 5 * noise
    elsewhere = logged.log(HEAT, start=other_wave)
    assert max(heat.validate(elsewhere).rms.values()) > 20 * noise
    assert max(heat.validate(elsewhere, start="free").rms.values()) < 2 * noise


def test_several_experiments_each_with_an_unknown_start():
    logs = logged.log(HEAT).between(0.25, 2), logged.log(HEAT, seed=1, start=other_wave)
    fit = fs.fit(logged.problem(around(HEAT), initial=None), *logs, start="free")
    assert abs(scores(fit, HEAT)).max() < 3 and len(fit.curves) == 2
    assert means(fit) == pytest.approx(HEAT, rel=0.1) and fit.curves[0]["s0"].times[0] >= 0.25


def test_a_cut_log_from_the_wrong_start_is_warned_of():
    fit = fs.fit(logged.problem(around(HEAT)), logged.log(HEAT).between(0.6, 2))
    assert "A log was cut" in fit.warnings[0] and "The fit is poor" in fit.warnings[1]


def test_validation_counts_a_lasting_miss(heat):
    log = logged.log(HEAT)
    times, values = log["s1"]
    assert heat.validate(fs.Log({**log, "s1": (times, values + 5 * (times > 1.7))})).rms["s1"] > 1


def test_a_steady_start_is_at_the_first_input():
    def drive(times):
        return 1.0 + (times > 40.5)

    whole = logged.log(HEAT, drive=drive, rows=441, end=44.0, noise=0)
    fit = fs.fit(logged.problem(around(HEAT), initial=None), whole.between(40, 44))
    assert fit.start == "steady" and means(fit) == pytest.approx(HEAT, rel=2e-3)


def test_outliers_are_set_aside_and_named(heat):
    clean = logged.log(HEAT)
    spoilt = clean["s1"][1].copy()
    spoilt[[20, 55]] += 0.5
    spoilt[70:76] = -9999
    with pytest.warns(fs.SdreWarning, match="8 reading.* of 's1' were set aside.* t = 0.4"):
        fit = fs.fit(
            logged.problem(around(HEAT)), fs.Log({**clean, "s1": (clean["s1"][0], spoilt)})
        )
    assert abs(scores(fit, means(heat))).max() < 0.5 and fit.rms["s1"] < 1.1 * heat.rms["s1"]


def test_parameters_that_cannot_be_told_apart_are_named():
    terms = [
        fs.Term("a", lambda y, v, *, b: -y.dx(0) * v.dx(0) / b),
        fs.Term("y", logged.TERMS["y"]),
    ]
    problem = logged.problem({}, terms=terms, parameters={"a": 1, "b": 1, "y": -0.5})
    problem = replace(problem, bounds={"a": (0.05, 5), "b": (0.5, 50), "y": (-3, -0.1)})
    with pytest.warns(
        fs.SdreWarning, match=r"cannot tell a and b apart: they fix only a \* b\^-1\."
    ):
        fit = fs.fit(problem, logged.log(HEAT))
    assert means(fit)["a"] / means(fit)["b"] == pytest.approx(0.1, rel=0.01)
    assert fit.correlation[0, 1] > 0.99 and len(fit.warnings) == 1
    assert fit.parameters["a"].std > 0.3 * means(fit)["a"] and fit.parameters["y"].std < 0.05


def test_an_estimate_on_a_bound_is_named():
    with pytest.warns(fs.SdreWarning, match="y_xx sits on its upper bound, 0.08"):
        fs.fit(logged.problem(around(HEAT) | {"y_xx": (0.005, 0.08)}), logged.log(HEAT))


def test_a_second_minimum_that_is_as_good_is_named():
    """A sensor in the middle cannot tell a source's side."""

    def source(y, v, x, *, place):
        return ufl.exp(-(((x[0] - place) / 0.1) ** 2)) * v

    times, waves = np.linspace(0, 3, 60), np.pi * np.arange(1, 40)
    weights = (
        0.2 * np.pi**0.5 * np.exp(-((0.05 * waves) ** 2)) * np.sin(0.35 * waves) * np.sin(waves / 2)
    )
    values = (1 - np.exp(-0.1 * np.outer(times, waves**2))) / (0.1 * waves**2) @ weights
    values += 1e-3 * np.random.default_rng(0).standard_normal(len(times))
    terms = [fs.Term("k", logged.TERMS["y_xx"]), fs.Term(None, source)]
    problem = logged.problem(
        {}, 1, terms=terms, parameters={"k": 0.1, "place": 0.3}, actuators=[], initial=0
    )
    with pytest.warns(fs.SdreWarning, match=r"second minimum .* place = 0\.(3[45]|6[45])"):
        fit = fs.fit(
            replace(problem, bounds={"place": (0.05, 0.9)}), fs.Log({"s0": (times, values)})
        )
    assert abs(means(fit)["place"] - 0.5) == pytest.approx(0.15, abs=0.005)


def test_the_error_of_a_coarse_mesh_is_named_with_its_size():
    with pytest.warns(fs.SdreWarning, match="mesh's error matters") as caught:
        fit = fs.fit(logged.problem(around(HEAT), cells=8, degree=1), logged.log(HEAT, noise=1e-3))
    better = float(str(caught[0].message).split("y_xx from")[1].split()[2].rstrip(","))
    assert abs(better - 0.1) < 0.3 * abs(means(fit)["y_xx"] - 0.1)


@slow
def test_a_rigs_lags_dead_times_and_offset():
    late = (0, 3.75, 0, 7.5)
    plant, random, rows = heated_rod.Plant(1, (7.5, 7.5), late), np.random.default_rng(0), []
    for step in range(200):
        u = rows[-1][1] if step % 20 else random.uniform(0, 40, 2) * (step > 0)
        rows.append((plant.read()[0], u))
        plant.advance([u])
    names, table = [*heated_rod.COUPLES, "near", "far"], np.array([np.r_[row] for row in rows])
    log = fs.Log(
        {name: (5.0 * np.arange(200), own) for name, own in zip(names, table.T, strict=True)}
    )
    problem = heated_rod.problem(tuple(heated_rod.TRUTH), (7.5, 7.5), late, degree=2)
    fit = fs.fit(problem, log)
    assert abs(scores(fit, heated_rod.TRUTH)).max() < 3 and fit.warnings == ()
    assert fit.parameters["lag"].std < 1


@slow
@pytest.mark.parametrize("truth", [ALLEN_CAHN, BURGERS], ids=["allen-cahn", "burgers"])
def test_the_true_terms_are_chosen_out_of_ten(truth):
    fit = fs.fit(logged.library(), logged.log(truth, 12, drive=None), select=True)
    assert set(fit.selected) == set(truth) and abs(scores(fit, truth)).max() < 3
    assert all(fit.parameters[name] == (0, 0) for name in logged.TERMS if name not in truth)
    assert set(fit.problem.bounds) == set(truth) and fit.problem.parameters["y5"] == 0
    assert fit.runners_up and all(choice.score > 0 for choice in fit.runners_up)


def solid():
    """Two species in a cube, which stay in its first mode, and their log from SciPy."""
    times, rate = np.linspace(0, 1, 30), 3 * np.pi**2
    path = solve_ivp(
        lambda t, c: [-0.05 * rate * c[0] - 2 * c[1], 2 * c[0] - 0.02 * rate * c[1]],
        (0, 1),
        [1, 0],
        t_eval=times,
        rtol=1e-9,
    )
    problem = fs.Problem(
        mesh=unit_mesh("hexahedron", 3),
        fields={"a": fs.Field(2), "b": fs.Field(2)},
        terms=[
            fs.Term("D", lambda y, v: -ufl.inner(ufl.grad(y.a), ufl.grad(v.a))),
            fs.Term(None, lambda y, v: -0.02 * ufl.inner(ufl.grad(y.b), ufl.grad(v.b))),
            fs.Term("turn", lambda y, v: y.a * v.b - y.b * v.a),
        ],
        bounds={"D": (0.01, 0.5), "turn": (0.3, 5)},
        dirichlet=[fs.Boundary()],
        sensors={name: fs.Sensor(fs.Point((0.5, 0.5, 0.5)), name) for name in "ab"},
        initial={"a": lambda x: np.sin(np.pi * x).prod(axis=0)},
    )
    return problem, fs.Log({"a": (times, path.y[0]), "b": (times, path.y[1])})


ON_RANKS = f"""
import json, sys, warnings
sys.path[:0] = [{str(ROOT / "tests")!r}, {str(ROOT / "tests" / "fitting")!r}]
from test_fit import *
warnings.simplefilter("ignore")
stages = set()
fits = [fs.fit(*solid(), progress=lambda stage, done, total: stages.add(stage))]
fits += [fs.fit(logged.problem(around(BURGERS), initial=None), logged.log(BURGERS), start="free")]
rms = fits[0].validate(solid()[1]).rms
try:
    fs.fit(replace(solid()[0], parameters={{}}), solid()[1], progress=lambda *_: 1 / 0)
except ZeroDivisionError:
    if fits[0].problem.comm.rank == 0:
        print(json.dumps([[means(fit) for fit in fits], rms, sorted(stages)]))
"""


@slow
def test_a_system_in_3d_fits_alike_on_two_ranks():
    done = [python("-c", ON_RANKS, ranks=ranks) for ranks in (1, 2)]
    assert [run.returncode for run in done] == [0, 0], done[0].stderr + done[1].stderr
    (one, rms, stages), (two, *_) = (json.loads(run.stdout) for run in done)
    assert one[0] == pytest.approx({"D": 0.05, "turn": 2}, rel=0.01) and max(rms.values()) < 0.01
    assert two[0] == pytest.approx(one[0], rel=1e-4) and two[1] == pytest.approx(one[1], rel=5e-3)
    assert {"Searching", "Full model"} <= set(stages)


def without(name):
    return fs.Log({own: column for own, column in logged.log(HEAT).items() if name not in own})


WRONG = [
    ({}, lambda: [], {}, "at least one log"),
    ({}, lambda: ["log.csv"], {}, "must be an fs.Log"),
    ({}, lambda: [without("u")], {}, "no column for the actuator 'u'. Its columns are 's0'"),
    ({}, lambda: [without("x"), without("s")], {}, "Log 2 has no column for the sensor 's0' or"),
    ({}, lambda: [without("x")], {"start": "cold"}, "Unknown start 'cold'"),
    ({}, lambda: [without("x")], {"select": True}, "needs candidates"),
    (
        {"initial": None},
        lambda: [without("x")],
        {"start": "initial"},
        "needs the problem's initial",
    ),
    ({}, lambda: [fs.Log({"s0": ([1], [0]), "u": ([0], [1])})], {}, "more than its 2 unknown"),
    ({"sensors": None}, lambda: [without("x")], {}, "needs the problem's sensors"),
    ({"bounds": {}, "parameters": HEAT}, lambda: [without("x")], {}, "needs unknown parameters"),
    ({"actuators": [fs.Box(0, 1)]}, lambda: [without("x")], {}, "Actuator 1 needs name="),
    (
        {"signals": ["g"], "dirichlet": [fs.Dirichlet(fs.Point(0), "g")]},
        lambda: [without("x")],
        {},
        "signal 'g'",
    ),
]


@pytest.mark.parametrize(("changes", "logs", "options", "message"), WRONG)
def test_bad_input_is_named(changes, logs, options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.fit(replace(logged.problem(around(HEAT)), **changes), *logs(), **options)


def test_a_model_that_blows_up_everywhere_says_so():
    problem = logged.problem({"y_xx": (1e-3, 2e-3), "y3": (5, 10)}, cells=4)
    with pytest.raises(
        fs.NumericalError, match="fails at all .* cannot be followed beyond t = 0.0"
    ):
        fs.fit(problem, logged.log(HEAT))


def test_a_plant_at_rest_determines_nothing():
    times, noise = np.linspace(0, 1, 30), np.random.default_rng(0).normal(0, 1e-3, 30)
    with pytest.warns(fs.SdreWarning, match="do not determine"):
        fit = fs.fit(
            logged.problem(around(HEAT), initial=0), fs.Log({"s0": (times, noise), "u": ([0], [0])})
        )
    assert all(std > 0.5 * abs(mean) for mean, std in fit.parameters.values())


@slow
def test_a_flow_that_a_signal_starts_from_rest():
    def inertia(y, v):
        return ufl.div(y.u) * v.p + y.p * ufl.div(v.u) - ufl.dot(ufl.grad(y.u) * y.u, v.u)

    def cavity(cells):
        lid = fs.Dirichlet(fs.Box((0, 1), (1, 1)), (lambda x: 4 * x[0] * (1 - x[0]), 0), gain="U")
        return fs.Problem(
            mesh=unit_mesh("triangle", cells),
            fields={"u": fs.Field(2, True), "p": fs.Field(capacity=0)},
            terms=[
                fs.Term("nu", lambda y, v: -ufl.inner(ufl.grad(y.u), ufl.grad(v.u))),
                fs.Term(None, inertia),
            ],
            parameters={"nu": 0.05, "U": lambda t: 1 - np.cos(3 * t)},
            signals=["U"],
            dirichlet=[lid, fs.Box((0, 0), (1, 0)), fs.Box((0, 0), (0, 1))],
            sensors={"speed": fs.Sensor(fs.Point((0.5, 0.75)), "u[0]")},
            initial=0,
            scheme="second-order",
            dt=0.04,
            t_end=1,
        )

    run = fs.run(cavity(12), controller="none")
    log = fs.Log({"speed": (run.times, run.readings["speed"])})
    fit = fs.fit(replace(cavity(8), bounds={"nu": (0.01, 0.5)}), log)
    assert fit.parameters["nu"].mean == pytest.approx(0.05, rel=0.03)
