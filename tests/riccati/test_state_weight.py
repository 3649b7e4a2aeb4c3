"""Recycled gains for a sparse state weight, against SciPy's dense solver."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from riccati.systems import boundary_rod, box, exact_gain, heat, line, recycled_gains
from support import relative

from fem_sdre.riccati.low_rank import recycled


def partly_weighted():
    x, M, _, _ = line(100)
    right = sp.diags_array(1.0 * (x > 0.6))
    return replace(heat(growth=40, drift=8), weight=50 * right @ M @ right, C=box(x, M, 0.1, 0.2))


def two_inputs():
    system = heat(growth=-5)
    return replace(system, B=np.hstack([30 * system.B, np.eye(99)[:, 70:71]]))


@pytest.mark.parametrize("make", [heat, partly_weighted, two_inputs, boundary_rod])
def test_a_weighted_gain_meets_its_tolerance(make):
    system = make()
    exact = exact_gain(system)
    for tolerance in (1e-3, 1e-5):
        assert relative(recycled_gains([system], tolerance)[0], exact) < tolerance


@pytest.mark.parametrize(
    "make",
    [
        lambda step: heat(growth=5 + step, centre=0.3 + 0.01 * step, drift=0.2 * step),
        lambda step: boundary_rod(100, height=50 + step),
    ],
)
def test_weighted_gains_follow_a_sequence(make):
    systems = [make(step) for step in range(30)]
    for gain, system in list(zip(recycled_gains(systems), systems, strict=True))[1::7]:
        assert relative(gain, exact_gain(system)) < 1e-5


def test_a_large_basis_settles_for_three_digits(monkeypatch):
    monkeypatch.setattr(recycled, "_LARGE", 5)
    system = boundary_rod(100)
    assert 1e-12 < relative(recycled_gains([system], 1e-14)[0], exact_gain(system)) < 1e-3
