"""The scenarios against reference values from finite differences, closed forms and the literature.

The 1D values come from two grids, extrapolated, with an adaptive integrator.
"""

from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, python, scenario

import fem_sdre as fs

ONE_FIELD = {  # the rightmost eigenvalue, and the costs of LQR and of SDRE
    "large_state": (1.0, 5.4900, 3.7659),
    "bratu": (15.8657, 0.29002, 0.25349),
    "rod": (0.84748, 0.7143, 0.7143),
    "burgers": (0.3, 0.47311, 0.46753),
}
SYSTEMS = {  # the rightmost eigenvalue, and the costs of no control and of LQR
    "brusselator": (0.165782 + 2.028739j, 13.494, 1.4013),
    "ginzburg_landau": (0.0123113 + 0.6478203j, 352.6, 2.8017),
}


def within_bands(result, problem, width=3):
    return (abs(result.means[-1] - problem.values(0)) <= width * result.stds[-1]).all()


@pytest.mark.parametrize("name", [*ONE_FIELD, *SYSTEMS])
def test_rightmost_eigenvalues(name):
    found, exact = fs.inspect(scenario(name)).eigenvalues[0], (ONE_FIELD | SYSTEMS)[name][0]
    assert (found.real, found.imag) == pytest.approx((exact.real, exact.imag), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ONE_FIELD)
def test_costs_of_one_field(name):
    problem, (_, lqr, sdre) = scenario(name), ONE_FIELD[name]
    assert fs.run(problem, controller="lqr").cost == pytest.approx(lqr, rel=0.01)
    for controller in ("full", "reduced"):
        result = fs.run(problem, controller=controller, known=True)
        assert result.cost == pytest.approx(sdre, rel=0.01) and not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_costs_of_systems(name):
    costs = [fs.run(scenario(name), controller=law).cost for law in ("none", "lqr")]
    assert costs == pytest.approx(SYSTEMS[name][1:], rel=0.01)


def test_bratus_factor_is_learnt_on_the_upper_branch(summary):
    path = ROOT / "scenarios" / "bratu.py"
    assert summary("inspect", path)["steady"]["y"]["max"] == pytest.approx(2.895531, rel=1e-3)
    found = summary("run", path)
    assert found["decay"] < 0.01 and found["warnings"] == []
    assert found["parameters"]["reaction"]["mean"] == pytest.approx(2, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"sensors": 6, "sensor_noise": 0.2, "min_input": 0}])
def test_the_steel_plate_meets_each_setpoint(options):
    problem = scenario("steel_plate")
    result = fs.run(problem, **options)
    wanted = np.array([[300, 300], [450, 500], [550, 500], [550, 580]])
    reached = result.outputs[np.searchsorted(result.times, [396, 796, 1200])]
    steps = abs(np.diff(wanted, axis=0)).max(axis=1, keepdims=True)
    assert (abs(reached - wanted[1:]) < 0.005 * steps).all()
    assert result.means[-1] == pytest.approx(problem.values(0), rel=0.02)
    assert 300 <= result.final_state.min() < result.final_state.max() < 600
    assert result.warnings == ()


def test_the_brusselators_hopf_point():
    below, above = (
        fs.inspect(scenario("brusselator", length=0.5130199 * share)).eigenvalues[0]
        for share in (0.999, 1.001)
    )
    assert below.real < 0 < above.real
    assert [below.imag, above.imag] == pytest.approx([2.139509] * 2, rel=1e-3)


@pytest.mark.slow
def test_the_brusselator_is_stabilised_from_five_noisy_readings_of_one_field():
    problem = scenario("brusselator", t_end=40)
    result = fs.run(problem, sensors=5, measured="a", sensor_noise=0.005)
    assert result.decay < 0.1 and within_bands(result, problem, 1.96)


def test_kuramoto_sivashinskys_eigenvalues_have_their_closed_form():
    k = 2 * np.pi / 22 * np.arange(-5, 6)
    found = fs.inspect(scenario("kuramoto_sivashinsky"), modes=9).eigenvalues[:9]
    assert found == pytest.approx(np.sort(k**2 - k**4)[::-1][:9], rel=1e-3, abs=1e-8)


@pytest.mark.slow
def test_kuramoto_sivashinsky_is_chaotic_and_is_stabilised():
    problem = scenario("kuramoto_sivashinsky")
    free = replace(problem, t_end=400, dt=0.25)
    nudged = replace(free, initial={"y": lambda x: free.initial["y"](x) * (1 + 1e-4)})
    ends = [fs.run(each, controller="none").final_state for each in (free, nudged)]
    assert np.linalg.norm(ends[0] - ends[1]) > 0.1 * np.linalg.norm(ends[0])
    result = fs.run(problem)
    assert result.decay < 1e-3 and not result.warnings and within_bands(result, problem)


@pytest.mark.slow
def test_schaefer_and_tureks_steady_flow():
    done = python(ROOT / "scenarios" / "channel_cylinder.py")
    assert done.returncode == 0, done.stderr
    drag, lift, difference = (float(line.split()[1]) for line in done.stdout.splitlines())
    assert [drag, difference] == pytest.approx([5.579535, 0.1175202], rel=5e-3)
    assert lift == pytest.approx(0.0106189, rel=0.03)
