"""All that a controller is told. It never sees the plant."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_sdre.core.checks import not_negative, positive, real_array
from fem_sdre.core.errors import InputError, WarningLog
from fem_sdre.core.model import Parameters, Setting
from fem_sdre.core.options import Options, option
from fem_sdre.core.ranks import Array
from fem_sdre.reduced.model import ReducedModel

if TYPE_CHECKING:
    from fem_sdre.full.model import FullModel


def _share(name: str, value: Any) -> None:
    if positive(name, value) > 1:
        raise InputError(f"{name} must lie in (0, 1], where 1 forgets nothing, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Tuning(Options):
    """sensors and limits"""

    sensor_noise: float = option(
        0.0, "the standard deviation of each measured value", not_negative, flag=float
    )
    sensors: Any = option(
        None,
        "how many points to measure, or in Python the points. Default: the whole state",
        flag=int,
    )
    max_input: Any = option(
        None, "the largest size of the inputs; in Python also one for each", flag=float
    )
    forgetting: float = option(
        1.0,
        "the weight that old data keep at each step: try 0.95 against drift",
        _share,
        flag=float,
    )
    initial_guess: Any = option(
        None,
        "the state at the first step, as a function of coordinates or as values at the nodes. "
        "Default: the problem's initial state",
    )

    def input_limit(self, inputs: int) -> Array | None:
        if self.max_input is None:
            return None
        limit = real_array("max_input", self.max_input)
        if limit.shape not in ((), (inputs,)) or (limit <= 0).any():
            raise InputError(
                f"max_input must be a positive number, or {inputs}, not {self.max_input!r}."
            )
        return limit

    def sensor_points(self, dimension: int) -> Array | None:
        """None unless `sensors` gives the points."""
        if self.sensors is None or isinstance(self.sensors, int | np.integer):
            return None
        points = real_array("sensors", self.sensors)
        points = points[:, None] if points.ndim == 1 and dimension == 1 else points
        if points.ndim != 2 or points.shape[1] != dimension or not len(points):
            raise InputError(
                f"sensors must be a count, or points of shape (count, {dimension}), "
                f"not {points.shape}."
            )
        return points


@dataclass(frozen=True, eq=False)
class Briefing:
    """`given` has the parameters at each time, if they are not to be learnt. Only a simulation
    has a `full` model, and noise to put on the regressors."""

    setting: Setting
    tuning: Tuning
    log: WarningLog
    reduced: ReducedModel | None
    full: "FullModel | None" = None
    given: Parameters | None = None
    regressor_noise: float = 0.0
    seed: int = 0

    @property
    def learning(self) -> bool:
        return self.given is None and bool(self.setting.bounds)

    def guess(self) -> Array:
        """The reduced state at the first step."""
        assert self.reduced is not None
        guess, basis, nodes = self.tuning.initial_guess, self.reduced.basis, self.reduced.nodes
        if guess is None:
            return self.reduced.initial
        with basis.ranks.together():
            if callable(guess):
                guess = guess(np.pad(nodes, ((0, 0), (0, 3 - nodes.shape[1]))).T)
            values = real_array("initial_guess", guess)
            if values.shape not in ((), (len(nodes),)):
                raise InputError(
                    f"initial_guess must give {len(nodes)} values, not {values.shape}."
                )
        return basis.project(np.broadcast_to(values, len(nodes)))
