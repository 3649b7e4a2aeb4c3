"""Sets up a problem's full model for some logs, and holds its readings against theirs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fem_sdre.dynamics import Progress, Setting, no_progress
from fem_sdre.fitting.experiment import Experiment
from fem_sdre.fitting.findings import outliers_of
from fem_sdre.fitting.logs.log import Log
from fem_sdre.fitting.procedure import Optimum, Procedure
from fem_sdre.fitting.residuals import rms
from fem_sdre.fitting.simulator import STARTS
from fem_sdre.fitting.workshop import Workshop
from fem_sdre.full.model import FullModel
from fem_sdre.problem.collective import collective
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError, WarningLog, require_choice
from fem_sdre.support.threads import single_thread


class Curve(NamedTuple):
    """One sensor in one log: what it `measured` at the `times`, what the `model` reads there, and a
    mask of the `outliers`, which no figure counts."""

    times: Array
    measured: Array
    model: Array
    outliers: Array


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """A model against a log. `rms` is the root mean square misfit by sensor, and `curves` has the
    readings by sensor."""

    rms: dict[str, float]
    curves: dict[str, Curve]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Validation(rms={self.rms})"


def chosen_start(problem: Problem, start: str | None) -> str:
    stated = problem.initial is not None or problem.disturbance is not None
    if start is None:
        return "initial" if stated else "steady"
    require_choice("start", start, STARTS)
    if start == "initial" and not stated:
        raise InputError('start="initial" needs the problem\'s initial. Give it, or another start.')
    return start


def signal_ranges(
    problem: Problem, experiments: Sequence[Experiment]
) -> dict[str, tuple[float, float] | None]:
    """The range of each signal in the logs, together with any that the problem states."""
    ranges = dict(problem.signals)
    for name, stated in problem.signals.items():
        values = [*(stated or ())]
        for own in (own for own in experiments if name in own.signals):
            times, logged = own.signals[name]
            inside = logged[(times >= own.start) & (times <= own.end)]
            values += [*inside, *np.interp([own.start, own.end], times, logged)]
        if values:
            low, high = float(min(values)), float(max(values))
            margin = (0.1 * abs(low) or 1.0) if low == high else 0.0
            ranges[name] = low - margin, high + margin
    return ranges


def solved(
    problem: Problem,
    logs: Sequence[Log],
    start: str,
    progress: Progress | None,
    warnings: WarningLog,
    work: Callable[[Procedure], Optimum],
) -> tuple[Optimum, Setting, list[Experiment]]:
    """Does that `work` of the procedure."""
    if not problem.probes:
        raise InputError("A fit needs the problem's sensors, named as the log's columns are.")
    labels = ["the log"] if len(logs) == 1 else [f"log {k + 1}" for k in range(len(logs))]
    setting, pairs = problem.setting, zip(logs, labels, strict=True)
    experiments = [Experiment(log, setting, label, warnings) for log, label in pairs]
    if (count := sum(len(own.values) for own in experiments)) <= len(setting.unknown):
        raise InputError(
            f"The logs have {count} reading(s), and a fit needs more than its "
            f"{len(setting.unknown)} unknown parameter(s)."
        )
    length = max(own.end - own.start for own in experiments) or 1.0
    spacing = min(length / (len(own.grid(fine=True)) + 1) for own in experiments)
    signals = signal_ranges(problem, experiments)
    logged = {name for name in signals if all(name in own.signals for own in experiments)}
    parameters = {name: value for name, value in problem.parameters.items() if name not in logged}
    plain: dict[str, Any] = {
        "outputs": (),
        "limits": (),
        "samples": (),
        "scheme": "euler",
        "dt": spacing,
        "t_end": length,
    }
    posed = replace(problem, parameters=parameters, signals=signals, **plain)
    with single_thread(), FullModel(posed) as model:
        for message in model.warnings:
            warnings.add(message, message)
        workshop = Workshop(posed, model, experiments, start, progress or no_progress)
        solution = workshop.lead(lambda: work(Procedure(workshop, experiments, start == "free")))
    return solution, setting, experiments


def curves_of(solution: Optimum, setting: Setting) -> list[dict[str, Curve]]:
    """For each log, by sensor."""
    data = solution.data
    curves: list[dict[str, Curve]] = [{} for _ in range(data.experiments[-1] + 1)]
    for own in data.series:
        parts = data.times, data.values, solution.best.readings, data.outliers
        name = setting.sensors[data.sensors[own.start]].name
        curves[data.experiments[own.start]][name] = Curve(*(part[own] for part in parts))
    return curves


def misfits(curves: Sequence[dict[str, Curve]]) -> dict[str, float]:
    """The root mean square by sensor, over all these logs."""
    errors: dict[str, list[Array]] = {}
    for name, curve in (entry for log in curves for entry in log.items()):
        errors.setdefault(name, []).append((curve.model - curve.measured)[~curve.outliers])
    return {name: rms(np.concatenate(parts)) for name, parts in errors.items()}


@collective
def replay(
    problem: Problem, log: Log, start: str, *, progress: Progress | None = None
) -> Validation:
    """For a problem without unknown parameters."""
    warnings = WarningLog(speak=problem.comm.rank == 0)
    solution, setting, _ = solved(problem, [log], start, progress, warnings, Procedure.predict)
    for message in outliers_of(solution, setting):
        warnings.add(message, message)
    curves = curves_of(solution, setting)
    return Validation(misfits(curves), curves[0], warnings.messages)
