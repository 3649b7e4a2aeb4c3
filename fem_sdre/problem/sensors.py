"""Declares a rig's sensors: what each reads, and how its reading lags, is delayed and errs."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fem_sdre.dynamics import Quantity
from fem_sdre.problem.regions import Region, require_region
from fem_sdre.problem.terms import is_function
from fem_sdre.problem.values import quantity
from fem_sdre.support import InputError
from fem_sdre.support.checks import not_negative, of_type


@dataclass(frozen=True)
class Sensor:
    """Reads the mean of a field over `region`, or its value at a `Point`.

    The region is None for an `Ode`, or for the whole domain. `field` may name a component, as in
    "u[0]". `lag` and `offset` are numbers, or the names of parameters.

    form: UFL of the state, which is read in place of a field. It takes the position and
        parameters as a term does, as in ``lambda T, *, k: -k * T.dx(0)``.
    total: whether to read the integral over the region, and not the mean.
    noise: the standard deviation of a reading's random error.
    lag: the time constant of a first-order lag.
    delay: a dead time. A reading is of the plant as it was so long ago.
    offset: a constant error, which is added to each reading.
    """

    region: Region | None
    field: str | None = None
    _: KW_ONLY
    form: Callable[..., Any] | None = None
    total: bool = False
    noise: float | None = None
    lag: Quantity = 0
    delay: float = 0
    offset: Quantity = 0

    def __post_init__(self) -> None:
        if self.region is not None:
            require_region("The region of a sensor", self.region)
        of_type("The field of a sensor", self.field, str | None, "a name")
        if self.form is not None:
            if not is_function(self.form):
                raise InputError("A sensor's form must be a function, as in lambda T: T**4.")
            if self.field is not None:
                raise InputError("A sensor reads a field or a form, not both.")
        if self.total not in (True, False):
            raise InputError(f"total must be True or False, not {self.total!r}.")
        if self.noise is not None:
            not_negative("The noise of a sensor", self.noise)
        quantity("The lag of a sensor", self.lag, not_negative)
        not_negative("The delay of a sensor", self.delay)
        quantity("The offset of a sensor", self.offset)
