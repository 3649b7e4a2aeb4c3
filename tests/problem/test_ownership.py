"""What a user hands over stays as it was, and what the product returns can be pickled."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from support import CUBIC, DIFFUSION, GROWTH, rod

import fem_sdre as fs


def test_later_changes_do_not_reach_a_problem():
    corner, weight, setpoint = np.array([0.1]), np.array([0.05]), np.array(0.1)
    given = {
        "terms": [DIFFUSION, GROWTH, CUBIC],
        "parameters": {"diffusion": 0.5, "growth": 6.0, "cubic": -6.0},
        "bounds": {"growth": [0, 10]},
        "samples": [{"growth": 5}],
        "actuators": [fs.Box(corner, 0.4)],
        "outputs": [fs.Output(fs.Box(0.5, 0.8), setpoint=setpoint)],
        "dirichlet": [fs.Boundary()],
        "control_weight": weight,
        "t_end": 0.25,
    }
    problem = rod(**given)
    before = fs.run(problem).cost
    given["parameters"]["growth"], given["bounds"]["growth"][1] = 1, 2
    given["samples"][0]["growth"] = 0
    for array in (corner, weight, setpoint):
        array *= 2
    for name in ("terms", "actuators", "outputs", "dirichlet"):
        given[name].clear()
    assert fs.run(problem).cost == before


def test_later_changes_do_not_reach_a_controller():
    model, inputs = fs.reduce(rod(t_end=0.5)), []
    for meddle in (False, True):
        sensors, noise, limit = np.array([0.3, 0.7]), np.full(2, 0.01), np.array([5.0])
        known, reading = {"cubic": -6}, np.array([0.25, 0.24])
        controller = fs.Controller(
            model, sensors=sensors, sensor_noise=noise, max_input=limit, known=known
        )
        first = controller.step(reading)
        if meddle:
            known["cubic"] = 0
            for array in (sensors, noise, limit, reading, first, controller.state):
                array[:] = 1e-3
        inputs.append(controller.step([0.26, 0.25]))
    assert inputs[0] == inputs[1]


def test_a_process_pool_takes_controllers_and_results():
    model = fs.reduce(rod(t_end=0.5))
    result = fs.run(rod(t_end=0.5), model=model, keep_states=True)
    controller = fs.Controller(model, known={"growth": 6, "cubic": -6})
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = pool.submit(controller.step, result.states[0]).result()
        assert pool.submit(result.summary).result() == result.summary()
    assert there == pytest.approx(controller.step(result.states[0]), rel=1e-12)
    assert pickle.loads(pickle.dumps(result)).distance(result) == 0
