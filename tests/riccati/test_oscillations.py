"""Recycled gains for lightly damped systems, against SciPy's dense solver."""

from functools import partial

import numpy as np
import pytest
from riccati import systems
from riccati.systems import exact_gain, in_units, recycled_gains
from support import relative

SEQUENCES = {
    "Brusselator": lambda step: systems.brusselator(50, length=1 + 0.02 * step),
    "Ginzburg-Landau": lambda step: systems.ginzburg_landau(70, growth=0.37 - 0.005 * step),
    "Burgers": lambda step: systems.burgers(0.1 * step),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_gains_follow_an_oscillating_system(name):
    sequence = [SEQUENCES[name](step) for step in range(17)]
    for gain, system in list(zip(recycled_gains(sequence), sequence, strict=True))[::8]:
        assert relative(gain, exact_gain(system)) < 1e-5


@pytest.mark.parametrize(
    "make",
    [
        partial(systems.fitzhugh_nagumo, 60),
        partial(systems.membrane, 8),
        partial(systems.hidden_oscillation, 7),
    ],
    ids=lambda make: make.func.__name__,
)
def test_a_gain_meets_its_tolerance(make):
    system = make()
    exact = exact_gain(system)
    for tolerance in (1e-3, 1e-6):
        assert relative(recycled_gains([system], tolerance)[0], exact) < tolerance


def test_gains_follow_a_system_through_its_hopf_point():
    sequence = [systems.brusselator(40, length) for length in np.linspace(0.3, 0.8, 11)]
    for gain, system in zip(recycled_gains(sequence), sequence, strict=True):
        assert relative(gain, exact_gain(system)) < 1e-5


@pytest.mark.parametrize("time", [1e-6, 1e6])
@pytest.mark.parametrize("state", [1e-6, 1e6, np.repeat([1e-6, 1e6], 39)], ids=["-", "+", "both"])
def test_a_gain_does_not_depend_on_units(time, state):
    system = systems.brusselator(40)
    gain = recycled_gains([in_units(system, length=1e-4, time=time, state=state)])[0]
    assert relative(gain * state, exact_gain(system)) < 1e-5
