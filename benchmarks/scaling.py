"""Full-order SDRE on larger meshes, on two ranks and over many steps."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any

import psutil

import fem_sdre as fs
from benchmarks.measure import ROOT, Finding, command, require


def _sdre(cells: int, ranks: int = 1) -> dict[str, Any]:
    arguments = "allen-cahn", "--controller", "full", "--known", "--set", f"cells={cells}"
    summary = command(*arguments, ranks=ranks)
    require(abs(summary["cost"] / 0.10790 - 1) < 3e-3, f"the cost on {cells} cells")
    return summary | {"work": summary["seconds"]["offline"] + summary["seconds"]["online"]}


def mesh_size() -> Iterator[Finding]:
    """The times leave out Python's start-up, which would flatter the ratio."""
    small, large = (
        min((_sdre(cells) for _ in range(2)), key=lambda summary: summary["work"])
        for cells in (100, 316)
    )
    what = "full SDRE: {} on 10 times the unknowns"
    detail = f"{large['work']:.1f} s against {small['work']:.2f} s"
    yield Finding(what.format("time"), large["work"] / small["work"], 12, detail, at_most=True)
    detail = f"{large['bytes'] / 1e6:.0f} MB against {small['bytes'] / 1e6:.0f} MB"
    yield Finding(what.format("memory"), large["bytes"] / small["bytes"], 10, detail, at_most=True)


def solid_size() -> Iterator[Finding]:
    """From 23^3 to 50^3 unknowns."""
    cube = str(ROOT / "benchmarks" / "cube.py"), "--controller", "full", "--known", "--set"
    runs = [command(*cube, f"cells={cells}") for cells in (4, 24, 51)][1:]
    require(abs(runs[1]["cost"] / runs[0]["cost"] - 1) < 0.5, "the cube's cost")
    small, large = (run["seconds"]["offline"] + run["seconds"]["online"] for run in runs)
    detail = f"{large:.1f} s against {small:.1f} s"
    yield Finding("full SDRE in 3D: time on 10 times the unknowns", large / small, 12, detail, True)


def wake() -> Iterator[Finding]:
    path = str(ROOT / "scenarios" / "cylinder.py")
    free = min((command(path, "--controller", "none") for _ in range(2)), key=lambda s: s["wall"])
    run = command(path)
    error = abs(60 * run["parameters"]["viscosity"]["mean"] - 1)
    require(run["decay"] < 0.05 and error < 0.01, "the wake was not stabilised and identified")
    detail = f"{run['wall']:.0f} s against {free['wall']:.0f} s"
    what = "cylinder, default command: "
    yield Finding(what + "time over no control", run["wall"] / free["wall"], 10, detail, True)
    detail = f"decay {run['decay']:.2g}, viscosity off by {error:.1e}"
    yield Finding(what + "GB", run["bytes"] / 1e9, 4, detail, at_most=True)


def wake_from_the_wall() -> Iterator[Finding]:
    """From the lift and four pressure taps."""
    run = command(str(ROOT / "scenarios" / "cylinder.py"), "--set", "taps=true", "--seed", "2")
    found = run["parameters"]["viscosity"]
    require(abs(found["mean"] - 1 / 60) < 3 * found["std"], "the viscosity is not within its band")
    yield Finding(
        "cylinder, from the wall: decay", run["decay"], 0.1, " ".join(run["warnings"]), True
    )


def two_ranks() -> Iterator[Finding]:
    """Each time is the best of three: a stall of either core holds up both ranks."""
    rounds = [(_sdre(500), _sdre(500, ranks=2)) for _ in range(3)]
    one, two = (min(runs, key=itemgetter("wall")) for runs in zip(*rounds, strict=True))
    require(abs(two["cost"] / one["cost"] - 1) < 1e-6, "the cost on two ranks")
    detail = f"{two['wall']:.1f} s against {one['wall']:.1f} s"
    detail += f"; {one['work'] / two['work']:.2f} times without start-up"
    what = "full SDRE, 500 cells: times faster on two ranks"
    yield Finding(what, one["wall"] / two["wall"], 1.7, detail)
    runs = [command("allen-cahn", "--set", "cells=500", ranks=ranks) for ranks in (1, 2) * 3]
    costs = [run["cost"] for run in runs]
    require(max(costs) / min(costs) - 1 < 1e-6, "the default run's cost on two ranks")
    one, two = (min(run["seconds"]["offline"] for run in runs[first::2]) for first in (0, 1))
    what = "offline stage, 500 cells: times faster on two ranks"
    yield Finding(what, one / two, 1.7, f"{two:.0f} s against {one:.0f} s")


def long_run() -> Iterator[Finding]:
    """Resident memory late in a run of 5,000 steps, over that early in it."""
    problem, sizes = replace(fs.allen_cahn(), dt=0.0006), {}

    def watch(stage: str, done: int, total: int) -> None:
        if stage == "Control" and done in (1000, 5000):
            sizes[done] = psutil.Process().memory_info().rss

    model = fs.reduce(fs.allen_cahn())
    for controller in ("reduced", "full"):
        result = fs.run(problem, controller=controller, model=model, progress=watch)
        require(result.decay < 0.05, f"the {controller} controller's long run did not decay")
        detail = f"{sizes[5000] / 1e6:.1f} MB against {sizes[1000] / 1e6:.1f} MB"
        what = f"{controller} controller: memory at step 5,000 over step 1,000"
        yield Finding(what, sizes[5000] / sizes[1000], 1.02, detail, at_most=True)


def million() -> Iterator[Finding]:
    full, reduced = _sdre(1000), command("allen-cahn", "--set", "cells=1000")
    require(abs(reduced["cost"] / 0.11362 - 1) < 3e-3, "the default run's cost on 1000 cells")
    for name, summary in (("full SDRE", full), ("default run", reduced)):
        detail = f"cost {summary['cost']:.6f} in {summary['wall']:.0f} s"
        what = f"{name}, 1000 cells: GB"
        yield Finding(what, summary["bytes"] / 1e9, 4, detail, at_most=True)
