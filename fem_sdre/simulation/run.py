"""A simulated experiment: model, controller, plant, simulate."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any

from fem_sdre.control.catalogue import LAWS, REGRESSIONS, Entry
from fem_sdre.control.controller import Controller
from fem_sdre.dynamics.model import no_progress
from fem_sdre.estimation.configuration import CONTINUOUS, Configuration
from fem_sdre.estimation.estimator import Known
from fem_sdre.full.model import FullModel
from fem_sdre.offline.compatibility import compatible_model
from fem_sdre.offline.projection import Reducer
from fem_sdre.offline.stage import reduce_model
from fem_sdre.problem.statement import Problem, require_problem
from fem_sdre.reduced.model import ReducedModel, load_model
from fem_sdre.report.folder import ResultFolder
from fem_sdre.report.result import Result
from fem_sdre.simulation.loop import closed_loop
from fem_sdre.simulation.options import RunOptions
from fem_sdre.simulation.plant import Plant, Truth
from fem_sdre.simulation.preflight import require_fit, require_target
from fem_sdre.simulation.record import Record
from fem_sdre.support.errors import NumericalError, WarningLog
from fem_sdre.support.options import takes
from fem_sdre.support.threads import single_thread


@takes(RunOptions)
def run(problem: Problem, **options: Any) -> Result:
    """Simulate the plant under u = u* - K(x) (x - x*), while the unknown parameters are learnt."""
    start, chosen = time.perf_counter(), RunOptions(**options)
    values = require_problem(problem).values
    values(0.0)
    learning = chosen.estimator if problem.bounds else None
    law, estimator = LAWS[chosen.controller], _estimator(learning, chosen)
    with single_thread(), FullModel(problem) as full, ExitStack() as stack:
        log = WarningLog(speak=full.ranks.rank == 0)
        require_fit(full, chosen, log)
        truth = stack.enter_context(
            closing(Truth(full, values, chosen.limits(full.setting.inputs)))
        )
        folder = None if chosen.out is None else stack.enter_context(ResultFolder(chosen.out, full))

        needed = law.reduced or estimator.reduced or chosen.plant == "reduced"
        reduced = _model(problem, full, truth, chosen, needed, log)
        online = time.perf_counter()
        config = _configure(full, reduced, chosen, log, given=None if learning else values)
        controller = stack.enter_context(closing(Controller.assembled(config, law, estimator)))
        plant = stack.enter_context(closing(Plant(truth, values, config, chosen)))
        result = _simulate(problem, plant, controller, chosen, folder, (start, online))

        if folder is not None:
            folder.finish(result, chosen.animate)
    return result


def _estimator(regression: str | None, options: RunOptions) -> Entry:
    if regression is None and options.sensors is None:
        return Entry(Known)
    return REGRESSIONS[regression or "weak"]  # its filter finds the state from few sensors


def _model(
    problem: Problem,
    full: FullModel,
    truth: Truth,
    options: RunOptions,
    needed: bool,
    log: WarningLog,
) -> ReducedModel | None:
    """The given or a new reduced model. The quick checks come before the long work."""
    model = options.model
    if model is not None:
        with full.ranks.together():
            model = model if isinstance(model, ReducedModel) else load_model(model)
        model = compatible_model(model, full)
    reducer = Reducer(full) if needed and model is None else None
    require_target(full, truth, options.controller != "none", log)
    if reducer is not None:
        model = reduce_model(problem, reducer, options, options.progress or no_progress)
        model = model.under(full.setting)
    for message in model.warnings if needed else ():
        log.add(message, message)
    return model if needed else None


def _configure(
    full: FullModel, reduced: ReducedModel | None, options: RunOptions, log: WarningLog, **more: Any
) -> Configuration:
    """The filter follows the plant's own steps, unless those are as good as continuous time."""
    setting = full.setting
    smooth = setting.scheme != "euler" and options.substeps > 1 and not options.holds_gain
    more["scheme"] = CONTINUOUS if smooth and options.estimator != "strong" else setting.scheme
    more |= {name: getattr(options, name) for name in ("substeps", "regressor_noise", "seed")}
    return Configuration.of(
        options, full.space.layout, setting=setting, log=log, reduced=reduced, full=full, **more
    )


def _simulate(
    problem: Problem,
    plant: Plant,
    controller: Controller,
    options: RunOptions,
    folder: ResultFolder | None,
    clock: Sequence[float],
) -> Result:
    """`clock` has the times at which the run and its online stage began."""
    (start, online), recording = clock, 0.0
    record = Record(problem, plant, controller.config, options)
    try:
        for row, state in closed_loop(plant, controller, options.holds_gain):
            pause = time.perf_counter()
            record.add(row, state)
            if folder is not None:
                folder.record(row, state, plant.boundary_inputs(plant.input))
            (options.progress or no_progress)("Control", plant.steps, plant.full.setting.steps)
            recording += time.perf_counter() - pause
    except NumericalError as error:
        if folder is not None and record.rows > 1:
            folder.draw(record.result({}), failure=str(error))
        raise
    seconds = {
        "offline": online - start,
        "online": time.perf_counter() - online - recording,
        "gain": 0.0 if controller.law is None else controller.law.seconds,
    }
    return record.result(seconds)
