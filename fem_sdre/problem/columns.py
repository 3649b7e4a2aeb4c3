"""Checks what a problem names as the columns of a log: its signals, sensors and actuators."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from fem_sdre.problem.regions import Region
from fem_sdre.problem.sensors import Sensor
from fem_sdre.problem.settings import interval
from fem_sdre.support import InputError
from fem_sdre.support.checks import of_type


def owned_signals(signals: Any) -> dict[str, tuple[float, float] | None]:
    """The range of each, or None."""
    given = [signals] if isinstance(signals, str) else signals
    of_type("signals", given, Mapping | list | tuple, "a list of names, or a dict of ranges")
    names = [of_type("The name of a signal", name, str, "text") for name in given]
    require_distinct(names)
    pairs = (given if isinstance(given, Mapping) else dict.fromkeys(names)).items()
    return {name: pair if pair is None else interval("range", name, pair) for name, pair in pairs}


def owned_sensors(sensors: Any) -> dict[str, Region | Sensor]:
    for name, entry in of_type("sensors", sensors, Mapping, "a dict by name").items():
        of_type("The name of a sensor", name or None, str, "text")
        of_type(f"Sensor {name!r}", entry, Region | Sensor, "an fs.Sensor or a region")
    return dict(sensors)


def require_distinct(names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"The name {name!r} is given twice. Each actuator, sensor and signal needs "
                "its own, as each is a column of a log."
            )
