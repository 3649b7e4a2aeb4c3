"""What the benchmarks share: a finding, a stopwatch, and running the command."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import fem_sdre as fs

ROOT = Path(__file__).parents[1]
GAIN_ERROR = 1e-5
BUILT_IN = {"allen-cahn": fs.allen_cahn, "advection": fs.advection}


@dataclass(frozen=True)
class Finding:
    """`value` should be at least `target`, or at most `target` if `at_most`."""

    what: str
    value: float
    target: float
    detail: str
    at_most: bool = False

    @property
    def met(self) -> bool:
        return self.value <= self.target if self.at_most else self.value >= self.target


def require(condition: bool, message: str) -> None:
    if not condition:
        raise SystemExit(f"A benchmark timed a wrong answer: {message}")


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Any]:
    """The shortest time of `work`, and what it returned."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def relative_error(gain: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(gain - reference) / np.linalg.norm(reference))


def environment(package: Path) -> dict[str, str]:
    """In which fem_sdre is the one in that folder, with its bytecode, as if it were installed."""
    compileall.compile_dir(package / "fem_sdre", quiet=1)
    return os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}"}


def command(
    *arguments: str, ranks: int = 1, package: Path = ROOT, python: str = sys.executable
) -> dict[str, Any]:
    """The summary of ``fem-sdre run``, with its "wall" seconds and, on one rank, peak "bytes".

    Several ranks are not watched: that would take a core from one, and hold up all.
    """
    folder = Path(python).parent
    launcher = [str(folder / "mpirun"), "-n", str(ranks)] if ranks > 1 else []
    line = [*launcher, python, "-P", "-m", "fem_sdre", "run", *arguments, "--json"]
    with tempfile.TemporaryFile() as output:
        streams = {"stdout": output, "stderr": subprocess.DEVNULL, "env": environment(package)}
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(line, **streams)
        while ranks == 1 and process.poll() is None:
            with suppress(psutil.Error):  # it ended meanwhile
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        process.wait()
        wall = time.perf_counter() - start
        require(process.returncode == 0, f"{' '.join(arguments)} exited with {process.returncode}")
        output.seek(0)
        return json.load(output) | {"wall": wall, "bytes": peak}
