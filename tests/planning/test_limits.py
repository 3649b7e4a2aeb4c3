"""Limits on the state and on the inputs' rates, while a plant is held at a target."""

import json
import pickle
from dataclasses import replace
from functools import cache

import heated_rod
import numpy as np
import pytest
import tank
from support import DIFFUSION, rod, unit_mesh

import fem_sdre as fs
from fem_sdre.report.page import report_figure


def heated(**changes):
    """y' = y'' + u between two cold ends. Its steady state is u x (1 - x) / 2, with mean u / 12."""
    arguments = {
        "mesh": unit_mesh("interval", 10),
        "degree": 2,
        "terms": [DIFFUSION],
        "parameters": {"diffusion": 1},
        "actuators": [fs.Box(0, 1)],
        "outputs": [fs.Output(fs.Box(0, 1), setpoint=1)],
        "limits": [fs.Limit(upper=1.2)],
        "control_weight": 1e-4,
        "initial": 0,
        "dt": 0.025,
        "t_end": 0.75,
    }
    return fs.Problem(**arguments | changes)


@cache
def model():
    return fs.reduce(heated())


@pytest.mark.parametrize(
    ("limit", "steady_input"),
    [
        (fs.Limit(upper=1.2), 9.6),
        (fs.Limit(upper=2), 12),
        (fs.Limit(fs.Point(0.22), upper=0.858), 10),
        (fs.Limit(fs.Box(0, 0.2), upper=0.8), 10),
        (fs.Limit(fs.Box(0.4, 0.6), lower=1.8, upper=3), 15),
    ],
)
def test_the_target_respects_the_limit(limit, steady_input):
    result = fs.run(heated(limits=[limit]), model=model())
    assert result.target_inputs[-1, 0] == pytest.approx(steady_input, rel=1e-6)
    assert result.inputs[-1, 0] == pytest.approx(steady_input, rel=5e-3)
    assert result.violation[0] == pytest.approx(limit.lower or 0, abs=1e-4)
    assert any("breaches a Limit" in w for w in result.warnings) == (steady_input != 12)


def test_a_box_between_the_nodes_is_limited_at_its_edges():
    problem = heated(degree=1, limits=[fs.Limit(fs.Box(0.22, 0.27), upper=0.5)])
    result = fs.run(problem, keep_states=True)
    x, order = result.nodes[:, 0], np.argsort(result.nodes[:, 0])
    edge = [np.interp(0.27, x[order], state[order]) for state in result.states]
    assert max(edge) == pytest.approx(0.5, abs=1e-4)
    assert result.summary()["limits"][0]["point"] == pytest.approx([0.27])


def test_a_limit_that_cannot_be_kept_is_breached_least():
    """The heater cannot cool, so the best is to leave it off while the rod is too hot."""
    problem = heated(initial=lambda x: 3 * np.sin(np.pi * x[0]))
    result = fs.run(problem, min_input=0, max_input=20, keep_states=True)
    hot = result.states.max(axis=1)[1:] > 1.201
    assert hot.sum() >= 3 and result.inputs[hot].max() < 1e-6 and not hot[5:].any()
    assert result.violation == pytest.approx([1.8])
    assert sum("limit 1, y <= 1.2" in warning for warning in result.warnings) == 2


def test_limits_that_contradict_each_other_share_the_breach():
    limits = [fs.Limit(upper=1), fs.Limit(fs.Point(0.5), lower=1.2)]
    result = fs.run(heated(limits=limits), model=model())
    assert result.final_state.max() == pytest.approx(1.1, abs=0.01)
    assert result.target_state.max() == pytest.approx(1.1, abs=0.01)


def test_the_distance_fits_the_noise():
    distances = []
    for noise in (0.003, 0.03):
        options = {"sensors": [(0.2,)], "sensor_noise": noise, "process_noise": noise}
        problem = heated(bounds={"diffusion": (0.7, 1.4)}, scheme="second-order", t_end=1.5)
        result = fs.run(problem, **options, keep_states=True)
        assert result.violation[0] < noise / 3
        distances.append(1.2 - result.states[30:].max(axis=1).mean())
    assert 0 < 3 * distances[0] < distances[1] < 0.12


def test_a_coarse_basis_keeps_its_distance():
    problem = heated(actuators=[fs.Box(0.1, 0.2)], limits=[fs.Limit(upper=1)])
    coarse, fine = (fs.run(problem, rank=rank, upsets=0).scene.limits[0].excess for rank in (2, 12))
    assert coarse < -0.003 < fine < 1e-4


