"""What `inspect` says of the sensors, against the modes sin(k pi x) in closed form."""

import json
from dataclasses import replace

import numpy as np
import pytest
from linear_rod import LinearRod
from support import unit_mesh

import fem_sdre as fs
from fem_sdre.report.terminal import print_inspection


def test_readings_and_thresholds_follow_the_sines():
    rod = LinearRod(growth=7.0, points=(0.3, 0.5), sensor_lag=0.1, noise=0.01)
    found = fs.inspect(rod.problem())
    assert len(found.visibility) == 2 and not found.warnings
    for k, mode in enumerate(found.visibility, start=1):
        rate = 7 - 0.15 * (k * np.pi) ** 2
        sizes = abs(np.sin(k * np.pi * np.array(rod.points))) / (1 + 0.1 * rate)
        assert mode.sensed and [*mode.readings.values()] == pytest.approx(sizes, abs=1e-3)
        assert mode.threshold == pytest.approx(0.01 / np.linalg.norm(sizes), rel=1e-3)


def test_a_sensor_on_a_nodal_line_is_warned_of(capsys):
    found = fs.inspect(LinearRod(growth=7.0, points=(0.5,), late=(0,), noise=0.0).problem())
    assert [(m.sensed, m.threshold) for m in found.visibility] == [(True, 0), (False, np.inf)]
    assert "No sensor sees 1 of the growing modes" in found.warnings[0]
    print_inspection(json.loads(json.dumps(found.summary(), allow_nan=False)))
    assert "never" in capsys.readouterr().out


@pytest.mark.parametrize(("fields", "sensed"), [("a", [True, False]), ("ab", [True, True])])
def test_a_double_eigenvalue_needs_two_sensors(fields, sensed):
    def equal(y, v):
        return sum(3 * a * b - 0.15 * a.dx(0) * b.dx(0) for a, b in ((y.a, v.a), (y.b, v.b)))

    found = fs.inspect(pair(equal, fields))
    assert [mode.sensed for mode in found.visibility] == sensed


@pytest.mark.parametrize(("field", "sensed"), [("a", True), ("b", False)])
def test_a_defective_eigenvalue_needs_a_sensor_on_the_driven_field(field, sensed):
    def chain(y, v):
        own = sum(3 * a * b - 0.15 * a.dx(0) * b.dx(0) for a, b in ((y.a, v.a), (y.b, v.b)))
        return own + y.b * v.a

    assert [mode.sensed for mode in fs.inspect(pair(chain, field)).visibility] == [sensed] * 2


@pytest.mark.parametrize("cells", [80, 400])
@pytest.mark.parametrize("back", [0.25, 1.0], ids=["unsymmetric", "symmetric"])
def test_a_sensor_may_read_a_field_without_capacity(cells, back):
    def form(y, v):
        return (3 * y.a + back * y.b) * v.a - 0.15 * y.a.dx(0) * v.a.dx(0) + (y.a - 2 * y.b) * v.b

    changes = {
        "mesh": unit_mesh("interval", cells),
        "fields": {"a": fs.Field(), "b": fs.Field(capacity=0)},
    }
    (mode,) = fs.inspect(replace(pair(form, "b"), **changes)).visibility
    assert mode.readings["b"] == pytest.approx(np.sin(0.4 * np.pi) / 2, rel=1e-3)


def pair(form, measured):
    return fs.Problem(
        mesh=LinearRod().problem().mesh,
        fields={"a": fs.Field(), "b": fs.Field()},
        terms=[fs.Term(None, form)],
        sensors={name: fs.Sensor(fs.Point(0.4), name) for name in measured},
        dirichlet=[fs.Dirichlet(fs.Boundary(), field=name) for name in "ab"],
        initial=0,
    )


def test_there_is_nothing_to_say_without_sensors_or_growth():
    problem = LinearRod().problem()
    assert fs.inspect(replace(problem, sensors={})).visibility == ()
    assert fs.inspect(problem, parameters={"growth": 1}).visibility == ()
