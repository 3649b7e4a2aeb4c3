"""Snapshots that fail, or that show too little."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from support import DIFFUSION, GROWTH, rod, scenario

import fem_sdre as fs


def test_samples_without_a_steady_state_are_dropped_and_named():
    """Bratu's problem has none beyond a factor of 3.51."""
    problem = replace(scenario("bratu", cells=30), bounds={"reaction": (1.5, 4.5)}, t_end=0.2)
    with pytest.warns(fs.SdreWarning, match=r"2 of the 5 .* no steady state .*reaction = 4.2"):
        model = fs.reduce(problem)
    exact = fs.run(problem, controller="full", known=True)
    assert fs.run(problem, model=model, known=True).cost == pytest.approx(exact.cost, rel=1e-3)


def test_samples_that_blow_up_at_once_are_dropped_and_named():
    terms = [DIFFUSION, GROWTH, fs.Term("cubic", lambda y, v: y**3 * v)]
    problem = rod(terms=terms, bounds={"cubic": (-3000, 3000)}, t_end=0.5)
    with pytest.warns(fs.SdreWarning, match=r"fail in their first step .*cubic = 2571"):
        result = fs.run(problem, snapshots="sampled", known=True)
    assert result.cost == pytest.approx(fs.run(problem, controller="full", known=True).cost, 1e-3)


@pytest.mark.parametrize("upsets", [0, None])
@pytest.mark.parametrize("start", [0, lambda x: np.sin(2 * np.pi * x[0])], ids=["zero", "unseen"])
def test_snapshots_that_no_input_excites_still_give_a_model(start, upsets):
    """The start is zero, or a decaying mode that the cost does not see, so every input is zero."""
    linear = {"diffusion": 0.5, "growth": 6, "cubic": 0}
    wanted = rod(parameters=linear, bounds={}, outputs=[fs.Box(0.3, 0.7)])
    model = fs.reduce(replace(wanted, initial=start), upsets=upsets)
    exact = fs.run(wanted, controller="full")
    assert fs.run(wanted, model=model).cost == pytest.approx(exact.cost, rel=0.01)


def test_a_diffusion_that_vanishes_at_the_target():
    """The porous medium equation: at zero, the linearisation has no diffusion at all."""
    terms = [replace(DIFFUSION, coefficient=lambda y: y**2), GROWTH]
    problem = rod(terms=terms, parameters={"diffusion": 1, "growth": -0.5}, bounds={}, t_end=1)
    full, reduced = (fs.run(problem, controller=law) for law in ("full", "reduced"))
    assert reduced.cost == pytest.approx(full.cost, rel=1e-3) and full.decay < 0.7


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("penalty", [1e5, 1e9])
def test_a_robin_penalty_is_a_dirichlet_input(penalty, lumped):
    end, values = fs.Box(1, 1), {"diffusion": 0.5, "growth": 6}
    shared = {"bounds": {}, "dirichlet": [fs.Box(0, 0)], "lumped": lumped, "t_end": 1}
    exact = rod(
        terms=[DIFFUSION, GROWTH],
        parameters=values,
        actuators=[fs.Actuator(end, dirichlet=1)],
        **shared,
    )
    penalised = rod(
        terms=[DIFFUSION, GROWTH, fs.Term("wall", lambda y, v: -y * v, region=end)],
        parameters=values | {"wall": penalty},
        actuators=[fs.Actuator(end, lambda y: ufl.as_ufl(penalty))],
        **shared,
    )
    cost = fs.run(exact, controller="lqr").cost
    for controller in ("full", "reduced"):
        result = fs.run(penalised, controller=controller)
        assert result.cost == pytest.approx(cost, rel=0.01) and result.warnings == ()
