"""What each constant of the filter and of the optimal law earns, on several plants.

    python -m benchmarks.ablation filter|mpc [--seed N] [NAME=VALUE[,NAME=VALUE] ...]

Each argument is one variant of the constants in the algorithm's tuning.py. For each plant it
prints how the variant differs from the present constants, under the same noise: the change of the
cost in percent, and of the parameters' logarithmic score, log(std) + (error / std)^2 / 2. That
score is least for a narrow error bar that holds the truth, so lower is better for both.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import numpy as np

import fem_sdre as fs
from benchmarks.measure import ROOT
from fem_sdre.control.mpc import tuning as mpc_tuning
from fem_sdre.estimation import tuning as filter_tuning
from fem_sdre.support.threads import single_thread

sys.path.insert(0, str(ROOT / "tests"))
import kinds
import rigs
from support import scenario

Outcome = tuple[float, float]
"""The cost, and the logarithmic score."""
NOISE, COPIES = 0.005, 12


def _score(errors: np.ndarray, stds: np.ndarray) -> float:
    return float(np.mean(np.log(stds) + (errors / stds) ** 2 / 2))


def _on_rig(rig: rigs.Rig, kind: str, seed: int, rank: int | None = None, **given: Any) -> Outcome:
    """A plant that shares no code with the product. The cost is that of its state alone."""
    model, squares = _reduced(rig.problem, rank)[1], []
    options = {"sensors": 6, "sensor_noise": NOISE} | given
    copies = options.pop("copies", COPIES if options["sensor_noise"] else 1)
    start, rest = rig.bump(copies), 60 * (kind == "upset")
    if kind == "shape":
        shape = np.exp(-(((rigs.POINTS - 0.3) / 0.2) ** 2)) * np.sin(np.pi * rigs.POINTS)
        start = np.outer(rigs.series(-rig.height * shape), np.ones(copies))
    elif kind == "upset":
        start, options = 0 * start, options | {"initial_guess": 0}

    def disturb(step: int, c: np.ndarray, random: np.random.Generator) -> np.ndarray:
        squares.append(np.square(c).sum())
        if kind == "noise":
            kicks = random.standard_normal((4, copies)) / np.arange(1, 5)[:, None]
            return c + 0.004 * np.pad(kicks, ((0, len(c) - 4), (0, 0)))
        return c + (0 < step == rest) * rig.bump(copies)

    controllers = [fs.Controller(model, **options) for _ in range(copies)]
    steps = 600 if kind == "rest" else rest + 70
    rigs.drive(rig, controllers, start, steps, options["sensor_noise"], disturb, seed)
    return sum(squares), _score(*rig.scores(controllers))


def _heaters() -> fs.Problem:
    return _HEATED.problem(
        outputs=tuple(fs.Output(fs.Point(x), setpoint=1.0) for x in (0.3, 0.7)), control_weight=0.01
    )


_HEATED = replace(
    rigs.BISTABLE,
    truth={"diffusion": 0.1, "growth": -0.5, "cubic": 0.5},
    bounds={"diffusion": (0.06, 0.16)},
    height=0.0,
)


def _under_load(where: tuple[float, float], seed: int) -> Outcome:
    """Heaters under a load that sets in late and grows. The cost is the error from then on."""
    points, model = [0.3, 0.7, 0.5], _reduced(_heaters)[1]
    controllers = [fs.Controller(model, sensors=points, sensor_noise=NOISE) for _ in range(3)]
    c, random, cost = _HEATED.bump(3), np.random.default_rng(seed), 0.0
    for step in range(200):
        y = _HEATED.read(c, points)
        cost += (step > 60) * np.square(y[:2] - 1).sum()
        y += NOISE * random.standard_normal(y.shape)
        u = np.transpose(
            [controller.step(own) for controller, own in zip(controllers, y.T, strict=True)]
        )
        c = _HEATED.advance(c, u, -(step > 60) * step / 100 * rigs.patch(*where)[:, None])
    return cost, _score(*_HEATED.scores(controllers))


@cache
def _reduced(make: Callable[[], fs.Problem], rank: int | None = None) -> tuple[Any, Any]:
    problem = make()
    return problem, fs.reduce(problem, rank=rank)


def _simulated(
    make: Callable[[], fs.Problem],
    seed: int,
    rank: int | None = None,
    runs: int = 1,
    **options: Any,
) -> Outcome:
    problem, model = _reduced(make, rank)
    found = [fs.run(problem, model=model, seed=seed + k, **options) for k in range(runs)]
    errors = np.array([run.means[-1] for run in found]) - problem.values(problem.t_end)
    stds, cost = np.array([run.stds[-1] for run in found]), sum(run.cost for run in found)
    return cost, _score(errors[stds > 0], stds[stds > 0]) if stds.any() else 0.0


_BRUSSELATOR = partial(scenario, "brusselator", cells=30, dt=0.1, t_end=12)
_BRATU, _PLATE = partial(scenario, "bratu", cells=40), partial(scenario, "steel_plate", cells=12)
_KURAMOTO = partial(scenario, "kuramoto_sivashinsky", cells=48, t_end=10)
_VAGUE = replace(
    rigs.BISTABLE, bounds={"diffusion": (0.08, 0.8), "growth": (0, 6), "cubic": (0, 9)}
)
_ALLEN_CAHN, _NINE = partial(fs.allen_cahn, 20), {"sensors": 9, "sensor_noise": 0.002, "runs": 3}
_FIVE = {"rank": 24, "sensors": 5, "sensor_noise": 0.01, "runs": 3, "controller": "optimal"}
FILTER = {
    **{
        f"{name} {kind}": partial(_on_rig, rig, kind)
        for name, rig in (("bistable", rigs.BISTABLE), ("Burgers", rigs.BURGERS))
        for kind in ("plain", "shape", "noise", "upset")
    },
    "rank 7": partial(_on_rig, rigs.BURGERS, "shape", rank=7),
    "field": partial(_on_rig, rigs.BURGERS, "shape", sensors=None),
    "exact": partial(_on_rig, rigs.BURGERS, "plain", sensors=None, sensor_noise=0),
    "load": partial(_under_load, (0.35, 0.65)),
    "weak heater": partial(_under_load, (0.15, 0.35)),
    "channel": partial(_simulated, kinds.channel, rank=30, **_NINE),
    "wave": partial(_simulated, kinds.pendulums, **_NINE | {"sensors": 6, "runs": 2}),
    "Allen-Cahn": partial(_simulated, _ALLEN_CAHN, **_NINE),
    "Brusselator": partial(_simulated, _BRUSSELATOR, **_FIVE),
    "precise": partial(_on_rig, rigs.BURGERS, "shape", rank=10, sensor_noise=1e-4),
    "noiseless": partial(_on_rig, rigs.BISTABLE, "plain", rank=8, sensor_noise=0),
    "wide bounds": partial(_on_rig, _VAGUE, "plain", sensors=3),
    "long rest": partial(_on_rig, rigs.BISTABLE, "rest", copies=3),
    "channel 14": partial(_simulated, kinds.channel, rank=14, **_NINE),
    "Bratu": partial(_simulated, _BRATU, **_NINE | {"sensors": 3, "sensor_noise": 0.02}),
    "Kuramoto": partial(_simulated, _KURAMOTO, **_NINE | {"sensors": 6, "sensor_noise": 0.02}),
    "plate": partial(_simulated, _PLATE, rank=20, sensors=5, sensor_noise=0.1),
    "exact, rank 7": partial(_on_rig, rigs.BURGERS, "plain", rank=7, sensors=None, sensor_noise=0),
    "exact channel": partial(_simulated, kinds.channel, rank=30),
    "exact channel 14": partial(_simulated, kinds.channel, rank=14),
    "exact Kuramoto": partial(_simulated, _KURAMOTO, rank=10),
    "exact Brusselator": partial(_simulated, _BRUSSELATOR, rank=12, controller="optimal"),
    "exact plate": partial(_simulated, _PLATE, rank=10),
    "exact Allen-Cahn": partial(_simulated, _ALLEN_CAHN, rank=6),
}


def _runaway(start: float) -> Callable[[], fs.Problem]:
    return partial(kinds.stirred, kinds.runaway, initial=start, dt=0.01, t_end=2)


def _kicked(height: float, limit: float, seed: int) -> Outcome:
    """y' = y + y^3 + u, thrown to that height, and put back if the limit cannot hold it there."""
    model = _reduced(_RUNAWAY)[1]
    controller, y, cost = fs.Controller(model, law="optimal", max_input=limit), 0.1, 0.0
    for step in range(120):
        y = height if step == 18 else 2.0 if step == 22 and limit < kinds.runaway(height) else y
        u = controller.step(np.full(len(model.nodes), y))[0]
        for _ in range(20):
            y = float(np.clip(y + model.setting.dt / 20 * (kinds.runaway(y) + u), -50, 50))
            cost += y**2 + kinds.WEIGHT * u**2
    return cost, 0.0


