"""The compiled W^T A V, against PETSc's product and NumPy's."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from support import python, relative, scenario

import fem_sdre as fs
from fem_sdre.full.model import FullModel
from fem_sdre.linalg.projection import Projection, suits
from fem_sdre.support import native

pytestmark = pytest.mark.skipif(not native.has_avx2(), reason="the kernels need AVX2")


def largest_error():
    errors = []
    for problem in (fs.advection(33), fs.advection(2), scenario("kuramoto_sivashinsky")):
        with FullModel(problem) as model:
            random = np.random.default_rng(model.ranks.rank)
            for count in (1, 6, 16, 29, 63, 70):
                V, W = (random.standard_normal((k, model.space.size)).T for k in (count, count + 2))
                gap = count % 3  # between the columns
                V = np.pad(V.T, ((0, 0), (0, gap))).T[: len(V)]
                for given, thrifty in product((None, W, np.ascontiguousarray(W)), (False, True)):
                    project = Projection(model.M, V, given, thrifty)
                    for _ in range(2):
                        A = model.holding(random.standard_normal(model.pattern.size))
                        expected = model.ranks.dot(V if given is None else W, A @ V)
                        errors.append(relative(project(A), expected))
    return np.max(errors)


@pytest.mark.parametrize("ranks", [1, 3])
def test_it_is_the_two_products(ranks):
    path = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); "
    script = "from linalg.test_projection import largest_error; assert largest_error() < 1e-11"
    done = python("-c", path + script, ranks=ranks)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("options", [{}, {"controller": "full", "known": True}])
def test_a_run_costs_the_same_without_the_kernels(options, monkeypatch):
    problem, costs = fs.advection(34), []
    for used in (True, False):
        monkeypatch.setenv("FEM_SDRE_KERNELS", str(int(used)))
        with FullModel(problem) as model:
            assert suits(model.M) == used
        costs.append(fs.run(problem, **options).cost)
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_all_ranks_do_without_the_kernels_if_one_must():
    script = """
import os
from mpi4py import MPI
os.environ["FEM_SDRE_KERNELS"] = str(1 - MPI.COMM_WORLD.rank)
import fem_sdre as fs
from fem_sdre.linalg.kernels import library
assert fs.run(fs.advection(34), controller="full", known=True).decay < 0.05
assert library() is None
"""
    done = python("-c", script, ranks=2)
    assert done.returncode == 0, done.stderr
