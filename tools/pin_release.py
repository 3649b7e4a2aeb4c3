"""Records what a release offers and saves, for tests/test_pinned.py to hold later ones to.

Run it once for each release, on that release's code, with tests/ on the path:

    PYTHONPATH=tests .venv/bin/python tools/pin_release.py tests/fixtures/1.1
"""

import json
import math
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import plate
from kinds import GENERAL
from rigs import BISTABLE, Rig
from surface import flags, signatures

import fem_sdre as fs

BEFORE, AFTER, NOISE = 21, 25, 0.005
POINTS = [0.12, 0.3, 0.45, 0.6, 0.75, 0.9]


def interrupted(controller, readings, before=BEFORE):
    """The controller in mid-run, and what it went on to do. `readings` is sent each input."""
    y = next(readings)
    for _ in range(before):
        y = readings.send(controller.step(y))
    saved, record = pickle.dumps(controller), {"readings": [], "inputs": []}
    record |= {"estimates": [*controller.parameters.values()], "state": controller.state}
    record |= {"setpoints": controller.setpoints, "warnings": controller.warnings}
    record["target"] = [] if controller.target is None else controller.target
    for _ in range(AFTER):
        record["readings"].append(y)
        record["inputs"].append(controller.step(y))
        y = readings.send(record["inputs"][-1])
    return saved, record | {"last_estimates": [*controller.parameters.values()]}


def from_rig(rig, points, stuck=False):
    c, random = rig.bump(), np.random.default_rng(0)
    while True:
        y = rig.read(c, points)[:, 0] + NOISE * random.standard_normal(len(points))
        y[2] = 0.6 if stuck else y[2]
        c = rig.advance(c, (yield y)[:, None])


def from_run(states):
    for state in states:  # noqa: UP028  (the inputs that are sent have no use here)
        yield state


def controllers():
    model, noisy = small(BISTABLE), {"sensor_noise": NOISE}
    yield "new", fs.Controller(model, sensors=POINTS, **noisy), from_rig(BISTABLE, POINTS), 0
    stuck = fs.Controller(model, sensors=POINTS, forgetting=0.99, **noisy)
    yield "stuck-sensor", stuck, from_rig(BISTABLE, POINTS, stuck=True), BEFORE
    optimal = fs.Controller(model, sensors=POINTS, law="optimal", max_input=2, horizon=1, **noisy)
    yield "optimal", optimal, from_rig(BISTABLE, POINTS), BEFORE

    truth = {"diffusion": 0.1, "growth": -0.5, "cubic": 0.5}
    rig = Rig(truth, {"diffusion": (0.06, 0.16)}, BISTABLE.patches, height=0.0)
    model = small(rig, outputs=tuple(fs.Output(fs.Point(x), setpoint=0.8) for x in (0.3, 0.75)))
    options = {"setpoints": [math.cos, 0.8], "min_input": 0, "max_input": 9, **noisy}
    yield (
        "setpoints",
        fs.Controller(model, sensors=POINTS, **options),
        from_rig(rig, POINTS),
        BEFORE,
    )
    whole = fs.Controller(model, known={"growth": math.sin}, **options)
    yield "noisy-field", whole, from_rig(rig, model.nodes[:, 0]), BEFORE

    problem = plate.problem()
    model = fs.reduce(problem, rank=10)
    states = fs.run(problem, model=model, hold="input", keep_states=True).states
    yield "exact-euler", fs.Controller(model, scheme="euler"), from_run(states), 5


def small(rig, **changes):
    return fs.reduce(rig.problem(**changes), rank=12)


def main(folder):
    folder.mkdir()
    surface = {"signatures": signatures(), "flags": flags()}
    (folder / "surface.json").write_text(json.dumps(surface, indent=0) + "\n")
    for name, controller, readings, before in controllers():
        saved, record = interrupted(controller, readings, before)
        (folder / f"controller-{name}.pickle").write_bytes(saved)
        np.savez_compressed(folder / f"controller-{name}.npz", **record)

    problem, film = plate.problem(), fs.reduce(GENERAL["film"](), rank=8)
    film.save(folder / "model.npz")
    (folder / "model.pickle").write_bytes(pickle.dumps(film))
    with tempfile.TemporaryDirectory() as out:
        result = fs.run(problem, sensors=5, sensor_noise=0.002, keep_states=True, out=out)
        for name in ("summary.json", "history.csv"):
            shutil.copy(Path(out, name), folder)
        comparison = fs.compare(problem, known=True, out=Path(out, "comparison"))
        shutil.copy(Path(out, "comparison", "comparison.json"), folder)
    (folder / "result.pickle").write_bytes(pickle.dumps(result))
    others = {
        "comparison": comparison,
        "estimate": result.parameters["growth"],
        "error": fs.NotStabilisableError("out of reach"),
        "gain": fs.lqr_gain(*np.ones((4, 1, 1))),
        "state_space": fs.state_space(film),
    }
    (folder / "others.pickle").write_bytes(pickle.dumps(others))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fs.SdreWarning)
    main(Path(sys.argv[1]))
