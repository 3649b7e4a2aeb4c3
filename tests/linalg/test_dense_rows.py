"""The direct solver, where PETSc's own LU asks for more memory than there is."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest

from fem_sdre.linalg.sparse import Solver, from_rows, solver_options


def test_mumps_takes_over(monkeypatch):
    set_up = vars(Solver)["_set_up"]

    def short_of_memory(solver, options, shared=None):
        if "pc_factor_mat_solver_type" not in options:
            raise MemoryError
        set_up(solver, options, shared)

    monkeypatch.setattr(Solver, "_set_up", short_of_memory)
    A, b = 9 * np.eye(6), np.arange(6.0)
    A[-1, :-1] = A[:-1, -1] = 1
    with closing(
        Solver(from_rows(A, MPI.COMM_SELF), "test_", solver_options(6, 1, 1, 0))
    ) as solver:
        assert solver.solve(b) == pytest.approx(np.linalg.solve(A, b))
