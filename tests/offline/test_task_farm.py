"""On a small mesh the ranks share out the snapshot runs, and keep what they would together."""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from kinds import GENERAL, KINDS
from support import python

import fem_sdre as fs
from fem_sdre.offline import snapshots
from fem_sdre.offline.snapshot_run import Run


def with_a_function():
    problem = fs.allen_cahn(8)
    rate = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 1)))
    rate.interpolate(lambda x: x[0])
    return replace(
        problem,
        terms=[*problem.terms, fs.Term("loss", lambda y, v: rate * y * v)],
        parameters={**problem.parameters, "loss": -1},
    )


def blowing_up():
    """Most samples of these bounds blow up, some in their first step."""
    problem = fs.allen_cahn(8)
    return replace(problem, bounds={**problem.bounds, "cubic": (-11, 400)})


CASES = {
    "square": (lambda: fs.allen_cahn(8), None),
    "function": (with_a_function, None),
    "failures": (blowing_up, "sampled"),
}
MORE = {name: (make, None) for name, make in (KINDS | GENERAL).items()}


def observe(problem, kind, most):
    """The singular values, the count of snapshots, and each rank's steps alone and together."""
    steps, advance = [0, 0], Run.advance

    def counted(run, plant):
        steps[plant.model.ranks.size > 1] += 1
        advance(run, plant)

    with patch.object(Run, "advance", counted), patch.object(snapshots, "MOST_UNKNOWNS", most):
        found = fs.collect_snapshots(problem, kind)
    return found.singular_values[:8].tolist(), len(found.main), MPI.COMM_WORLD.allgather(steps)


def report(cases):
    warnings.simplefilter("ignore")
    found = {}
    for name, (make, kind) in cases.items():
        problem = make()
        problem = replace(problem, t_end=min(problem.t_end, 20 * problem.dt))
        found[name] = [observe(problem, kind, most) for most in (snapshots.MOST_UNKNOWNS, 0)]
    if MPI.COMM_WORLD.rank == 0:
        json.dump(found, sys.stdout)


def shares(cases, ranks):
    """Each rank's steps, alone and together, over those that it takes if nothing is shared out."""
    script = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
    script += f"from offline import test_task_farm as t; t.report(t.{cases})"
    done, found = python("-c", script, ranks=ranks), {}
    assert done.returncode == 0, done.stderr
    for name, (farmed, (values, count, steps)) in json.loads(done.stdout).items():
        assert farmed[:2] == [pytest.approx(values, abs=1e-8 * values[0]), count], name
        found[name] = np.array(farmed[2]).T / steps[0][1]
    return found


def test_two_ranks_share_the_runs_unless_a_form_holds_data_on_the_split_mesh():
    found = shares("CASES", 2)
    for alone, together in (found["square"], found["failures"]):
        assert 0.2 < alone.min() <= alone.max() < 0.8 and together.max() < 0.2
    assert found["failures"][1].all()
    assert found["function"].tolist() == [[0, 0], [1, 1]]


@pytest.mark.slow
def test_every_kind_of_mesh_and_problem_is_shared_out():
    for name, (alone, _) in shares("MORE", 2).items():
        assert alone.all(), name
