"""Gains along a trajectory that settles, where most are predicted and not solved for."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support import relative

import fem_sdre as fs
from fem_sdre.full.model import FullModel
from fem_sdre.riccati.low_rank.recycled import RecycledRiccati
from fem_sdre.simulation.inspection import first_target


@pytest.fixture
def solved(monkeypatch):
    """Grows by one for each equation that is solved."""
    calls, gain = [], RecycledRiccati.gain
    monkeypatch.setattr(RecycledRiccati, "gain", lambda *given: calls.append(1) or gain(*given))
    return calls


@pytest.mark.parametrize("upset", [0.0, 0.005, 1.0])
def test_predicted_gains_are_accurate_and_an_upset_is_noticed(upset, solved):
    problem = fs.allen_cahn(12)
    with FullModel(problem) as model:
        target = first_target(problem, model, None)
        start = model.start(target)
        bump = np.where(np.arange(len(start)) % 7, 0.0, upset)
        states = [0.1 * 0.96**k * start + (k >= 45) * bump for k in range(50)]
        with closing(model.gain_solver()) as solver:
            gains = [solver.gain(x, target) for x in states]
        assert len(solved) < 35
        for k in (20, 30, 44, 45, 49):
            with closing(model.gain_solver(1e-8)) as solver:
                assert relative(gains[k], solver.gain(states[k], target)) < 1e-5


@pytest.mark.parametrize("t_end", [3, 0.1])
def test_every_gain_of_a_trajectory_is_accurate(kernels, t_end):
    """The short horizon puts the solver's first shift far from the closed loop's slow poles."""
    problem = replace(fs.advection(34), t_end=t_end)
    with FullModel(problem) as model:
        target = first_target(problem, model, None)
        states = [3 * 0.97**k * model.start(target) for k in range(30)]
        with closing(model.gain_solver()) as solver, closing(model.gain_solver(1e-8)) as exact:
            assert (
                max(relative(solver.gain(x, target), exact.gain(x, target)) for x in states) < 1e-5
            )


def test_cheap_control_keeps_its_accuracy_though_the_basis_converges_slowly():
    problem = replace(fs.advection(45, upwind=True), t_end=1, control_weight=5e-6)
    states = fs.run(problem, controller="full", known=True, keep_states=True).states[:5]
    with FullModel(problem) as model:
        target = first_target(problem, model, None)
        with closing(model.gain_solver()) as solver, closing(model.gain_solver(1e-8)) as exact:
            assert (
                max(relative(solver.gain(x, target), exact.gain(x, target)) for x in states) < 1e-5
            )
