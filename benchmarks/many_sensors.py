"""A controller with as many sensors as a thermal camera, on a plant that shares no code with it."""

import sys
import time
from collections.abc import Iterator

import numpy as np

import fem_sdre as fs
from benchmarks.measure import ROOT, Finding, require

STEPS, NOISE = 120, 0.02


def many_sensors() -> Iterator[Finding]:
    """The median step of a run with three unknown parameters."""
    sys.path.insert(0, str(ROOT / "tests"))
    from rigs import BISTABLE as rig, POINTS

    model, steps, making = rig.model(), {}, 0.0
    for count in (400, 4000):
        points, start = (np.arange(count) + 0.5) / count, time.perf_counter()
        controller = fs.Controller(model, sensors=points, sensor_noise=NOISE)
        making = time.perf_counter() - start
        random, c, seconds = np.random.default_rng(0), rig.bump(), []
        for _ in range(STEPS):
            reading = rig.read(c, points)[:, 0] + NOISE * random.standard_normal(count)
            start = time.perf_counter()
            u = controller.step(reading)
            seconds.append(time.perf_counter() - start)
            c = rig.advance(c, u[:, None])
        errors, stds = rig.scores([controller])
        require(abs(rig.read(c, POINTS)).max() < 0.05, f"the state under {count} sensors")
        require(bool((abs(errors) < 4 * stds).all()), f"the estimates from {count} sensors")
        steps[count] = np.median(seconds)
    detail = (
        f"{1e3 * steps[4000]:.1f} ms against {1e3 * steps[400]:.1f} ms, "
        f"and {making:.1f} s to make the controller"
    )
    yield Finding("a step, 4,000 sensors over 400", steps[4000] / steps[400], 12, detail, True)
