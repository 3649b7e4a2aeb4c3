"""Describes parts of the domain or of its boundary, independently of any mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from fem_sdre.support import InputError
from fem_sdre.support.checks import of_type, real_array


class Region:
    """A `Box`, a `Group`, a `Boundary`, a `Point`, or a union of them made with ``|``."""

    @property
    def parts(self) -> tuple["Region", ...]:
        return (self,)

    def __or__(self, other: "Region") -> "Region":
        return _Union((*self.parts, *require_region("Each side of |", other).parts))


def require_region(what: str, value: object) -> Region:
    return of_type(what, value, Region, "a Box, Group, Boundary or Point, or a union")


@dataclass(frozen=True)
class _Union(Region):
    parts: tuple[Region, ...] = ()

    def __repr__(self) -> str:
        return " | ".join(map(repr, self.parts))


@dataclass(frozen=True)
class Box(Region):
    """The closed box lower <= x <= upper.

    A cell that it cuts counts by the share of its volume inside. A box of zero thickness means
    the facets that lie in it: ``Box((0, 0), (0, 1))`` is the left side of the unit square.
    """

    lower: Sequence[float] | float
    upper: Sequence[float] | float

    def __post_init__(self) -> None:
        lower, upper = (
            np.atleast_1d(real_array("A corner of a Box", c)) for c in (self.lower, self.upper)
        )
        if lower.ndim != 1 or lower.shape != upper.shape:
            raise InputError(f"The corners of {self} must have the same number of coordinates.")
        if (lower > upper).any():
            raise InputError(f"The corners of {self} are reversed. Give the lower one first.")
        object.__setattr__(self, "lower", tuple(lower.tolist()))
        object.__setattr__(self, "upper", tuple(upper.tolist()))


@dataclass(frozen=True)
class Group(Region):
    """The cells or facets with a physical name or tag.

    `dim`, the dimension of the entities, is needed only where cells and facets share a tag.
    """

    key: str | int
    dim: int | None = None

    def __post_init__(self) -> None:
        of_type("The key of a Group", self.key, str | Integral, "a name or a whole number")

    def __repr__(self) -> str:
        return f"Group({self.key!r})"


@dataclass(frozen=True)
class Boundary(Region):
    """The whole boundary, or those of its facets that lie `within` a box."""

    within: Box | None = None

    def __post_init__(self) -> None:
        of_type("The argument of a Boundary", self.within, Box | None, "a Box or nothing")


@dataclass(frozen=True)
class Point(Region):
    """One point of the domain, which need not be a node.

    An actuator there is a point source, and an output is the value there. In `dirichlet` it must be
    a node.
    """

    x: Sequence[float] | float

    def __post_init__(self) -> None:
        x = np.atleast_1d(real_array("The coordinates of a Point", self.x))
        if x.ndim != 1:
            raise InputError(f"A Point takes one point's coordinates, not an array of {x.shape}.")
        object.__setattr__(self, "x", tuple(x.tolist()))
