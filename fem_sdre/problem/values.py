"""Checks the values and states that a user gives, and copies them so later edits have no effect."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import ufl

from fem_sdre.dynamics import Quantity
from fem_sdre.support import InputError, require_choice
from fem_sdre.support.checks import finite


def quantity(what: str, value: Any, check: Callable[[str, Any], float] = finite) -> Quantity:
    """The name of a parameter, or a number that passes the `check`."""
    return value if isinstance(value, str) and value else check(what, value)


def owned_value(what: str, value: Any) -> Any:
    """A checked copy of a number, a function of coordinates, or a tuple of these and None."""
    if isinstance(value, np.ndarray) and value.ndim < 2:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(None if entry is None else _scalar(what, entry) for entry in value)
    return _scalar(what, value)


def _scalar(what: str, value: Any) -> Any:
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        return value
    try:
        return finite(what, value)
    except InputError:
        raise InputError(
            f"{what} must be a finite number, a function of coordinates as in lambda x: x[0], or "
            f"for a vector field a tuple, not {str(value)[:60]}."
        ) from None


def owned_state(what: str, state: Any, fields: Collection[str]) -> Any:
    """A checked copy of a state, which is a value or a dict of values by field."""
    if isinstance(state, Mapping):
        for name in state:
            require_choice(f"field in {what}:", name, fields)
        return {name: owned_value(f"{what}[{name!r}]", value) for name, value in state.items()}
    value = owned_value(what, state)
    if len(fields) > 1 and value != 0:
        raise InputError(f"{what} must be a dict of values by field: {', '.join(fields)}.")
    return value
