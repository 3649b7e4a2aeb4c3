"""A controller on a rod whose heaters and thermocouples lag, are late and err."""

import pickle
from dataclasses import replace
from functools import cache

import heated_rod as rod
import numpy as np
import pytest

import fem_sdre as fs

LEARNT = ("k", "h", "eta", "offset")


def controllers(model, count=1, **options):
    return [fs.Controller(model, **rod.LIMITS | options) for _ in range(count)]


def require_calm(history, found, names):
    assert history.max() < 452 and abs(history[-80:] - 450).max() < 1
    for controller in found:
        assert controller.warnings == ()
        for name in names:
            mean, std = controller.parameters[name]
            assert abs(mean - rod.TRUTH[name]) < 3 * std < 0.3 * np.ptp(rod.BOUNDS[name]), name


@cache
def held(unknown, count):
    found = controllers(rod.model(unknown), count)
    return rod.drive(rod.Plant(count, seed=count), found, 320), found


@pytest.mark.parametrize("count", [1, pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.parametrize("unknown", [LEARNT, (*LEARNT, "lag")], ids=["lags known", "lag unknown"])
def test_the_default_law_neither_overshoots_nor_swings(unknown, count):
    require_calm(*held(unknown, count), LEARNT)


@pytest.mark.parametrize("count", [1, pytest.param(8, marks=pytest.mark.slow)])
def test_an_unknown_lag_lies_within_its_band(count):
    require_calm(*held((*LEARNT, "lag"), count), ["lag"])


@pytest.mark.slow
@pytest.mark.parametrize("law", ["sdre", "optimal"])
def test_each_channel_may_have_its_own_fraction_of_a_sample(law):
    times = {"delays": (12.5, 31.25), "late": (3.75, 3.75, 25, 7.5)}
    found = controllers(rod.model(LEARNT, **times), law=law)
    require_calm(rod.drive(rod.Plant(1, **times), found, 320), found, LEARNT)


def test_uneven_samples_on_the_users_own_clock():
    late = lambda time: rod.recipe(time - 1e6)  # noqa: E731
    (controller,) = controllers(rod.model(LEARNT), setpoints=[late, late])
    plant, random, history = rod.Plant(1), np.random.default_rng(0), []
    while plant.time < 1600:
        readings = dict(zip(rod.COUPLES, plant.read()[0], strict=True))
        if random.random() < 0.3:
            del readings["c"]
        u = controller.step(readings, time=1e6 + plant.time)
        plant.advance([u], seconds=random.choice([1, 2.5, 5, 7.5, 14]))
        history.append(plant.T[rod.HELD])
    require_calm(np.array(history), [controller], LEARNT)


@pytest.mark.parametrize("first_input", ["zero", "prior"])
def test_it_takes_over_a_running_plant_without_a_bump(first_input):
    plant, before = rod.Plant(1), np.array([19.0, 15.0])
    plant.advance([before], seconds=4000)
    aim = plant.T[rod.HELD, 0]
    (controller,) = controllers(rod.model(LEARNT), setpoints=aim, first_input=first_input)
    u = controller.step(plant.read()[0], applied={"far": 15, "near": 19})
    assert first_input == "prior" or (u == before).all()
    plant.advance([u])
    assert abs(rod.drive(plant, [controller], 80)[..., 0] - aim).max() < 0.02 * (aim - 300).min()


@pytest.fixture(scope="module")
def weathered():
    problem = rod.problem(("k", "h"), signals={"air": (280, 350)})
    return fs.reduce(problem, snapshots="sampled")


def after_a_step_of_the_air(problem, **plant):
    """The largest error of an output."""
    found, plant = controllers(fs.reduce(problem, snapshots="sampled")), rod.Plant(1, **plant)
    for air, steps in ((300.0, 220), (320.0, 100)):
        plant.air, signals = air, dict.fromkeys(problem.signals, air)
        history = rod.drive(plant, found, steps, signals=signals)
    if problem.signals:
        assert found[0].warnings == () and found[0].parameters["air"] == (320, 0)
    return abs(history - 450).max()


def test_a_measured_step_of_the_air_is_fed_forward():
    sensors = {name: replace(s, lag=0) for name, s in rod.problem().sensors.items()}
    quick = rod.problem(
        ("k", "h"), (0, 0), sensors=sensors, parameters=rod.TRUTH | {"air": 300, "lag": 0}
    )
    problems = quick, replace(quick, signals={"air": (280, 350)})
    blind, told = (after_a_step_of_the_air(p, delays=(0, 0), lags=(0, 0)) for p in problems)
    assert told < blind / 5


@pytest.mark.slow
def test_behind_lags_a_measured_step_still_pays():
    """Nothing can answer it within the dead time, in which the rod gains 0.24 K."""
    problems = (rod.problem(("k", "h"), signals=s) for s in ((), {"air": (280, 350)}))
    blind, told = map(after_a_step_of_the_air, problems)
    assert 0.24 < told < blind / 2


@pytest.mark.slow
def test_the_optimal_law_acts_on_a_forecast(weathered):
    def worst(forecast):
        found, plant, errors = controllers(weathered, law="optimal"), rod.Plant(1), []
        for _ in range(280):
            plant.air = 300.0 if plant.time < 1100 else 320.0
            air = (lambda time: 300 + 20 * (time >= 1100)) if forecast else plant.air
            errors.append(rod.drive(plant, found, 1, signals={"air": air}))
        return abs(np.array(errors[200:]) - 450).max()

    assert worst(forecast=True) < 0.8 * worst(forecast=False)


def test_a_signal_outside_its_range_is_warned_of(weathered):
    (controller,) = controllers(weathered)
    with pytest.warns(fs.SdreWarning, match="'air' was 360, outside the range from 280 to 350"):
        controller.step([300] * 4, signals={"air": 360})


WRONG = [
    ({"signals": None}, "signal 'air' is missing"),
    ({"signals": {"air": 300, "wind": 1}}, "Unknown signal 'wind'"),
    ({"signals": {"air": np.nan}}, "signal 'air' must be a finite"),
    ({"signals": {"air": lambda time: 1 / 0}}, "signal 'air' at t = 15 failed"),
    ({"measurement": {"a": 300, "e": 300}}, "Unknown sensor 'e'"),
    ({"measurement": {"a": "hot"}}, "sensor 'a' must hold real"),
    ({"applied": {"near": 1}}, "no value for the actuator 'far'"),
    ({"applied": {"near": 1, "mid": 1}}, "Unknown actuator 'mid'"),
    ({"time": 10}, "time must increase"),
    ({"time": np.inf}, "time must be a finite"),
]


@pytest.mark.parametrize("law", ["sdre", "optimal"])
def test_a_wrong_step_is_named_and_changes_nothing_and_nor_does_a_pickle(weathered, law, tmp_path):
    weathered.save(tmp_path / "rod.npz")
    (calm,), (tried,) = (
        controllers(m, law=law) for m in (weathered, fs.load_model(tmp_path / "rod.npz"))
    )
    right = {"measurement": [300, 303, 300, 301], "signals": {"air": lambda time: 300 + time}}
    for step in range(8):
        for changes, message in WRONG if step == 3 else ():
            with pytest.raises(fs.InputError, match=message):
                tried.step(**right | changes)
        tried = pickle.loads(pickle.dumps(tried))
        assert tried.step(**right) == pytest.approx(calm.step(**right), rel=1e-9)


def test_a_known_value_that_the_model_cannot_follow_is_named():
    air = [300.0]
    (controller,) = controllers(rod.model(LEARNT), known={"air": lambda time: air[0]})
    controller.step([300] * 4)
    air[0] = 340.0
    with pytest.warns(fs.SdreWarning, match="'air' was 340"):
        controller.step([300] * 4)


def test_a_known_lag_cannot_be_negative(weathered):
    with pytest.raises(fs.InputError, match="lag 'lag' must not be negative"):
        fs.Controller(weathered, known={"lag": -1})
