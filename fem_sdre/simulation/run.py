"""`run`, a simulated experiment: it builds the model, the compensator and the plant, and loops."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

from fem_sdre.control.catalogue import LAWS, REGRESSIONS, Entry
from fem_sdre.control.compensator import Compensator
from fem_sdre.control.margins.analysis import margins_of, why_no_margins
from fem_sdre.control.margins.result import Margins
from fem_sdre.control.predictor import design_system
from fem_sdre.dynamics import CONTINUOUS, NUDGE, System, no_progress
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.estimation.configuration import Configuration, configure
from fem_sdre.estimation.estimator import Known
from fem_sdre.estimation.options import any_level, are_names
from fem_sdre.estimation.weak import reduced_system
from fem_sdre.full.model import FullModel
from fem_sdre.offline.compatibility import compatible_model
from fem_sdre.offline.projection import Reducer
from fem_sdre.offline.stage import reduce_model
from fem_sdre.problem.collective import collective
from fem_sdre.problem.statement import Problem, require_problem
from fem_sdre.reduced.model import ReducedModel, load_model
from fem_sdre.report.folder import ResultFolder
from fem_sdre.report.result import Result
from fem_sdre.simulation.loop import closed_loop
from fem_sdre.simulation.options import RunOptions
from fem_sdre.simulation.plant import Plant, Truth, noisy_regressors
from fem_sdre.simulation.preflight import require_fit, require_target
from fem_sdre.simulation.record import Record
from fem_sdre.simulation.regret import Regret
from fem_sdre.support import InputError, NumericalError, WarningLog
from fem_sdre.support.options import takes
from fem_sdre.support.threads import single_thread


@collective
@takes(RunOptions)
def run(problem: Problem, **options: Any) -> Result:
    """Simulate the plant under u = u* - K(x) (x - x*), while the unknown parameters are learnt."""
    start, chosen = time.perf_counter(), RunOptions(**options)
    require_problem(problem).require("A run", *("dt", "t_end") * (chosen.controller == "none"))
    values = problem.values
    values(0.0)
    chosen = chosen.for_rig(problem.setting)
    learning = chosen.estimator if problem.bounds else None
    law, estimator = LAWS[chosen.controller], _estimator(learning, chosen, bool(problem.limits))
    with single_thread(), FullModel(problem) as full, ExitStack() as stack:
        log = WarningLog(speak=full.ranks.rank == 0)
        require_fit(full, chosen, log)
        limits = chosen.limits(full.setting.inputs)
        truth = stack.enter_context(closing(Truth(full, values, limits)))
        folder, named = None, chosen.sensors if are_names(chosen.sensors) else ()
        if chosen.out is not None:
            folder = stack.enter_context(ResultFolder(chosen.out, full, named))

        needed = law.reduced or estimator.reduced or chosen.plant == "reduced"
        reduced = _model(problem, full, truth, chosen, needed, log)
        online = time.perf_counter()
        setting = full.setting if learning else full.setting.knowing(problem.parameters)
        if reduced is not None:
            setting = replace(setting, signals=reduced.setting.signals)
            reduced = replace(reduced, setting=setting)
        config = configure(chosen, setting, full.space.layout, reduced)
        config.log, config.end = log, (setting.steps - NUDGE) * setting.dt
        config.holds_gain = chosen.holds_gain
        compensator = _compensator(config, full, reduced, law, estimator, chosen)
        stack.enter_context(closing(compensator))
        plant = stack.enter_context(closing(Plant(full, reduced, truth, config, chosen)))
        result = _simulate(problem, plant, compensator, chosen, folder, (start, online))

        if folder is not None:
            folder.finish(result, chosen.animate)
    return result


def _estimator(regression: str | None, options: RunOptions, limited: bool) -> Entry:
    """Under noise, the distance from a limit needs the filter's doubt."""
    unused = options.controller == "none" and are_names(options.sensors)
    noisy = any_level(options.sensor_noise) or any_level(options.process_noise)
    doubts = limited and noisy and options.controller != "none"
    if regression is None and ((options.sensors is None and not doubts) or unused):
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
    if needed:
        problem.require("A reduced model")
    reducer = Reducer(full) if needed and model is None else None
    require_target(full, truth, options.controller != "none", log)
    if reducer is not None:
        model = reduce_model(problem, reducer, options, options.progress or no_progress)
        model = model.under(full.setting)
    for message in model.warnings if needed else ():
        log.add(message, message)
    return model if needed else None