@pytest.mark.parametrize("controller", ["reduced", "full", "lqr", "optimal"])
def test_every_law_keeps_the_rate(controller):
    result = fs.run(rod(12, dt=0.05), controller=controller, known=True, max_rate=3)
    changes = abs(np.diff(result.inputs[:, 0], prepend=0))
    assert changes.max() == pytest.approx(0.15, rel=1e-12) and result.decay < 0.05


def test_a_high_gain_does_not_wind_up_slow_heaters():
    """Merely clipped, this gain overshoots by 29 K and oscillates. The optimal law's is 4 K."""
    outputs = [fs.Output(fs.Point(x), setpoint=380) for x in (0.12, 0.27)]
    problem = heated_rod.problem((), control_weight=1e-3, outputs=outputs)
    controller = fs.Controller(fs.reduce(problem), max_rate=0.4, **heated_rod.LIMITS)
    held = heated_rod.drive(heated_rod.Plant(1), [controller], 160)
    assert held.max() < 387 and abs(held[-40:] - 380).max() < 0.5


@pytest.mark.slow
def test_a_hot_spot_without_a_sensor_behind_lags_and_dead_times():
    problem = heated_rod.problem(limits=[fs.Limit(upper=445)])
    controller = fs.Controller(fs.reduce(problem), max_rate=0.4, **heated_rod.LIMITS)
    plant, hottest = heated_rod.Plant(1), []
    for _ in range(220):
        heated_rod.drive(plant, [controller], 1)
        hottest.append(plant.T.max())
    assert max(hottest) < 445.3 and min(hottest[-40:]) > 444


def test_the_rate_counts_from_the_input_that_was_applied():
    controller = fs.Controller(model(), max_rate=40)
    rest = np.zeros(len(model().nodes))
    assert controller.step(rest, applied=[5.0]) == pytest.approx(6)
    assert controller.step(rest, applied=[2.0]) == pytest.approx(3)


def test_compare_shows_refusals_and_breaches(tmp_path):
    problem = tank.problem(limits=[fs.Limit(field="q", lower=0.2)], initial={"p": 0.5, "q": 0.5})
    comparison = fs.compare(problem, **tank.INPUTS, out=tmp_path)
    rows = json.loads((tmp_path / "comparison.json").read_text())["laws"]
    assert "sdre=refused" in repr(comparison) and "cannot honour a batch" in rows["lqr"]["error"]
    assert rows["none"]["breach"] == pytest.approx(0.2 - 3 * np.exp(-5), abs=1e-3)
    assert rows["optimal"]["breach"] < 1e-4


def test_the_report_says_where_and_when_a_breach_was_worst(tmp_path):
    problem = heated(initial=lambda x: 3 * np.sin(np.pi * x[0]))
    result = pickle.loads(pickle.dumps(fs.run(problem, max_input=20, out=tmp_path)))
    titles = [axes.get_title() for axes in report_figure(result).axes]
    assert "y <= 1.2\nbreached by 1.8 at t = 0 and x = 0.5" in titles
    assert json.loads((tmp_path / "summary.json").read_text())["violation"] == pytest.approx([1.8])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fs.Limit(), "needs lower=, upper= or both"),
        (lambda: fs.Limit(lower=2, upper=1), "must be below its upper"),
        (lambda: fs.Limit(upper=np.nan), "upper must be a finite number"),
        (lambda: fs.Limit("T", upper=1), "The region of a Limit"),
        (lambda: heated(limits=[1.2]), "must be a Limit"),
        (lambda: heated(limits=[fs.Limit(field="T", upper=1)]), "field of limit 1: 'T'"),
        (lambda: tank.problem(limits=[fs.Limit(upper=1)]), "Limit 1 needs field="),
        (lambda: tank.problem(limits=[fs.Limit(fs.Box(0, 1), "p", 0)]), "region must be None"),
        (lambda: fs.run(heated(limits=[fs.Limit(fs.Box(2, 3), upper=1)])), "covers no node"),
        (lambda: heated(rate_weight=-1), "rate_weight must not be negative"),
        (lambda: heated(rate_weight=[1, 2]), "rate_weight has shape"),
        (lambda: fs.run(heated(), max_rate=0), "max_rate must be positive"),
        (lambda: fs.run(heated(), max_rate=[1, 2]), "max_rate must be one number"),
        (lambda: fs.run(rod(), max_rate=1, hold="gain"), "hold the input"),
        (lambda: fs.run(heated(), controller="lqr"), "'lqr'.*cannot honour a Limit"),
        (lambda: fs.run(replace(rod(), rate_weight=1), controller="full"), "honour rate_weight"),
        (lambda: fs.run(rod(), horizon=1), "Only the optimal law has a horizon"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(fs.InputError, match=message):
        call()
