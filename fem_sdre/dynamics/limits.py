"""Limits on the state and on the inputs, as plain data."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fem_sdre.support import Array, InputError
from fem_sdre.support.checks import finite, real_array
from fem_sdre.support.options import Options, option


class Band(NamedTuple):
    """A limit on the `field` of that name. A side without one is None."""

    field: str
    lower: float | None
    upper: float | None

    @property
    def sides(self) -> list[tuple[float, float]]:
        """The sign and the bound of each, for which sign (value - bound) must not be positive."""
        return [(s, b) for s, b in ((-1.0, self.lower), (1.0, self.upper)) if b is not None]

    def excess(self, values: Array) -> Array:
        """How far each value lies beyond each side, one side after the other."""
        return np.concatenate([sign * (values - bound) for sign, bound in self.sides])

    def __str__(self) -> str:
        lower = "" if self.lower is None else f"{self.lower:g} <= "
        upper = "" if self.upper is None else f" <= {self.upper:g}"
        return f"{self.field} >= {self.lower:g}" if not upper else f"{lower}{self.field}{upper}"


class Inequalities(NamedTuple):
    """One limit on a dense model: `rows` s + `offsets` <= 0, for its extended state s. `error` is
    the standard deviation of what the basis misses of each row, and `gap` is how much nearer to
    the limit the field may be between the rows' points. `usual` is the most that a typical
    disturbance does to a row."""

    rows: Array
    offsets: Array
    error: Array
    gap: float
    usual: float


class InputRange(NamedTuple):
    """Each input stays within `lower` and `upper`, and changes by at most `change` in a step. Any
    of them may be infinite."""

    lower: Array
    upper: Array
    change: Array

    @classmethod
    def of(
        cls, inputs: int, limits: tuple[Array, Array] | None, max_rate: Array | None, dt: float
    ) -> "InputRange":
        free = np.full(inputs, np.inf)
        return cls(*(limits or (-free, free)), free if max_rate is None else max_rate * dt)

    def clip(self, u: Array, last: Array, share: float = 1.0) -> Array:
        """The nearest input that may follow the `last` one after that `share` of a step. From a
        last one outside the range, the range wins over the rate."""
        reach = share * self.change
        return np.clip(np.clip(u, last - reach, last + reach), self.lower, self.upper)


def input_option(name: str) -> Any:
    """Declares one of the options that `InputLimits` reads."""
    about = {
        "max_input": "the largest size of the inputs; in Python also one for each, or None",
        "min_input": "the lower limit, where it is not -max_input",
        "max_rate": "how far an input may change in unit time; in Python also one for each",
    }
    return option(None, about[name], flag=float)


class InputLimits:
    """Reads and checks three options, for a class that declares them."""

    max_input: Any
    min_input: Any
    max_rate: Any

    def limits(self, inputs: int) -> tuple[Array, Array] | None:
        """The lowest and the highest value of each input. Either may be infinite, or both equal."""
        if self.max_input is None and self.min_input is None:
            return None
        upper = _limit("max_input", self.max_input, inputs, np.inf)
        lower = (
            -upper
            if self.min_input is None
            else _limit("min_input", self.min_input, inputs, -np.inf)
        )
        if (lower > upper).any() or (lower == np.inf).any() or (upper == -np.inf).any():
            wanted = (
                "positive" if self.min_input is None else f"above min_input, {self.min_input!r}"
            )
            raise InputError(f"max_input must be {wanted}, not {self.max_input!r}.")
        if (lower == upper).all():
            raise InputError(
                "max_input must be positive, and above min_input for some input: with equal limits "
                "on all, there is nothing to control."
            )
        return lower, upper

    def rates(self, inputs: int) -> Array | None:
        """The largest rate of each input, or None if none has one."""
        rates = _limit("max_rate", self.max_rate, inputs, np.inf)
        if (rates <= 0).any():
            raise InputError(
                f"max_rate must be positive, not {self.max_rate!r}. To fix an input, give it equal "
                "min_input and max_input."
            )
        return rates if np.isfinite(rates).any() else None

    def input_range(self, inputs: int, dt: float) -> InputRange:
        return InputRange.of(inputs, self.limits(inputs), self.rates(inputs), dt)


@dataclass(frozen=True, kw_only=True)
class InputOptions(InputLimits, Options):
    """limits of the inputs"""

    max_input: Any = input_option("max_input")
    min_input: Any = input_option("min_input")
    max_rate: Any = input_option("max_rate")


def rate_matrix(given: Any, inputs: int) -> Array | None:
    """The weight of the inputs' rates, from a number, one for each input, or a matrix. It is None
    if they cost nothing."""
    S = real_array("rate_weight", 0.0 if given is None else given)
    S = S * np.eye(inputs) if S.shape in ((), (inputs,)) else S
    if S.shape != (inputs, inputs):
        raise InputError(
            f"rate_weight has shape {S.shape}. For {inputs} input(s) give one number, one for "
            f"each input, or a {inputs} x {inputs} matrix."
        )
    size = 1e-12 * abs(S).max()
    if abs(S - S.T).max() > size or np.linalg.eigvalsh(S)[0] < -size:
        raise InputError("rate_weight must not be negative, and as a matrix must be symmetric.")
    return S if S.any() else None


def _limit(name: str, given: Any, inputs: int, none: float) -> Array:
    """One for each input, where None or an infinity is no limit."""
    entries = np.array(given, dtype=object)
    if entries.shape not in ((), (inputs,)):
        raise InputError(f"{name} must be one number, or {inputs}, not {given!r}.")
    values = [none if entry is None else entry for entry in np.broadcast_to(entries, inputs)]
    return np.array(
        [v if isinstance(v, float) and np.isinf(v) else finite(name, v) for v in values], float
    )
