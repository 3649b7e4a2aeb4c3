"""The error bars hold against plants in continuous time, however those are disturbed."""

from dataclasses import replace

import numpy as np
import pytest
from kinds import channel
from rigs import BISTABLE, BURGERS, POINTS, drive, series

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
    assert (abs(errors) <= 1.96 * stds).mean(axis=0).min() >= 0.9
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


@pytest.mark.parametrize("rank", [None, 30])
def test_intervals_cover_what_the_basis_leaves_out(rank):
    problem = channel()
    options = {"model": fs.reduce(problem, rank=rank), "sensors": 9, "sensor_noise": 0.002}
    smooth = replace(problem, scheme="second-order")  # the filter takes time to be continuous
    runs = [fs.run(smooth, seed=seed, substeps=4, **options) for seed in range(SEEDS)]
    errors = np.array([run.means[-1] - problem.values(0) for run in runs])
    require_honesty(errors[:, :3], np.array([run.stds[-1, :3] for run in runs]))
