"""The second-order scheme stays on the physical branch under stiff nonlinear terms."""

import numpy as np
import pytest
from support import DIFFUSION, rod

import fem_sdre as fs


def final_output(problem):
    return fs.run(problem, controller="none", known=True).outputs[-1, 0]


@pytest.mark.parametrize(("start", "rate"), [(0, 1e8), (1, 1e4)])
def test_fast_recombination_leaves_a_positive_concentration(start, rate):
    """At the steady state, the flux 1 - c through the rod equals rate * c^2."""
    problem = rod(
        terms=[DIFFUSION, fs.Term("loss", lambda c, v: -c * c * v, region=fs.Box(1, 1))],
        parameters={"diffusion": 1, "loss": rate},
        bounds={},
        dirichlet=[fs.Dirichlet(fs.Point(0), 1)],
        outputs=[fs.Point(1)],
        initial=start,
        scheme="second-order",
        dt=0.0125,
        t_end=1,
    )
    assert final_output(problem) == pytest.approx(np.roots([rate, 1, -1]).max(), rel=1e-3)


def test_the_short_steps_after_a_rough_start_may_have_no_root():
    """On a coarse mesh, the mass matrix makes them negative."""
    problem = rod(
        9,
        terms=[DIFFUSION, fs.Term("loss", lambda c, v: -c * c * v, region=fs.Box(1, 1))],
        parameters={"diffusion": 1, "loss": 1e7},
        bounds={},
        dirichlet=[fs.Dirichlet(fs.Point(0), 1)],
        outputs=[fs.Point(1)],
        initial=0,
        scheme="second-order",
        dt=0.04,
        t_end=1,
    )
    assert final_output(problem) == pytest.approx(np.roots([1e7, 1, -1]).max(), rel=1e-3)


def test_an_overshoot_does_not_reach_another_basin():
    """From above, y' = -k y (y + 0.1) (y + 1) / (1 + y^2) can only fall to zero."""
    wells = fs.Term("wells", lambda y, v: -y * (y + 0.1) * (y + 1) / (1 + y * y) * v)
    problem = rod(
        4,
        terms=[DIFFUSION, wells],
        parameters={"diffusion": 1, "wells": 10},
        bounds={},
        dirichlet=[],
        initial=2,
        scheme="second-order",
        dt=1,
        t_end=30,
    )
    assert final_output(problem) == pytest.approx(0, abs=1e-6)
