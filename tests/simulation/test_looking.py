"""inspect and state_space."""

from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from support import ROOT, relative, rod, scenario

import fem_sdre as fs

PROBLEMS = {
    "means": lambda: fs.allen_cahn(10),
    "bratu": lambda: scenario("bratu", cells=40),
    "dirichlet input": lambda: scenario("rod", cells=40),
    "setpoints": lambda: scenario("steel_plate", cells=9),
    "system": lambda: scenario("brusselator", cells=20, t_end=4),
}


@pytest.mark.parametrize("kind", ["full", "reduced"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_python_controls_lqr_gives_our_gain(name, kind):
    problem = PROBLEMS[name]()
    source = problem if kind == "full" else fs.reduce(replace(problem, t_end=20 * problem.dt))
    found = fs.state_space(source)
    assert relative(found.gain, control.lqr(found.A, found.B, found.Q, found.R)[0]) < 1e-4


def test_the_gain_is_the_one_that_a_run_holds(continuous_gain):
    problem = scenario("bratu", cells=40)
    found, run = fs.state_space(problem), fs.run(problem, controller="lqr", hold="input")
    disturbance = problem.disturbance(found.nodes.T)
    assert run.inputs[0] == pytest.approx(-found.gain @ disturbance, rel=1e-4)


def test_full_sparse_and_reduced_matrices_have_one_transfer_function():
    problem = rod()
    dense, sparse = fs.state_space(problem), fs.state_space(problem, sparse=True)
    reduced = fs.state_space(fs.reduce(problem), parameters=problem.parameters)
    exact = sparse.C @ np.linalg.solve((2j * sparse.E - sparse.A).toarray(), sparse.B)
    assert control.ss(*dense)(2j) == pytest.approx(exact.item(), rel=1e-9)
    assert control.ss(*reduced)(2j) == pytest.approx(exact.item(), rel=1e-4)
    assert scipy.signal.StateSpace(*reduced).A.shape == reduced.Q.shape


def test_a_constraint_has_sparse_matrices_only():
    problem = scenario("kuramoto_sivashinsky", cells=16)
    with pytest.raises(fs.InputError, match="without capacity.*sparse=True"):
        fs.state_space(problem)
    found = fs.state_space(problem, sparse=True)
    poles = scipy.linalg.eigvals(found.A.toarray() - found.B @ found.gain, found.E.toarray())
    assert poles[abs(poles) < 1e8].real.max() < 0


def test_inspect_says_which_modes_are_out_of_reach_and_out_of_sight():
    """A centred box misses the second sine, and a point at 1/3 the third."""
    values = {"diffusion": 1, "growth": 100, "cubic": 0}
    problem = rod(60, parameters=values, actuators=[fs.Box(0.4, 0.6)], outputs=[fs.Point(1 / 3)])
    with pytest.warns(fs.SdreWarning, match="No actuator reaches 1 of the growing modes"):
        found = fs.inspect(problem)
    assert found.eigenvalues[:3] == pytest.approx(100 - (np.pi * np.arange(1, 4)) ** 2, abs=0.2)
    assert [mode[1:] for mode in found.modes[:3]] == [(True, True), (False, True), (True, False)]
    with pytest.warns(fs.SdreWarning, match="no LQR gain"):
        assert fs.state_space(problem).gain is None


def test_the_command(cli, summary):
    arguments = "inspect", ROOT / "scenarios" / "brusselator.py", "--set", "cells=20"
    found = summary(*arguments, "--modes", 10)
    assert found["unknowns"] == 38 and len(found["eigenvalues"]) >= 10
    assert found["eigenvalues"][0] == pytest.approx([0.1658, 2.0287], rel=2e-3)
    assert found["steady"]["b"] == pytest.approx({"min": 2.725, "max": 2.725})
    status, out, _ = cli(*arguments)
    assert status == 0 and "unstable: 2 growing" in out and "target a" in out


def test_a_missing_true_value_is_the_middle_of_its_bounds():
    found = fs.inspect(rod(parameters={"diffusion": 0.5}), parameters={"cubic": -1})
    assert found.parameters == {"diffusion": 0.5, "growth": 5, "cubic": -1}
