"""The options of `run`, checked against each other before any work."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Self

from fem_sdre.control.catalogue import LAWS, REGRESSIONS, law_for, require_use
from fem_sdre.dynamics import Setting
from fem_sdre.estimation.options import Default, LoopOptions, any_level, levels
from fem_sdre.offline.options import Offline, Watching
from fem_sdre.support import InputError
from fem_sdre.support.checks import not_negative, whole
from fem_sdre.support.options import Options, option


@dataclass(frozen=True, kw_only=True)
class Slots(Options):
    """closed loop"""

    controller: str = option(
        Default("reduced"),
        "SDRE on the reduced or the full model, one LQR gain, optimal control, or none. A batch, a "
        "Limit or a rate_weight takes optimal",
        choices=LAWS,
    )
    plant: str = option("full", "the model that is simulated", choices=("full", "reduced"))
    known: bool = option(False, "use the true parameters, and learn nothing", flag=bool)
    model: Any = option(None, "a reduced model, in place of the offline stage", flag=str)


@dataclass(frozen=True, kw_only=True)
class Identification(Options):
    """identification"""

    regression: str | None = option(
        None, "weak (the default), or the paper's strong", choices=REGRESSIONS
    )
    regressor_noise: float = option(
        0.0, "the paper's noise, 0.03 for 3%. It implies strong", not_negative, flag=float
    )


@dataclass(frozen=True, kw_only=True)
class Bench(Options):
    """simulation"""

    hold: str | None = option(
        None, "what is held over a step. Default: the gain, if it can be", choices=("gain", "input")
    )
    process_noise: Any = option(
        0.0,
        "a smooth random forcing of the plant, of which the controller is not told: the root mean "
        "square that it adds to each field in unit time; in Python also a dict by field",
        levels,
        flag=float,
    )
    substeps: int = option(1, "the plant's steps in each control step", whole, flag=int)
    seed: int = option(
        0, "of all noise, on any number of ranks", lambda name, n: whole(name, n, 0), flag=int
    )
    keep_states: bool = option(False, "keep the state at every time in the result")
    out: str | PathLike[str] | None = option(
        None, "a folder for the summary, history, plot and fields", flag=str
    )
    animate: bool = option(False, "also write animation.gif into that folder", flag=bool)


@dataclass(frozen=True, kw_only=True)
class RunOptions(Watching, Bench, LoopOptions, Identification, Offline, Slots):
    def __post_init__(self) -> None:
        super().__post_init__()
        if self.regressor_noise and self.estimator != "strong":
            raise InputError(
                "Regressor noise belongs to the strong regression. Leave out the weak regression, "
                "known parameters and the lqr controller, or use sensor noise."
            )
        if self.estimator == "strong" and not self.sees_all:
            raise InputError(
                "The strong regression needs the whole state. Use the weak one with sensors."
            )
        if not isinstance(self.controller, Default):
            require_use(self.horizon, self.controller)
        if self.hold == "gain" and LAWS[self.controller].plans:
            raise InputError("The optimal law plans inputs, and has no gain. Hold the input.")
        if self.hold == "gain" and not self.holds_gain:
            raise InputError(
                "Holding the gain needs the exact state throughout each step. With sensor noise, "
                "sensors, probing or an input limit, hold the input."
            )
        if self.animate and self.out is None:
            raise InputError("The animation is a file among the results: give out, a folder.")
        for name in Offline.declared():
            if self.model is not None and getattr(self, name) is not None:
                raise InputError(f"A given model replaces the offline stage: leave out {name}.")

    def for_rig(self, setting: Setting) -> Self:
        """With a law that honours the problem. Behind a lag or a dead time, the input is held."""
        options, law = super().for_rig(setting), str(law_for(setting, self.controller))
        if isinstance(self.controller, Default):
            options = replace(options, controller=law)
        if options.estimator == "strong" and setting.bounds and setting.limits:
            raise InputError(
                "The strong regression gives no doubt to keep a Limit by. Use the weak one."
            )
        if not setting.sluggish:
            return options
        if self.hold == "gain":
            raise InputError("An actuator with a lag or a dead time holds its input, not a gain.")
        if options.estimator == "strong" and setting.bounds:
            raise InputError("The strong regression knows no lag or dead time. Use the weak one.")
        return replace(options, hold="input")

    @property
    def estimator(self) -> str | None:
        """The regression, if any. Without a controller there is one only if it is named."""
        if self.known or LAWS[self.controller].told:
            return None
        named = self.regression or ("strong" if self.regressor_noise else None)
        return named or (None if self.controller == "none" else "weak")

    @property
    def sees_all(self) -> bool:
        return self.sensors is None or (isinstance(self.sensors, str) and self.sensors == "state")

    @property
    def holds_gain(self) -> bool:
        if LAWS[self.controller].plans:
            return False
        exact = not any_level(self.sensor_noise) and self.sees_all and not self.probing
        free = all(limit is None for limit in (self.max_input, self.min_input, self.max_rate))
        return exact and free and self.hold != "input"
