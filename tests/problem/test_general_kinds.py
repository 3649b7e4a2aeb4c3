"""Every controller, estimator and plant, on targets, boundary inputs, systems and constraints."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from kinds import GENERAL
from support import errors

import fem_sdre as fs

each = pytest.mark.parametrize("kind", GENERAL)


@cache
def case(kind):
    problem = GENERAL[kind]()
    return problem, fs.reduce(problem), fs.run(problem, controller="full", known=True)


@each
def test_known_parameters(kind):
    problem, model, sdre = case(kind)
    assert sdre.decay < 0.1 and sdre.warnings == ()
    assert fs.run(problem, controller="lqr").cost == pytest.approx(sdre.cost, rel=0.2)
    for options in ({}, {"plant": "reduced"}, {"plant": "reduced", "controller": "full"}):
        result = fs.run(problem, model=model, known=True, **options)
        assert result.cost == pytest.approx(sdre.cost, rel=2e-3) and result.warnings == ()


@pytest.mark.slow
@each
def test_unknown_parameters(kind):
    problem, model, _ = case(kind)
    runs = [
        fs.run(problem, model=model, **options)
        for options in (
            {"controller": "full", "regression": "strong"},
            {"controller": "full"},
            {},
            {"plant": "reduced"},
            {"regression": "strong"},
        )
    ]
    for result in runs:
        assert errors(result, problem).max() < 5e-3 and result.warnings == ()
        assert result.cost == pytest.approx(runs[0].cost, rel=0.02)


@each
def test_few_noisy_sensors(kind):
    problem, model, sdre = case(kind)
    options = {"sensors": 6, "sensor_noise": 2e-3 * sdre.norms[0], "substeps": 4}
    result = fs.run(replace(problem, scheme="second-order"), model=model, **options)
    assert result.decay < 0.15 and result.warnings == ()
    assert (abs(result.means[-1] - problem.values(problem.t_end)) <= 4 * result.stds[-1]).all()


@each
def test_a_saved_or_pickled_model_gives_a_runs_inputs(kind, tmp_path):
    problem, model, _ = case(kind)
    problem = replace(problem, scheme="euler")
    model.save(tmp_path / "model")
    run = fs.run(problem, model=tmp_path / "model", hold="input", keep_states=True)
    run = pickle.loads(pickle.dumps(run))
    for copy in (fs.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        controller = fs.Controller(copy, scheme="euler")
        inputs = np.array([controller.step(x) for x in run.states[:-1]])
        assert inputs == pytest.approx(run.inputs, abs=1e-6 * abs(run.inputs).max())
