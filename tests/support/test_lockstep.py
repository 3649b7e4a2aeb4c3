"""A user's function that raises on one rank ends the call on all."""

import json
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import pytest
from support import DIFFUSION, python, rod

import fem_sdre as fs

RANK = MPI.COMM_WORLD.rank


def failing(value, when=lambda *_: True, rank=1):
    def function(*arguments):
        if rank == RANK and when(*arguments):
            raise ValueError("boom")
        return value

    return function


def drifting(rank=1):
    diffusion = failing(0.5, lambda t: 0.1 < t < 0.15, rank)
    return rod(8, t_end=0.25, parameters={"diffusion": diffusion, "growth": 6, "cubic": -6})


def tracking():
    output = fs.Output(fs.Box(0.5, 0.8), setpoint=failing(0.1, lambda t: t > 0.1))
    return rod(8, t_end=0.25, outputs=[output])


def watching(stage):
    """As is common, only the first rank has a callback."""
    return None if RANK else failing(None, lambda now, done, _: now == stage and done > 1, rank=0)


OFFLINE = [
    lambda: fs.reduce(drifting()),
    lambda: fs.reduce(drifting(rank=0), snapshots="sampled"),
    lambda: fs.collect_snapshots(tracking()),
    lambda: fs.reduce(rod(8), progress=watching("Snapshots")),
]


def own_loop():
    model = fs.reduce(rod(8, t_end=0.25))
    controller = fs.Controller(model, sensors=3, known={"growth": failing(6, lambda t: t > 0.1)})
    for _ in range(10):
        controller.step([0.1, 0.2, 0.1])


def with_form():
    def form(y, v):
        return failing(1)() * DIFFUSION.form(y, v)

    return replace(rod(8), terms=[replace(DIFFUSION, form=form), *rod(8).terms[1:]])


ONLINE = [
    lambda: fs.run(drifting(), controller="none"),
    lambda: fs.run(tracking(), controller="full", known=True),
    lambda: fs.run(rod(8), controller="none", progress=watching("Control")),
    lambda: fs.compare(drifting()),
    lambda: fs.inspect(with_form()),
    lambda: fs.state_space(with_form()),
    own_loop,
]


def report(calls):
    """Prints what each rank has caught in each call."""
    caught = []
    for call in calls:
        try:
            caught.append(call() and None)
        except ValueError as error:
            caught.append(str(error))
    caught = MPI.COMM_WORLD.gather(caught)
    if not RANK:
        json.dump(caught, sys.stdout)


def on_two_ranks(code):
    script = f"import sys; sys.path[:0] = {[str(Path(__file__).parents[k]) for k in (1, 0)]}\n"
    return python("-c", f"{script}from test_lockstep import *\n{code}", ranks=2)


@pytest.mark.parametrize("calls", ["OFFLINE", "ONLINE"])
def test_every_rank_can_catch_the_error_and_go_on(calls):
    done = on_two_ranks(f"report({calls})")
    assert done.returncode == 0, done.stderr
    first, second = json.loads(done.stdout)
    assert first == second and all("boom" in said and "sample" not in said for said in first)


ALONE = """
from fem_sdre.support import Ranks, lockstep
lockstep.PATIENCE, ranks = 0.1, Ranks(MPI.COMM_WORLD)
try:
    with lockstep.in_lockstep(ranks):
        lockstep.repeated(lockstep.call_user)(failing(0))
        ranks.sum(1)
except ValueError:
    pass
"""


def test_an_error_that_cannot_be_shared_aborts_the_job_even_if_it_is_caught():
    done = on_two_ranks(ALONE)
    assert done.returncode != 0 and "boom" in done.stderr and "Rank 1 failed alone" in done.stderr
