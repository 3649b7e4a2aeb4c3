"""What every estimator offers, and the one that has nothing to learn."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fem_sdre.core.model import Setting
from fem_sdre.core.ranks import Array
from fem_sdre.estimation.briefing import Briefing
from fem_sdre.estimation.measurement import Measurement, State


class Estimate(NamedTuple):
    """A parameter's posterior `mean`, inside its bounds, and `std`, which is 0 if it is known."""

    mean: float
    std: float


def estimates(names: Sequence[str], mean: Array, std: Array) -> dict[str, Estimate]:
    return {name: Estimate(float(mean[j]), float(std[j])) for j, name in enumerate(names)}


class Belief:
    """All parameters, inside their bounds, with their standard deviations.

    `doubt` is the error to expect of each, and `excess` how far the data put it beyond its bounds.
    """

    def __init__(self, mean: Array) -> None:
        self.mean = mean
        self.std, self.doubt, self.excess = np.zeros((3, len(mean)))

    @classmethod
    def about(
        cls, setting: Setting, inside: Array, free: Array, std: Array, doubt: Array
    ) -> "Belief":
        """From values for the unknown parameters alone."""
        belief, j = cls(setting.complete(inside)), setting.unknown
        belief.std[j], belief.doubt[j] = std, doubt
        belief.excess[j] = abs(free - np.clip(free, setting.lower, setting.upper))
        return belief


class Estimator(Protocol):
    belief: Belief

    def update(self, measurement: Measurement, applied: Array | None) -> State:
        """Take in the measurement after the input `applied`, which is None before the first step.

        Returns the state to control from.
        """


class Known:
    """The whole state is measured, and the parameters are given."""

    def __init__(self, briefing: Briefing) -> None:
        assert briefing.given is not None
        self._parameters, self._dt, self._steps = briefing.given, briefing.setting.dt, 0
        self.belief = Belief(briefing.given(0.0))

    def update(self, measurement: Measurement, applied: Array | None) -> State:
        assert isinstance(measurement, State)
        self._steps += applied is not None
        self.belief = Belief(self._parameters(self._steps * self._dt))
        return measurement
