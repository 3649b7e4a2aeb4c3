"""Validates the numbers and arrays that a user passes in.

Each check returns the value in a standard form, or raises an `InputError` that calls it `what`.
"""

from functools import partial
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np

from fem_sdre.support.errors import InputError
from fem_sdre.support.ranks import Array


def finite(what: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, float | Real) or not isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive(what: str, value: Any, or_zero: bool = False) -> float:
    number = finite(what, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{what} must be {'zero or ' if or_zero else ''}positive, not {value!r}.")
    return number


not_negative = partial(positive, or_zero=True)


def whole(what: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def of_type(what: str, value: Any, kind: Any, wanted: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"{what} must be {wanted}, not {value!r}.")
    return value


def real_array(what: str, value: Any, *, allow_nan: bool = False) -> Array:
    """A float copy of `value`, all of it finite. A masked entry counts as NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        if np.ma.isMaskedArray(value) or (
            isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
        ):
            value = np.ma.array(value, dtype=float).filled(np.nan)
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold real numbers.") from None
    if np.isinf(array).any() or (not allow_nan and np.isnan(array).any()):
        raise InputError(f"{what} holds values that are masked or not finite.")
    return array


def weight_matrix(what: str, value: Any, inputs: int) -> Array:
    """The symmetric positive definite R from a number, one number per input, or a matrix."""
    R = real_array(what, value)
    if R.shape in ((), (inputs,)):
        R = R * np.eye(inputs)
    if R.shape != (inputs, inputs):
        raise InputError(
            f"{what} has shape {R.shape}. For {inputs} input(s) give one number, "
            f"one for each input, or a {inputs} x {inputs} matrix."
        )
    units = np.sqrt(np.where(R.diagonal() > 0, R.diagonal(), 1.0))  # of the inputs
    scaled = R / np.outer(units, units)
    if abs(scaled - scaled.T).max() > 1e-12 * abs(scaled).max():
        raise InputError(f"{what} must be symmetric positive definite, but is not symmetric.")
    if np.linalg.eigvalsh(scaled)[0] <= 1e-15:
        raise InputError(f"{what} must be positive definite, but is singular or indefinite.")
    return (R + R.T) / 2
