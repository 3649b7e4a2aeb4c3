"""The `Margins` of a loop, and when they are thin."""

import math
from dataclasses import dataclass
from typing import Any

from fem_sdre.support import Array
from fem_sdre.support.pickling import Versioned

WORSE = {"spectral_radius": 1, "gain": -1, "lower_gain": 1, "phase": -1, "delay": -1}
"""The figures, each with the sign of a change for the worse."""
_THIN_GAIN, _THIN_PHASE = 1.25, 15.0
"""A factor either way, and degrees. Designers ask for about 2 and 30. With less than these, an
ordinary error of calibration or of timing makes the loop unstable."""


@dataclass(frozen=True, eq=False, repr=False)
class MarginFigures(Versioned):
    spectral_radius: float
    gain: float
    lower_gain: float
    phase: float
    delay: float

    def __repr__(self) -> str:
        figures = ", ".join(f"{name}={getattr(self, name):.4g}" for name in WORSE)
        return f"{type(self).__name__}({figures})"

    def __str__(self) -> str:
        if self.spectral_radius >= 1:
            return f"unstable, with spectral radius {self.spectral_radius:.4g}"
        return (
            f"gain {self.lower_gain:.3g} to {self.gain:.3g}, phase {self.phase:.3g} degrees, "
            f"delay {self.delay:.3g}"
        )

    def summary(self) -> dict[str, Any]:
        """For JSON, with None for a margin that is infinite."""
        figures = {name: getattr(self, name) for name in WORSE}
        return {name: value if math.isfinite(value) else None for name, value in figures.items()}


@dataclass(frozen=True, eq=False, repr=False)
class WorstMargins(MarginFigures):
    """The worst of each figure over several plants. `at` has, by the figure's name, the values of
    the unknown parameters at which it occurs."""

    at: dict[str, dict[str, float]]

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"at": {name: dict(own) for name, own in self.at.items()}}


@dataclass(frozen=True, eq=False, repr=False)
class Margins(MarginFigures):
    """How far the plant may differ from the model before the sampled loop, with its filter, is
    unstable at the target.

    `spectral_radius` is the size of the closed loop's largest pole, and is below 1 if it is stable.
    It stays so while the actuators' gain is multiplied by a factor between `lower_gain` and `gain`,
    while their phase changes by less than `phase` degrees, or while their dead time grows by less
    than the time `delay`. With several inputs, each is the least for a change of all together and
    of any one alone. An unstable loop has both gains 1, and no phase or delay.

    `worst` has the same figures for this controller on other plants: those within two standard
    deviations of each estimate, and within the bounds. `worst.at["gain"]`, for instance, has the
    parameters of the plant with the least `gain`.

    `loop` is (A, B, C, D, dt) of the open loop, cut at the actuators, for negative feedback. The
    filter adapts its process noise, and this has the loudest level, which a swing brings it to.
    With sensors and setpoints, `upset_loop` has the filter that takes each misfit for a sudden
    disturbance, and `gain` is the lesser of the two loops'.
    """

    worst: WorstMargins
    loop: tuple[Array, Array, Array, Array, float]
    upset_loop: tuple[Array, Array, Array, Array, float] | None = None

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"worst": self.worst.summary()}

    def warning(self) -> str | None:
        """If the margins are thin, or a plant within the parameters' range is unstable."""
        if min(self.gain, 1 / (self.lower_gain or 1e-300)) < _THIN_GAIN or self.phase < _THIN_PHASE:
            return (
                f"The loop's margins are thin ({self}), so a plant that differs a little from the "
                "model may not be held. A larger control_weight, a smaller dt, less dead time, or "
                "sensors and actuators nearer to the growing modes may widen them."
            )
        if self.worst.spectral_radius >= 1:
            values = self.worst.at["spectral_radius"].items()
            return (
                "The loop's margins are too thin for what is known of the parameters: it would be "
                f"unstable at {', '.join(f'{name} = {value:.4g}' for name, value in values)}. "
                "Narrow the bounds, or add sensors that determine these."
            )
        return None
