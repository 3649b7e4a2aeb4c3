"""The parts of a rig around its PDE, as plain data: actuators, sensors and measured signals."""

from typing import NamedTuple

Quantity = float | str
"""A number, or the name of a parameter."""

UNIT = ""
"""The name of the parameter that multiplies the terms without a factor. It is one, comes last, and
is never shown."""


class Channel(NamedTuple):
    """An actuator or a sensor: a dead time `delay`, and a first-order `lag`.

    A sensor also adds its `offset`, and white noise of the standard deviation `noise`, which is
    None if it was not stated. It may lie at one `point`, and read one `component` of the state.
    An actuator's `name` is empty if it has none.
    """

    name: str
    lag: Quantity = 0.0
    delay: float = 0.0
    offset: Quantity = 0.0
    noise: float | None = None
    point: tuple[float, ...] | None = None
    component: int | None = None


class Signal(NamedTuple):
    """A measured disturbance, with the range that a reduced model covers: NaN if none is known."""

    name: str
    low: float
    high: float


def term_label(name: str) -> str:
    """What messages call the terms that this parameter multiplies."""
    return "the terms without a factor" if name == UNIT else f"term {name!r}"
