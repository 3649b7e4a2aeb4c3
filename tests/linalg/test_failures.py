"""A solver whose set-up fails names the cause that is known, or gives way to LU."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

import fem_sdre as fs
from fem_sdre.linalg.multigrid import multigrid_options
from fem_sdre.linalg.sparse import FALLBACK, Solver, from_rows, solver_options

MULTIGRID = multigrid_options(2, 1e-8, 50)
FAILING = MULTIGRID | {"pc_gamg_esteig_pc_type": "shell"}
"""Stands for a matrix that multigrid cannot handle: the set-up fails, by no user's option."""
LAPLACIAN = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400))


def solver(options, matrix=LAPLACIAN):
    return closing(Solver(from_rows(matrix, PETSc.COMM_WORLD), "test_", options))


@pytest.fixture
def given():
    yield PETSc.Options("test_")
    for name in ("pc_type", "ksp_rtol"):
        PETSc.Options("test_").delValue(name)


@pytest.mark.parametrize("overridden", [False, True])
def test_a_failed_multigrid_set_up_is_numerical(given, overridden):
    if overridden:
        given["ksp_rtol"] = 1e-6
    with pytest.raises(fs.NumericalError, match="set-up of multigrid failed on this matrix"):
        solver(FAILING)


def test_a_matrix_that_is_not_finite_is_named_as_the_cause():
    matrix = LAPLACIAN.tocsr()
    matrix[0, 0] = np.nan
    with pytest.raises(fs.NumericalError, match="not finite"):
        solver(MULTIGRID, matrix)


def test_lu_takes_over_where_it_is_affordable():
    x = np.arange(400.0)
    with solver(FAILING | {FALLBACK: solver_options(400, 1, 1, 0)}) as lu:
        assert lu.direct and lu.solve(LAPLACIAN @ x) == pytest.approx(x, abs=1e-8)


def test_an_unknown_method_is_blamed_on_the_options(given):
    given["pc_type"] = "magic"
    with pytest.raises(fs.InputError, match="refused the solver options -test_.*magic"):
        solver(MULTIGRID)
