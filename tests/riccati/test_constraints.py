"""A singular E, against dense solutions from which the constraints were eliminated."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from riccati.systems import (
    channel,
    constrained_gain,
    distributed,
    exact_eigenvalues,
    in_units,
    kuramoto_sivashinsky,
    recycled_gains,
)
from support import ROOT, python, relative

from fem_sdre.riccati.spectra.survey import survey


def curvature_costs(amplitude):
    system = kuramoto_sivashinsky(amplitude)
    return replace(system, weight=system.E + sp.diags_array(np.repeat([0, 0.1], 80)))


def input_in_second_field(amplitude):
    system = curvature_costs(amplitude)
    return replace(system, B=system.B + 0.3 * np.roll(system.B, 85, axis=0) * [1, 0, 1, 0])


def one_output(change):
    system = channel(2 + change, through_wall=True)
    return replace(system, weight=None, C=system.E @ np.cos(np.arange(len(system.B))))


KINDS = {
    "fourth order": kuramoto_sivashinsky,
    "curvature costs": curvature_costs,
    "input in the second field": input_in_second_field,
    "flow": lambda change: channel(2 + change),
    "flow through a wall": lambda change: channel(2 + change, through_wall=True),
    "flow with one output": one_output,
}


@pytest.mark.parametrize("kind", KINDS)
def test_gains_follow_a_constrained_system(kind):
    sequence = [KINDS[kind](0.05 * step) for step in range(7)]
    for gain, system in list(zip(recycled_gains(sequence), sequence, strict=True))[::3]:
        assert relative(gain, constrained_gain(system)) < 1e-5


@pytest.mark.parametrize("make", [lambda: kuramoto_sivashinsky(1, 320), lambda: channel(m=19)])
def test_every_unstable_eigenvalue_is_found_and_no_infinite_one(make):
    system = make()
    with distributed(system) as here:
        modes = survey(here.pencil, here.A, here.B, here.C, here.weight, 4)
    exact = exact_eigenvalues(system)
    assert len(modes) >= max(4, (exact.real > 1e-9).sum())
    for part in (np.real, np.imag):
        found, expected = part([mode.value for mode in modes]), part(exact[: len(modes)])
        assert np.sort(found) == pytest.approx(np.sort(expected), abs=1e-6)


@pytest.mark.parametrize("kind", ["input in the second field", "flow through a wall"])
@pytest.mark.parametrize(("time", "sizes"), [(1e-6, (1e6, 1e-6)), (1e6, (1e-6, 1e6))])
def test_a_constrained_gain_does_not_depend_on_units(kind, time, sizes):
    system = KINDS[kind](0.5)
    state = np.where(system.E.diagonal() != 0, *sizes)
    gain = recycled_gains([in_units(system, length=1e-4, time=time, state=state)])[0]
    assert relative(gain * state, constrained_gain(system)) < 1e-5


def test_two_ranks_agree_with_one(tmp_path):
    script = f"""
import sys
sys.path.insert(0, {str(ROOT / "tests")!r})
from riccati.systems import *
for k, system in enumerate([burgers(), kuramoto_sivashinsky(0.5), channel(through_wall=True)]):
    gain = recycled_gains([system])[0]
    np.save(f"{{k}} of {{MPI.COMM_WORLD.size}} on {{MPI.COMM_WORLD.rank}}", gain)
"""
    for ranks in (1, 2):
        done = python("-c", script, ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    for k in range(3):
        one, two = (np.load(tmp_path / f"{k} of {ranks} on 0.npy") for ranks in (1, 2))
        assert relative(two, one) < 1e-6
