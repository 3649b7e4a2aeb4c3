"""The data that a run's figures show, as small plain arrays that are the same on every rank."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_sdre.dynamics import Band
from fem_sdre.support import Array

ACTUATOR, OUTPUT, SENSOR = "actuator", "output", "sensor"


class Sheet(NamedTuple):
    """A plotting mesh of segments or triangles, which is drawn against the coordinates `axes`.

    For a slice of a 3D domain, `cut` is (axis, level): the plane where that coordinate has that
    value. The sheet of an ODE state is one point, without axes.
    """

    points: Array
    cells: Array
    axes: tuple[int, ...]
    cut: tuple[int, float] | None = None

    def with_gaps(self, values: Array) -> tuple[Array, Array]:
        """The coordinates of a 1D sheet, and `values` along their last axis, with NaN at both ends
        of each gap between the cells. Matplotlib draws nothing there."""
        x = self.points[:, 0]
        gaps = np.setdiff1d(np.arange(len(x) - 1), self.cells[:, 0])
        at, ends = np.repeat(gaps + 1, 2), np.column_stack([x[gaps], x[gaps + 1]]).ravel()
        return np.insert(x, at, ends), np.insert(values, at, np.nan, axis=-1)

    @property
    def areas(self) -> Array:
        """The signed areas of the triangles as they are drawn, negative for clockwise ones."""
        a, b, c = self.points[:, self.axes][self.cells.T]
        return ((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0]) / 2


class LimitRecord(NamedTuple):
    """How a run kept one limit. `extremes` has the field's least and largest value in the region at
    each time. Its largest `excess`, which is negative if it kept away, was at that `time` and
    `point`. An ODE state has no point."""

    band: Band
    extremes: Array
    excess: float
    time: float
    point: tuple[float, ...]

    @property
    def where(self) -> str:
        place = ", ".join(f"{x:.4g}" for x in self.point)
        place = f" and x = ({place})" if len(self.point) > 1 else place and f" and x = {place}"
        return f"at t = {self.time:g}{place}"

    def __str__(self) -> str:
        verdict = "breached by" if self.excess > 0 else "kept by"
        return f"{self.band}: {verdict} {abs(self.excess):.3g} {self.where}"


@dataclass(frozen=True, eq=False)
class Picture:
    """The values of one scalar quantity at the points of a sheet, over a run.

    `components` names the components of the state that it is computed from. `start` and `end` are
    the initial and final values, and `target` is the final target. `frames` has a row for each of
    the scene's times, and `errors` has those rows minus the target at that time. If it has a
    `limit`, `worst` has its values when it was farthest beyond that, or nearest to it.
    """

    sheet: Sheet
    components: tuple[str, ...]
    start: Array
    target: Array
    end: Array
    frames: Array
    errors: Array
    is_vorticity: bool = False
    limit: LimitRecord | None = None
    worst: Array | None = None


class Mark(NamedTuple):
    """The location of an actuator, an output or a set of sensors.

    Each of the `shapes` holds the corners of points, segments or triangles, in an array of the
    shape (count, 1 to 3, coordinates).
    """

    role: str
    label: str
    components: tuple[str, ...]
    shapes: tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class Scene:
    """Everything that the figures show of a run's fields.

    `pictures` has one picture for each name, or in a 3D domain one for each slice. `vectors` has
    the component names of each vector field. Only a run with `out` has `marks`, and in three
    dimensions `hull`, the outline of the domain. `courses` has rows (time, value, target) for each
    ODE state. The start of a `batch` stands for its target.
    """

    pictures: Mapping[str, tuple[Picture, ...]]
    times: Array
    vectors: Mapping[str, tuple[str, ...]]
    marks: tuple[Mark, ...] = ()
    hull: Array | None = None
    courses: Mapping[str, Array] | None = None
    limits: tuple[LimitRecord, ...] = ()
    batch: bool = False

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return next(iter(self.pictures.values()))[0].sheet.points.shape[1]

    @property
    def fields(self) -> dict[str, tuple[Picture, ...]]:
        """The pictures of what varies in space."""
        return {name: own for name, own in self.pictures.items() if own[0].sheet.axes}

    @property
    def curves(self) -> dict[str, Picture]:
        """The pictures of the ODE states."""
        return {name: own[0] for name, own in self.pictures.items() if not own[0].sheet.axes}

    def marks_of(self, picture: Picture) -> list[Mark]:
        """The marks on any component of `picture`."""
        return joined(m for m in self.marks if set(m.components) & set(picture.components))


def joined(marks: Iterable[Mark]) -> list[Mark]:
    """Merges marks of the same role and shape, whose labels would otherwise hide each other."""
    found: dict[object, Mark] = {}
    for mark in marks:
        key = mark.role, *(shape.tobytes() for shape in mark.shapes)
        if key in found and mark.label:
            mark = mark._replace(label=f"{found[key].label},{mark.label}")
        found[key] = mark
    return [*found.values()]


def vorticity(first: Picture, second: Picture) -> Picture:
    """The curl d second / dx - d first / dy in the plane of the pictures' sheet.

    By Stokes' theorem, its value at a point is taken as the circulation around the adjoining
    triangles, divided by their area.
    """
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
        limit=None,
        worst=None,
    )
