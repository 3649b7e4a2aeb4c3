"""ODE states beside a PDE, against closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from rig_parts import CONTROL, LEFT, RIGHT, conduction, pellet, recycle
from scipy.integrate import simpson, solve_ivp
from scipy.optimize import brentq
from support import scenario, unit_mesh

import fem_sdre as fs
from fem_sdre.full import assembly_loop
from fem_sdre.full.means import mean_of
from fem_sdre.full.model import FullModel

DECAY = fs.Term(None, lambda y, v: -y.M * v.M)


def rod_and_mass(cells=8, degree=1, **changes):
    """Held at zero on the left. On the right it meets a mass of capacity 2, through h = 3."""
    arguments = {
        "mesh": unit_mesh("interval", cells),
        "fields": {"T": fs.Field(degree), "M": fs.Ode(2)},
        "terms": [
            conduction("T"),
            fs.Term("h", lambda y, v: (y.T - y.M) * (v.M - v.T), region=RIGHT),
        ],
        "parameters": {"k": 1, "h": 3},
        "dirichlet": [LEFT],
        "actuators": [fs.Actuator(None)],
        "outputs": [fs.Output(None)],
    }
    return fs.Problem(**arguments | CONTROL | changes)


def with_terms(problem, *terms, **changes):
    return replace(problem, terms=[*problem.terms, *terms], **changes)


@pytest.mark.parametrize(("degree", "cells"), [(1, 8), (2, 2)])
def test_a_rod_with_a_mass_converges_to_its_closed_form(degree, cells):
    """T = sin(k x) has the flux k cos k = 3 (M - sin k) = 2 k^2 M at the right end."""
    k = brentq(lambda k: np.cos(k) - 2 * k * (np.sin(k) + k * np.cos(k) / 3), 0.1, 1.5)
    systems = (fs.state_space(rod_and_mass(n, degree)) for n in (cells, 2 * cells))
    coarse, fine = (abs(np.linalg.eigvals(s.A).real.max() / k**2 + 1) for s in systems)
    assert fine < 1e-3 and np.log2(coarse / fine) == pytest.approx(2 * degree, abs=0.15)


def test_the_tube_and_tank_has_its_eigenvalue_and_is_stabilised():
    problem = scenario("tube_and_tank", cells=20)
    assert fs.inspect(problem).eigenvalues[0] == pytest.approx(0.09915, abs=5e-6)
    result = fs.run(problem)
    assert result.decay < 0.01 and not result.warnings
    assert result.means[-1] == pytest.approx([0.02, 0.5, 0.8], rel=1e-3)


def test_an_ode_is_one_row_and_is_not_integrated():
    problem = replace(pellet(), outputs=[fs.Norm(), fs.Output(None, weight=4)])
    system = fs.state_space(problem, sparse=True)
    (row,) = np.flatnonzero(system.node_fields == "bath")
    assert len(system.B) == 17 + 1
    entries = [matrix[row, row] for matrix in (system.E, system.A, system.Q)]
    assert entries == pytest.approx([3, -1 - 2 * 4 * np.pi, 1 + 4])
    assert system.B[:, 0] == pytest.approx(5 * np.eye(18)[row])
    assert system.C[0] == pytest.approx(np.eye(18)[row])
    with FullModel(problem) as model:
        measures = [mean_of(model.integrals, None, kind, "mean").measure for kind in (0, 1)]
    assert measures == pytest.approx([1, 4 * np.pi / 3])


def uncontrolled(problem):
    fine = replace(problem, bounds={}, scheme="second-order", dt=0.01)
    return fs.run(fine, controller="none", keep_states=True)


def laplacian(a, h, left, right):
    """By finite differences, with the slopes at both ends."""
    a = np.concatenate([[a[1] - 2 * h * left], a, [a[-2] + 2 * h * right]])
    return np.diff(a, 2) / h**2


def test_a_nonlinear_coupling_agrees_with_finite_differences():
    terms = [
        conduction("T"),
        fs.Term("h", lambda y, v: (y.T**4 - y.M**4) * (v.M - v.T), region=RIGHT),
        fs.Term(None, lambda y, v: -y.M * y.T * v.T),
        fs.Term(None, lambda y, v: -ufl.sin(y.M) * v.M),
    ]
    start = {"T": 1, "M": 1}
    result = uncontrolled(rod_and_mass(8, 2, terms=terms, dirichlet=[], initial=start))

    def rate(t, state):
        T, M = state[:-1], state[-1]
        flux = 3 * (M**4 - T[-1] ** 4)
        return [*(laplacian(T, 0.01, 0, flux) - M * T), (-flux - np.sin(M)) / 2]

    end = solve_ivp(rate, (0, 1), np.ones(102), "BDF", rtol=1e-8, atol=1e-10).y[:, -1]
    found, is_ode = result.states[-1], result.node_fields == "M"
    assert found[is_ode] == pytest.approx(end[-1], rel=1e-3)
    exact = np.interp(result.nodes[~is_ode, 0], np.linspace(0, 1, 101), end[:-1])
    assert found[~is_ode] == pytest.approx(exact, rel=1e-3)


def test_an_algebraic_recycle_and_integral_agree_with_finite_differences():
    result, x = uncontrolled(recycle()), np.linspace(0, 1, 101)

    def rate(t, a):
        slope = (a[0] - a[-1] / 2) / 0.5
        return 0.5 * laplacian(a, 0.01, slope, 0) + (1 - simpson(a**2, x=x)) * a

    a = solve_ivp(rate, (0, 1), 0.5 + 0.2 * x, "BDF", rtol=1e-8, atol=1e-10).y[:, -1]
    found = {name: result.states[-1][result.node_fields == name] for name in "arm"}
    exact = np.interp(result.nodes[result.node_fields == "a", 0], x, a)
    assert found["a"] == pytest.approx(exact, rel=1e-3)
    assert [*found["r"], *found["m"]] == pytest.approx([a[-1] / 2, simpson(a**2, x=x)], rel=1e-3)


def test_an_amount_that_a_field_and_an_ode_share_is_conserved():
    heater = fs.Actuator(fs.Box(0, 1), lambda y, x: x[0] - 0.5)
    problem = rod_and_mass(dirichlet=[], initial={"T": 4, "M": 1}, actuators=[heater])
    steady = fs.inspect(problem).steady
    assert [*steady["T"], *steady["M"]] == pytest.approx([(4 + 2 * 1) / 3] * 4)


def test_dirichlet_data_without_a_field_hold_only_the_field():
    steady = fs.inspect(with_terms(rod_and_mass(), DECAY, dirichlet=[fs.Dirichlet(LEFT, 7)])).steady
    assert [steady["M"][0], steady["T"][1]] == pytest.approx([3, 7])


def test_a_term_that_mixes_both_sorts_is_integrated_with_a_warning():
    mixed = fs.Term(None, lambda y, v: -y.T * v.T - y.bath * v.bath)
    with pytest.warns(fs.SdreWarning, match="all of it is integrated, also .* of 'bath'"):
        found = fs.inspect(replace(pellet(), terms=[mixed], parameters={}, bounds={}), modes=18)
    assert found.eigenvalues.real.min() == pytest.approx(-4 * np.pi / 3 / 3)


def test_odes_alone():
    fields = {"M": fs.Ode(2)}
    problem = rod_and_mass(fields=fields, terms=[DECAY], parameters={}, dirichlet=[])
    system = fs.state_space(problem)
    assert [*system.A[0], *system.B[0]] == pytest.approx([-0.5, 0.5])


def test_periodic_sides_and_two_sided_terms_beside_an_ode():
    sink = fs.Term("h", lambda y, v: (y.M - y.T) * ufl.avg(v.T), region=fs.Box(0.5, 0.5))
    problem = rod_and_mass(terms=[conduction("T"), sink, DECAY], dirichlet=[], periodic=[0])
    steady = fs.inspect(replace(problem, outputs=[fs.Output(fs.Point(0), setpoint=2)])).steady
    assert [*steady["T"], *steady["M"]] == pytest.approx([2] * 4)


@pytest.mark.slow
def test_the_compiled_loop_fills_a_dense_row_of_any_length(monkeypatch):
    problem, found = recycle(40_000), []
    for fewest in (0, np.inf):
        monkeypatch.setattr(assembly_loop, "FEWEST_CELLS", fewest)
        with FullModel(problem) as model:
            found.append(model.jacobian(model.initial, model.typical, np.zeros(1)))
    assert np.allclose(*found, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dirichlet": [fs.Dirichlet(LEFT, 1, "M")]}, "'M' is an Ode"),
        ({"dirichlet": [fs.Dirichlet(LEFT, {"M": 0})]}, "'M' is an Ode"),
        ({"outputs": [fs.Norm(fs.Box(0, 1), "M")]}, "region must be None"),
        ({"actuators": [fs.Actuator(None, lambda y, x: x[0])]}, "depends on the position"),
    ],
)
def test_what_needs_a_place_is_refused(changes, message):
    with pytest.raises(fs.InputError, match=message):
        fs.inspect(rod_and_mass(**changes))
