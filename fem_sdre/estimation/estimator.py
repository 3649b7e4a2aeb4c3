"""What every estimator offers, and the one that has nothing to learn."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fem_sdre.core.model import Setting
from fem_sdre.core.ranks import Array
from fem_sdre.estimation.measurement import Measurement, State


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
    """The whole state is measured, and `parameters` gives mu at a time."""

    def __init__(self, parameters: Callable[[float], Array], dt: float) -> None:
        self._parameters, self._dt, self._steps = parameters, dt, 0
        self.belief = Belief(parameters(0.0))

    def update(self, measurement: Measurement, applied: Array | None) -> State:
        assert isinstance(measurement, State)
        self._steps += applied is not None
        self.belief = Belief(self._parameters(self._steps * self._dt))
        return measurement
