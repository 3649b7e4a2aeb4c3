"""What every estimator offers, and the one that has nothing to learn."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fem_sdre.dynamics.setting import Setting
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.measurement import Measurement, State
from fem_sdre.support.ranks import Array


class Estimate(NamedTuple):
    """A parameter's posterior `mean`, inside its bounds, and `std`, which is 0 if it is known."""

    mean: float
    std: float


def estimates(names: Sequence[str], mean: Array, std: Array) -> dict[str, Estimate]:
    return {name: Estimate(float(mean[j]), float(std[j])) for j, name in enumerate(names)}


class Belief:
    """All parameters, inside their bounds, with their standard deviations.

    `doubt` is the error to expect of each, and `excess` how far the data put it beyond its bounds.
    `load` is a steady force that the reduced model lacks, if one is estimated.
    """

    def __init__(self, mean: Array) -> None:
        self.mean = mean
        self.std, self.doubt, self.excess = np.zeros((3, len(mean)))
        self.load: Array | None = None

    @classmethod
    def about(
        cls, setting: Setting, mean: Array, free: Array, std: Array, doubt: Array
    ) -> "Belief":
        """All but `mean` have values for the unknown parameters alone."""
        belief, j = cls(mean), setting.unknown
        belief.std[j], belief.doubt[j] = std, doubt
        belief.excess[j] = abs(free - np.clip(free, setting.lower, setting.upper))
        return belief


class Estimator(Protocol):
    belief: Belief

    def update(
        self, measurement: Measurement, applied: Array | None, centre: State | None
    ) -> State:
        """Take in the measurement after the input `applied`, which is None before the first step,
        and has a row for each stage if it changed within the step. `centre` is the target that the
        input aimed at. Returns the state to control from.
        """


class Known:
    """The whole state is measured, and the parameters are given."""

    def __init__(self, config: Configuration) -> None:
        self._config, self._steps = config, 0
        self.belief = Belief(config.parameters(np.empty(0), 0.0))

    def update(
        self, measurement: Measurement, applied: Array | None, centre: State | None
    ) -> State:
        assert isinstance(measurement, State)
        self._steps += applied is not None
        now = self._steps * self._config.setting.dt
        self.belief = Belief(self._config.parameters(np.empty(0), now))
        return measurement
