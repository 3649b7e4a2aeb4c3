"""A simulated experiment: model, controller, plant, simulate."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from fem_sdre.control.catalogue import LAWS, REGRESSIONS, Entry
from fem_sdre.control.controller import Controller
from fem_sdre.core.errors import RiccatiError, WarningLog
from fem_sdre.core.model import no_progress
from fem_sdre.core.options import takes
from fem_sdre.core.threads import single_thread
from fem_sdre.estimation.briefing import Briefing
from fem_sdre.estimation.estimator import Known
from fem_sdre.full.model import FullModel
from fem_sdre.offline.projection import Reducer, attach
from fem_sdre.offline.stage import reduce_model
from fem_sdre.problem.statement import Problem, require_problem
from fem_sdre.reduced.basis import require_room
from fem_sdre.reduced.model import ReducedModel, load_model
from fem_sdre.report.folder import ResultFolder
from fem_sdre.report.result import Result
from fem_sdre.simulation.loop import closed_loop
from fem_sdre.simulation.options import RunOptions
from fem_sdre.simulation.plant import Plant


@takes(RunOptions)
def run(problem: Problem, **options: Any) -> Result:
    """Simulate the plant under u = -K(x; mu) x, while the unknown parameters mu are learnt."""
    start, chosen = time.perf_counter(), RunOptions(**options)
    truth = require_problem(problem).values
    truth(0.0)
    learning = chosen.estimator if problem.bounds else None
    law, estimator = LAWS[chosen.controller], _estimator(learning, chosen)
    with single_thread(), FullModel(problem) as full, ExitStack() as stack:
        log = WarningLog(speak=full.ranks.rank == 0)
        _require_fit(full, chosen)
        folder = None if chosen.out is None else stack.enter_context(ResultFolder(chosen.out, full))

        needed = law.reduced or estimator.reduced or chosen.plant == "reduced"
        reduced = _model(problem, full, chosen, needed, log)
        online, given = time.perf_counter(), None if learning else truth
        noise = chosen.regressor_noise, chosen.seed
        briefing = Briefing(full.setting, chosen, log, reduced, full, given, *noise)
        controller = stack.enter_context(closing(Controller.assembled(briefing, law, estimator)))
        plant = stack.enter_context(closing(Plant(full, controller, truth, chosen)))
        result = _simulate(plant, controller, chosen, folder, (start, online))

        if folder is not None:
            folder.finish(result, np.array([truth(t) for t in result.times]))
    return result


def _estimator(regression: str | None, options: RunOptions) -> Entry:
    if regression is None and options.sensors is None:
        return Entry(Known)
    return REGRESSIONS[regression or "weak"]  # its filter finds the state from few sensors


def _require_fit(full: FullModel, options: RunOptions) -> None:
    """Refuses before the offline stage what the controller would refuse after it."""
    space = full.space
    options.input_limit(len(full.setting.control_weight))
    if (points := options.sensor_points(space.nodes.shape[1])) is not None:
        space.grid.sampler(points, space.size, full.ranks)
    elif options.sensors is not None:
        require_room(options.sensors, space.unknowns)


def _model(
    problem: Problem, full: FullModel, options: RunOptions, needed: bool, log: WarningLog
) -> ReducedModel | None:
    """The given or a new reduced model. The quick checks come before the long work."""
    model = options.model
    if model is not None:
        with full.ranks.together():
            model = model if isinstance(model, ReducedModel) else load_model(model)
        model = attach(model, full)
    reducer = Reducer(full) if needed and model is None else None
    if options.controller != "none" and full.ranks.norm(full.initial):
        _require_stabilisable(problem, full, log)
    if reducer is not None:
        model = reduce_model(problem, reducer, options, options.progress or no_progress)
    for message in model.warnings if needed else ():
        log.add(message, message)
    return model if needed else None


def _require_stabilisable(problem: Problem, full: FullModel, log: WarningLog) -> None:
    """Asks the plant itself, since a POD basis can miss the mode that no actuator reaches."""
    try:
        rate = full.growth_rate(problem.values(0.0))
    except RiccatiError as error:
        raise type(error)(f"At t = 0: {error}") from None
    if rate * full.setting.dt >= 1:
        log.add(
            "step",
            f"The plant grows at the rate {rate:.3g}, and implicit Euler damps growth that is "
            f"faster than 1 / dt. Use a dt well below {1 / rate:.2g}.",
        )


def _simulate(
    plant: Plant, controller: Controller, options: RunOptions, folder: Any, clock: Sequence[float]
) -> Result:
    """`clock` has the times at which the run and its online stage began."""
    (start, online), full, reduced = clock, plant.full, controller.briefing.reduced
    rows, states, recording = [], [], 0.0
    for row, state in closed_loop(plant, controller, options.holds_gain):
        pause = time.perf_counter()
        rows.append(row)
        if options.keep_states:
            states.append(state.full)
        if folder is not None:
            folder.record(row, state)
        (options.progress or no_progress)("Control", plant.steps, full.setting.steps)
        recording += time.perf_counter() - pause
    seconds = {
        "offline": online - start,
        "online": time.perf_counter() - online - recording,
        "gain": 0.0 if controller.law is None else controller.law.seconds,
    }
    times, costs, norms, inputs, outputs, means, stds = map(np.array, zip(*rows, strict=True))
    return Result(
        *(float(costs[-1]), full.setting.names, times, norms, inputs[1:], outputs, means, stds),
        unknowns=full.space.unknowns,
        rank=None if reduced is None else reduced.rank,
        seconds=full.ranks.everyones(seconds)[0],
        warnings=controller.briefing.log.messages,
        nodes=full.space.nodes,
        final_state=state.full,
        states=np.array(states) if options.keep_states else None,
        _picture=full.space.grid.picture(state.full, full.ranks),
        _ranks=full.ranks,
    )
