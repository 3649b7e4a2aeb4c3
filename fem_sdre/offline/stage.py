"""The public functions of the offline stage, which collect snapshots and build a POD-DEIM model."""

from typing import Any

from fem_sdre.dynamics import InputOptions, Progress, no_progress
from fem_sdre.full.model import FullModel
from fem_sdre.offline.batch import BatchCollector
from fem_sdre.offline.options import SNAPSHOT_SETS, Offline, ReduceOptions
from fem_sdre.offline.projection import Reducer
from fem_sdre.offline.snapshots import SnapshotCollector, Snapshots
from fem_sdre.problem.collective import collective
from fem_sdre.problem.statement import Problem
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support import InputError, WarningLog, require_choice
from fem_sdre.support.options import takes
from fem_sdre.support.threads import single_thread

_FINE, _COARSE = 3e-13, 1e-7
"""The relative tolerance to which snapshots are stored: for a rank that the user chooses, and for
the default rank."""


@collective
def collect_snapshots(
    problem: Problem,
    kind: str | None = None,
    *,
    progress: Progress | None = None,
    upsets: int | None = None,
    starts: Any = None,
    setpoints: Any = None,
) -> Snapshots:
    """Simulate once, for several calls of `reduce`.

    kind: "lqr" drives the true plant with the LQR gain of each parameter sample. "lqr+adjoint"
        adds the samples' adjoint states. "sdre" and "uncontrolled" are one run of the true plant.
        "sampled" simulates the model at values drawn from the bounds, and needs no true value.
        The default is "lqr", or "sampled" if a true value is missing. A batch has its own set.
    upsets, starts, setpoints: as for `reduce`.
    """
    chosen = _kind(problem, kind)
    options = Offline(snapshots=kind, upsets=upsets, starts=starts, setpoints=setpoints)
    with single_thread(), FullModel(problem) as model:
        progress = progress or no_progress
        if model.setting.batch:
            free = InputOptions().input_range(model.setting.inputs, model.setting.dt)
            return BatchCollector(problem, Reducer(model), options, free, _FINE, progress).collect()
        return SnapshotCollector(problem, model, chosen, options, _FINE, progress).collect()


@collective
@takes(ReduceOptions)
def reduce(problem: Problem, **options: Any) -> ReducedModel:
    """The POD-DEIM model of a problem, for `Controller`, for `run`, or to save."""
    chosen = ReduceOptions(**options)
    with single_thread(), FullModel(problem) as model:
        reduced = reduce_model(problem, Reducer(model), chosen, chosen.progress or no_progress)
    log = WarningLog(speak=model.ranks.rank == 0)
    for message in reduced.warnings:
        log.add(message, message)
    return reduced


def reduce_model(
    problem: Problem, reducer: Reducer, options: Any, progress: Progress
) -> ReducedModel:
    """The `options` are `Offline`, and have `InputLimits`."""
    model = reducer.model
    inputs = options.input_range(model.setting.inputs, model.setting.dt)
    snapshots = options.snapshots
    if not isinstance(snapshots, Snapshots):
        tolerance = _COARSE if options.rank is None else _FINE
        kind = _kind(problem, snapshots)
        collector: BatchCollector | SnapshotCollector
        if model.setting.batch:
            collector = BatchCollector(problem, reducer, options, inputs, tolerance, progress)
        else:
            collector = SnapshotCollector(problem, model, kind, options, tolerance, progress)
        snapshots = collector.collect()
    elif snapshots.problem is not problem:
        raise InputError("These snapshots are of another Problem object. Collect them again.")
    elif any(extra is not None for extra in (options.upsets, options.starts, options.setpoints)):
        raise InputError("Give upsets, starts and setpoints to collect_snapshots, which runs them.")
    return reducer.reduce(snapshots, options, progress)


def _kind(problem: Problem, kind: str | None) -> str:
    problem.require("The offline stage")
    problem.setting.require_ranges()
    if kind is None:
        return "sampled" if problem.missing else "lqr"
    require_choice("snapshot set", kind, SNAPSHOT_SETS)
    if kind != "sampled":
        problem.values(0.0)
    return kind
