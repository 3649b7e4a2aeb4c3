"""Declares the unknowns of a system, which are fields and ODE states, and their Dirichlet data."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from fem_sdre.problem.regions import Region, require_region
from fem_sdre.problem.terms import is_function
from fem_sdre.problem.values import owned_value, quantity
from fem_sdre.support import InputError
from fem_sdre.support.checks import not_negative, of_type


@dataclass(frozen=True)
class Capacity:
    """A capacity that depends on the state or on parameters, as in ``lambda T, *, cp: 2107 * cp``.

    `function` gives UFL of the state, and takes the position and parameters as a term does. The
    field's equation is capacity * y' = its terms.
    """

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if not is_function(self.function):
            raise InputError("A Capacity takes a function of the state, as in lambda T: 1 + T.")


class _Unknown:
    """What fields and ODE states share."""

    capacity: Any

    def _require_capacity(self) -> None:
        if not (callable(self.capacity) or isinstance(self.capacity, Capacity)):
            quantity("A capacity that is no function of position", self.capacity, not_negative)

    @property
    def dynamic(self) -> bool:
        """Whether it has a time derivative."""
        return self.capacity != 0

    @property
    def varies(self) -> bool:
        """Whether its capacity is a parameter or a `Capacity`."""
        return isinstance(self.capacity, str | Capacity)


@dataclass(frozen=True)
class Field(_Unknown):
    """One unknown of a system, on continuous Lagrange elements of `degree` 1 or 2.

    A `vector` has a component for each coordinate. `capacity` multiplies the time derivative: a
    positive number or function of position, the name of a parameter, a `Capacity`, or 0 for a
    constraint, such as a pressure. With a `region` of cells, the field lives only there.
    """

    degree: int = 1
    vector: bool = False
    capacity: Any = 1
    region: Region | None = None

    def __post_init__(self) -> None:
        if isinstance(self.degree, bool) or self.degree not in (1, 2):
            raise InputError(f"degree must be 1 or 2, not {self.degree!r}.")
        if self.vector not in (True, False):
            raise InputError(f"vector must be True or False, not {self.vector!r}.")
        self._require_capacity()
        if self.region is not None:
            require_region("The region of a field", self.region)


@dataclass(frozen=True)
class Ode(_Unknown):
    """An entry of `fields` that is one number for the whole domain, such as a tank's temperature.

    A term that holds only such fields, and has no region, stands as written: it is not integrated,
    and nor is the `capacity`. With the capacity 0 the state is algebraic.
    """

    capacity: Any = 1
    degree: ClassVar[int] = 1
    vector: ClassVar[bool] = False
    region: ClassVar[None] = None

    def __post_init__(self) -> None:
        if callable(self.capacity):
            raise InputError("An Ode has no position. Give its capacity as fs.Capacity(function).")
        self._require_capacity()


@dataclass(frozen=True)
class Dirichlet:
    """A Dirichlet condition, which holds `field` at `value` on `region`.

    A value is a number, a function of coordinates, or for a vector field a tuple, in which None
    leaves a component free. Without `field`, the value zero applies to every field that has a
    capacity, and a dict of values applies to the fields that it names.

    A value may also be the name of a parameter or a signal. `gain` names one that multiplies the
    value, which is then a shape.
    """

    region: Region
    value: Any = 0
    field: str | None = None
    _: KW_ONLY
    gain: str | None = None

    def __post_init__(self) -> None:
        require_region("The region of Dirichlet data", self.region)
        of_type("The field of Dirichlet data", self.field, str | None, "a name")
        of_type("The gain of Dirichlet data", self.gain, str | None, "the name of a parameter")
        if isinstance(self.value, Mapping) and self.field is None:
            value = {name: self._owned(entry) for name, entry in self.value.items()}
        else:
            value = self._owned(self.value)
        object.__setattr__(self, "value", value)

    def _owned(self, value: Any) -> Any:
        if self.gain is not None and (isinstance(value, str) or np.array_equal(value, 0)):
            raise InputError(
                f"The gain {self.gain!r} multiplies a Dirichlet value, which must be a shape and "
                f"not {value!r}. For a uniform value, write Dirichlet(region, {self.gain!r})."
            )
        return (
            value if isinstance(value, str) and value else owned_value("A Dirichlet value", value)
        )

    @property
    def shapes(self) -> list[tuple[str | None, Any, str | None]]:
        """For each field: its name, its value, and the parameter that multiplies that, if any."""
        values = self.value if isinstance(self.value, Mapping) else {self.field: self.value}
        return [
            (name, 1.0, value) if isinstance(value, str) else (name, value, self.gain)
            for name, value in values.items()
        ]
