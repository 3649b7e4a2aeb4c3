"""The options that every controller takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_sdre.dynamics import Setting
from fem_sdre.dynamics.limits import InputLimits, input_option
from fem_sdre.support import InputError, require_choice
from fem_sdre.support.checks import not_negative, positive, real_array
from fem_sdre.support.options import Options, option


def _share(name: str, value: Any) -> None:
    if positive(name, value) > 1:
        raise InputError(f"{name} must lie in (0, 1], where 1 forgets nothing, not {value!r}.")


def _probing(name: str, value: Any) -> None:
    if isinstance(value, bool) or not_negative(name, value) > 1:
        raise InputError(f"{name} is a share of the cost, such as 0.02 for 2%, not {value!r}.")


def _switch(name: str, value: Any) -> None:
    if value not in (True, False):
        raise InputError(f"{name} must be True, False or None, not {value!r}.")


def levels(name: str, value: Any) -> None:
    """A number, a list of them, or a dict."""
    entries = value.values() if isinstance(value, Mapping) else value
    if isinstance(value, Mapping | list | tuple | np.ndarray):
        entries = real_array(name, [*entries] if isinstance(value, Mapping) else value).ravel()
    for entry in entries if isinstance(entries, np.ndarray) else [value]:
        not_negative(name, entry)


class _Unstated(float):
    """A zero that the user has not given."""


class Default(str):
    """A choice that the user has not made, and that a problem may therefore change."""


def any_level(value: Any) -> bool:
    return bool(np.any([*value.values()] if isinstance(value, Mapping) else value))


def are_names(sensors: Any) -> bool:
    """Whether that option names some of the problem's sensors."""
    listed = isinstance(sensors, list | tuple) and len(sensors) > 0
    return listed and all(isinstance(entry, str) for entry in sensors)


@dataclass(frozen=True, kw_only=True)
class LoopOptions(InputLimits, Options):
    """sensors and limits"""

    sensor_noise: Any = option(
        _Unstated(),
        "the standard deviation of each measured value; in Python also one for each sensor, or a "
        "dict by field or by sensor. Default: as the problem's sensors state it, or else 0",
        levels,
        flag=float,
    )
    sensors: Any = option(
        None,
        "how many points to measure; in Python also the points, a dict of them by field, the names "
        "of some of the problem's sensors, or 'state' for the whole state. Default: the problem's "
        "sensors, or the whole state if it has none",
        flag=int,
    )
    max_input: Any = input_option("max_input")
    forgetting: float = option(
        1.0,
        "the weight that old data keep at each step: try 0.95 against drift",
        _share,
        flag=float,
    )
    probing: float = option(
        0.0,
        "the share of the cost to spend on exciting the plant, until the parameters are determined",
        _probing,
        flag=float,
    )
    refit: bool | None = option(
        None,
        "whether to fit the recent data again, from several starts, as the filter learns. Default: "
        "unless the parameters are few, and mere factors within narrow bounds",
        _switch,
    )
    initial_guess: Any = option(
        None,
        "the state at the first step, as for a problem or as values at the nodes. "
        "Default: the problem's start",
    )
    min_input: Any = input_option("min_input")
    max_rate: Any = input_option("max_rate")
    first_input: str = option(
        Default("zero"),
        "while a parameter is unknown: zero, as in the paper, or the law's at the prior, as in a "
        "batch or with prior",
        choices=("zero", "prior"),
    )
    measured: Any = option(
        None,
        "the fields or components that sensors can measure, as in a,u[0]. Default: all with a "
        "capacity",
        flag=str,
    )

    prior: Any = option(
        None,
        "what an earlier run has learnt, to start from: its summary.json; in Python also its "
        "result, its controller, or a dict of (mean, std) by parameter",
        flag=str,
    )
    horizon: float | None = option(
        None,
        "the time that the optimal law looks ahead. Default: from the closed loop's time scales, "
        "or to the end of a batch",
        positive,
        flag=float,
    )

    def for_rig(self, setting: Setting) -> Self:
        """With the problem's sensors as the default, and with a noise level for each that is used.
        `sensors` is then None only for the whole state."""
        stated, sensors = {channel.name: channel for channel in setting.sensors}, self.sensors
        if isinstance(sensors, str):
            require_choice("sensor", sensors, [*stated, "state"])
            sensors = [sensors] if sensors in stated else None
        elif sensors is None and stated and self.measured is None:
            sensors = [*stated]
        if not are_names(sensors):
            return self if sensors is self.sensors else replace(self, sensors=sensors)
        noise = self.sensor_noise
        by_name = noise if isinstance(noise, Mapping) else {}
        for name in (*sensors, *by_name):
            require_choice("sensor", name, stated)
        if len(set(sensors)) < len(sensors) or self.measured is not None:
            raise InputError("Name each sensor once, and leave out measured.")
        if isinstance(noise, Mapping | _Unstated):
            noise = [by_name.get(name, stated[name].noise or 0.0) for name in sensors]
        return replace(self, sensors=sensors, sensor_noise=noise)
