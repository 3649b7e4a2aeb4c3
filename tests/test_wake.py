"""The cylinder's wake, at an unknown Reynolds number."""

import pytest
from support import ROOT, scenario

import fem_sdre as fs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def wake():
    problem = scenario("cylinder")
    return problem, fs.reduce(problem)


def test_the_published_eigenvalue_at_reynolds_100(summary):
    settings = "--set", "reynolds=100", "--set", "fine=true", "--modes", 2
    found = summary("inspect", ROOT / "scenarios" / "cylinder.py", *settings)
    assert found["eigenvalues"][0] == pytest.approx([0.132643, 0.770015], rel=0.01)


def test_it_is_stabilised_and_its_viscosity_is_learnt(wake):
    result = fs.run(wake[0], model=wake[1])
    assert result.decay < 0.05 and result.warnings == ()
    assert result.parameters["viscosity"].mean == pytest.approx(1 / 60, rel=0.01)


def test_twelve_noisy_sensors_are_enough(wake):
    result = fs.run(wake[0], model=wake[1], sensors=12, sensor_noise=0.01)
    mean, std = result.parameters["viscosity"]
    assert result.decay < 0.1 and abs(mean - 1 / 60) < 3 * std
