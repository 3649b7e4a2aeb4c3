"""Modes on the imaginary axis: conserved, merely undamped, or hidden from the cost."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from riccati.systems import System, box, exact_gain, line, recycled_gains
from support import relative

import fem_sdre as fs
from fem_sdre.riccati import lqr
from fem_sdre.riccati.dense.solvers import WarmRiccati


def insulated(diffusion=0.05, weighted=False):
    """The input moves heat from one end to the other, and adds none."""
    x, M, K, _ = line(60, ends=slice(None))
    B, C = 3 * M @ np.cos(np.pi * x), 3 * box(x, M, 0, 0.4)
    return System(M, -diffusion * K, B, *((None, M) if weighted else (C,)))


def limit_gain(system):
    """Extrapolated from two small leaks."""
    small, large = (exact_gain(replace(system, A=system.A - k * system.E)) for k in (1e-4, 2e-4))
    return 2 * small - large


@pytest.fixture(params=[np.asarray, sp.csr_array], ids=["dense", "sparse"])
def single_gain(request, monkeypatch):
    monkeypatch.setattr(lqr, "_DENSE_LIMIT", 0)
    convert = request.param
    return lambda s: fs.lqr_gain(convert(s.A.toarray()), s.B, s.C, 1, convert(s.E.toarray())).gain


def test_lqr_gain_leaves_a_conserved_quantity_and_says_so(single_gain):
    with pytest.warns(fs.SdreWarning, match="conserved"):
        assert relative(single_gain(insulated()), limit_gain(insulated())) < 1e-6


@pytest.mark.parametrize("weighted", [False, True])
def test_recycled_gains_leave_a_conserved_quantity(weighted):
    sequence = [insulated(0.05 + 0.005 * step, weighted) for step in range(7)]
    for gain, system in list(zip(recycled_gains(sequence), sequence, strict=True))[::3]:
        assert relative(gain, limit_gain(system)) < 1e-5


def test_warm_gains_leave_a_quantity_that_only_round_off_reaches():
    solver, noise = WarmRiccati(), 1e-16 * np.cos(np.arange(9.0)).reshape(3, 3)
    for rate in (1.0, 1.1, 1.2):
        A, B = np.diag([0, -rate, -4]), np.array([[0.0], [1], [2]])
        X = solver.solve(A + noise, B + noise[:, :1], np.ones((3, 3)))
        assert (
            relative(B.T @ X, limit_gain(System(sp.eye_array(3), sp.csr_array(A), B, [1] * 3)))
            < 1e-5
        )


def test_an_undamped_mode_within_reach_is_damped(single_gain):
    system = insulated()
    system = replace(system, B=abs(system.B))
    for gain in (single_gain(system), recycled_gains([system])[0]):
        assert relative(gain, exact_gain(system)) < 1e-5


def test_an_undamped_mode_that_the_cost_misses_is_named(single_gain):
    system = insulated()
    system = replace(system, B=abs(system.B), C=system.B.T)
    with pytest.raises(fs.RiccatiError, match="does not see a mode on the imaginary axis"):
        single_gain(system)


def test_a_diffusion_that_vanishes_with_the_state():
    """y' = (|y| y_x)_x is stable wherever y is not zero, however slowly."""
    cells, (x, M, _, _) = 60, line(60)
    slopes = cells * (sp.eye_array(cells, cells - 1) - sp.eye_array(cells, cells - 1, k=-1))
    shape = sp.diags_array(np.sin(np.pi * (np.arange(cells) + 0.5) / cells) / cells)
    B, C = 10 * box(x, M, 0.2, 0.5), [2 * box(x, M, 0, 0.5), 2 * box(x, M, 0.5, 1)]
    sequence = [
        System(M, -size * slopes.T @ shape @ slopes, B, C, shift=10.0)
        for size in np.geomspace(0.2, 2e-4, 7)
    ]
    for gain, system in zip(recycled_gains(sequence), sequence, strict=True):
        assert relative(gain, exact_gain(system)) < 1e-5
