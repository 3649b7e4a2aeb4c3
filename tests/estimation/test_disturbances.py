"""Upsets, loads, faulty sensors and long rests, against plants that the model did not make."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from kinds import pendulums
from rigs import BISTABLE, POINTS, WAVES, Rig, drive, patch
from support import rod

import fem_sdre as fs

NOISE = 0.005
SENSORS = {"sensors": [0.12, 0.3, 0.45, 0.6, 0.75, 0.9], "sensor_noise": NOISE}


def height(c):
    return abs(BISTABLE.read(c, POINTS)).max()


def settled(steps=120, **options):
    controller = fs.Controller(BISTABLE.model(), **SENSORS | options)
    return controller, drive(BISTABLE, [controller], BISTABLE.bump(), steps, NOISE)


def test_continuous_time_is_the_default():
    def errors(**options):
        controller = fs.Controller(BISTABLE.model(), **options)
        drive(BISTABLE, [controller], BISTABLE.bump(), 40, noise=0)
        return abs(BISTABLE.scores([controller])[0][0] / [*BISTABLE.truth.values()]).max()

    assert errors() < 1e-3 < 1e-2 < errors(scheme="euler")


def test_an_upset_is_a_change_of_state_and_not_of_parameters():
    controller, c = settled()
    before = BISTABLE.scores([controller])
    c = drive(BISTABLE, [controller], c - 0.7 * BISTABLE.bump(), 3, NOISE, seed=1)
    assert (abs(BISTABLE.scores([controller])[0] - before[0]) < 2 * before[1]).all()
    truth = BISTABLE.read(c, BISTABLE.model().nodes[:, 0])[:, 0]
    assert controller.state == pytest.approx(truth, abs=0.08)
    assert height(drive(BISTABLE, [controller], c, 150, NOISE, seed=2)) < 0.02
    assert controller.warnings == ()


def test_forgetting_without_excitation_winds_nothing_up():
    controller, c = settled(700, forgetting=0.95)
    assert height(c) < 0.02
    for name, (low, high) in BISTABLE.bounds.items():
        assert low <= controller.parameters[name].mean <= high
        assert controller.parameters[name].std <= (high - low) / 2 * (1 + 1e-9)
    assert height(drive(BISTABLE, [controller], c + BISTABLE.bump(), 150, NOISE, seed=1)) < 0.03
    errors, stds = BISTABLE.scores([controller])
    assert (abs(errors) < 3 * stds).all()


def test_a_pickled_controller_goes_on_with_the_same_inputs():
    controller, c = settled(40)
    twin, size = pickle.loads(pickle.dumps(controller)), len(pickle.dumps(controller))
    ends = [drive(BISTABLE, [each], c + BISTABLE.bump(), 200, NOISE) for each in (controller, twin)]
    assert np.array_equal(*ends)
    assert len(pickle.dumps(controller)) < 1.2 * size


HEATED = Rig(
    {"diffusion": 0.1, "growth": -0.5, "cubic": 0.5},
    {"diffusion": (0.06, 0.16)},
    ((0.15, 0.35), (0.6, 0.85)),
    height=0.0,
)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("flaw", ["load", "term"])
def test_heaters_meet_their_setpoints_under_what_the_model_lacks(flaw, whole):
    """They can only heat. The load takes away a fifth of their power, where they are not."""
    probes, wanted = [0.3, 0.7], [0.8, 1.0]
    outputs = tuple(fs.Output(fs.Point(x), setpoint=s) for x, s in zip(probes, wanted, strict=True))
    model = HEATED.model(outputs=outputs, control_weight=0.01)
    sensors = None if whole else [*probes, 0.5]
    controller = fs.Controller(model, sensors=sensors, sensor_noise=NOISE, min_input=0, max_input=9)
    power = fs.state_space(model).input @ [0.2, 0.25]
    load = -0.2 * power / 0.3 * patch(0.35, 0.65)[:, None] * (flaw == "load")
    plant = HEATED if flaw == "load" else replace(HEATED, truth=HEATED.truth | {"transport": 0.3})
    c, random, history = np.zeros((len(WAVES), 1)), np.random.default_rng(0), []
    for _ in range(400):
        y = plant.read(c, model.nodes[:, 0] if whole else sensors)[:, 0]
        u = controller.step(y + NOISE * random.standard_normal(len(y)))
        c = plant.advance(c, u[:, None], load)
        history.append([*plant.read(c, probes)[:, 0], u.min()])
    assert np.mean(history[-100:], axis=0)[:2] == pytest.approx(wanted, abs=NOISE / 2)
    assert np.std(history[-100:], axis=0)[:2].max() < NOISE and np.min(history, axis=0)[2] == 0


def faulty(change, steps=110, **options):
    controller = fs.Controller(BISTABLE.model(), **SENSORS | options)
    c, random = BISTABLE.bump(), np.random.default_rng(0)
    for step in range(steps):
        y = BISTABLE.read(c, SENSORS["sensors"])[:, 0] + NOISE * random.standard_normal(6)
        y[2] = change(step, y[2])
        c = BISTABLE.advance(c, controller.step(y)[:, None])
    errors, stds = BISTABLE.scores([controller])
    assert height(c) < 0.05 and (abs(errors) < 3 * stds).all()
    return controller.warnings


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda step, y: 0.6 if step >= 12 else y, "stuck at 0.6"),
        (lambda step, y: 0.0 if step >= 60 else y, "stuck at 0"),
        (lambda step, y: y + 50 * (step == 30), "spiked"),
        (lambda step, y: y + 0.1 * (step in (40, 70)), "spiked"),
        (lambda step, y: y + 0.3 * (step >= 30), "disagrees"),
    ],
)
def test_a_faulty_sensor_is_named_and_set_aside(change, words):
    (warning,) = faulty(change)
    assert warning.startswith("Sensor 3 (y at 0.45)") and words in warning


def test_each_sensor_has_its_own_noise_level():
    random = np.random.default_rng(1)
    levels = [NOISE, NOISE, 0.2, NOISE, NOISE, NOISE]
    assert faulty(lambda step, y: y + 0.2 * random.standard_normal(), sensor_noise=levels) == ()
    with pytest.raises(fs.InputError, match="one number, or 6"):
        fs.Controller(BISTABLE.model(), **SENSORS | {"sensor_noise": [NOISE] * 5})


def test_readings_that_do_not_fit_the_model_are_reported():
    other = replace(BISTABLE, truth=BISTABLE.truth | {"transport": 3.0})
    controller = fs.Controller(BISTABLE.model(), **SENSORS)
    with pytest.warns(fs.SdreWarning, match="stopped explaining the measurements"):
        drive(other, [controller], BISTABLE.bump(), 100, NOISE)


@pytest.mark.parametrize("reading", [[0.1] * 5, np.zeros((6, 1)), "high", [0, 0, 0, 0, 0, np.inf]])
def test_a_bad_reading_leaves_the_controller_as_it_was(reading):
    controller = settled(5)[0]
    before = pickle.dumps(controller)
    with pytest.raises(fs.InputError, match="The measurement"):
        controller.step(reading)
    assert controller.step(np.ones(6)) == pytest.approx(
        pickle.loads(before).step(np.ones(6)), 1e-12
    )


def test_acting_on_the_prior_costs_little_more_than_knowing():
    problem = fs.allen_cahn(30)
    bounds = {n: sorted((0.9 * mu, 1.3 * mu)) for n, mu in problem.parameters.items()}
    problem = replace(problem, bounds=bounds, samples=())
    model = fs.reduce(problem)
    known, prior, zero = (
        fs.run(problem, model=model, **options)
        for options in ({"known": True}, {"first_input": "prior"}, {})
    )
    assert prior.cost < 1.01 * known.cost < zero.cost
    assert prior.inputs[0] < 0 and zero.inputs[0] == 0


def test_process_noise_has_the_stated_size():
    """Without any dynamics, the mean square grows by process_noise^2 in unit time."""
    still = {"diffusion": 0, "growth": 0, "cubic": 0}
    problem = rod(parameters=still, bounds={}, initial=0, dt=0.5, t_end=200)
    run = fs.run(problem, controller="none", process_noise=0.3, keep_states=True)
    assert np.mean(np.diff(run.states, axis=0) ** 2) == pytest.approx(0.3**2 * 0.5, rel=0.15)


@pytest.mark.parametrize("scheme", ["euler", "second-order"])
def test_substeps_refine_the_plant_under_the_same_inputs(scheme):
    coarse, fine = (rod(scheme=scheme, dt=dt, t_end=1) for dt in (0.1, 0.025))
    split = fs.run(coarse, controller="none", substeps=4)
    assert split.final_state == pytest.approx(fs.run(fine, controller="none").final_state, 1e-6)
    assert len(split.times) == 11
    learnt = fs.run(coarse, substeps=4, process_noise=0.002, sensors=4, sensor_noise=0.002)
    assert (abs(learnt.means[-1] - coarse.values(0)) <= 3 * learnt.stds[-1]).all()


def test_users_own_starts_and_setpoints_enter_the_basis():
    def spike(x):
        return 0.5 * np.exp(-(((x[0] - 0.8) / 0.015) ** 2))

    problem = rod(200)
    sharp = replace(problem, initial=spike)
    assert "left the POD space" in fs.run(sharp, model=fs.reduce(problem)).warnings[0]
    assert fs.run(sharp, model=fs.reduce(problem, starts=[spike]), known=True).warnings == ()

    low, high = (rod(outputs=[fs.Output(fs.Box(0.5, 0.8), setpoint=s)]) for s in (0.1, 1.0))
    exact = fs.run(high, controller="full", known=True)
    found = fs.run(high, model=fs.reduce(low, setpoints=[[1.0]]), known=True, plant="reduced")
    assert found.cost == pytest.approx(exact.cost, rel=1e-3)


def test_the_filters_doubts_do_not_feed_on_themselves_in_a_wave():
    """Its fast modes are hardly damped, and six sensors see little of them."""
    problem = pendulums()
    result = fs.run(problem, sensors=6, sensor_noise=0.002, substeps=4)
    assert result.decay < 0.1 and result.means[-1] == pytest.approx(problem.values(0), rel=3e-3)


def test_a_users_loop_changes_the_setpoints():
    probes = [0.3, 0.7]
    outputs = tuple(fs.Output(fs.Point(x), setpoint=0.8) for x in probes)
    model = HEATED.model(outputs=outputs, control_weight=0.01)
    controller = fs.Controller(model, sensors=[*probes, 0.5], sensor_noise=1e-3)
    c = np.zeros((len(WAVES), 1))
    for wanted in ([0.8, 0.8], [1.3, 0.4], [-0.5, 0.2]):
        controller.setpoints = wanted
        c = drive(HEATED, [controller], c, 80, 1e-3)
        assert HEATED.read(c, probes)[:, 0] == pytest.approx(wanted, abs=3e-3)
    with pytest.raises(fs.InputError, match="a value for each of the 2"):
        controller.setpoints = [1, 2, 3]
    assert controller.setpoints.tolist() == wanted and controller.warnings == ()