def _compensator(
    config: Configuration,
    full: FullModel,
    reduced: ReducedModel | None,
    law: Entry,
    estimator: Entry,
    options: RunOptions,
) -> Compensator:
    """With sensors it is a user's `Controller`, which knows nothing of the plant's time scheme.
    With the whole state it takes the plant's own steps, unless those are as good as continuous."""
    scheme, substeps = full.setting.scheme, options.substeps
    systems: dict[bool, System[Any]] = {False: SteppedSystem(full, scheme, substeps, 1e-11)}
    deployed = options.sensors is not None
    if reduced is not None:
        smooth = scheme != "euler" and substeps > 1 and not options.holds_gain
        scheme = CONTINUOUS if deployed or (smooth and options.estimator != "strong") else scheme
        systems[True] = reduced_system(reduced, config, scheme, substeps)
    estimating = estimator.make(config, systems[estimator.reduced])
    if options.regressor_noise:
        estimating.perturb = partial(noisy_regressors, full, options)
    deciding = law.make(config, design_system(systems[law.reduced]))
    return Compensator(config, reduced, estimating, deciding)


def _simulate(
    problem: Problem,
    plant: Plant,
    compensator: Compensator,
    options: RunOptions,
    folder: ResultFolder | None,
    clock: Sequence[float],
) -> Result:
    """`clock` has the times at which the run and its online stage began."""
    (start, online), recording = clock, 0.0
    regret = Regret(plant, compensator)
    record = Record(problem, plant, compensator.config, options)
    try:
        for row, state in closed_loop(plant, compensator):
            pause = time.perf_counter()
            record.add(row, state)
            if record.rows == 2:
                first = row.input
            if folder is not None:
                folder.record(row, state, plant.boundary_inputs)
            (options.progress or no_progress)("Control", plant.steps, plant.full.setting.steps)
            recording += time.perf_counter() - pause
    except NumericalError as error:
        if folder is not None and record.rows > 1:
            folder.draw(record.result({}), failure=str(error))
        raise
    seconds = {
        "offline": online - start,
        "online": time.perf_counter() - online - recording,
        "gain": 0.0 if compensator.law is None else compensator.law.seconds,
    }
    record.warn_of_breaches()
    _blame_the_scheme(plant, compensator)
    notes = regret.report(first, row.cost)
    margins, why = _margins(compensator)
    result = record.result(seconds)
    return replace(result, notes=result.notes + notes, margins=margins, no_margins=why)


def _margins(compensator: Compensator) -> tuple[Margins | None, str | None]:
    """The margins, with a warning if they are thin. Or why there are none, which spoils no run."""
    if why := why_no_margins(compensator):
        return None, why
    try:
        margins = margins_of(compensator)
    except (NumericalError, InputError) as error:
        return None, f"they could not be found. {error}"
    if warning := margins.warning():
        compensator.log.add("margins", warning)
    return margins, None


def _blame_the_scheme(plant: Plant, compensator: Compensator) -> None:
    """With sensors the filter takes time to be continuous, which a plant in coarse steps belies."""
    system, belief, log = plant.system, compensator.estimator.belief, compensator.log
    if system.measure is None or system.substeps >= (100 if system.scheme == "euler" else 4):
        return
    off = abs(belief.mean - plant.target.parameters) > 4 * belief.std
    doubted = any("Sensor" in text or "stopped explaining" in text for text in log.messages)
    if doubted or off[compensator.config.setting.unknown].any():
        log.add(
            "scheme",
            f"The filter did not fit this plant. One cause may be the plant's own {system.scheme} "
            "steps: like a Controller, the filter takes time to be continuous. To rule that out, "
            'give the problem scheme="second-order", and the run substeps=4.',
        )
