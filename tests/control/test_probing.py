"""Exciting a plant at rest, and acting on a gain of unknown sign, against independent plants."""

import pickle

import numpy as np
import pytest
from rigs import BISTABLE, DT, drive

import fem_sdre as fs

pytestmark = pytest.mark.filterwarnings("ignore::fem_sdre.SdreWarning")
NOISE, STEPS = 0.005, 100
OPTIONS = {"sensors": 4, "sensor_noise": NOISE}


class Metered:
    """A controller that adds up what its inputs cost."""

    def __init__(self, **options):
        self.inner, self.inputs = fs.Controller(BISTABLE.model(), **OPTIONS | options), []
        self.sensors = self.inner.sensors

    def step(self, y):
        self.inputs.append(self.inner.step(y))
        return self.inputs[-1]


def loop(start, copies=1, steps=STEPS, **options):
    """The controllers, and their mean cost. The plant's states are sine coefficients."""
    controllers, squares = [Metered(**options) for _ in range(copies)], []

    def watch(step, c, random):
        squares.append(np.square(c).sum(axis=0).mean() / 2)
        return c

    drive(BISTABLE, controllers, start * BISTABLE.bump(copies), steps, NOISE, watch)
    effort = 0.05 * np.square([c.inputs for c in controllers]).sum() / copies
    return controllers, np.trapezoid(squares, dx=DT) + DT * effort


def test_at_rest_two_percent_of_the_cost_narrow_a_band_threefold():
    (quiet, idle), (probed, spent) = (loop(0, 3, initial_guess=0, probing=p) for p in (0, 0.02))
    for a, b in zip(quiet, probed, strict=True):
        before, after = a.inner.parameters["growth"], b.inner.parameters["growth"]
        assert before.std >= 3 * after.std
        assert abs(after.mean - BISTABLE.truth["growth"]) < 3 * after.std
        assert any("growth" in text and "probing=0.02" in text for text in a.inner.warnings)
    assert 0.01 < (spent - idle) / loop(1)[1] < 0.03


def test_it_ends_once_the_parameters_are_determined():
    known = {"diffusion": 0.15, "cubic": 2.0}
    (probed,), _ = loop(0, steps=2 * STEPS, initial_guess=0, probing=0.02, known=known)
    assert (
        abs(np.array(probed.inputs[-STEPS // 2 :])).max() < 0.2 * abs(np.array(probed.inputs)).max()
    )
    assert not probed.inner.warnings


def test_it_keeps_the_limits_and_survives_a_pickle():
    limits = {"min_input": [-0.1, 0.0], "max_input": [0.2, 0.0]}
    (probed,), _ = loop(0, steps=25, initial_guess=0, probing=0.5, **limits)
    assert np.min(probed.inputs, axis=0).tolist() == limits["min_input"]
    assert np.max(probed.inputs, axis=0).tolist() == limits["max_input"]
    twin = pickle.loads(pickle.dumps(probed.inner))
    for _ in range(15):
        assert twin.step(np.zeros(4)) == pytest.approx(probed.step(np.zeros(4)))


@pytest.mark.parametrize("share", [-0.1, 2, True, "much"])
def test_a_bad_share_is_refused(share):
    with pytest.raises(fs.InputError, match="probing"):
        Metered(probing=share)


def test_it_is_refused_without_a_reduced_model_or_with_a_held_gain():
    problem = BISTABLE.problem(parameters=BISTABLE.truth, t_end=0.1)
    with pytest.raises(fs.InputError, match="probing needs"):
        fs.run(problem, controller="full", regression="strong", probing=0.02)
    with pytest.raises(fs.InputError, match="probing or an input limit"):
        fs.run(problem, hold="gain", probing=0.02)


@pytest.mark.parametrize("gain", [0.8, -0.5])
def test_a_gain_of_unknown_sign_is_learnt(gain):
    actuators = [fs.Actuator(fs.Box(*ends), gain="g") for ends in BISTABLE.patches]
    changes = {"actuators": actuators, "parameters": BISTABLE.truth, "bounds": {"g": (-1, 1)}}
    model = fs.reduce(BISTABLE.problem(**changes))

    class Amplified:
        def __init__(self, **known):
            self.inner = fs.Controller(model, known=known, **OPTIONS)
            self.sensors = self.inner.sensors

        def step(self, y):
            return gain * self.inner.step(y)

    learning = Amplified()
    last = abs(drive(BISTABLE, [learning, Amplified(g=gain)], BISTABLE.bump(2), STEPS, NOISE))
    assert last[:, 0].max() < 1.2 * last[:, 1].max() < 0.2
    mean, std = learning.inner.parameters["g"]
    assert abs(mean - gain) < 3 * std < 0.03
