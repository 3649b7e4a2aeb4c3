"""Solver choice, threads, and the release of PETSc objects and communicators."""

import gc
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import pytest
from petsc4py import PETSc
from support import python, rod

import fem_sdre as fs
from fem_sdre.full import model as full_model
from fem_sdre.linalg.sparse import solver_options


def spare_communicators():
    copies = []
    with suppress(MPI.Exception):
        while len(copies) < 3000:
            copies.append(MPI.COMM_WORLD.Dup())
    for copy in copies:
        copy.Free()
    return len(copies)


def petsc_objects():
    return sum(isinstance(item, PETSc.Object) and bool(item.handle) for item in gc.get_objects())


@pytest.mark.slow
def test_long_and_failed_runs_release_everything():
    problem, counts = rod(10, dt=0.001, t_end=5), []
    fs.run(replace(problem, t_end=0.1), controller="full")
    gc.collect()
    before = petsc_objects(), spare_communicators()

    def watch(stage, done, total):
        if done in (500, 5000):
            counts.append(petsc_objects())

    result = fs.run(problem, controller="full", regression="strong", progress=watch)
    assert len(result.inputs) == 5000 and counts[0] == counts[1] > before[0]
    fs.run(replace(problem, t_end=0.1), snapshots="lqr+adjoint")
    with pytest.raises(fs.NumericalError):
        fs.run(
            replace(problem, parameters={"diffusion": 1, "growth": 9, "cubic": 1e4}),
            controller="lqr",
        )
    assert petsc_objects() == before[0]
    gc.collect()
    assert spare_communicators() >= before[1]


@pytest.mark.parametrize(
    ("unknowns", "dimension", "method"),
    [(10**6, 1, "lu"), (10**4, 2, "lu"), (10**6, 2, "gamg"), (10**3, 3, "lu"), (10**5, 3, "gamg")],
)
def test_the_solver_follows_size_and_dimension(unknowns, dimension, method):
    assert solver_options(unknowns, dimension, 1, 1e-3)["pc_type"] == method


def test_multigrid_gives_the_direct_solvers_cost(monkeypatch):
    problem = replace(fs.advection(30), t_end=1, samples=())
    runs = [{"controller": "full", "known": True}, {"snapshots": "lqr+adjoint"}]
    direct = [fs.run(problem, **options).cost for options in runs]
    monkeypatch.setattr(full_model, "solver_options", lambda n, *rest: solver_options(10**7, *rest))
    assert [fs.run(problem, **options).cost for options in runs] == pytest.approx(direct, rel=1e-6)


def test_blas_uses_one_thread_under_mpirun():
    script = """
import fem_sdre as fs, threadpoolctl
threadpoolctl.threadpool_limits(2)
def check(stage, done, total):
    if done == 1:
        assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}
fs.run(fs.allen_cahn(8), controller="lqr", progress=check)
"""
    done = python("-c", script, ranks=2)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("version", ["0.10.0", "0.12.0.dev0"])
def test_only_the_dolfinx_that_was_tried_is_admitted(version):
    script = (
        f"from mpi4py import MPI; import dolfinx; dolfinx.__version__ = {version!r}\n"
        "from fem_sdre.cli import main; raise SystemExit(main(['run', 'allen-cahn']))"
    )
    done = python("-c", script)
    assert done.returncode == 2 and f"found {version}" in done.stderr
