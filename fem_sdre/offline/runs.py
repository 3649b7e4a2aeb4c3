"""Simulates snapshot runs of the full model, and stores their states.

A run ends early once it adds nothing new to the POD basis, grows too much, or blows up.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager

import numpy as np

from fem_sdre.dynamics import Progress
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.dynamics.trajectory import Trajectory
from fem_sdre.full.model import FullModel
from fem_sdre.full.serial_copy import SerialCopy
from fem_sdre.offline.snapshot_run import Run
from fem_sdre.offline.store import ROUGH, Store
from fem_sdre.offline.task_farm import Job, TaskFarm
from fem_sdre.support import Array, NumericalError, RiccatiError

_GROWTH = 10.0
"""A trajectory is followed until it has grown this much: the controller will not go there."""
_LEAST_NOVELTY = 1e-4
"""A state is not new if less than this share of it lies outside the earlier runs' modes."""
_RETRY = 8
"""The number of substeps with which a main run is repeated if its first step fails."""


class Runner:
    """Simulates runs into a `store`.

    `total` is the number of runs that the progress counts towards, and `tolerance` is that of
    Newton's method. `blow_up` is the time at which a main run first failed, if any did.
    """

    def __init__(self, model: FullModel, store: Store, progress: Progress) -> None:
        self.model, self.store, self._progress = model, store, progress
        self.tolerance = max(store.tolerance / 10, 1e-13)
        self._brief = store.tolerance > 1e-10
        self._farm: TaskFarm | None = None
        self.done, self.total, self._peak = 0, 1, 0.0
        self.largest_input = np.zeros(model.setting.inputs)
        self.blow_up: float | None = None

    @contextmanager
    def sharing(self, serial: SerialCopy | None, jobs: Iterable[Job]) -> Iterator[None]:
        """Within the block, the ranks share out the jobs if there is a `serial` copy. The block
        must follow the jobs' runs in order."""
        if serial is not None:
            self._farm = TaskFarm(serial, self.model.ranks, list(jobs), self.tolerance)
        try:
            yield
        finally:
            if self._farm is not None:
                self._farm.close()
            self._farm = None

    def follow(self, plant: Trajectory, run: Run) -> None:
        """Simulates a run, and stores its states. Raises if even the first step fails, which a main
        run also tries in shorter substeps."""
        self.done += 1
        start = run.start(self.model, plant.targets(0.0))
        try:
            self._follow(plant, run, start)
        except NumericalError as error:
            if isinstance(error, RiccatiError) or not run.main:
                raise
            system = SteppedSystem(self.model, self.model.setting.scheme, _RETRY, self.tolerance)
            finer = Trajectory(system, plant.parameters, plant.targets)
            with closing(finer):
                self._follow(finer, run, start)

    def _follow(self, plant: Trajectory, run: Run, start: Array) -> None:
        store, steps, repeated = self.store, self.model.setting.steps, 0
        plant.restart(start)
        first, quiet, sizes = plant.target, _last_move(plant), self.model.sizes(plant.deviation)
        for pod in store.pods.values() if self._brief and run.main else ():
            pod.mark()
        store.add_state(start, plant.input, first, run.main)
        for step in range(run.length(steps)):
            self._progress("Snapshots", (self.done - 1) * steps + step, self.total * steps)
            try:
                self._step(plant, run)
            except NumericalError as error:
                if step == 0 or isinstance(error, RiccatiError):
                    raise type(error)(f"In a snapshot at t = {plant.time:g}: {error}") from None
                self.blow_up = plant.time if run.main and self.blow_up is None else self.blow_up
                return
            new = store.add_state(plant.state, plant.input, plant.target, run.main)
            # A run ends once it repeats what the others have shown. Its own past does not count,
            # since each step of a smooth trajectory, such as a moving front, adds next to nothing.
            if run.main:
                new = max(pod.novelty() for pod in store.pods.values())
                seen = new < _LEAST_NOVELTY and plant.norm < self._peak
                repeated = repeated + 1 if seen else 0
                self._peak = max(self._peak, plant.norm)
                repeats = self._brief and repeated >= 6 and step >= max(min(steps // 3, 12), quiet)
            else:
                repeated = repeated + 1 if new < ROUGH else 0
                repeats = repeated >= 2
            grown = plant.norm > _GROWTH * plant.challenge > 0
            if grown and len(sizes) > 1:  # a field in larger units may only have been stirred up
                grown = bool((self.model.sizes(plant.deviation) >= _GROWTH * sizes).all())
            if not run.whole and (repeats or grown):
                return

    def _step(self, plant: Trajectory, run: Run) -> None:
        target = plant.target
        if step := self._farm and self._farm.next_step(run):
            plant.arrive(*step)
        else:
            run.advance(plant)
        if run.main and run.dither is None:
            self.largest_input = np.maximum(self.largest_input, abs(plant.input - target.input))


def _last_move(plant: Trajectory) -> int:
    """The number of a step shortly after the last change of a parameter or a setpoint, or 0 if none
    changes."""
    setting = plant.model.setting
    times = setting.moments(200)
    values = np.nan_to_num([[*plant.parameters(t), *setting.setpoints_at(t)] for t in times])
    moves = np.flatnonzero(np.diff(values, axis=0).any(axis=1))
    return round(times[moves[-1] + 1] / setting.dt) + 8 if len(moves) else 0
