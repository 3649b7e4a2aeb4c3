"""Each reason not to trust a run, provoked."""

from dataclasses import replace

import numpy as np
import pytest
from support import CUBIC, DIFFUSION, GROWTH, rod

import fem_sdre as fs


def warned(match, problem, **options):
    with pytest.warns(fs.SdreWarning, match=match):
        result = fs.run(problem, **options)
    assert result.summary()["warnings"]
    return result


def test_the_last_good_gain_is_kept():
    """For a while the second mode is unstable, and the centred actuator cannot reach it."""
    values = {"diffusion": 0.5, "growth": lambda t: 21 if 0.5 < t < 0.6 else 6, "cubic": -6}
    problem = rod(
        parameters=values, bounds={"growth": (0, 25)}, actuators=[fs.Box(0.4, 0.6)], t_end=3
    )
    options = {
        "controller": "full",
        "regression": "strong",
        "forgetting": 1e-3,
        "keep_states": True,
    }
    result = warned("no Riccati solution, so the last good gain was kept", problem, **options)
    stuck = np.flatnonzero(result.means[:, 1] > 20)
    gains = result.inputs[:, 0] / result.norms[1:]
    assert len(stuck) > 1 and gains[stuck] == pytest.approx(gains[stuck[0] - 1], rel=0.1)
    assert result.decay < 0.1


def test_a_state_outside_the_pod_space():
    problem = fs.allen_cahn(16)
    lopsided = replace(problem, initial=lambda x: problem.initial(x) * 2 * x[0])
    warned("At t = 0 the state left the POD space", lopsided, model=fs.reduce(problem, upsets=0))
    assert not fs.run(lopsided, model=fs.reduce(problem)).warnings


@pytest.mark.parametrize("regression", ["weak", "strong"])
def test_parameters_that_only_act_together_are_named(regression):
    problem = rod(
        terms=[DIFFUSION, GROWTH, replace(GROWTH, name="twin"), CUBIC],
        parameters={"diffusion": 0.5, "growth": 4, "twin": 2, "cubic": -6},
        bounds={"growth": (0, 10), "twin": (0, 10), "cubic": (-10, 0)},
    )
    result = warned("did not determine growth, twin:", problem, regression=regression)
    assert result.means[-1, 1:3].sum() == pytest.approx(6, rel=1e-3) and result.decay < 0.1


def test_a_truth_outside_the_bounds():
    result = warned("put cubic outside the bounds", rod(bounds={"cubic": (-3, 0)}))
    assert (result.means[:, 2] >= -3).all()


def test_a_plant_that_was_not_stabilised():
    warned("not stabilised", rod(), max_input=0.01)


def test_the_strong_regression_with_sensor_noise():
    warned("differentiates the sensor noise", rod(), regression="strong", sensor_noise=0.01)


def test_a_snapshot_trajectory_that_blows_up():
    problem = rod(parameters={"diffusion": 0.5, "growth": 6, "cubic": 6})
    assert "snapshot trajectory blew up" in fs.reduce(problem, snapshots="uncontrolled").notes[0]


def test_a_time_step_too_long_for_the_growth_rate():
    warned("damps growth", rod(dt=1.0), controller="lqr")


def test_a_warning_points_at_the_users_line():
    with pytest.warns(fs.SdreWarning) as caught:
        fs.run(rod(initial=lambda x: 0))
    assert {warning.filename for warning in caught} == {__file__}
