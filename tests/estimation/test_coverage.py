"""The error bars hold against plants in continuous time, however those are disturbed."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from rigs import BISTABLE, BURGERS, POINTS, drive, series
from support import CUBIC, DIFFUSION, GROWTH, rod

import fem_sdre as fs

pytestmark = pytest.mark.slow
SEEDS, NOISE, REST = 40, 0.005, 250


def experiment(rig, kind, seeds=SEEDS, noise=NOISE, sensors=6):
    start, steps, options, disturb = rig.bump(seeds), 100, {}, None
    if kind == "another shape":
        shape = -rig.height * np.exp(-(((POINTS - 0.65) / 0.17) ** 2)) * np.sin(np.pi * POINTS)
        start = np.outer(series(shape), np.ones(seeds))
    elif kind == "process noise":

        def disturb(step, c, random):
            kicks = random.standard_normal((4, seeds)) / np.arange(1, 5)[:, None]
            return c + 0.004 * np.pad(kicks, ((0, len(c) - 4), (0, 0)))

    elif kind == "upset after a rest":
        start, steps, options = 0 * start, REST + steps, {"initial_guess": 0}

        def disturb(step, c, random):
            return c + (step == REST) * rig.bump(seeds)

    options |= {"sensors": sensors, "sensor_noise": noise}
    controllers = [fs.Controller(rig.model(), **options) for _ in range(seeds)]
    return controllers, drive(rig, controllers, start, steps, noise, disturb)


def require_honesty(errors, stds):
    assert (abs(errors) <= 1.96 * stds).mean(axis=0).min() >= 0.85
    assert (np.median(stds, axis=0) <= 3 * np.sqrt(np.mean(errors**2, axis=0))).all()


@pytest.mark.parametrize("kind", ["plain", "another shape", "process noise", "upset after a rest"])
@pytest.mark.parametrize("rig", [BISTABLE, BURGERS], ids=["bistable", "burgers"])
def test_intervals_hold_the_truth_and_no_run_is_lost(rig, kind):
    # Under process noise the intervals have no slack, so a share of 40 seeds is too rough.
    controllers, last = experiment(rig, kind, 4 * SEEDS if kind == "process noise" else SEEDS)
    require_honesty(*rig.scores(controllers))
    assert abs(rig.read(last, POINTS)).max() < 0.15 * rig.height


@pytest.mark.parametrize("kind", ["another shape", "process noise"])
def test_intervals_hold_with_the_whole_state(kind):
    controllers, _ = experiment(BURGERS, kind, sensors=None)
    require_honesty(*BURGERS.scores(controllers))


def channel():
    """A puff that a Poiseuille flow carries 3 m down a channel, at a Peclet number of 300."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (3, 1)], (48, 16))
    flow = fs.Term("flow", lambda y, v, x: -4 * x[1] * (1 - x[1]) * y.dx(0) * v)
    return rod(
        mesh=mesh,
        terms=[DIFFUSION, flow, GROWTH, CUBIC],
        parameters={"diffusion": 0.01, "flow": 1.0, "growth": 0.8, "cubic": -1},
        bounds={"diffusion": (0.005, 0.03), "flow": (0.6, 1.5), "growth": (0, 1.2)},
        dirichlet=[fs.Box((0, 0), (0, 1)), fs.Box((0, 0), (3, 0)), fs.Box((0, 1), (3, 1))],
        actuators=[fs.Box((0.8, 0.2), (1.1, 0.8)), fs.Box((1.8, 0.2), (2.1, 0.8))],
        outputs=[fs.Box((1.2, 0), (1.7, 1)), fs.Box((2.4, 0), (3, 1))],
        initial=lambda x: np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.45) ** 2) / 0.03),
        dt=0.04,
        t_end=3,
    )


@pytest.mark.parametrize("rank", [None, 30])
def test_intervals_cover_what_the_basis_leaves_out(rank):
    problem = channel()
    options = {"model": fs.reduce(problem, rank=rank), "sensors": 9, "sensor_noise": 0.002}
    runs = [fs.run(problem, seed=seed, **options) for seed in range(SEEDS)]
    errors = np.array([run.means[-1] - problem.values(0) for run in runs])
    require_honesty(errors[:, :3], np.array([run.stds[-1, :3] for run in runs]))
