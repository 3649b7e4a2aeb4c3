"""Noise, few sensors, limits and drift, with the reduced controller on the full-order plant."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import errors

import fem_sdre as fs

pytestmark = pytest.mark.slow
both = pytest.mark.parametrize("make", [fs.allen_cahn, fs.advection])


@cache
def case(make, cells=100):
    problem = make(cells)
    model = fs.reduce(problem)
    return problem, model, fs.run(problem, model=model, hold="input")


def seeds(make, count, cells=100, **options):
    problem, model, _ = case(make, cells)
    return [
        fs.run(problem, model=model, sensor_noise=0.002, seed=s, **options) for s in range(count)
    ]


@both
def test_sensor_noise(make):
    (problem, _, clean), runs = case(make), seeds(make, 10)
    limits = [0.01, 0.01, 0.03 if make is fs.allen_cahn else 0.01]
    assert (np.median([errors(run, problem) for run in runs], axis=0) <= limits).all()
    assert [run.cost for run in runs] == pytest.approx([clean.cost] * 10, rel=0.01)
    assert not any(run.warnings for run in runs)


@both
def test_the_intervals_are_honest(make):
    runs = seeds(make, 40, cells=20)
    gaps = np.array([run.means[-1] - case(make, 20)[0].values(0) for run in runs])
    stds = np.array([run.stds[-1] for run in runs])
    assert ((abs(gaps) <= 1.96 * stds).mean(axis=0) >= 0.9).all()
    assert (np.median(stds, axis=0) < 2 * np.sqrt((gaps**2).mean(axis=0))).all()


@both
def test_nine_sensors(make):
    for run in seeds(make, 10, sensors=9):
        assert run.decay < 0.05
        assert run.cost == pytest.approx(case(make)[2].cost, rel=0.05)


@both
@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_a_wrong_guess_of_the_initial_state(make, factor):
    initial = case(make)[0].initial
    (run,) = seeds(make, 1, sensors=9, initial_guess=lambda x: factor * initial(x))
    assert run.decay < 0.05


@both
def test_sampled_snapshots(make):
    problem, model, _ = case(make)
    sampled = fs.run(problem, snapshots="sampled")
    assert sampled.cost == pytest.approx(fs.run(problem, model=model).cost, rel=0.01)
    assert sampled.warnings == ()


def test_the_estimator_uses_the_limited_input():
    problem, model, clean = case(fs.allen_cahn, 20)
    run = fs.run(problem, model=model, max_input=1.2)
    assert abs(run.inputs).max() == 1.2 < abs(clean.inputs).max()
    assert errors(run, problem).max() < 1e-3 and run.decay < 0.05


def drifting(problem):
    growth = {"growth": lambda t: 11 if t < 1 else 13}
    return replace(problem, parameters={**problem.parameters, **growth})


@pytest.mark.parametrize("options", [{}, {"sensor_noise": 0.002}, {"regression": "strong"}])
def test_a_step_in_the_growth_rate_is_learnt_again(options):
    problem, model, _ = case(fs.allen_cahn)
    keep = 0.8 if "regression" in options else 0.95
    run = fs.run(drifting(problem), model=model, forgetting=keep, **options)
    assert run.means[39, 1] == pytest.approx(11, rel=0.02)
    assert run.means[-1, 1] == pytest.approx(13, rel=0.02)
    assert run.decay < 0.05


def test_drift_seen_through_few_sensors_is_still_stabilised():
    problem, model, _ = case(fs.allen_cahn, 20)
    run = fs.run(drifting(problem), model=model, forgetting=0.95, sensors=9, sensor_noise=0.002)
    assert run.decay < 0.1


def test_drift_without_forgetting_is_reported():
    problem, model, _ = case(fs.allen_cahn, 20)
    with pytest.warns(fs.SdreWarning, match="stopped explaining.*forgetting"):
        fs.run(drifting(problem), model=model)
