"""Linear solves against their known solutions, in any units."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from riccati.systems import line
from support import relative

import fem_sdre as fs
from fem_sdre.linalg.sparse import Solver, from_rows, solver_options

DIRECT, PIVOTING = solver_options(1, 1, 1, 0), solver_options(10**7, 3, 1, 0, pivoting=True)


def check(matrix, options, rows=1.0, columns=1.0):
    ones = np.ones(matrix.shape[0])
    scaled = sp.diags_array(rows * ones) @ matrix @ sp.diags_array(columns * ones)
    x = np.random.default_rng(0).standard_normal(len(ones))
    with closing(Solver(from_rows(scaled, MPI.COMM_SELF), "test_", options)) as solver:
        assert relative(columns * solver.solve(rows * (matrix @ x)), x) < 1e-8
        assert relative(rows * solver.solve_transposed(columns * (matrix.T @ x)), x) < 1e-8


@pytest.mark.parametrize("size", [1e-40, 1e-18, 1, 1e30])
@pytest.mark.parametrize("options", [DIRECT, PIVOTING, solver_options(10**7, 2, 1, 1e-12)])
def test_a_solve_does_not_depend_on_the_size_of_the_matrix(size, options):
    _, M, K, D = line(300)
    check(M + K + D, options, size)


@pytest.mark.parametrize("options", [DIRECT, PIVOTING])
@pytest.mark.parametrize("corner", [0, 1e-17, 1])
def test_a_saddle_point_whose_fields_have_any_units(options, corner):
    _, M, K, _ = line(40)
    tie = sp.eye_array(39).tocsr()[::3]
    matrix = sp.block_array([[corner * sp.eye_array(13), tie], [-tie.T, M + K]])
    check(matrix, options, np.repeat([1e9, 1e-12], [13, 39]), np.repeat([1e-6, 1e-9], [13, 39]))


def test_a_singular_matrix_is_an_error():
    with pytest.raises(fs.NumericalError, match="linear solve failed"):
        check(sp.csr_array(np.ones((2, 2))), DIRECT)
