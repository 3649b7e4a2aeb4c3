"""One snapshot run: its start, its feedback and its random excitation, and the plant that it runs
on."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from fem_sdre.dynamics import Parameters, Setting, SteadyStates, Target
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.dynamics.trajectory import Trajectory
from fem_sdre.full.model import FullModel
from fem_sdre.support import Array


@dataclass(frozen=True, eq=False)
class Run:
    """The description of one simulation.

    The feedback `gain` acts from step `delay` on. `shift` is added to the plant's target to give
    the start, and None means the problem's start. A run that is not `main` is an upset. A `whole`
    run is not cut short. `dither` is the first amplitude of a decaying random input, drawn from
    `seed`.
    """

    gain: Array | Callable[[Trajectory], Array] | None
    shift: Array | None = None
    delay: int = 0
    main: bool = True
    whole: bool = False
    dither: Array | None = None
    seed: int = 0

    def start(self, model: FullModel, target: Target) -> Array:
        if self.shift is None:
            return model.start(target)
        return model.consistent_state(target.state + self.shift, target)

    def length(self, steps: int) -> int:
        """The most steps of this run, in a problem with that many `steps`."""
        return steps if self.main else min(steps, max(steps // 3, 12))

    def advance(self, plant: Trajectory) -> None:
        K = self.gain if plant.steps >= self.delay else None
        K, target = K(plant) if callable(K) else K, plant.target
        held = target.input if K is None else target.input + plant.model.ranks.sum(K @ target.state)
        if self.dither is not None:
            random = np.random.default_rng([self.seed, plant.steps])
            held = held + self.dither * random.standard_normal(len(held)) * 0.8**plant.steps
        plant.advance(held, K)


@contextmanager
def open_plant(
    model: FullModel,
    parameters: Parameters,
    near: Target | None,
    tolerance: float,
    setting: Setting | None = None,
) -> Iterator[Trajectory]:
    """Yields a trajectory of the model whose targets are steady states on the branch of `near`, or
    else of the model's guess."""
    setpoints = (setting or model.setting).setpoints_at
    with closing(SteadyStates(model)) as steady:
        if near is not None:
            steady.resume(near)

        def targets(time: float) -> Target:
            return steady.at(parameters(time), setpoints(time))

        system = SteppedSystem(model, model.setting.scheme, 1, tolerance)
        with closing(Trajectory(system, parameters, targets)) as plant:
            yield plant
