"""Draws fields as Matplotlib colour maps, and marks actuators, outputs and sensors on plots."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection  # type: ignore[import-untyped]

from fem_sdre.report.scene import ACTUATOR, OUTPUT, SENSOR, Mark, Picture, Scene, Sheet, joined
from fem_sdre.support import Array

COLOURS = {ACTUATOR: "#009e3c", OUTPUT: "#9420c8", SENSOR: "black"}
_MARKERS = {ACTUATOR: "^", OUTPUT: "D", SENSOR: "o"}
_DASHES = {ACTUATOR: "-", OUTPUT: "--", SENSOR: "none"}
_LANES = 0.035, 0.095, 0.155
"""The heights of the rows of marks below a 1D profile, as fractions of the axes."""
_HALO = [withStroke(linewidth=2.6, foreground="white")]
_MAX_ASPECT = 8


class Scale(NamedTuple):
    """The range of a colour scale. It is `clipped` if some values lie beyond it."""

    low: float
    high: float
    clipped: bool = False

    @classmethod
    def of(cls, *values: Array, signed: bool = False) -> "Scale":
        """A range that holds all `values`.

        It is centred on zero, unless `signed` is false and all values lie well to one side of zero.
        """
        low, high = min(float(v.min()) for v in values), max(float(v.max()) for v in values)
        top = max(-low, high)
        if not signed and (low > 0.05 * top or high < -0.05 * top):
            spare = 1e-6 * top * (high - low < 1e-6 * top)
            return cls(low - spare, high + spare)
        return cls(-top or -1.0, top or 1.0)

    @classmethod
    def for_maps(cls, maps: Sequence[tuple[Picture, Array]], signed: bool = False) -> "Scale":
        """A common range for several maps.

        Vorticity peaks at walls, so its range may leave out the strongest 1% of the area.
        """
        is_curl = maps[0][0].is_vorticity
        whole = cls.of(*(values for _, values in maps), signed=signed or is_curl)
        if not is_curl:
            return whole
        most = 0.0
        for picture, values in maps:
            sizes, areas = abs(values)[picture.sheet.cells].mean(axis=1), abs(picture.sheet.areas)
            most = max(most, float(np.quantile(sizes, 0.99, weights=areas, method="inverted_cdf")))
        return cls(-most, most, True) if 0 < most < 0.7 * whole.high else whole

    @property
    def style(self) -> dict[str, Any]:
        colours = "RdBu_r" if self.low == -self.high else "YlOrRd"
        return {"cmap": colours, "norm": Normalize(self.low, self.high)}


def coordinate(axis: int) -> str:
    return f"$x_{axis + 1}$"


def slice_name(sheet: Sheet) -> str:
    if sheet.cut is None:
        return ""
    axis, level = sheet.cut
    return f"{coordinate(axis)} = {level if abs(level) > 1e-3 * np.ptp(sheet.points) else 0:.3g}"


def aspect_ratio(sheet: Sheet) -> float:
    """The height of a sheet's map over its width, limited to `_MAX_ASPECT` either way."""
    width, height = np.ptp(sheet.points[:, sheet.axes], axis=0)
    return float(np.clip(height / (width or height), 1 / _MAX_ASPECT, _MAX_ASPECT))


def draw_map(axes: Axes, sheet: Sheet, values: Array, scale: Scale) -> Collection:
    """Draws `values` at the points of a sheet in colour. The outside of the domain is grey."""
    points, drawn = sheet.points[:, sheet.axes], Collection()
    if sheet.cells.shape[1] == 2:
        drawn = LineCollection(list(points[sheet.cells]), linewidths=4, **scale.style)
        update_map(drawn, sheet, values)
        axes.add_collection(drawn)
        axes.autoscale_view()
    else:
        cells = sheet.cells
        if sheet.cut is not None:  # Matplotlib draws spikes on slivers, so the rest covers them
            sides = np.ptp(points[cells], axis=1).max(axis=1)
            cells = cells[np.argsort(abs(sheet.areas) / sides)]
        triangles = Triangulation(points[:, 0], points[:, 1], cells)
        drawn = axes.tripcolor(triangles, values, shading="gouraud", **scale.style)
        low, high = points.min(axis=0), points.max(axis=0)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set(xlabel=coordinate(sheet.axes[0]), ylabel=coordinate(sheet.axes[1]), facecolor="0.75")
    if 1 / _MAX_ASPECT < aspect_ratio(sheet) < _MAX_ASPECT:
        axes.set_aspect("equal")
    return drawn


