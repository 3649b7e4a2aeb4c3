"""Boundary data that follow a signal, sensors of any form, and what a rig's statement refuses."""

import numpy as np
import pytest
import ufl
from support import DIFFUSION, relative, rod, unit_mesh

import fem_sdre as fs

OMEGA = 2 * np.pi


def periodic(x, time):
    """Solves y' = y_xx / 2 with y = cos(omega t) at 0, and no flux at 1. Also gives y_x."""
    k = np.sqrt(2j * OMEGA)
    wave = np.exp(1j * OMEGA * time) / np.cosh(k)
    return (wave * np.cosh(k * (1 - x))).real, (-k * wave * np.sinh(k * (1 - x))).real


def wall(cells, degree, dt, **changes):
    arguments = {
        "mesh": unit_mesh("interval", cells),
        "degree": degree,
        "terms": [DIFFUSION],
        "parameters": {"diffusion": 0.5, "g": lambda time: np.cos(OMEGA * time)},
        "signals": ["g"],
        "dirichlet": [fs.Dirichlet(fs.Point(0), "g")],
        "sensors": {"y": fs.Point(0.5), "slope": fs.Sensor(fs.Point(0), form=lambda y: y.dx(0))},
        "initial": lambda x: periodic(x[0], 0)[0],
        "scheme": "second-order",
        "dt": dt,
        "t_end": 1,
    }
    return fs.Problem(**arguments | changes)


def errors(problem, **options):
    result = fs.run(problem, controller="none", **options)
    exact = periodic(0.5, result.times)[0], periodic(0, result.times)[1]
    return np.array([relative(*pair) for pair in zip(result.readings.values(), exact, strict=True)])


def test_periodic_boundary_data_converge_at_second_order():
    coarse, fine = (errors(wall(n, 1, 0.25 / n))[0] for n in (32, 64))
    assert fine < 1e-3 and np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


def test_so_does_the_flux_at_that_boundary():
    coarse, fine = (errors(wall(n, 2, 0.1 / n))[1] for n in (20, 40))
    assert fine < 1e-3 and np.log2(coarse / fine) == pytest.approx(2, abs=0.25)


def test_the_reduced_model_follows_that_boundary_too():
    control = {"actuators": [fs.Box(0.5, 1)], "outputs": [fs.Norm()], "control_weight": 1}
    assert errors(wall(40, 2, 0.0025, **control), plant="reduced").max() < 1e-3


def test_a_run_without_actuators_or_outputs_has_a_report(tmp_path):
    fs.run(wall(8, 1, 0.05), controller="none", out=tmp_path)
    assert (tmp_path / "report.png").stat().st_size > 10_000
    with pytest.raises(
        fs.InputError, match="needs the problem's actuators, outputs, control_weight"
    ):
        fs.run(wall(8, 1, 0.05))


def test_an_unknown_boundary_value_is_learnt_with_its_shape():
    data = fs.Dirichlet(fs.Boundary(), lambda x: 1 + x[0], gain="g")
    parameters = {"diffusion": 0.5, "growth": 6.0, "cubic": -6.0, "g": 0.3}
    problem = rod(
        20,
        dirichlet=[data],
        parameters=parameters,
        bounds={"g": (0.1, 0.8)},
        steady=1,
        scheme="second-order",
    )
    assert fs.inspect(problem).fields["y"].x.array[[0, -1]] == pytest.approx([0.3, 0.6])
    mean, std = fs.run(problem, sensors=[0.1, 0.6], sensor_noise=0.002, substeps=4).parameters["g"]
    assert abs(mean - 0.3) < 3 * std < 0.01


SPOT, SIDE = fs.Point((0.31, 0.47)), fs.Box((1, 0), (1, 1))
READINGS = {
    "value": (fs.Sensor(SPOT), 0.31**2 + 0.47),
    "two points": (fs.Sensor(SPOT | fs.Point((1, 1)), total=True), 0.31**2 + 2.47),
    "mean": (fs.Sensor(fs.Box((0, 0), (0.5, 1)), offset=2), 1 / 12 + 2.5),
    "total": (fs.Sensor(fs.Box((0, 0), (0.5, 1)), total=True), 1 / 24 + 0.25),
    "pyrometer": (fs.Sensor(SPOT, form=lambda y: y**4), (0.31**2 + 0.47) ** 4),
    "flux": (fs.Sensor(SIDE, form=lambda y, *, diffusion_: -diffusion_ * y.dx(0)), -6.0),
    "moment": (fs.Sensor(None, form=lambda y, x: x[1] * y**2, total=True), 0.1 + 2 / 9 + 0.25),
    "at a node": (fs.Sensor(fs.Point((0.5, 0.5)), form=lambda y: ufl.exp(y.dx(0))), np.e),
}


