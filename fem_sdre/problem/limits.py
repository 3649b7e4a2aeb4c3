"""Declares a limit on the state."""

from dataclasses import dataclass

from fem_sdre.problem.regions import Region, require_region
from fem_sdre.support import InputError
from fem_sdre.support.checks import finite, of_type


@dataclass(frozen=True)
class Limit:
    """Keeps a field between `lower` and `upper` at every point of `region`.

    By default the region is all of the field's domain, and for an `Ode` it is None. Either side may
    be left out. `field` may name a component, as in "u[0]"; a limit on a vector holds for each.
    """

    region: Region | None = None
    field: str | None = None
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        if self.region is not None:
            require_region("The region of a Limit", self.region)
        of_type("The field of a Limit", self.field, str | None, "a name")
        for side, none in (("lower", -float("inf")), ("upper", float("inf"))):
            value = getattr(self, side)
            free = value is None or (isinstance(value, float) and value == none)
            object.__setattr__(self, side, None if free else finite(f"A Limit's {side}", value))
        if self.lower is None and self.upper is None:
            raise InputError("A Limit needs lower=, upper= or both.")
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise InputError(
                f"A Limit's lower, {self.lower:g}, must be below its upper, {self.upper:g}. To "
                "hold a value, give an Output a setpoint."
            )
