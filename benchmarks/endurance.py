"""A controller that runs for 100,000 steps, against a plant that shares no code with it."""

import pickle
import sys
import time
from collections.abc import Iterator

import numpy as np
import psutil

import fem_sdre as fs
from benchmarks.measure import ROOT, Finding, require

STEPS, BETWEEN, NOISE = 100_000, 2_500, 0.005


def endurance() -> Iterator[Finding]:
    """Sensor and process noise throughout, and an upset of a new shape every 2,500 steps."""
    sys.path.insert(0, str(ROOT / "tests"))
    from rigs import BISTABLE as rig, POINTS

    controller = fs.Controller(rig.model(), sensors=6, sensor_noise=NOISE)
    random, c, points = np.random.default_rng(0), rig.bump(), controller.sensors[:, 0]
    seconds, sizes, twin, left = np.zeros(STEPS), [], None, 0.0
    for step in range(STEPS):
        if step % BETWEEN == 0 and step:
            left = max(left, abs(rig.read(c, POINTS)).max())
            sizes.append(psutil.Process().memory_info().rss)
            shape = random.standard_normal((4, 1)) / np.arange(1, 5)[:, None]
            c[:4] += 0.8 * shape / np.linalg.norm(shape)
        if step == STEPS // 2:
            twin = pickle.loads(pickle.dumps(controller))
        reading = rig.read(c, points)[:, 0] + NOISE * random.standard_normal(len(points))
        start = time.perf_counter()
        u = controller.step(reading)
        seconds[step] = time.perf_counter() - start
        if twin is not None and step < STEPS // 2 + 2 * BETWEEN:
            require(np.array_equal(twin.step(reading), u), "the pickled controller's input")
        c = rig.advance(c, u[:, None])
        c[:3] += 5e-4 * random.standard_normal((3, 1))
    errors, stds = rig.scores([controller])
    detail = f"estimates end {abs(errors / stds).max():.1f} deviations off at most"
    yield Finding("100,000 steps: most that an upset of 0.8 leaves", left, 0.05, detail, True)
    early, late = np.median(seconds[: STEPS // 10]), np.median(seconds[-STEPS // 10 :])
    detail = f"{1e3 * late:.2f} ms against {1e3 * early:.2f} ms"
    yield Finding("time of a step, last tenth over first", late / early, 1.3, detail, True)
    detail = f"{sizes[-1] / 1e6:.1f} MB against {sizes[1] / 1e6:.1f} MB"
    yield Finding("memory, at the end over step 5,000", sizes[-1] / sizes[1], 1.02, detail, True)