def plate(**changes):
    def steady(x):
        return x[0] ** 2 + x[1]

    arguments = {
        "mesh": unit_mesh("triangle", 8),
        "degree": 2,
        "terms": [DIFFUSION, fs.Term(None, lambda y, v: -2 * v)],
        "parameters": {"diffusion": 1, "diffusion_": 3},
        "dirichlet": [fs.Dirichlet(fs.Boundary(), steady)],
        "sensors": {name: sensor for name, (sensor, _) in READINGS.items()},
    }
    return fs.Problem(**arguments | changes)


def test_each_kind_of_sensor_reads_its_closed_form():
    found = fs.inspect(plate(), modes=1)
    assert found.readings == pytest.approx({n: value for n, (_, value) in READINGS.items()}, 1e-4)
    assert found.parameters == {"diffusion": 1, "diffusion_": 3}
    assert found.eigenvalues[0] == pytest.approx(-2 * np.pi**2, rel=1e-3)


def test_a_saved_model_reads_them_as_the_full_one_does(tmp_path):
    control = {
        "actuators": [fs.Box((0, 0), (0.5, 0.5))],
        "outputs": [fs.Norm()],
        "control_weight": 0.01,
    }
    gust = {
        "disturbance": lambda x: np.sin(np.pi * x[0] ** 2) * x[1] * (1 - x[1]),
        "dt": 0.01,
        "t_end": 0.2,
    }
    problem = plate(**control, **gust, bounds={"diffusion_": (1, 5)})
    fs.reduce(problem).save(tmp_path / "plate.npz")
    runs = (
        {"plant": plant, "model": tmp_path / "plate.npz", "known": True}
        for plant in ("full", "reduced")
    )
    full, reduced = (fs.run(problem, controller="none", **options).readings for options in runs)
    for name in READINGS:
        assert abs(reduced[name] - full[name]).max() < 1e-3 * np.ptp(full[name]), name
    other = plate(
        **control,
        **gust,
        sensors={**problem.sensors, "pyrometer": fs.Sensor(SPOT, form=lambda y: y**3)},
    )
    with pytest.raises(fs.InputError, match="other sensors"):
        fs.run(other, model=tmp_path / "plate.npz")


def probe(**options):
    return {"sensors": {"probe": fs.Sensor(fs.Point(0.5), **options)}}


LAGGED = {"actuators": [fs.Actuator(fs.Box(0, 1), lag="tau")]}
WRONG = [
    (lambda: probe(lag=-1), "lag of a sensor must be zero or positive"),
    (lambda: probe(delay="late"), "delay of a sensor must be a finite number"),
    (lambda: probe(noise=-1), "noise of a sensor"),
    (lambda: probe(offset="bias"), "Parameter 'bias' needs a value"),
    (lambda: probe(field="T"), "Unknown field of sensor 'probe': 'T'"),
    (lambda: probe(form=lambda y: 1.0), "form of sensor 'probe' does not hold the state"),
    (
        lambda: probe(form=lambda y: ufl.grad(ufl.grad(y))),
        "form of sensor 'probe' must be a scalar",
    ),
    (lambda: probe(form=lambda y: ufl.ln(y - 9)), "sensor 'probe' is not finite"),
    (lambda: {"sensors": {"far": fs.Point(3)}}, "Sensor 'far' at \\(3\\) lies outside"),
    (
        lambda: {"sensors": {"far": fs.Sensor(fs.Point(3), form=lambda y: y)}},
        "'far', at \\(3\\), lies",
    ),
    (lambda: {"sensors": [fs.Point(0.5)]}, "sensors must be a dict by name"),
    (lambda: {"actuators": [fs.Actuator(fs.Box(0, 1), name="u", lag=-1)]}, "lag of actuator 'u'"),
    (lambda: LAGGED | {"bounds": {"tau": (-1, 1)}}, "lag 'tau' must not be negative"),
    (lambda: {"actuators": [fs.Actuator(None)]}, "Actuator 1 needs a region"),
    (lambda: {"signals": ["wind"]}, "Nothing takes the signal 'wind'"),
    (lambda: {"signals": ["growth"]}, "signal 'growth' is measured"),
    (lambda: {"signals": {"diffusion": (2, 1)}}, "'diffusion' are reversed"),
    (lambda: {"signals": ["probe"]} | probe(), "'probe' is given twice"),
    (
        lambda: {"signals": ["g"], "dirichlet": [fs.Dirichlet(fs.Point(0), "g")]},
        "values the signal 'g' takes",
    ),
    (lambda: {"dirichlet": [fs.Dirichlet(fs.Point(0), gain="g")]}, "must be a shape"),
    (
        lambda: {"dirichlet": [fs.Boundary(), fs.Dirichlet(fs.Point(0), "cubic")]},
        "at 1 times 'cubic'",
    ),
]


@pytest.mark.parametrize(("changes", "message"), WRONG, ids=[message for _, message in WRONG])
def test_a_wrong_statement_is_named(changes, message):
    with pytest.raises(fs.InputError, match=message):
        fs.inspect(rod(8, **changes()))
