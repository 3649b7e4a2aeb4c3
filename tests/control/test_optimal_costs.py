"""The optimal law and SDRE on the shipped problems, with the full-order plant.

The optima come from an open-loop search on finite differences, which shares no code with this.
"""

from functools import cache

import pytest
from support import ROOT

import fem_sdre as fs
from fem_sdre.cli.loading import BUILT_IN, load_problem

COARSE = ("cells=30", "dt=0.1")
slow = pytest.mark.slow


@cache
def reduced(name, *settings):
    path = name if name in BUILT_IN else str(ROOT / "scenarios" / f"{name}.py")
    problem = load_problem(path, settings)
    return problem, fs.reduce(problem)


@cache
def run(name, *settings, controller="optimal", known=True, **options):
    problem, model = reduced(name, *settings)
    return fs.run(problem, model=model, controller=controller, known=known, hold="input", **options)


@pytest.mark.parametrize(
    ("case", "limit", "optimum", "tolerance"),
    [
        (("bratu",), None, 0.25315, 3e-4),
        (("rod",), None, 0.7143, 2e-4),
        (("burgers", "cells=150", "dt=0.1"), None, 0.40917, 2e-3),
        pytest.param(("large_state",), None, 3.7600, 4e-4, marks=slow),
        pytest.param(("burgers",), None, 0.40917, 3e-4, marks=slow),
        pytest.param(("brusselator",), None, 1.0409, 5e-3, marks=slow),
        pytest.param(("brusselator", "t_end=15"), 1, 1.034, 5e-3, marks=slow),
    ],
    ids=str,
)
def test_the_cost_is_the_optimum_and_sdres_is_not(case, limit, optimum, tolerance):
    """The tolerance allows for the reference's other grid and its digits, and no more."""
    options = {} if limit is None else {"max_input": limit}
    result = run(*case, **options)
    assert result.cost == pytest.approx(optimum, rel=tolerance) and not result.warnings
    assert limit is None or abs(result.inputs).max() == limit
    if case != ("rod",):  # which is linear, so that SDRE is the optimum
        assert run(*case, controller="reduced", **options).cost > (1 + tolerance) * optimum


@pytest.mark.parametrize(
    "case",
    [
        ("allen-cahn", "cells=20"),
        ("kuramoto_sivashinsky", "cells=48", "t_end=10"),
        *(
            pytest.param(case, marks=slow)
            for case in [
                ("advection", "cells=40"),
                ("bracket",),
                ("reactor",),
                ("steel_plate", "cells=15"),
                ("ginzburg_landau", "cells=100", "dt=0.1"),
            ]
        ),
    ],
    ids=str,
)
def test_it_is_no_worse_than_sdre_or_lqr(case):
    sdre, lqr = (run(*case, controller=law) for law in ("reduced", "lqr"))
    assert run(*case).cost <= 1.002 * min(sdre.cost, lqr.cost)
    assert not [message for message in sdre.warnings if "optimal" in message]


@pytest.mark.parametrize("controller", ["reduced", "full"])
def test_sdre_says_when_it_is_erratic_and_names_the_remedy(controller):
    case = "brusselator", *COARSE, "t_end=5"
    sdre, lqr = run(*case, controller=controller), run(*case, controller="lqr")
    assert sdre.cost > lqr.cost
    assert [message for message in sdre.warnings if "--controller optimal" in message]


@pytest.mark.parametrize("name", ["bratu", pytest.param("large_state", marks=slow)])
def test_sdre_is_silent_where_its_gain_varies_with_good_reason(name):
    assert not run(name, controller="reduced").warnings


@slow
def test_learning_the_brusselator_costs_little():
    assert run("brusselator", known=False).cost <= 1.05 * run("brusselator").cost


@slow
def test_five_noisy_sensors_stabilise_the_brusselator():
    problem, options = reduced("brusselator", *COARSE)[0], {"sensors": 5, "sensor_noise": 0.01}
    model = fs.reduce(problem, rank=24)
    for seed in range(20):
        result = fs.run(problem, model=model, controller="optimal", seed=seed, **options)
        assert result.decay < 0.5 and result.cost < 1.3, seed  # LQR, told everything, costs 1.4
