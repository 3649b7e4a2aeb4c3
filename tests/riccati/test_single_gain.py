"""lqr_gain in low rank: stiff and oscillating systems, and every kind of PETSc matrix."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
from petsc4py import PETSc
from riccati import systems
from riccati.systems import exact_gain
from support import ROOT, python, relative

import fem_sdre as fs
from fem_sdre.linalg.sparse import from_rows
from fem_sdre.riccati import lqr


@pytest.fixture(autouse=True)
def no_dense_solver(monkeypatch):
    monkeypatch.setattr(lqr, "_DENSE_LIMIT", 0)


def test_a_stiff_rod_has_the_gain_of_its_slow_sine_modes():
    n, slow = 30_000, 150
    A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    x = np.arange(1, n + 1) / (n + 1)
    B, C = 30 * x**2 * (1 - x), x * (1 - x) / n
    gain = fs.lqr_gain(A + 45 * sp.eye_array(n), B, C, 1).gain
    b, c, k = (scipy.fft.dst(v.ravel(), 1, norm="ortho") for v in (B, C, gain))
    rates = 45 - (2 * (n + 1) * np.sin(np.pi * x[:slow] / 2)) ** 2
    b, c = b[:slow, None] / n**0.5, c[:slow] * n**0.5
    X = scipy.linalg.solve_continuous_are(np.diag(rates), b, np.outer(c, c), [[1]], balanced=False)
    assert relative(k * n**0.5, np.pad((X @ b).ravel(), (0, n - slow))) < 1e-6


@pytest.mark.parametrize("damping", [0.2, 0.01])
def test_a_damped_membrane(damping):
    system = systems.membrane(8, damping)
    assert relative(fs.lqr_gain(system.A, system.B, system.C, 1).gain, exact_gain(system)) < 1e-6


@pytest.mark.parametrize("frequency", [4, 400])
def test_an_unstable_oscillation_that_no_output_sees(frequency):
    system = systems.hidden_oscillation(7, frequency)
    assert relative(fs.lqr_gain(system.A, system.B, system.C, 1).gain, exact_gain(system)) < 1e-6


def plain(matrix):
    return from_rows(matrix, MPI.COMM_SELF)


def upper_triangle(matrix):
    mat = plain(matrix)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    mat = mat.convert("sbaij", PETSc.Mat())
    mat.setOption(PETSc.Mat.Option.GETROW_UPPERTRIANGULAR, True)
    return mat


def nested(matrix):
    halves, matrix = (slice(20), slice(20, None)), sp.csr_array(matrix)
    blocks = [[plain(matrix[i, j]) for j in halves] for i in halves]
    return PETSc.Mat().createNest(blocks, comm=MPI.COMM_SELF)


def shell(matrix):
    class Product:
        def mult(self, mat, x, y):
            y.array[:] = matrix @ x.array_r

    mat = PETSc.Mat().createPython(matrix.shape, Product(), comm=MPI.COMM_SELF)
    mat.assemble()
    return mat


KINDS = {
    "symmetric": upper_triangle,
    "nested": nested,
    "shell": shell,
    "blocks": lambda matrix: plain(matrix).convert("baij", PETSc.Mat()),
    "dense": lambda matrix: plain(matrix).convert("dense", PETSc.Mat()),
    "transposed": lambda matrix: PETSc.Mat().createTranspose(plain(matrix.T)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_kind_of_petsc_matrix(kind):
    rod = systems.heat(41, drift=0 if kind == "symmetric" else 4)
    system = systems.System(rod.E, rod.A, rod.B, np.ones(40) / 4)
    gain = fs.lqr_gain(KINDS[kind](rod.A), system.B, system.C, 1, KINDS[kind](rod.E)).gain
    assert relative(gain, exact_gain(system)) < 1e-6


def test_a_matrix_that_is_not_assembled():
    with pytest.raises(fs.InputError, match="not assembled"):
        fs.lqr_gain(PETSc.Mat().createAIJ((3, 3), comm=MPI.COMM_SELF), [1, 1, 1], [1, 1, 1], 1)


def test_a_matrix_on_two_ranks():
    script = f"""
import sys
sys.path.insert(0, {str(ROOT / "tests")!r})
from riccati.systems import *
from fem_sdre.riccati import lqr
lqr._DENSE_LIMIT, system = 0, hidden_oscillation(6)
with distributed(system) as here:
    gain = lqr.lqr_gain(here.A.mat, system.B, system.C, 1).gain
assert np.linalg.norm(gain - exact_gain(system)) < 1e-6 * np.linalg.norm(gain)
"""
    done = python("-c", script, ranks=2)
    assert done.returncode == 0, done.stderr
