"""The guesses that start Newton's method, against rows of states whose next one is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import relative

from fem_sdre.dynamics.extrapolation import Cubic, Recurrence
from fem_sdre.support.ranks import SERIAL

SHAPES = np.random.default_rng(0).standard_normal((4, 50))
MODEL = SimpleNamespace(guess=SHAPES[0], ranks=SERIAL, sizes=lambda x: np.linalg.norm([x], axis=1))


def last_miss(forecast, states):
    for x in states[:-1]:
        forecast.add(x)
    return relative(forecast.guess(), states[-1])


def modes(steps):
    t = 0.1 * np.arange(steps)
    return np.column_stack([np.exp(-t), np.exp(-3 * t), np.cos(4 * t), np.sin(4 * t)]) @ SHAPES


@pytest.mark.parametrize("make", [Cubic, lambda: Recurrence(MODEL)])
def test_a_cubic_in_time_is_foreseen(make):
    assert last_miss(make(), np.vander(np.arange(9.0), 4) @ SHAPES) < 1e-10


def test_a_recurrence_foresees_modes_that_a_polynomial_misses():
    assert last_miss(Cubic(), modes(14)) > 1e-2
    assert last_miss(Recurrence(MODEL), modes(14)) < 1e-6


def test_a_recurrence_guesses_a_state_at_rest_and_survives_a_jump():
    assert last_miss(Recurrence(MODEL), np.tile(SHAPES[0], (12, 1))) == 0
    states = np.vstack([modes(10), 5 + modes(12)])
    assert last_miss(Recurrence(MODEL), states) <= last_miss(Cubic(), states) * (1 + 1e-9)
