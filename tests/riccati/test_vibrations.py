"""Beams and waves, damped or not, against the closed form of their modes."""

from contextlib import closing

import numpy as np
import pytest
import scipy.linalg
from riccati.vibrations import EFFORT, beam, modal_gain, sines, string
from support import relative

import fem_sdre as fs
from fem_sdre.full.model import FullModel
from fem_sdre.offline.samples import nominal_target

slow = pytest.mark.slow


def on_sines(problem, cells):
    """The gain on each sine of p and of q, and the load of the actuator on it."""
    with FullModel(problem) as model, closing(model.gain_solver()) as solver:
        target, layout = nominal_target(model), model.space.layout
        K, shapes = solver.gain(target.state, target)[0], sines(cells, layout.nodes[:, 0])[0]
        gain = np.array([K * layout.rows(layout.select(name)) @ shapes for name in "pq"])
        return gain, model.inputs(target.state, target.parameters, target.input)[:, 0] @ shapes


def assert_same_gain(found, exact, squares, accuracy):
    """On states of unit norm, and on states of unit energy."""
    assert relative(found, exact) < accuracy
    energy = np.array([np.ones(len(squares)), squares**-0.5])
    assert relative(found * energy, exact * energy) < accuracy


def scipy_gain(squares, dampings, b):
    """It is solved for p and w q, with the frequencies w, since SciPy needs a well scaled A."""
    one, w = np.eye(len(b)), squares**0.5
    A, B = np.block([[-dampings * one, -w * one], [w * one, 0 * one]]), np.r_[b, 0 * b][:, None]
    units = np.r_[w**0, w]
    X = scipy.linalg.solve_continuous_are(A, B, np.diag(units**-2), [[EFFORT]], balanced=False)
    return (B.T @ X * units / EFFORT).reshape(2, -1)


@pytest.mark.parametrize("damping", [0, 0.02])
def test_the_modal_gain_is_scipys(damping):
    values = sines(12, [])[1]
    data = values**2, damping * values, np.cos(np.arange(11)) / np.arange(1, 12)
    assert relative(modal_gain(*data), scipy_gain(*data)) < 1e-7


@pytest.mark.parametrize(
    ("cells", "damping"),
    [
        *[(cells, damping) for cells in (30, 60) for damping in (0, 0.002, 0.02)],
        *[pytest.param(cells, d, marks=slow) for cells in (125, 500) for d in (0, 0.002, 0.02)],
    ],
)
def test_a_beam_has_the_gain_of_its_modes(cells, damping):
    values = sines(cells, [])[1]
    gain, loads = on_sines(beam(cells, damping), cells)
    assert_same_gain(gain, modal_gain(values**2, damping * values, loads), values**2, 1e-4)
