"""What the figures of a run show, as plain arrays that are small and the same on every rank."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_sdre.support.ranks import Array

ACTUATOR, OUTPUT, SENSOR = "actuator", "output", "sensor"


class Sheet(NamedTuple):
    """Segments or triangles, which are drawn against the coordinates `axes`. A slice of a solid
    lies in the plane where the coordinate `cut[0]` is `cut[1]`."""

    points: Array
    cells: Array
    axes: tuple[int, ...]
    cut: tuple[int, float] | None = None

    @property
    def areas(self) -> Array:
        """Of the triangles as they are drawn: negative for those that run clockwise."""
        a, b, c = self.points[:, self.axes][self.cells.T]
        return ((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0]) / 2


@dataclass(frozen=True, eq=False)
class Picture:
    """One quantity at the points of a sheet, made of the `components` of a state.

    `target` is the last one. `frames` has a row for each of the scene's times, and `errors` has
    those rows less the target of their own time.
    """

    sheet: Sheet
    components: tuple[str, ...]
    start: Array
    target: Array
    end: Array
    frames: Array
    errors: Array
    is_vorticity: bool = False


class Mark(NamedTuple):
    """Where an actuator, an output or some sensors are. Each of the `shapes` holds the corners of
    points, of segments or of triangles: (count, 1 to 3, coordinates)."""

    role: str
    label: str
    components: tuple[str, ...]
    shapes: tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class Scene:
    """`pictures` has for each name one picture, or in a solid one for each slice. `vectors` has
    the components of each vector field. Only a run with `out` has `marks`, and in three dimensions
    the domain's `hull`."""

    pictures: Mapping[str, tuple[Picture, ...]]
    times: Array
    vectors: Mapping[str, tuple[str, ...]]
    marks: tuple[Mark, ...] = ()
    hull: Array | None = None

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return next(iter(self.pictures.values()))[0].sheet.points.shape[1]

    def marks_of(self, picture: Picture) -> list[Mark]:
        return joined(m for m in self.marks if set(m.components) & set(picture.components))


def joined(marks: Iterable[Mark]) -> list[Mark]:
    """Marks of one role and shape become one, whose label would otherwise hide the others."""
    found: dict[object, Mark] = {}
    for mark in marks:
        key = mark.role, *(shape.tobytes() for shape in mark.shapes)
        if key in found and mark.label:
            mark = mark._replace(label=f"{found[key].label},{mark.label}")
        found[key] = mark
    return [*found.values()]


def vorticity(first: Picture, second: Picture) -> Picture:
    """d second / dx - d first / dy in a sheet's plane. At each point it is the circulation around
    the adjoining triangles, over their area."""
    points, cells, axes, _ = first.sheet
    corners = points[:, axes][cells]
    sides = np.roll(corners, -1, axis=1) - np.roll(corners, 1, axis=1)
    areas = first.sheet.areas
    at, shape = (np.repeat(np.arange(len(cells)), 3), cells.ravel()), (len(cells), len(points))
    around = csr_array((np.ones(cells.size), at), shape=shape).T
    total = np.maximum(around @ abs(areas), np.finfo(float).tiny)
    along_x, along_y = (
        around @ csr_array(((np.sign(areas)[:, None] * sides[..., k] / 2).ravel(), at), shape=shape)
        for k in (0, 1)
    )

    def curl(name: str) -> Array:
        u, v = getattr(first, name), getattr(second, name)
        return ((along_x @ u.T + along_y @ v.T).T / total).astype(u.dtype)

    return replace(
        first,
        **{name: curl(name) for name in ("start", "target", "end", "frames", "errors")},  # type: ignore[arg-type]
        components=first.components + second.components,
        is_vorticity=True,
    )
