"""Multigrid where LU is still affordable: shared coarse spaces, and the way back to LU."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from riccati.systems import System, distributed, line, recycled_gains
from support import python, relative

import fem_sdre as fs
from fem_sdre.full.model import FullModel
from fem_sdre.linalg.sparse import Solver, Sparse, from_rows, solver_options

TENTATIVE = solver_options(50_000, 2, MPI.COMM_WORLD.size, 0.03)


def plate(growth=30.0, drift=0.0):
    x, M, K, D = line(40)
    E, bump = sp.kron(M, M), M @ np.exp(-(((x - 0.3) / 0.1) ** 2))
    A = growth * E - sp.kron(K + drift * D, M) - sp.kron(M, K)
    return System(E, A, 50 * np.kron(bump, bump), 50 * np.kron(bump[::-1], bump)[None], shift=3.0)


def check_gains(drift=0):
    systems = [plate(30, drift), plate(31, drift + 2)]
    exact = recycled_gains(systems, 1e-8)
    for gain, reference in zip(recycled_gains(systems, options=TENTATIVE), exact, strict=True):
        assert relative(gain, reference) < 1e-5


def check_shifts():
    with distributed(plate(0, drift=5), solver_options(10**6, 2, 1, 1e-10)) as system:
        pencil, A, x = system.pencil, system.A, system.B
        pencil.freeze(A)
        for shift in (3.0, 300.0, 20 + 50j, 3e4):
            load = shift * pencil.E.transposed_times(x) - A.transposed_times(x)
            assert relative(pencil.solve(shift, load), x) < 1e-7
            load = np.conj(shift) * (pencil.E @ x) - A @ x
            assert relative(pencil.solve_adjoint(shift, load), x) < 1e-7


@pytest.mark.parametrize("drift", [0, 5, 60])
def test_multigrid_gives_the_gains_of_lu(drift):
    check_gains(drift)


def test_a_large_pencil_saves_memory_and_gives_the_same_gains(kernels, monkeypatch):
    monkeypatch.setattr("fem_sdre.riccati.pencil._LARGE", 0)
    check_gains(drift=5)


def test_shifts_that_share_coarse_spaces_each_solve_their_own_equation():
    check_shifts()


def test_all_hold_on_two_ranks():
    script = "from riccati import test_multigrid as t; t.check_gains(); t.check_shifts(); "
    script += "t.check_blocks()"
    path = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); "
    done = python("-c", path + script, ranks=2)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("size", [1.0, 1e-12])
def test_lu_takes_over_where_multigrid_fails_and_it_is_affordable(size):
    matrix = size * sp.csr_array(plate(growth=3000).A)
    x = np.random.default_rng(0).standard_normal(matrix.shape[0])
    options = solver_options(5000, 3, 1, 1e-8)
    with closing(Solver(from_rows(matrix, MPI.COMM_SELF), "test_", options)) as solver:
        assert not solver.direct
        assert relative(solver.solve(matrix @ x), x) < 1e-8
        assert solver.direct
    options = solver_options(10**6, 3, 1, 1e-8)
    with (
        closing(Solver(from_rows(matrix, MPI.COMM_SELF), "test_", options)) as solver,
        pytest.raises(fs.NumericalError, match="linear solve failed"),
    ):
        solver.solve(matrix @ x)


def check_blocks():
    n = 4000
    matrix = sp.csr_array(sp.diags([np.arange(1.0, n), -np.ones(n - 7)], [1, -7]))
    X = np.random.default_rng(0).standard_normal((n, 9))
    own = np.array_split(np.arange(n), MPI.COMM_WORLD.size)[MPI.COMM_WORLD.rank]
    with closing(Sparse(from_rows(matrix[own], MPI.COMM_WORLD))) as A:
        assert relative(A @ X[own], (matrix @ X)[own]) < 1e-14


def test_a_large_matrix_multiplies_many_columns_at_once():
    check_blocks()


def test_a_model_shares_coarse_spaces_only_between_matrices_that_are_alike():
    problem = replace(
        fs.allen_cahn(40),
        terms=[
            fs.Term("d0", lambda y, v: -y.dx(0) * v.dx(0)),
            fs.Term("d1", lambda y, v: -y.dx(1) * v.dx(1)),
        ],
        parameters={"d0": 1, "d1": 1},
        bounds={},
        samples=(),
    )
    with FullModel(problem) as model:
        x, kinds = np.random.default_rng(0).standard_normal(model.space.size), []
        for mu in ([1, 1], [50, 52], [1, 100], [1, 101]):
            values = model.mass_values - model.affine.values(np.array(mu, float))
            with closing(model.solver(values, solver_options(10**6, 2, 1, 1e-10))) as solver:
                assert relative(solver.solve(model.holding(values) @ x), x) < 1e-7
                kinds.append(solver._ksp.getPC().getType())
    assert kinds == ["gamg", "mg", "gamg", "mg"]


def test_a_run_under_multigrid_costs_what_it_does_under_lu(monkeypatch):
    problem = replace(fs.allen_cahn(30), t_end=1)
    laws = {"controller": "full", "known": True}, {}
    expected = [fs.run(problem, **law).cost for law in laws]
    monkeypatch.setattr("fem_sdre.linalg.sparse._LARGEST_LU", {2: 0})
    assert [fs.run(problem, **law).cost for law in laws] == pytest.approx(expected, rel=2e-5)
