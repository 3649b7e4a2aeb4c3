"""Declares the unknown fields of a PDE system, and their Dirichlet boundary conditions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fem_sdre.problem.regions import Region, require_region
from fem_sdre.problem.values import owned_value
from fem_sdre.support import InputError
from fem_sdre.support.checks import not_negative, of_type


@dataclass(frozen=True)
class Field:
    """One unknown of a system, on continuous Lagrange elements of `degree` 1 or 2.

    A `vector` has a component for each coordinate. `capacity` multiplies the time derivative: a
    positive number or function of position, or 0 for a constraint, such as a pressure.
    """

    degree: int = 1
    vector: bool = False
    capacity: Any = 1

    def __post_init__(self) -> None:
        if isinstance(self.degree, bool) or self.degree not in (1, 2):
            raise InputError(f"degree must be 1 or 2, not {self.degree!r}.")
        if self.vector not in (True, False):
            raise InputError(f"vector must be True or False, not {self.vector!r}.")
        if not callable(self.capacity):
            not_negative("A capacity that is no function of position", self.capacity)

    @property
    def dynamic(self) -> bool:
        """Whether the field has a time derivative."""
        return callable(self.capacity) or self.capacity > 0


@dataclass(frozen=True)
class Dirichlet:
    """A Dirichlet condition, which holds `field` at `value` on `region`.

    A value is a number, a function of coordinates, or for a vector field a tuple, in which None
    leaves a component free. Without `field`, the value zero applies to every field that has a
    capacity, and a dict of values applies to the fields that it names.
    """

    region: Region
    value: Any = 0
    field: str | None = None

    def __post_init__(self) -> None:
        require_region("The region of Dirichlet data", self.region)
        of_type("The field of Dirichlet data", self.field, str | None, "a name")
        what, value = "A Dirichlet value", self.value
        if isinstance(value, Mapping) and self.field is None:
            value = {name: owned_value(what, entry) for name, entry in value.items()}
        else:
            value = owned_value(what, value)
        object.__setattr__(self, "value", value)
