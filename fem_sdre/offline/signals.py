"""Snapshots that cover the range of each measured signal."""

import numpy as np

from fem_sdre.offline.runs import Runner
from fem_sdre.offline.samples import Sample, farthest_first, find_targets
from fem_sdre.offline.snapshot_run import Run, open_plant
from fem_sdre.support import Array, InputError, NumericalError, WarningLog


def cover_signals(
    runner: Runner, central: Sample, samples: list[Sample], start: Array, log: WarningLog
) -> None:
    """Runs the `central` sample through a step of each signal to each end of its range, and stores
    the targets there of two distant `samples` too. If the step does not move the target, the run
    begins at the distance `start` from it."""
    model = runner.model
    others = farthest_first(central.target, [sample.target for sample in samples])[1:3]
    for name, *ends in model.setting.signals:
        own = np.equal(model.setting.names, name)
        for end in ends:
            try:
                _step(runner, central, np.where(own, end, central.target.parameters), start)
            except (NumericalError, InputError) as error:
                log.add(name, f"The basis does not cover the signal {name!r} at {end:g}. {error}")
            for near in others:
                found = find_targets(model, near, np.where(own, end, near.parameters)[None])
                for target in filter(None, found):
                    runner.store.add_target(target)


def _step(runner: Runner, sample: Sample, mu: Array, start: Array) -> None:
    runner.total += 1
    with open_plant(runner.model, lambda time: mu, sample.target, runner.tolerance) as plant:
        shift = sample.target.state - plant.target.state
        runner.follow(plant, Run(sample.gain, shift if runner.model.norm(shift) else start))
