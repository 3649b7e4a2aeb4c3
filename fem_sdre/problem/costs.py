"""The state terms of the quadratic running cost: means over regions, and L2 norms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_sdre.dynamics import Course, value_at
from fem_sdre.problem.regions import Region, require_region
from fem_sdre.support import InputError
from fem_sdre.support.checks import not_negative, of_type


@dataclass(frozen=True)
class Output:
    """The mean of a field over `region`. It costs `weight` times the square of the mean of y - y*.

    A `setpoint`, which is a number or a function of time, moves the target y* until the mean
    meets it. A vector field gives an output for each component, and takes a tuple of setpoints.
    `field` may also name one component, as in "u[0]". For an `Ode` the region is None.

    A `reference`, given as a setpoint is, makes the problem a batch. The output then costs
    `weight` times the square of (mean - reference) until t_end, and no steady state is sought.
    """

    region: Region | None
    field: str | None = None
    weight: float = 1
    setpoint: Any = None
    reference: Any = None

    def __post_init__(self) -> None:
        if self.region is not None:
            require_region("An output", self.region)
        of_type("The field of an output", self.field, str | None, "a name")
        not_negative("The weight of an output", self.weight)
        for name in ("setpoint", "reference"):
            if isinstance(getattr(self, name), list | np.ndarray):
                own = np.asarray(getattr(self, name), dtype=object).tolist()
                object.__setattr__(self, name, tuple(own) if isinstance(own, list) else own)

    def courses(self, label: str, count: int, kind: str = "setpoint") -> list[Course | None]:
        """The "setpoint" or the "reference" of each of the `count` components: a number, a function
        of time or None."""
        setpoint, what = getattr(self, kind), f"The {kind} of {label}"
        if setpoint is None or (count == 1 and not isinstance(setpoint, tuple)):
            courses = [setpoint] * count
        elif callable(setpoint) and np.shape(setpoint(0.0)) == (count,):
            courses = [lambda time, k=k: setpoint(time)[k] for k in range(count)]
        elif isinstance(setpoint, tuple) and len(setpoint) == count:
            courses = list(setpoint)
        else:
            raise InputError(f"{what} must have {count} value(s), one for each component.")
        first = [None if course is None else value_at(what, course, 0.0) for course in courses]
        return [c if callable(c) else value for c, value in zip(courses, first, strict=True)]


@dataclass(frozen=True)
class Norm:
    """An entry of `outputs` that costs `weight` times the integral of |y - y*|^2 over `region`.

    By default the region is the whole domain, and every field with a capacity counts.
    """

    region: Region | None = None
    field: str | None = None
    weight: float = 1

    def __post_init__(self) -> None:
        if self.region is not None:
            require_region("The region of a Norm", self.region)
        of_type("The field of a Norm", self.field, str | None, "a name")
        not_negative("The weight of a Norm", self.weight)
