"""The margins against python-control, and against plants that share no code with the product."""

import json
import pickle
from dataclasses import replace

import control
import numpy as np
import pytest
from linear_rod import DT, LinearRod
from support import ROOT, python

import fem_sdre as fs

PLAIN = LinearRod()
LAGGING = LinearRod(lag=0.05, delays=(0.06,), sensor_lag=0.04, late=(0.02, 0.05))
HOLDING = LinearRod(growth=0.5, setpoint=0.1, delays=(0.1,), sensor_lag=0.1, noise=3e-3)
TWO = LinearRod(patches=((0.15, 0.4), (0.6, 0.8)), delays=(0.02, 0.07), lag=0.03, setpoint=0.1)
RODS = {"lagging": LAGGING, "holding": HOLDING, "two inputs": TWO}
FIGURES = "spectral_radius", "gain", "lower_gain", "phase", "delay"


def figures(margins):
    return [getattr(margins, name) for name in FIGURES]


def radius(loop, factors):
    return abs(control.feedback(loop, np.diag(factors)).poles()).max()


def peer(loop):
    """python-control's upper and lower gain margin, phase margin, and phase over frequency."""
    response = control.frd(loop, np.geomspace(1e-3, 0.9999, 1500) * np.pi / DT, smooth=True)
    gains, phases, _, _, crossovers, _ = control.stability_margins(response, returnall=True)
    gains = np.append(gains, [-1 / loop(z).real for z in (1 - 1e-9, -1)])  # it omits both ends
    lower = gains[(gains > 1e-4) & (gains < 1)].max(initial=0)
    delay = min(np.radians(phases % 360) / crossovers)
    return gains[gains > 1].min(), lower, abs(phases).min(), delay


@pytest.mark.parametrize("rod", [PLAIN, LAGGING, HOLDING], ids=["plain", "lagging", "holding"])
def test_python_control_agrees(rod):
    margins = fs.Controller(rod.model()).margins()
    loop = control.ss(*margins.loop)
    assert margins.spectral_radius == pytest.approx(radius(loop, [1]), rel=1e-9)
    *expected, delay = peer(loop)
    if rod.setpoint is not None:
        expected[0] = min(expected[0], peer(control.ss(*margins.upset_loop))[0])
    assert [margins.gain, margins.lower_gain, margins.phase] == pytest.approx(expected, rel=1e-3)
    assert margins.delay == pytest.approx(delay, rel=0.02)
    assert figures(margins.worst) == figures(margins)


def test_with_two_inputs_the_gains_are_the_least_of_both_together_and_each_alone():
    margins = fs.Controller(TWO.model()).margins()
    loop, ways = control.ss(*margins.loop), np.array([[1, 1], [1, 0], [0, 1]])
    for gain, step in (margins.gain, 1.001), (margins.lower_gain, 0.999):
        inside, outside = (
            max(radius(loop, factor**way) for way in ways) for factor in (gain / step, gain * step)
        )
        assert inside < 1 < outside


@pytest.mark.parametrize("figure", ["gain", "lower_gain", "delay"])
def test_without_a_filter_the_margins_are_sharp(figure):
    """The whole state is measured, so the loop is linear. Dead times differ, and are fractions."""
    rod = replace(TWO, setpoint=None, noise=0.0, growth=5.0)
    margin = getattr(fs.Controller(rod.model(), sensors="state").margins(), figure)
    inside, outside = (
        rod.growth_rate(fs.Controller(rod.model(), sensors="state"), figure, margin * factor)
        for factor in ((1.03, 0.97) if figure == "lower_gain" else (0.97, 1.03))
    )
    assert inside < 0 < outside


@pytest.mark.slow
@pytest.mark.parametrize("figure", ["gain", "delay"])
@pytest.mark.parametrize("name", RODS)
def test_a_plant_goes_unstable_within_a_tenth_of_the_margin(name, figure):
    rod = RODS[name]
    margin = getattr(fs.Controller(rod.model()).margins(), figure)
    inside, outside = (
        rod.swing(fs.Controller(rod.model()), **{figure: factor * margin}) for factor in (0.9, 1.1)
    )
    assert inside < 0.1 and outside > 0.3