def _oscillator() -> fs.Problem:
    return scenario("brusselator", cells=20, dt=0.05, t_end=25)


def _slow_heater(jump: float) -> fs.Problem:
    return replace(kinds.heater(lambda t: 1.0 if t < jump else 3.0), dt=0.01, control_weight=3)


_RUNAWAY = _runaway(2.5)
_optimal = partial(_simulated, controller="optimal")
MPC = {
    "Bratu": partial(_optimal, _BRATU, known=True),
    "Burgers": partial(_optimal, partial(scenario, "burgers", cells=100, dt=0.1)),
    "large": partial(_optimal, partial(scenario, "large_state", cells=40), known=True),
    "Brusselator": partial(_optimal, _BRUSSELATOR, rank=24),
    "limited": partial(_optimal, _BRUSSELATOR, rank=24, known=True, max_input=1),
    "sensors": partial(_simulated, _BRUSSELATOR, **_FIVE),
    "disturbed": partial(_optimal, _ALLEN_CAHN, process_noise=0.02, max_input=2, **_NINE),
    "plate": partial(_optimal, _PLATE, rank=30),
    "Kuramoto": partial(_optimal, _KURAMOTO),
    "wave": partial(_optimal, kinds.pendulums, known=True, max_input=25),
    "runaway": partial(_optimal, _RUNAWAY, known=True),
    "at the limit": partial(_optimal, _RUNAWAY, known=True, max_input=19),
    "blow-up": partial(_optimal, _runaway(4.0), known=True, max_input=90),
    "ignition": partial(_optimal, _BRATU, known=True, max_input=40, process_noise=0.3),
    "kicked": partial(_kicked, 2.4, 25),
    "kicked harder": partial(_kicked, 3.5, 55),
    "too weak": partial(_kicked, 3.0, 29),
    "oscillator": partial(_optimal, _oscillator, rank=16, known=True, max_input=0.15),
    "step": partial(_optimal, kinds.heater, known=True),
    "preview": partial(_optimal, partial(_slow_heater, 2.99), known=True),
    "late preview": partial(_optimal, partial(_slow_heater, 4.37), known=True, max_input=3.1),
    "upset": partial(
        _on_rig, rigs.BISTABLE, "upset", rank=12, law="optimal", max_input=4, copies=3
    ),
    "other shape": partial(_on_rig, rigs.BURGERS, "shape", rank=12, law="optimal", copies=3),
}


