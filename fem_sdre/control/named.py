"""Puts readings and inputs that a user gives by name into their order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_sdre.support import Array, InputError, require_choice
from fem_sdre.support.checks import real_array


def by_name(what: str, given: Mapping[str, Any], names: Sequence[str]) -> Array:
    """A value for each of the `names` of a sensor or an actuator: NaN for None, or if left out."""
    values = np.full(len(names), np.nan)
    if not names:
        raise InputError(f"These {what}s have no names. Give their values as a list.")
    places = {name: k for k, name in enumerate(names)}
    for name, value in given.items():
        require_choice(what, name, places)
        number = real_array(f"The value of {what} {name!r}", value, allow_nan=True)
        if number.size != 1:
            raise InputError(f"The value of {what} {name!r} must be one number, not {value!r}.")
        values[places[name]] = number.item()
    return values


def input_values(applied: Any, names: Sequence[str]) -> Array:
    """The checked inputs, from a list or from a dict by actuator."""
    if isinstance(applied, Mapping):
        applied = by_name("actuator", applied, names)
        for name in np.array(names)[np.isnan(applied)]:
            raise InputError(f"applied has no value for the actuator {str(name)!r}.")
    values = np.atleast_1d(real_array("applied", applied))
    if values.shape != (len(names),):
        raise InputError(f"applied must have {len(names)} value(s).")
    return values
