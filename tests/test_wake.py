"""The cylinder's wake, at an unknown Reynolds number."""

from dataclasses import replace

import pytest
import ufl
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


def test_a_sensor_gives_schaefer_and_tureks_drag_and_pressure_difference(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scenarios")
    problem = scenario("channel_cylinder")
    normal = ufl.FacetNormal(problem.mesh.mesh)

    def drag(y, *, viscosity):
        return 500 * (y.p * normal[0] - viscosity * ufl.dot(ufl.grad(y.u), normal)[0])

    sensors = {
        name: fs.Sensor(fs.Point((x, 0.2)), "p") for name, x in (("front", 0.15), ("back", 0.25))
    }
    sensors["drag"] = fs.Sensor(fs.Group("cylinder"), form=drag, total=True)
    found = fs.inspect(replace(problem, sensors=sensors), modes=1).readings
    assert found["front"] - found["back"] == pytest.approx(0.1175202, rel=0.005)
    assert found["drag"] == pytest.approx(5.579535, rel=0.005)
