"""The paper's tables, on its own grid."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import errors

import fem_sdre as fs


@cache
def case(test):
    problem = fs.allen_cahn(grid="paper") if test == 1 else fs.advection(amplitude=1, grid="paper")
    return problem, fs.reduce(problem)


@cache
def algorithm(test, number):
    problem, model = case(test)
    where = {"controller": "full"} if number in (1, 4) else {"model": model, "plant": "reduced"}
    what = {"known": True, "keep_states": True} if number < 3 else {"regression": "strong"}
    return fs.run(problem, **where, **what)


@pytest.mark.parametrize(("controller", "cost"), [("none", 0.82285), ("lqr", 0.109436)])
def test_allen_cahn_without_sdre(summary, controller, cost):
    found = summary("run", "allen-cahn", "--set", "grid=paper", "--controller", controller)
    assert found["unknowns"] == 101**2
    assert found["cost"] == pytest.approx(cost, abs=1e-5)


@pytest.mark.parametrize(("number", "cost"), [(1, 0.10924), (3, 0.11724), (4, 0.11724)])
def test_allen_cahn_costs(number, cost):
    assert algorithm(1, number).cost == pytest.approx(cost, abs=1e-5)


def test_holding_the_input_of_the_papers_gain_gives_the_other_known_cost(continuous_gain):
    result = fs.run(case(1)[0], controller="full", known=True, hold="input")
    assert result.cost == pytest.approx(0.10918, abs=1e-5)


def test_allen_cahn_estimates():
    problem = case(1)[0]
    assert errors(algorithm(1, 4), problem).max() < 1e-4
    assert errors(algorithm(1, 3), problem).max() < 2e-3
    assert algorithm(1, 4).parameters["cubic"].mean == pytest.approx(-10.9998, abs=1e-4)


def test_advection_costs_are_near_the_papers():
    assert fs.run(case(2)[0], controller="none").cost == pytest.approx(10.3886, rel=0.05)
    assert algorithm(2, 1).cost == pytest.approx(2.6136, rel=0.05)
    assert algorithm(2, 4).cost == pytest.approx(2.7384, rel=0.05)


def test_advection_algorithm_3_matches_algorithm_4():
    assert errors(algorithm(2, 3), case(2)[0]).max() < 1e-3
    assert algorithm(2, 3).cost == pytest.approx(algorithm(2, 4).cost, rel=1e-3)


@pytest.mark.parametrize("test", [1, 2])
def test_algorithm_2_follows_algorithm_1(test):
    assert algorithm(test, 2).distance(algorithm(test, 1)) <= 2e-3
    assert algorithm(test, 2).cost == pytest.approx(algorithm(test, 1).cost, rel=1e-4)


@pytest.mark.parametrize(("test", "limits"), [(1, [3e-3, 3e-3, 2e-2]), (2, [3e-3] * 3)])
def test_regressor_noise(test, limits):
    problem, model = case(test)
    noisy = {"model": model, "plant": "reduced", "regressor_noise": 0.03}
    found = [errors(fs.run(problem, seed=seed, **noisy), problem) for seed in range(10)]
    assert (np.median(found, axis=0) <= limits).all()
    assert not np.array_equal(found[0], found[1])
    assert np.array_equal(errors(fs.run(problem, seed=0, **noisy), problem), found[0])


@pytest.mark.parametrize(("test", "phrase"), [(1, "3 of the 9"), (2, "2 of the 21")])
def test_samples_that_cannot_be_stabilised_are_reported(test, phrase):
    model = fs.reduce(
        replace((fs.allen_cahn, fs.advection)[test - 1](20), t_end=0.1), snapshots="lqr"
    )
    assert phrase in model.notes[0] and not model.warnings