def test_the_gain_margin_heeds_the_filter_for_upsets():
    """The loudest filter alone would allow twice the gain at which this plant runs away."""
    rod = LinearRod(setpoint=0.1, weight=0.002)
    margins = fs.Controller(rod.model()).margins()
    assert margins.gain == pytest.approx(peer(control.ss(*margins.upset_loop))[0], rel=1e-3)
    assert rod.swing(fs.Controller(rod.model()), 100, gain=0.9 * margins.gain) < 0.1
    loudest = peer(control.ss(*margins.loop))[0]
    assert rod.swing(fs.Controller(rod.model()), 100, gain=loudest / 2) == np.inf


def test_the_optimal_law_has_the_same_margins():
    sdre, optimal = (fs.Controller(LAGGING.model(), law=law) for law in ("sdre", "optimal"))
    assert figures(optimal.margins()) == pytest.approx(figures(sdre.margins()))


def test_the_euler_scheme_has_its_closed_form():
    """One Euler step of x' = a x + u is x+ = (x + dt u) / (1 - a dt), and u = -k x."""
    a, weight = 2.0, 0.1
    problem = PLAIN.problem(
        parameters={"diffusion": 10.0, "growth": a},
        dirichlet=[],
        actuators=[fs.Box(0, 1)],
        sensors={},
        control_weight=weight,
        initial=0.3,
    )
    margins = fs.Controller(fs.reduce(problem, rank=1), scheme="euler").margins()
    A, B = 1 / (1 - a * DT), DT / (1 - a * DT)
    k = control.dlqr(A, B, A * A, B * B + weight, A * B)[0].item()
    expected = A - B * k, (A + 1) / (B * k), (A - 1) / (B * k)
    assert figures(margins)[:3] == pytest.approx(expected, rel=1e-5)


def test_a_sensor_on_the_nodal_line_of_a_growing_mode_leaves_no_margins():
    rod = LinearRod(growth=7.0, points=(0.5,), late=(0.0,))
    margins = fs.Controller(rod.model()).margins()
    assert margins.spectral_radius == pytest.approx(np.exp((7 - 0.6 * np.pi**2) * DT), rel=1e-3)
    assert figures(margins)[1:] == [1, 1, 0, 0] and "unstable" in margins.warning()


def test_the_worst_is_over_the_bounds_and_then_over_two_deviations():
    model = fs.reduce(LAGGING.problem(bounds={"growth": (1, 5)}))
    controller = fs.Controller(model)
    first = controller.margins()
    assert first.worst.at["spectral_radius"] == {"growth": 5}
    assert first.worst.spectral_radius > 1 > first.spectral_radius
    assert "growth = 5" in first.warning()
    rate = replace(LAGGING, growth=5.0).growth_rate(fs.Controller(model, known={"growth": 3}))
    assert rate > 0

    LAGGING.swing(controller, steps=40)
    later, (mean, std) = controller.margins(), controller.parameters["growth"]
    assert later.worst.at["lower_gain"]["growth"] == pytest.approx(mean + 2 * std)
    assert later.lower_gain < later.worst.lower_gain < 1.1 * later.lower_gain
    assert later.warning() is None


def test_the_search_among_many_parameters_finds_the_worst_corner(monkeypatch):
    bounds = {
        "growth": (2.7, 3.3),
        "diffusion": (0.14, 0.16),
        "eta": (0.9, 1.1),
        "lag": (0.02, 0.08),
    }
    problem = PLAIN.problem(
        parameters={"diffusion": 0.15, "growth": 3, "eta": 1, "lag": 0.05},
        bounds=bounds,
        actuators=[fs.Actuator(fs.Box(0.15, 0.4), gain="eta", lag="lag")],
    )
    controller = fs.Controller(fs.reduce(problem))
    found = controller.margins().worst
    monkeypatch.setattr("fem_sdre.control.margins.analysis._ALL_CORNERS", 4)
    assert figures(found) == pytest.approx(figures(controller.margins().worst), rel=0.01)


