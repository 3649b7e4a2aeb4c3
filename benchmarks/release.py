"""This code against release 1.0, whose package comes from git."""

import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

from benchmarks.measure import BUILT_IN, ROOT, Finding, command, environment, require

RELEASE = "24b0fdb"
_FOLDER = tempfile.TemporaryDirectory()


@cache
def _release() -> Path:
    line = ["git", "-C", str(ROOT), "archive", RELEASE, "fem_sdre"]
    archive = subprocess.run(line, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(_FOLDER.name, filter="data")
    return Path(_FOLDER.name)


def _both(*arguments: str, repeats: int = 1) -> tuple[dict[str, Any], dict[str, Any], str]:
    pairs = [(command(*arguments), command(*arguments, package=_release())) for _ in range(repeats)]
    now, then = (min(runs, key=lambda run: run["wall"]) for runs in zip(*pairs, strict=True))
    require(abs(now["cost"] / then["cost"] - 1) < 1e-3, f"the cost of {arguments[0]}")
    return now, then, f"{now['wall']:.1f} s against {then['wall']:.1f} s"


def _large(name: str, small: str, large: str, target: float) -> Iterator[Finding]:
    _both(name, "--set", small)  # compiles the forms
    now, then, detail = _both(name, "--set", large)
    what = f"default command, {Path(name).stem}, {large}: "
    yield Finding(what + "times faster than 1.0", then["wall"] / now["wall"], target, detail)
    detail = f"{now['bytes'] / 1e6:.0f} MB against {then['bytes'] / 1e6:.0f} MB"
    yield Finding(what + "memory over 1.0's", now["bytes"] / then["bytes"], 1, detail, True)


def large_squares() -> Iterator[Finding]:
    for name in BUILT_IN:
        yield from _large(name, "cells=8", "cells=316", 2)


def large_cube() -> Iterator[Finding]:
    yield from _large(str(ROOT / "benchmarks" / "cube.py"), "cells=8", "cells=48", 3)


def old_scenarios() -> Iterator[Finding]:
    files = [str(ROOT / "scenarios" / f"{n}.py") for n in ("two_patches", "bracket", "reactor")]
    for name in (*BUILT_IN, *files):
        now, then, detail = _both(name, repeats=5)
        what = f"default command, {Path(name).stem}: time over 1.0's"
        yield Finding(what, now["wall"] / then["wall"], 1.1, detail, at_most=True)


_STEPS = """
import json, sys, time, warnings
import numpy as np
import fem_sdre as fs

warnings.simplefilter("ignore")
problem, noise = getattr(fs, sys.argv[1])(40), {"sensors": 9, "sensor_noise": 0.002}
model = fs.reduce(problem)
run, times = fs.run(problem, model=model, keep_states=True, **noise), []
for _ in range(5):
    controller, random = fs.Controller(model, **noise), np.random.default_rng(0)
    rows = [np.argmin(abs(model.nodes - point).sum(axis=1)) for point in controller.sensors]
    times.append([])
    for k, state in enumerate(run.states):
        reading, start = state[rows] + 0.002 * random.standard_normal(9), time.perf_counter()
        controller.step(reading, applied=run.inputs[k - 1])
        times[-1].append(time.perf_counter() - start)
error = abs(controller.state - state).max() / abs(run.states[0]).max()
print(json.dumps([*np.percentile(np.min(times, axis=0), [50, 99]), error]))
"""


def step_times(make: Any, package: Path = ROOT, python: str = sys.executable) -> list[float]:
    """The median and the 99th percentile of a step with nine sensors, and its estimate's error.

    Each step's time is its shortest of five, which takes out the machine's own stalls.
    """
    line = [python, "-P", "-c", _STEPS, make.__name__]
    return json.loads(subprocess.check_output(line, env=environment(package)))


def controller_step() -> Iterator[Finding]:
    for make in BUILT_IN.values():
        runs = [step_times(make, package) for package in (ROOT, _release()) * 2]
        (median, tail, error), (before, _, _) = min(runs[::2]), min(runs[1::2])
        require(error < 0.02, f"the estimate of the state is off by {error:.1e}")
        what = f"Controller.step, nine sensors, {make.__name__}: "
        detail = f"{1e3 * median:.2f} ms against {1e3 * before:.2f} ms"
        yield Finding(what + "median over 1.0's", median / before, 2, detail, at_most=True)
        detail = f"{1e3 * tail:.2f} ms"
        yield Finding(what + "99th percentile over median", tail / median, 5, detail, at_most=True)