def update_map(drawn: Collection, sheet: Sheet, values: Array) -> None:
    """Replaces the values of a map that `draw_map` returned."""
    drawn.set_array(values if sheet.cells.shape[1] == 3 else values[sheet.cells].mean(axis=1))


def colour_bar(axes: Axes, drawn: Any, clipped: bool = False, make_room: bool = False) -> None:
    """Adds a colour bar beside `axes`.

    In a figure without a layout engine, set `make_room` to take its space from the axes.
    """
    place: dict[str, Any] = (
        {"ax": axes, "shrink": 0.85} if make_room else {"cax": axes.inset_axes((1.03, 0, 0.04, 1))}
    )
    bar = axes.figure.colorbar(drawn, extend="both" if clipped else "neither", **place)
    if type(drawn.norm) is Normalize:
        bar.locator = MaxNLocator(5, steps=[1, 2, 5, 10])
        low, high = drawn.get_clim()
        digits = 4 + max(0, int(np.log10(max(-low, high) / (high - low))))
        bar.ax.yaxis.set_major_formatter(f"{{x:.{digits}g}}")
    else:
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.minorticks_off()


def mark_map(axes: Axes, sheet: Sheet, marks: Iterable[Mark], labelled: bool = True) -> None:
    """Draws the marks on the map of a 2D domain."""
    for mark in marks:
        style: dict[str, Any] = {"color": COLOURS[mark.role], "clip_on": False, "zorder": 3}
        for shape in mark.shapes:
            corners = shape[..., sheet.axes]
            if shape.shape[1] == 1:
                axes.plot(
                    *corners[:, 0].T,
                    **style,
                    **_marker_style(mark.role),
                    scalex=False,
                    scaley=False,
                )
            else:
                lines = LineCollection(list(corners), linestyles=_DASHES[mark.role], **style)
                halo = LineCollection(list(corners), color="white", clip_on=False, zorder=2.9)
                for collection, width in ((halo, 2.6), (lines, 1.6)):
                    collection.set(linewidth=width, in_layout=False)
                    axes.add_collection(collection, autolim=False)
            if labelled and mark.label:
                _label(axes, mark, *_label_place(sheet, corners, mark.role), "data")


def _label_place(sheet: Sheet, corners: Array, role: str) -> tuple[Array, Array]:
    """The anchor of a shape's label, and the label's offset from it in points."""
    points, domain = corners.reshape(-1, 2), sheet.points[:, sheet.axes]
    side, size = (1 if role == ACTUATOR else -1), np.ptp(points, axis=0) / np.ptp(domain, axis=0)
    if size.min() > 0.1:
        corner = points[np.argmax(side * (points[:, 1] - points[:, 0]))]
        return corner, side * np.array([7, -8])
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    inwards = np.where(middle > (domain.min(axis=0) + domain.max(axis=0)) / 2, -1, 1)
    return middle, inwards * np.array([9 + 3 * side, 10])