def test_a_signal_counts_at_its_usual_and_then_at_its_last_value():
    problem = PLAIN.problem(signals={"growth": (2, 4)}, parameters={"diffusion": 0.15})
    model = fs.reduce(problem)
    controller = fs.Controller(model)
    for growth in 3.0, 4.0:
        known = fs.Controller(model, known={"growth": growth}).margins()
        assert figures(controller.margins()) == pytest.approx(figures(known))
        controller.step([0, 0], signals={"growth": 4.0})


def test_a_conserved_amount_is_no_pole_of_the_loop():
    problem = PLAIN.problem(
        terms=[fs.Term("diffusion", lambda y, v: -y.dx(0) * v.dx(0))],
        parameters={"diffusion": 0.15},
        dirichlet=[],
        actuators=[fs.Actuator(fs.Box(0, 1), lambda y, x: x[0] - 0.5)],
    )
    model = fs.reduce(problem)
    assert model.conserved.shape[1] == 1
    margins = fs.Controller(model).margins()
    assert margins.spectral_radius < 0.99 and margins.gain > 2 and margins.lower_gain == 0


def test_the_controller_is_left_as_it_was():
    asked, other = (fs.Controller(HOLDING.model()) for _ in range(2))
    for y in np.linspace(0.3, 0.2, 4):
        asked.margins()
        assert pickle.dumps(asked) == pickle.dumps(other)
        assert (asked.step([y, y]) == other.step([y, y])).all()


def test_dead_times_of_too_many_samples_are_refused():
    model = fs.reduce(
        replace(PLAIN, growth=0.5, delays=(1001 * DT,)).problem(), snapshots="sampled"
    )
    with pytest.raises(fs.InputError, match="1001 samples"):
        fs.Controller(model).margins()


def test_a_run_reports_them():
    result = fs.run(LAGGING.problem(), model=LAGGING.model())
    assert figures(result.margins) == pytest.approx(
        figures(fs.Controller(LAGGING.model()).margins())
    )
    assert not result.warnings and result.no_margins is None
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert summary["margins"]["worst"]["delay"] == result.margins.delay
    assert pickle.loads(pickle.dumps(result)).summary() == summary


def test_an_infinite_margin_is_null_in_the_summary():
    rod = LinearRod(growth=0.0, weight=10.0)
    result = fs.run(rod.problem(t_end=0.2), hold="input", sensors="state")
    assert result.margins.phase == result.margins.delay == np.inf
    assert result.summary()["margins"]["phase"] is None


def test_a_run_warns_of_thin_margins():
    rod = replace(LAGGING, delays=(1.0,))
    result = fs.run(rod.problem(t_end=0.4), model=LAGGING.model())
    assert result.margins.spectral_radius < 1
    assert any("margins are thin" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"sensors": "state"}, "the gain is held"),
        ({"controller": "none"}, "no controller"),
        ({"controller": "lqr"}, "full model"),
    ],
)
def test_a_run_says_why_it_has_none(options, why):
    result = fs.run(PLAIN.problem(t_end=0.2), model=PLAIN.model(), **options)
    assert result.margins is None and why in result.summary()["no_margins"]


@pytest.mark.slow
def test_two_ranks_give_the_same():
    script = (
        "import sys; sys.path.insert(0, 'tests'); import fem_sdre as fs, linear_rod\n"
        "problem = linear_rod.LinearRod(lag=0.05, setpoint=0.1).problem(t_end=0.4)\n"
        "model = fs.reduce(problem, rank=8)\n"
        "found = [fs.Controller(model, sensors=s).margins() for s in (None, 3, 'state')]\n"
        "found = [m.gain for m in (*found, fs.run(problem, model=model).margins)]\n"
        "found.append(fs.inspect(problem).visibility[0].threshold)\n"
        "found = problem.mesh.comm.gather(found)\n"
        "found and print(found)"
    )
    one, two = (python("-c", script, ranks=ranks, cwd=ROOT) for ranks in (1, 2))
    assert one.returncode == two.returncode == 0, two.stderr
    (serial,), (first, second) = json.loads(one.stdout), json.loads(two.stdout)
    assert first == second == pytest.approx(serial, rel=1e-3)
