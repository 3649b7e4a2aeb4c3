"""Lags and dead times on a linear rod, against matrices that are put together here."""

import json

import numpy as np
import pytest
import scipy.linalg
from support import DIFFUSION, GROWTH, python, relative, rod

import fem_sdre as fs
from fem_sdre.dynamics import Channel, Schedule
from fem_sdre.rig.chain import Chain

DT, PLACES = 0.02, [fs.Box(0.1, 0.4), fs.Box(0.6, 0.8)]


def problem(lags=(0, 0), delays=(0, 0), **changes):
    actuators = [
        fs.Actuator(place, lag=lag, delay=delay)
        for place, lag, delay in zip(PLACES, lags, delays, strict=True)
    ]
    arguments = {"terms": [DIFFUSION, GROWTH], "parameters": {"diffusion": 0.2, "growth": 4}}
    arguments |= {"bounds": {}, "actuators": actuators, "outputs": [fs.Norm()], "dt": DT}
    arguments |= {"control_weight": 1e-3, "scheme": "second-order", "t_end": 1.5}
    return rod(20, **arguments | changes)


def least_cost(lags, delays):
    """Of a discrete LQR whose state has the lags, and every command that has yet to act."""
    plain, parts = fs.state_space(problem()), 4
    n, late = len(plain.A), np.rint(np.array(delays) / DT * parts).astype(int)
    rates, depth = np.diag(1 / np.array(lags)), late.max() // parts + 1
    M = np.block(
        [
            [plain.A, plain.B, np.zeros((n, 2))],
            [np.zeros((2, n)), -rates, rates],
            [np.zeros((2, n + 4))],
        ]
    )
    H = scipy.linalg.block_diag(plain.Q, np.zeros((4, 4)))
    h = DT / parts / 20
    step = scipy.linalg.expm(M * h / 2)
    size = n + 2 + 2 * (depth + 1)  # x, the lags, and then u[k - depth], ..., u[k]
    now, G = np.eye(n + 2, size), np.zeros((size, size))
    for part in range(parts):
        columns = [size - 2 + j + 2 * ((part - late[j]) // parts) for j in range(2)]
        z = np.vstack([now, np.eye(size)[columns]])
        for _ in range(20):
            G += h * (step @ z).T @ H @ (step @ z)
            z = step @ step @ z
        now = z[: n + 2]
    S = np.vstack([now, np.eye(size)[n + 4 :]])
    G[-2:, -2:] += DT * plain.R
    X = scipy.linalg.solve_discrete_are(
        S[:, :-2], S[:, -2:], G[:-2, :-2], G[-2:, -2:], s=G[:-2, -2:]
    )
    x = 0.3 * np.sin(np.pi * plain.nodes[:, 0])
    return x @ X[:n, :n] @ x


@pytest.mark.parametrize("controller", ["reduced", "full", "lqr", "optimal"])
@pytest.mark.parametrize("delays", [(0, 0), (0.105, 0.105), (0.015, 0.13)], ids=str)
def test_each_law_is_as_good_as_the_exact_sampled_optimum(controller, delays):
    lags = (0.05, 0.01)
    result = fs.run(problem(lags, delays), controller=controller, substeps=2)
    assert result.cost == pytest.approx(least_cost(lags, delays), rel=0.01)
    assert result.warnings == ()


def test_a_delay_line_has_the_phase_of_its_dead_time():
    setting = problem().setting
    chain = Chain(
        setting, [Channel("", delay=0.01), Channel("", delay=0.1)], True, np.array([1, 7.0])
    )
    A, B = chain.matrices(np.ones(2))
    for frequency in np.pi / DT * np.array([0.01, 0.3, 0.7]):
        response = chain.C @ np.linalg.solve(1j * frequency * np.eye(len(A)) - A, B) + chain.D
        assert response == pytest.approx(np.diag([1, np.exp(-0.09j * frequency)]), abs=2e-3)
    times = np.arange(-0.2, 0, 1e-4)
    ramp = Schedule(np.r_[-np.inf, times[1:]], np.column_stack([times, times]), np.zeros(2))
    state = chain.state(np.zeros(2), ramp, 0.0)
    assert chain.output(state, np.zeros(2))[1] == pytest.approx(-0.09, rel=0.01)


SENSORS = {
    "slow": fs.Sensor(fs.Point(0.3), lag=2.0, delay=0.03, offset=0.5),
    "flux": fs.Sensor(fs.Point(0), form=lambda y, *, diffusion=0: y.dx(0)),
}


@pytest.mark.parametrize("source", ["dense", "sparse", "reduced"])
def test_state_space_has_the_lags_and_the_sensors_rows(source):
    stated = problem((0.05, 0), (0.01, 0), sensors=SENSORS, outputs=[fs.Norm(), fs.Point(0.3)])
    plain = fs.state_space(problem(outputs=[fs.Point(0.3), fs.Point(0.05)]))
    found = fs.state_space(
        fs.reduce(stated) if source == "reduced" else stated, sparse=source == "sparse"
    )
    A, E, Q = (m.toarray() if source == "sparse" else m for m in (found.A, found.E, found.Q))
    s = 3j
    response = found.C @ np.linalg.solve(s * E - A, found.B) + found.D
    points = (
        plain.C @ np.linalg.solve(s * np.eye(len(plain.A)) - plain.A, plain.B) / [1 + 0.05 * s, 1]
    )
    assert (
        relative(response, np.array([points[0], points[0] / (1 + 2 * s), points[1] / 0.05])) < 1e-4
    )
    assert found.sensors == {"slow": 1, "flux": 2}
    assert [*found.input_delays, *found.output_delays] == [0.01, 0, 0, 0.03, 0]
    A, B = np.linalg.solve(E, A), np.linalg.solve(E, found.B)
    X = scipy.linalg.solve_continuous_are(A, B, Q, found.R)
    assert relative(found.gain, np.linalg.solve(found.R, B.T @ X)) < 1e-3


def test_inspect_has_the_slow_lags_and_the_steady_readings():
    found = fs.inspect(problem((0.5, 1e-4), sensors=SENSORS), modes=3)
    first = 4 - 0.2 * np.pi**2
    assert found.eigenvalues[:3] == pytest.approx([first, -0.5, -2], rel=0.01)
    assert [mode.seen for mode in found.modes[:3]] == [True, False, True]
    assert found.eigenvalues.real.min() > -1e3 and found.readings == {"slow": 0.5, "flux": 0}


def test_the_plants_readings_lag_and_come_late(tmp_path):
    sensors = {
        "true": fs.Point(0.5),
        "slow": fs.Sensor(fs.Point(0.5), lag=0.2, delay=0.05, offset=1),
    }
    stated = problem(sensors=sensors, t_end=0.6)
    result = fs.run(stated, controller="none", substeps=4, out=tmp_path)
    rate, time = fs.inspect(stated).eigenvalues[0].real, np.maximum(result.times - 0.05, 0)
    lagged = (np.exp(rate * time) + 0.2 * rate * np.exp(-time / 0.2)) / (1 + 0.2 * rate)
    assert result.readings["true"] == pytest.approx(0.3 * np.exp(rate * result.times), rel=1e-4)
    assert result.readings["slow"] == pytest.approx(1 + 0.3 * lagged, rel=1e-4)
    assert (tmp_path / "history.csv").read_text().partition("\n")[0].strip().endswith("sensor:slow")


REFUSED = [
    ({"hold": "gain"}, "holds its input, not a gain"),
    ({"regression": "strong", "sensors": "state"}, "knows no lag"),
    ({"sensors": ["slow", "fast"]}, "Unknown sensor 'fast'"),
    ({"sensor_noise": {"y": 1}}, "Unknown sensor 'y'"),
]


@pytest.mark.parametrize(("options", "message"), REFUSED)
def test_what_a_rig_cannot_do_is_refused_by_name(options, message):
    sensors = None if "hold" in options else SENSORS
    with pytest.raises(fs.InputError, match=message):
        fs.run(problem((0.1, 0), sensors=sensors, bounds={"growth": (2, 5)}), **options)


ON_RANKS = """
import json, sys, fem_sdre as fs, numpy as np
sys.path[:0] = [{tests!r}, {tests!r} + "/rig"]
from test_linear import problem, DIFFUSION
sensors = {{
    "a": fs.Sensor(fs.Point(0.3), lag=0.04, delay=0.01, offset="offset", noise=1e-3),
    "b": fs.Sensor(fs.Point(0.75), form=lambda y: y + y**3, delay=0.03, noise=1e-3),
    "c": fs.Sensor(fs.Box(0.4, 0.6), delay=0.01, noise=1e-3),
}}
parameters = dict(diffusion=0.2, growth=4, offset=0.02, lag=0.05)
parameters["wall"] = lambda t: 0.1 * np.sin(3 * t)
stated = problem(
    ("lag", 0), (0.01, 0.04), sensors=sensors, parameters=parameters, t_end=0.6, signals=["wall"],
    bounds=dict(growth=(3, 6), offset=(-0.1, 0.1)),
    dirichlet=[fs.Point(0), fs.Dirichlet(fs.Point(1), "wall")],
)
model = fs.reduce(stated)
runs = [dict(controller=c) for c in ("reduced", "full", "optimal")] + [dict(sensors="state")]
runs += [dict(controller="full", known=True, sensors="state"), dict(plant="reduced")]
results = [fs.run(stated, model=model, substeps=4, **options) for options in runs]
found = [[r.cost, *r.parameters["growth"]] for r in results], abs(fs.state_space(stated).gain).sum()
if stated.mesh.comm.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.slow
def test_a_whole_rig_runs_alike_on_two_ranks():
    script = ON_RANKS.format(tests=__file__.rsplit("/", 2)[0])
    done = [python("-c", script, ranks=ranks) for ranks in (1, 2)]
    assert [run.returncode for run in done] == [0, 0], done[0].stderr + done[1].stderr
    (one, gain), (two, other) = (json.loads(run.stdout) for run in done)
    assert np.array(two) == pytest.approx(np.array(one), rel=1e-3) and other == pytest.approx(gain)
    assert all(abs(mean - 4) <= 3 * std < 0.5 for _, mean, std in one)
    assert one[1][0] == pytest.approx(one[0][0], rel=0.02)
