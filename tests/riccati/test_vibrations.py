"""Beams and waves, damped or not, against the closed form of their modes."""

import pickle
from contextlib import closing

import numpy as np
import pytest
import scipy.linalg
from riccati.vibrations import EFFORT, beam, modal_gain, sines, string
from support import relative

import fem_sdre as fs
from fem_sdre.full.model import FullModel
from fem_sdre.offline.samples import nominal_target
from fem_sdre.riccati.dense.modal import ModalForm, solve_modal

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
    one, w = np.eye(len(b)), abs(squares) ** 0.5
    A, B = (
        np.block([[-dampings * one, -squares / w * one], [w * one, 0 * one]]),
        np.r_[b, 0 * b][:, None],
    )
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
        *[(cells, damping) for cells in (30, 60) for damping in (0, 0.002, 0.02, 0.5)],
        *[pytest.param(cells, d, marks=slow) for cells in (125, 500) for d in (0, 0.002, 0.02)],
    ],
)
def test_a_beam_has_the_gain_of_its_modes(cells, damping):
    values = sines(cells, [])[1]
    gain, loads = on_sines(beam(cells, damping), cells)
    assert_same_gain(gain, modal_gain(values**2, damping * values, loads), values**2, 1e-4)


@pytest.mark.parametrize("damping", [0, 0.1])
@pytest.mark.parametrize(("speed", "time"), [(1, 1), (1e6, 1e-3), (1e-6, 1e4)])
def test_a_string_has_the_gain_of_its_modes_in_any_units(damping, speed, time):
    values = sines(40, [])[1]
    gain, loads = on_sines(string(40, damping, speed, time), 40)
    gain *= np.array([[time], [time / speed]])
    assert_same_gain(gain, modal_gain(values, damping + 0 * values, loads), values, 1e-4)


def test_the_modes_that_a_central_actuator_misses_get_no_gain():
    central = string(30, actuators=[fs.Actuator(fs.Box(0.4, 0.6), field="p")])
    values, (gain, loads) = sines(30, [])[1], on_sines(central, 30)
    assert abs(loads[1::2]).max() < 1e-12
    assert_same_gain(gain, modal_gain(values, 0 * values, loads), values, 1e-4)


def test_a_buckled_beam_has_scipys_gain():
    push = fs.Term("push", lambda y, v: y.q * v.p)
    plain, values = beam(16, 0), sines(16, [])[1]
    buckled = beam(16, 0, terms=[*plain.terms, push], parameters={**plain.parameters, "push": 120})
    gain, loads = on_sines(buckled, 16)
    assert_same_gain(gain, scipy_gain(values**2 - 120, 0 * values, loads), values**2, 1e-4)


def test_a_rigid_motion_out_of_reach_is_left_alone():
    A = scipy.linalg.block_diag([[0, 0], [1, 0]], [[0, -9], [1, 0]], [[0, -400], [1, 0]])
    B, mix = np.array([[0.0, 0, 1, 0, 0.5, 0]]).T, scipy.linalg.hadamard(8)[:6, :6] + 3 * np.eye(6)
    inverse = np.linalg.inv(mix)
    X = solve_modal(ModalForm(mix @ A @ inverse), mix @ B / EFFORT**0.5, inverse.T @ inverse, 1e-8)
    exact = scipy_gain(np.array([9.0, 400]), np.zeros(2), np.array([1, 0.5]))
    assert relative((mix @ B).T @ X @ mix / EFFORT, np.r_[0, 0, exact.T.ravel()]) < 1e-5


FREE = {"dirichlet": [], "initial": {"q": lambda x: np.cos(np.pi * x[0])}}
INNER = fs.Actuator(fs.Box(0, 1), lambda y, x: x[0] - 0.5, field="p")


@pytest.mark.parametrize(
    "make",
    [
        lambda: beam(30, 0),
        lambda: beam(60, 0.02),
        lambda: string(20, outputs=[fs.Output(fs.Point(0.5), "q")]),
        lambda: string(20, **FREE),
        lambda: string(20, actuators=[INNER], **FREE),
    ],
    ids=["undamped beam", "damped beam", "unseen modes", "free", "free, inner force"],
)
def test_the_reduced_controller_matches_the_full_one(make):
    full, reduced = (fs.run(make(), controller=law) for law in ("full", "reduced"))
    assert reduced.cost == pytest.approx(full.cost, rel=0.01)
    assert full.warnings == reduced.warnings == ()


def test_an_undamped_beam_has_its_frequencies_and_does_not_grow():
    found, values = fs.inspect(beam(30, 0)), sines(30, [])[1]
    assert not found.eigenvalues.real.any() and found.warnings == ()
    assert np.sort(found.eigenvalues.imag)[29:] == pytest.approx(values, rel=1e-8)


def outcome(speed, time, **options):
    return fs.run(string(20, speed=speed, time=time), controller="lqr", **options)


@pytest.mark.parametrize("plant", ["full", "reduced"])
def test_the_decay_does_not_add_one_fields_units_to_anothers(plant):
    runs = [outcome(*units, plant=plant) for units in ((1e3, 1), (1e6, 1e-3), (1e12, 1e3))]
    assert all(run.norms[-1] > run.norms[0] and run.warnings == () for run in runs)
    assert [run.decay for run in runs] == pytest.approx([runs[0].decay] * 3, rel=1e-3)
    assert runs[0].decay < 0.5 and pickle.loads(pickle.dumps(runs[0])).decay == runs[0].decay


@pytest.mark.parametrize("speed", [1e-6, 1, 1e6])
def test_a_swing_that_grows_is_not_stabilised_in_any_units(speed):
    with pytest.warns(fs.SdreWarning, match="not stabilised"):
        result = fs.run(string(10, -1.0, speed), controller="lqr", max_input=1e-9 * speed)
    assert result.decay > 1
