"""Faulty sensors, weak actuators and wrong models, on plants that share no code with ours."""

import pickle
from dataclasses import replace
from functools import cache

import heated_rod as rod
import numpy as np
import pytest
from rigs import BISTABLE, BURGERS, POINTS, drive

import fem_sdre as fs

NOISE, PLACES = 0.005, [0.12, 0.3, 0.45, 0.6, 0.75, 0.9]


def blamed(controller):
    """The numbers or names of the sensors that its warnings blame."""
    return sorted(w.split()[1].strip("'") for w in controller.warnings if w.startswith("Sensor"))


def bistable(change, places=PLACES, steps=100, each=lambda controller: controller):
    """`change(step, y)` spoils the readings. The plant must come to rest, and be learnt."""
    controller = fs.Controller(BISTABLE.model(), sensors=places, sensor_noise=NOISE)
    c, random = BISTABLE.bump(), np.random.default_rng(11)
    for step in range(steps):
        y = BISTABLE.read(c, places)[:, 0] + NOISE * random.standard_normal(len(places))
        controller = each(controller)
        c = BISTABLE.advance(c, controller.step(change(step, y))[:, None])
    errors, stds = BISTABLE.scores([controller])
    assert abs(BISTABLE.read(c, POINTS)).max() < 0.1 and (abs(errors) < 4 * stds).all()
    return controller


@pytest.mark.parametrize(("count", "code"), [(2, -999), (4, 9.9e37)])
def test_several_sensors_that_spike_at_once_count_as_missing(count, code):
    def spoilt(value):
        return lambda step, y: np.where((step == 30) & (np.arange(4) < count), value, y)

    spiked, missing = (bistable(spoilt(v), [0.2, 0.4, 0.6, 0.8]) for v in (code, np.nan))
    assert blamed(spiked) == list("1234"[:count]) and blamed(missing) == []
    assert spiked.state == pytest.approx(missing.state, abs=1e-9)


def offsets(step, y):
    return y + (step >= 30) * np.array([0, 0.2, 0, -0.15, 0.3, 0])


def test_half_of_the_sensors_may_fail_at_once():
    assert blamed(bistable(offsets)) == ["2", "4", "5"]


def test_an_inquiry_survives_pickling():
    twin = bistable(offsets, each=lambda controller: pickle.loads(pickle.dumps(controller)))
    plain = bistable(offsets)
    assert twin.warnings == plain.warnings and np.array_equal(twin.state, plain.state)


def test_one_repeated_reading_does_not_hide_a_stuck_sensor():
    held = []

    def change(step, y):
        y[2] = held[-1] if step == 20 or step > 70 else y[2]
        held.append(y[2])
        return y

    (warning,) = bistable(change, steps=100).warnings
    assert warning.startswith("Sensor 3") and "stuck" in warning


def test_dead_pixels_among_many_share_one_warning():
    places, dead = (np.arange(300) + 0.5) / 300, np.arange(300) % 15 == 7
    (warning,) = bistable(lambda step, y: y + 0.3 * dead * (step >= 10), places).warnings
    assert warning.startswith("Sensor 8 ") and "19 more" in warning


@pytest.mark.slow
@pytest.mark.parametrize(("rig", "places"), [(BISTABLE, PLACES[1::2]), (BURGERS, PLACES)])
def test_upsets_and_process_noise_are_no_faults(rig, places):
    def disturb(step, c, random):
        shapes = np.zeros_like(c)
        shapes[:4] = random.standard_normal((4, c.shape[1])) / np.arange(1, 5)[:, None]
        return c + (0.3 if step == 50 else 0.002 * (step > 80)) * shapes

    controllers = [fs.Controller(rig.model(), sensors=places, sensor_noise=NOISE) for _ in range(6)]
    drive(rig, controllers, rig.bump(6), 120, NOISE, disturb, seed=2601)
    assert [w for each in controllers for w in each.warnings if "determine" not in w] == []


@cache
def ideal_rod():
    """It has neither lags nor dead times."""
    problem = rod.problem(("k", "h", "eta"), delays=(0, 0))
    return fs.reduce(
        replace(
            problem,
            actuators=[replace(actuator, lag=0) for actuator in problem.actuators],
            sensors={name: fs.Sensor(fs.Point(x), noise=0.3) for name, x in rod.COUPLES.items()},
            parameters={"air": 300},
        ),
        snapshots="sampled",
    )


def heated(change=None, power=None, steps=220, plant=None, **options):
    """`change(step, T, y)` spoils the readings y of the temperatures T, and `power(step)` scales
    the heaters. Returns the controller, and the last error of the held temperatures."""
    controller = fs.Controller(ideal_rod(), **rod.LIMITS | options)
    plant = plant or rod.Plant(1, delays=(0, 0), lags=(0, 0), seed=5)
    for step in range(steps):
        y = plant.read()[0] - [0, 3, 0, 0]
        u = controller.step(y if change is None else change(step, plant.T[rod.NODES, 0], y))
        plant.advance([u if power is None else u * power(step)])
    return controller, abs(plant.T[rod.HELD] - 450).max()


@pytest.mark.slow
@pytest.mark.parametrize(("heater", "share"), [("far", 0.5), ("near", 0.7)])
def test_a_weak_heater_is_named_and_no_sensor(heater, share):
    shares = [share if name == heater else 1 for name in ("near", "far")]
    controller, error = heated(
        power=lambda step: shares if step > 150 else 1, steps=280, max_input=90
    )
    assert controller.warnings[0].startswith(f"Actuator {heater} has had about {share:.0%}")
    assert blamed(controller) == [] and error < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    [lambda age: 5.0, lambda age: 0.3 * age, lambda age: 4 * np.sin(age**2)],
    ids=["offset", "drift", "noise"],
)
def test_the_sensor_beside_a_heater_is_named_and_no_heater(fault):
    def change(step, T, y):
        return y + (step > 150) * np.array([0, 0, 0, fault(step - 150)])

    controller, error = heated(change)
    assert blamed(controller) == ["d"] and len(controller.warnings) == 1 and error < 1


@pytest.mark.parametrize(("step", "noise"), [(0.25, 0.02), (1.0, 0.0)])
def test_a_coarse_converter_is_no_stuck_sensor(step, noise):
    random = np.random.default_rng(3)

    def rounded(_, T, y):
        return step * np.round(random.normal(T, noise) / step)

    controller, error = heated(rounded, steps=300, sensor_noise=np.hypot(noise, step / 12**0.5))
    assert blamed(controller) == [] and error < step


@pytest.mark.slow
def test_a_coarse_converter_that_sticks_is_named():
    def change(step, T, y):
        return np.round(np.minimum(T, [np.inf, np.inf, np.inf, 380]))

    controller, error = heated(change)
    assert blamed(controller) == ["d"] and "stuck at 380" in controller.warnings[0] and error < 3


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["lags", "fading heater", "drifting sensor"])
def test_a_lasting_misfit_warns_although_the_loads_absorb_it(flaw):
    options = {
        "lags": {"plant": rod.Plant(1, seed=5)},
        "fading heater": {"power": lambda step: [1, 1 - max(step - 130, 0) / 1500]},
        "drifting sensor": {"change": lambda step, T, y: y + [0, 0, 0, max(step - 130, 0) / 60]},
    }
    controller, _ = heated(steps=420, **options[flaw])
    assert any("stopped explaining" in warning for warning in controller.warnings)
    assert flaw == "drifting sensor" or blamed(controller) == []


def test_a_healthy_rod_raises_no_warning():
    controller, error = heated()
    assert controller.warnings == () and error < 0.5
