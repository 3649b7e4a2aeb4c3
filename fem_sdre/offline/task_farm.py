"""A task farm that shares snapshot runs among the ranks, where the mesh is too small to split well.

When a run ends depends on what the earlier ones have shown. So the ranks work ahead on their own
runs, and the steps are handed over in order: the snapshots are those that one rank would keep.
"""

from collections import deque
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import Parameters, Target
from fem_sdre.full.serial_copy import SerialCopy
from fem_sdre.offline.snapshot_run import Run, open_plant
from fem_sdre.support import Array, Ranks
from fem_sdre.support.lockstep import alone

MOST_UNKNOWNS = 25_000
"""Up to this many unknowns, a rank alone is faster than a split mesh with its parallel LU."""
_ROUND = 4
"""The number of steps between two exchanges."""
_NEARER = 4
"""A rank works on its next two runs, and gives this many times the steps to the nearer."""
_MOST_AHEAD = 400
"""The most steps of one run that a rank holds."""

Step = tuple[Array, Array]
"""A state, and the input that led to it."""


class Job(NamedTuple):
    """A run, with the parameters of its plant and a target `near` that fixes the branch."""

    run: Run
    parameters: Parameters
    near: Target


class TaskFarm:
    """Simulates jobs on the ranks' serial copies. Job k belongs to rank k modulo their number. All
    ranks must make the same calls."""

    def __init__(self, serial: SerialCopy, ranks: Ranks, jobs: list[Job], tolerance: float) -> None:
        self._serial, self._ranks, self._tolerance = serial, ranks, tolerance
        self._numbers = {job.run: k for k, job in enumerate(jobs)}
        self._steppers: dict[int, Generator[Step]] = {}
        for k, (run, parameters, near) in enumerate(jobs):
            gain = None if run.gain is None else serial.whole(np.asarray(run.gain).T).T
            shift = None if run.shift is None else serial.whole(run.shift)
            near = replace(near, state=serial.whole(near.state))
            if k % ranks.size == ranks.rank:
                own = replace(run, gain=gain, shift=shift)
                self._steppers[k] = self._simulate(own, parameters, near)
        self._made: dict[int, list[Step | None]] = {k: [] for k in self._steppers}
        self._current, self._received = -1, deque[Step | None]()

    def close(self) -> None:
        for stepper in self._steppers.values():
            stepper.close()

    def _simulate(self, run: Run, parameters: Parameters, near: Target) -> Generator[Step]:
        """Yields the steps of a run. It ends silently at a failure, which all ranks then meet
        together on the split mesh."""
        model = self._serial.model
        with suppress(Exception), open_plant(model, parameters, near, self._tolerance) as plant:
            plant.restart(run.start(model, plant.target))
            for _ in range(run.length(model.setting.steps)):
                run.advance(plant)
                yield plant.state, plant.input

    def next_step(self, run: Run) -> Step | None:
        """The run's next step, with this rank's rows of the state, or None if the caller must take
        the step itself."""
        if (k := self._numbers[run]) != self._current:
            self._current, self._received = k, deque()
            for earlier in [j for j in self._steppers if j < k]:
                self._steppers.pop(earlier).close()
                del self._made[earlier]
        while not self._received:
            self._received.extend(self._ranks.comm.bcast(self._made.get(k), k % self._ranks.size))
            self._made.get(k, []).clear()
            for _ in range(0 if self._received else _ROUND):
                self._work()
        if (step := self._received[0]) is None:
            return None
        self._received.popleft()
        return step[0][self._serial.rows], step[1]

    def _work(self) -> None:
        """Takes one step of the run that is awaited, if that is this rank's, or else of a coming
        one."""
        made = self._made
        first = [self._current] if self._current in made else list(made)[:2]
        waits = {
            k: (len(made[k]) + 1) * _NEARER**place
            for place, k in enumerate(first)
            if len(made[k]) < _MOST_AHEAD and not (made[k] and made[k][-1] is None)
        }
        if waits:
            k = min(waits, key=waits.__getitem__)
            with alone():
                made[k].append(next(self._steppers[k], None))