def _outcomes(plants: dict[str, Callable[[int], Outcome]], seed: int) -> tuple[np.ndarray, float]:
    found, start = [], time.process_time()
    for plant in plants.values():
        try:
            found.append(plant(seed))
        except fs.NumericalError:
            found.append((np.inf, np.inf))
    return np.array(found), time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithm", choices=("filter", "mpc"))
    parser.add_argument("variants", nargs="*")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first plant to run, from 0")
    given = parser.parse_intermixed_args()
    plants, tuning = (FILTER, filter_tuning) if given.algorithm == "filter" else (MPC, mpc_tuning)
    plants = dict([*plants.items()][given.first :])
    warnings.simplefilter("ignore", fs.SdreWarning)
    _outcomes(plants, given.seed)  # reduces the models, which is not timed
    usual, seconds = _outcomes(plants, given.seed)
    print("Plants:", ", ".join(plants), "\nscore", *(f"{x:6.2f}" for x in usual[:, 1]))
    for variant in given.variants:
        pairs = (change.split("=") for change in variant.split(","))
        changes = {name: type(getattr(tuning, name))(value) for name, value in pairs}
        with patch.multiple(tuning, **changes):
            found, taken = _outcomes(plants, given.seed)
        print(f"{variant}: {taken / seconds:.2f} times the time")
        print("cost ", *(f"{x:6.2f}" for x in 100 * (found[:, 0] / usual[:, 0] - 1)))
        print("score", *(f"{x:6.2f}" for x in found[:, 1] - usual[:, 1]), flush=True)


if __name__ == "__main__":
    with single_thread():
        main()
