"""What every estimator offers, and the one that has nothing to learn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from fem_sdre.dynamics import Inputs, Setting, pieces
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.measurement import Measurement, State
from fem_sdre.rig.chain import Chain
from fem_sdre.support import Array


class Estimate(NamedTuple):
    """A parameter's posterior `mean`, inside its bounds, and `std`, which is 0 if it is known."""

    mean: float
    std: float


def estimates(names: Sequence[str], mean: Array, std: Array) -> dict[str, Estimate]:
    return {name: Estimate(float(mean[j]), float(std[j])) for j, name in enumerate(names)}


@dataclass(frozen=True, eq=False)
class Belief:
    """The posterior of all parameters: their means, inside the bounds, and standard deviations.

    `doubt` is the error to expect of each, which differs from `std` where that is only nominal.
    `excess` is how far the data put each beyond its bounds. `load` is a constant force that the
    reduced model lacks, if one is estimated. `acting` has the inputs as they now reach the PDE, if
    they lag or are delayed. If there are limits on the state, `root` is a root of the joint
    covariance of the reduced state, the load and the unknown parameters, in that order.
    """

    mean: Array
    std: Array
    doubt: Array
    excess: Array
    load: Array | None = None
    acting: Array | None = None
    root: Array | None = None

    @classmethod
    def of(
        cls, setting: Setting, time: float, inside: Array, free: Array, std: Array, doubt: Array
    ) -> "Belief":
        """From arrays for the unknown parameters alone. `free` is the mean without the bounds."""
        whole = np.zeros((3, len(setting.names)))
        excess = abs(free - np.clip(free, setting.lower, setting.upper))
        whole[:, setting.unknown] = std, doubt, excess
        return cls(setting.complete(inside, time), *whole)


class Estimator(Protocol):
    """Estimates the state and the parameters from one measurement after another."""

    @property
    def belief(self) -> Belief: ...

    def doubts(self) -> dict[str, str]:
        """Warnings that later data may withdraw, by kind."""

    def update(
        self, measurement: Measurement, applied: Inputs | None, centre: State | None, now: float
    ) -> State:
        """Takes in the measurement at the time `now`, and returns the state to control from.

        The input `applied` has acted since the last one. It is None at the first, has a row for
        each stage if it changed within the step, and is a `Schedule` if there are dead times.
        `centre` is the target that it aimed at.
        """


class Known:
    """No parameter is learnt. The whole state is measured, or else no law needs it."""

    def __init__(self, config: Configuration, system: object) -> None:
        self._setting = setting = config.setting
        self.belief = Belief.of(setting, 0.0, *np.empty((4, 0)))
        if setting.sluggish:
            self._lags = Chain(setting, setting.actuators, False, np.ones(setting.inputs))
            self._time, self._acting = 0.0, np.zeros(setting.inputs)

    def doubts(self) -> dict[str, str]:
        return {}

    def update(
        self, measurement: Measurement, applied: Inputs | None, centre: State | None, now: float
    ) -> State:
        self.belief = Belief.of(self._setting, now, *np.empty((4, 0)))
        if self._setting.sluggish:
            for u, t0, t1 in () if applied is None else pieces(applied, self._time, now):
                self._acting = self._lags.relaxed(self._acting, u, self.belief.mean, t1 - t0)
            self._time, self.belief = now, replace(self.belief, acting=self._acting)
        return measurement if isinstance(measurement, State) else State(None)
