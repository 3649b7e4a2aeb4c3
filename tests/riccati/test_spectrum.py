"""The search for unstable modes, and the survey, against dense eigenvalues and closed forms."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from kinds import solid
from riccati import systems
from riccati.systems import System, box, distributed, exact_eigenvalues, in_units, line
from support import relative

import fem_sdre as fs
from fem_sdre.full.model import FullModel
from fem_sdre.offline.samples import draw_samples, nominal_target
from fem_sdre.riccati.spectra import davidson, whole
from fem_sdre.riccati.spectra.rightmost import rightmost_modes
from fem_sdre.riccati.spectra.survey import survey

TURN = [[0.0, 1], [-1, 0]]


def surveyed(system, count):
    with distributed(system) as here:
        modes = survey(here.pencil, here.A, here.B, here.C, here.weight, count)
    return tuple(np.array(column) for column in zip(*modes, strict=True))


def unstable_values(system):
    with distributed(system) as here:
        modes = rightmost_modes(here.pencil, here.pencil.freeze(here.A), None, 1)
    return np.linalg.eigvals(modes.T[: modes.unstable, : modes.unstable])


def assert_same(values, exact, accuracy=1e-6):
    for part in (np.real, np.imag):
        expected = pytest.approx(np.sort(part(exact)), abs=accuracy * abs(exact).max(initial=0))
        assert np.sort(part(values)) == expected


KINDS = {
    "symmetric": lambda: systems.heat(320, growth=100),
    "drift": lambda: systems.heat(320, growth=100, drift=10),
    "tiny": lambda: systems.heat(10, growth=100),
    "seven pairs": lambda: systems.brusselator(160, length=4),
    "non-normal": lambda: systems.ginzburg_landau(160),
    "cluster": lambda: systems.fitzhugh_nagumo(160),
    "double pairs": lambda: systems.membrane(13),
    "fast": systems.hidden_oscillation,
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_rightmost_eigenvalues_are_the_dense_ones(kind):
    system = KINDS[kind]()
    exact, values = exact_eigenvalues(system), surveyed(system, 6)[0]
    assert len(values) >= max(6, (exact.real > 0).sum()) and (np.diff(values.real) <= 0).all()
    assert_same(values, exact[: len(values)])
    assert_same(unstable_values(system), exact[exact.real > 0])


@pytest.mark.parametrize("frequency", [0.01, 3, 1e3, 1e6])
@pytest.mark.parametrize("copies", [1, 3])
def test_a_barely_unstable_pair_is_found_at_any_frequency(frequency, copies):
    x, M, K, _ = line(2000)
    pair = [[1e-3, frequency], [-frequency, 1e-3]]
    E, A = sp.block_diag([M, sp.eye_array(2 * copies)]), sp.block_diag([-K, *[pair] * copies])
    values = unstable_values(System(E, A, np.ones(A.shape[0])))
    assert values.real == pytest.approx([1e-3] * 2 * copies, rel=1e-3)
    assert abs(values.imag) == pytest.approx(frequency)


@pytest.mark.parametrize("frequency", [2, 300])
def test_a_pair_is_found_among_more_lightly_damped_ones_than_a_basis_holds(frequency, recwarn):
    real, imag = np.append([-0.1] * 700, 0.02), np.append(np.linspace(0.5, 4, 700), frequency)
    A = sp.diags_array(np.repeat(real, 2)) + sp.kron(sp.diags_array(imag), sp.csr_array(TURN))
    values = unstable_values(System(sp.eye_array(A.shape[0]), A, np.ones(A.shape[0])))
    assert_same(values, np.array([0.02 + 1j * frequency, 0.02 - 1j * frequency]))
    assert not recwarn


def test_the_published_eigenvalues_of_two_oscillating_systems():
    assert surveyed(systems.brusselator(800), 1)[0][0] == pytest.approx(0.165782 + 2.028739j, 1e-5)
    found = surveyed(systems.ginzburg_landau(4000), 1)[0][0]
    assert found == pytest.approx(0.0123113 + 0.6478203j, abs=1e-4)


@pytest.mark.parametrize("units", [{}, {"length": 1e-6, "time": 1e6}, {"state": 1e6, "time": 1e-6}])
@pytest.mark.parametrize("cells", [60, 400])
def test_symmetry_hides_every_other_mode(cells, units):
    x, M, _, _ = line(cells)
    system = replace(systems.heat(cells, 100, centre=0.5), weight=None, C=M @ (x - 0.5))
    _, reached, seen = surveyed(in_units(system, **units), 4)
    assert reached.tolist() == [True, False, True, False] == (~seen).tolist()


def test_one_input_reaches_one_copy_of_a_double_eigenvalue():
    x, M, K, _ = line(200)
    E, half = sp.block_diag([M, M]), box(x, M, 0, 0.5)
    system = System(E, sp.block_diag([12 * M - K] * 2), np.r_[half, half], weight=E)
    values, reached, seen = surveyed(system, 1)
    assert values == pytest.approx([12 - np.pi**2] * 2, rel=1e-3)
    assert (reached.sum(), seen.sum()) == (1, 2)


def test_a_weight_on_one_field_does_not_see_another():
    system = systems.hidden_oscillation()
    third = sp.diags_array(np.repeat([0.0, 0, 1e-12], len(system.B) // 3))
    values, reached, seen = surveyed(replace(system, C=None, weight=third), 3)
    assert reached.all() and seen.tolist() == (values.imag == 0).tolist() == [False, False, True]


def test_fields_of_very_different_sizes():
    system = systems.brusselator(160)
    values, reached, seen = surveyed(in_units(system, state=np.repeat([1e-6, 1e6], 159)), 4)
    assert_same(values, exact_eigenvalues(system)[:4])
    assert reached.all() and seen.all()


def test_a_small_pencil_has_fewer_modes_than_were_asked_for():
    system = System(sp.eye_array(2), sp.csr_array([[0.0, 1], [0, 0]]), np.eye(2)[0], np.eye(2)[0])
    values, reached, seen = surveyed(system, 10)
    assert (values.tolist(), reached.sum(), seen.sum()) == ([0, 0], 1, 2)


def test_a_search_that_cannot_finish_says_so(monkeypatch):
    monkeypatch.setattr(davidson, "_MOST_COLUMNS", 40)
    monkeypatch.setattr(whole, "MOST_STATES", 0)
    with pytest.warns(fs.SdreWarning, match="lightly damped"):
        unstable_values(systems.membrane(damping=1e-5))


@pytest.mark.parametrize(("shape", "cells"), [("tetrahedron", 4), ("hexahedron", 5)])
def test_round_off_does_not_steer_the_search(shape, cells):
    """Rough gains keep a trace of its course. On several ranks, round-off varies between runs."""

    def gains(model, factor):
        target = nominal_target(model)
        targets = [replace(target, parameters=mu * factor) for mu in draw_samples(model.setting, 7)]
        with closing(model.gain_solver(tolerance=0.02)) as solver:
            return np.vstack([solver.gain(target.state, target) for target in targets])

    with FullModel(solid(shape, cells)) as model:
        first, *others = [gains(model, 1 + k * 1e-15) for k in range(10)]
    assert max(relative(other, first) for other in others) < 1e-11


@pytest.mark.filterwarnings("ignore:A has too many lightly damped")
@pytest.mark.parametrize(("points", "damping"), [(14, 1e-2), (11, 1e-3)])
def test_a_search_goes_on_from_modes_that_converged_as_it_restarted(points, damping):
    stable = systems.membrane(points, damping)
    assert unstable_values(stable).size == np.count_nonzero(exact_eigenvalues(stable).real > 0)
