"""The choices of `run` and `reduce`, checked against each other before any work."""

from dataclasses import dataclass
from typing import Any

from fem_sdre.control.tuning import forgetting_factor
from fem_sdre.core.checks import positive, whole
from fem_sdre.core.errors import InputError, require_choice

CONTROLLERS = ("reduced", "full", "lqr", "none")
PLANTS = ("full", "reduced")
SNAPSHOT_SETS = ("lqr", "uncontrolled", "sdre", "lqr+adjoint", "sampled")
DEIM_VARIANTS = ("coefficient", "rows")
REGRESSIONS = ("weak", "strong")
HOLDS = ("gain", "input")


@dataclass(frozen=True)
class OfflineOptions:
    snapshots: Any
    rank: int | None
    deim: str | None
    deim_points: int | None

    def __post_init__(self) -> None:
        if isinstance(self.snapshots, str):
            require_choice("snapshot set", self.snapshots, SNAPSHOT_SETS)
        if self.deim is not None:
            require_choice("DEIM variant", self.deim, DEIM_VARIANTS)
        for name in ("rank", "deim_points"):
            if getattr(self, name) is not None:
                whole(name, getattr(self, name))

    @property
    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]


@dataclass(frozen=True)
class LoopOptions:
    controller: str
    plant: str
    known: bool
    regression: str | None
    regressor_noise: float
    sensor_noise: float
    sensors: Any
    max_input: Any
    forgetting: float
    hold: str | None
    seed: int
    initial_guess: Any

    def __post_init__(self) -> None:
        require_choice("controller", self.controller, CONTROLLERS)
        require_choice("plant", self.plant, PLANTS)
        if self.regression is not None:
            require_choice("regression", self.regression, REGRESSIONS)
        if self.hold is not None:
            require_choice("hold", self.hold, HOLDS)
        positive("regressor_noise", self.regressor_noise, or_zero=True)
        positive("sensor_noise", self.sensor_noise, or_zero=True)
        forgetting_factor(self.forgetting)
        whole("seed", self.seed, least=0)
        if self.regressor_noise and (self.regression == "weak" or not self.identifies):
            raise InputError(
                "Regressor noise belongs to the strong regression. Leave out the weak regression, "
                "known parameters and the lqr controller, or use sensor noise."
            )
        if self.is_strong and self.sensors is not None:
            raise InputError(
                "The strong regression needs the whole state. Use the weak one with sensors."
            )
        if self.hold == "gain" and self._needs_held_input:
            raise InputError(
                "Holding the gain needs the exact state throughout each step. With sensor noise, "
                "sensors or an input limit, hold the input."
            )

    @property
    def identifies(self) -> bool:
        """Without a controller, parameters are estimated only if a regression is named."""
        if self.known or self.controller == "lqr":
            return False
        return self.controller != "none" or self.regression is not None or self.regressor_noise > 0

    @property
    def is_strong(self) -> bool:
        return self.identifies and (self.regression == "strong" or self.regressor_noise > 0)

    @property
    def _needs_held_input(self) -> bool:
        return self.sensor_noise > 0 or self.sensors is not None or self.max_input is not None

    @property
    def holds_gain(self) -> bool:
        return self.hold != "input" and not self._needs_held_input
