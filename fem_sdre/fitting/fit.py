"""`fit`: grey-box identification of a problem's parameters from measured logs."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_sdre.dynamics import Progress
from fem_sdre.estimation.coordinates import UnitCube
from fem_sdre.estimation.estimator import Estimate
from fem_sdre.fitting.experiment import Experiment
from fem_sdre.fitting.findings import notes_of, warnings_of
from fem_sdre.fitting.logs.log import Log
from fem_sdre.fitting.procedure import Optimum
from fem_sdre.fitting.replay import chosen_start, curves_of, misfits, signal_ranges, solved
from fem_sdre.fitting.result import Choice, Fit
from fem_sdre.problem.collective import collective
from fem_sdre.problem.statement import Problem
from fem_sdre.support import InputError, WarningLog

_DEVIATIONS, _DRIFT = 5.0, 0.1
"""The new bounds lie so many deviations from an estimate, and at least this share of it, since a
rig may drift from its logs."""


@collective
def fit(
    problem: Problem,
    *logs: Log,
    start: str | None = None,
    select: bool = False,
    progress: Progress | None = None,
) -> Fit:
    """Fit the parameters in the problem's `bounds` to measured logs, by least squares.

    Each log is one experiment, with a column for each actuator and signal, and for some sensors.
    It begins at its time 0, or where `between` cut it. The bounds are all that the search needs.

    start: the state at which each experiment begins. "initial" is the problem's, "steady" is at
        rest under the first inputs and signals, and "free" is estimated. The default is the first
        if the problem has one, and else the second.
    select: whether to drop each parameter whose bounds hold zero, unless the data call for it.
    progress: called with a stage, its part done, and its total.
    """
    began, stated = time.perf_counter(), start
    start, cube = chosen_start(problem, stated), UnitCube(problem.setting)
    if not logs:
        raise InputError("A fit needs at least one log, as fs.read_log returns.")
    if not len(cube):
        raise InputError("A fit needs unknown parameters: give each its range in bounds.")
    if select not in (True, False) or (select and not cube.candidates.any()):
        raise InputError("select=True needs candidates: parameters whose bounds hold zero.")
    log = WarningLog(speak=problem.comm.rank == 0)
    if stated is None and start == "initial" and any(map(_is_cut, logs)):
        log.add(
            "cut",
            "A log was cut, but its experiment begins at the problem's initial state. If the rig "
            'was not in that state then, give start="free" or "steady". If it was, give "initial".',
        )
    solution, setting, experiments = solved(
        problem, logs, start, progress, log, lambda own: own.solve(select)
    )
    for message in warnings_of(solution, setting):
        log.add(message, message)

    order, z = [cube.names.index(name) for name in problem.bounds], solution.best.point[: len(cube)]
    covariance = solution.uncertainty.covariance[np.ix_(order, order)]
    std, slopes = np.sqrt(covariance.diagonal()), cube.slopes(z)[order]
    pairs = zip(cube.values(z)[order].tolist(), (std * abs(slopes)).tolist(), strict=True)
    parameters = {name: Estimate(*pair) for name, pair in zip(problem.bounds, pairs, strict=True)}
    scales = np.divide(np.sign(slopes), std, np.zeros(len(std)), where=std > 0)
    correlation = covariance * np.outer(scales, scales)
    np.fill_diagonal(correlation, 1.0)
    curves = curves_of(solution, setting)
    return Fit(
        parameters=parameters,
        correlation=correlation,
        rms=misfits(curves),
        warnings=log.messages,
        notes=tuple(notes_of(solution, setting)),
        curves=tuple(curves),
        selected=tuple(cube.names[j] for j in order if cube.candidates[j] and solution.free[j]),
        runners_up=_runners_up(solution, cube, order),
        problem=_fitted(problem, parameters, experiments),
        start=start,
        rank=solution.rank,
        seconds=time.perf_counter() - began,
    )


def _is_cut(log: object) -> bool:
    return (
        isinstance(log, Log)
        and log.start > 0
        and any((log.uncut(n)[0] < log.start).any() for n in log)
    )


def _runners_up(solution: Optimum, cube: UnitCube, order: Sequence[int]) -> tuple[Choice, ...]:
    choices = []
    for free, minimum, score in solution.subsets[1:5]:
        values, kept = cube.values(minimum.point[: len(cube)]), [j for j in order if free[j]]
        terms = tuple(cube.names[j] for j in kept if cube.candidates[j])
        parameters = {cube.names[j]: float(values[j]) for j in kept}
        choices.append(Choice(terms, float(score - solution.subsets[0].score), parameters))
    return tuple(choices)


def _fitted(
    problem: Problem, estimates: dict[str, Estimate], experiments: Sequence[Experiment]
) -> Problem:
    """A candidate that was dropped becomes a known zero."""
    bounds = {}
    for name, (mean, std) in estimates.items():
        (lower, upper), room = problem.bounds[name], max(_DEVIATIONS * std, _DRIFT * abs(mean))
        if room:
            bounds[name] = max(lower, mean - room), min(upper, mean + room)
    parameters = {**problem.parameters, **{name: mean for name, (mean, _) in estimates.items()}}
    signals = signal_ranges(problem, experiments)
    return replace(problem, parameters=parameters, bounds=bounds, signals=signals, samples=())