def mark_line(axes: Axes, marks: Sequence[Mark]) -> None:
    """Draws the marks below the curves of a 1D profile, in one row for each role."""
    roles = [role for role in COLOURS if any(mark.role == role for mark in marks)]
    lanes = dict(zip(roles, _LANES, strict=False))
    low, high = axes.get_ylim()
    room = max(lanes.values(), default=-0.03) + 0.03
    axes.set_ylim(low - (high - low) * room / (1 - room), high)
    across = axes.get_xaxis_transform()
    for mark in marks:
        lane = lanes[mark.role]
        style: dict[str, Any] = {"color": COLOURS[mark.role], "transform": across}
        for shape in mark.shapes:
            x = shape[..., 0]
            if shape.shape[1] == 1:
                axes.plot(
                    x[:, 0], lane + 0 * x[:, 0], clip_on=False, **style, **_marker_style(mark.role)
                )
            else:
                axes.hlines(lane + 0 * x[:, 0], *x.T, linewidth=9, **style)
            if mark.label:
                if shape.shape[1] == 2 and np.ptp(x) > 0.05 * np.ptp(axes.get_xlim()):
                    middle = (x.min() + x.max()) / 2, lane
                    _label(axes, mark, middle, (0, -1), across, color="white", path_effects=[])
                else:
                    _label(axes, mark, (x.min(), lane), (-10, -1), across)


def draw_space(axes: Any, scene: Scene, role: str) -> None:
    """Draws the domain and the marks of one role on 3D axes."""
    assert scene.hull is not None
    _pieces(axes, scene.hull, "0.5", 0.07)
    axes.set_title(f"{role.capitalize()}s")
    for mark in joined(mark for mark in scene.marks if mark.role == role):
        number = mark.label.partition(",")[0]
        colour = f"C{int(number) - 1}" if number.isdigit() else COLOURS[role]  # as in the histories
        for shape in mark.shapes:
            if shape.shape[1] == 1:
                axes.plot(*shape[:, 0].T, color=colour, zorder=9, **_marker_style(role))
            else:
                _pieces(axes, shape, colour, 0.22)
            if mark.label:
                middle = shape.mean(axis=(0, 1))
                axes.text(*middle, mark.label, zorder=10, **_text_style(mark) | {"color": colour})
    points = scene.hull.reshape(-1, 3)
    span = np.ptp(points, axis=0)
    span = np.maximum(span, span.max() / _MAX_ASPECT)
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    for k, name in enumerate("xyz"):
        ends = middle[k] - span[k] / 2, middle[k] + span[k] / 2
        axes.set(**{f"{name}lim": ends, f"{name}label": coordinate(k)})
        getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(3))
    axes.set_box_aspect(span)
    axes.grid(False)


def legend_entries(marks: Sequence[Mark]) -> list[Artist]:
    entries: list[Artist] = []
    for role in COLOURS:
        corners = {shape.shape[1] for mark in marks if mark.role == role for shape in mark.shapes}
        if corners:
            style = _marker_style(role) if 1 in corners else {}
            style |= {"linestyle": _DASHES[role]} if corners != {1} else {}
            entries.append(Line2D([], [], color=COLOURS[role], label=role, **style))
    return entries


def _pieces(axes: Any, shape: Array, colour: str, opacity: float) -> None:
    if shape.shape[1] == 2:
        axes.add_collection(Line3DCollection(shape, colors=colour), autolim=False)
    else:
        faces = Poly3DCollection(shape, facecolors=colour, alpha=opacity, linewidths=0)
        axes.add_collection(faces, autolim=False)


def _marker_style(role: str) -> dict[str, Any]:
    size = {ACTUATOR: 12, OUTPUT: 8, SENSOR: 5.5}[role]  # so that all show at one place
    return {"marker": _MARKERS[role], "linestyle": "none", "markersize": size, "mec": "white"}


def _text_style(mark: Mark) -> dict[str, Any]:
    style = {"color": COLOURS[mark.role], "ha": "center", "va": "center", "weight": "bold"}
    return style | {"fontsize": 9, "path_effects": _HALO, "in_layout": False}


def _label(axes: Axes, mark: Mark, at: Any, aside: Any, system: Any, **style: Any) -> None:
    axes.annotate(
        mark.label, at, aside, system, "offset points", zorder=4, **_text_style(mark) | style
    )
