"""Draws the report's rows of fields: the initial, target and final states, and the error."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import SymLogNorm

from fem_sdre.report import maps
from fem_sdre.report.scene import Picture, Scene

_DECADES = 3
"""How many powers of ten the logarithmic colour scale of an error spans."""
WORST: dict[str, Any] = {
    **{"marker": "X", "markersize": 10, "color": "red", "markeredgecolor": "white"},
    **{"linestyle": "", "clip_on": False, "zorder": 5},
}
"""The mark of where and when a field was farthest beyond its limit, or nearest to it."""


def rows_of(scene: Scene) -> list[tuple[str, Picture]]:
    """The name and the picture of each row, with vorticity first."""
    rows = [(name, picture) for name, own in scene.fields.items() for picture in own]
    return sorted(rows, key=lambda row: not row[1].is_vorticity)


def row_height(picture: Picture, width: float) -> float:
    """The height of a picture's row, in the same unit as the page's `width`."""
    if len(picture.sheet.axes) == 1:
        return 0.2 * width
    return width * (0.062 + 0.19 * float(np.clip(maps.aspect_ratio(picture.sheet), 0.3, 1.2)))


def draw_row(figure: Any, scene: Scene, name: str, picture: Picture, end: float) -> None:
    """Draws one row into the subfigure `figure`. `end` is the final time."""
    if len(picture.sheet.axes) == 1:
        profiles, history, *error = figure.subplots(1, 2 if scene.batch else 3)
        _draw_profiles(profiles, scene, name, picture)
        style = maps.Scale.of(picture.frames).style
        maps.colour_bar(history, over_time(history, scene, picture, style))
        history.set_title(f"{name} over time")
        if picture.limit is not None:
            history.plot(picture.limit.time, picture.limit.point[0], **WORST)
        for axes in error:
            _draw_error(axes, scene, name, picture)
        return
    sheet, limit, aim = picture.sheet, picture.limit, "start" if scene.batch else "target"
    own, error = scene.pictures[name], picture.end - picture.target
    stills = [(p, v) for p in own for v in (p.start, p.target, p.end, p.worst) if v is not None]
    shared = maps.Scale.for_maps(stills)
    apart = maps.Scale.for_maps([(p, p.end - p.target) for p in own], signed=True)
    contents: dict[str, tuple[Any, maps.Scale]] = {
        "start": (picture.start, shared),
        **({} if scene.batch else {"target": (picture.target, shared)}),
        **({f"worst, t = {limit.time:g}": (picture.worst, shared)} if limit else {}),
        f"end, t = {end:g}": (picture.end, shared),
        f"end - {aim}": (error, apart),
    }
    panels = figure.subplots(1, len(contents), sharey=True)
    for k, (title, (values, scale)) in enumerate(contents.items()):
        axes = panels[k]
        drawn = maps.draw_map(axes, sheet, values, scale)
        axes.set_title(f"{name}: {title}")
        if scene.dimension == 2:
            maps.mark_map(axes, sheet, scene.marks_of(picture), labelled=k == 1)
        if limit and title.startswith("worst") and scene.dimension == 2:
            axes.plot(*limit.point, **WORST)
        if k:
            axes.set_ylabel("")
        if k >= len(contents) - 2:
            maps.colour_bar(axes, drawn, scale.clipped)
    if sheet.cut is not None:
        panels[0].set_title(f"{name} at {maps.slice_name(sheet)}: start")


def draw_curve(axes: Axes, scene: Scene, name: str) -> None:
    """Draws an ODE state and its target over time."""
    times, values, targets = (scene.courses or {})[name].T
    axes.plot(times, values, color="C0", linewidth=2, label="state")
    if not scene.batch:
        axes.plot(times, targets, "k--", linewidth=1, label="target")
    axes.set(title=name, xlabel="t")
    axes.legend(fontsize="small", frameon=False)


def _draw_profiles(axes: Axes, scene: Scene, name: str, picture: Picture) -> None:
    line = picture.sheet.with_gaps
    axes.plot(*line(picture.start), color="0.6", label="start")
    axes.plot(*line(picture.end), color="C0", linewidth=2, label="end")
    if not scene.batch:
        axes.plot(*line(picture.target), "k--", linewidth=1, label="target")
    if picture.limit is not None and picture.worst is not None:
        axes.plot(*line(picture.worst), color="C1", label=f"t = {picture.limit.time:g}")
    axes.set(title=name, xlabel="$x$")
    axes.margins(x=0.02)
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.16 * (high - low))
    axes.legend(loc="upper center", ncols=4, fontsize="small", frameon=False, borderaxespad=0.1)
    maps.mark_line(axes, scene.marks_of(picture))


def _draw_error(axes: Axes, scene: Scene, name: str, picture: Picture) -> None:
    """Draws the error of a 1D field in symmetric logarithmic colours, so that small ones show."""
    top = maps.Scale.of(picture.errors, signed=True).high
    least = 10.0 ** (np.ceil(np.log10(top)) - _DECADES)
    style = {"cmap": "RdBu_r", "norm": SymLogNorm(least, linscale=0.7, vmin=-top, vmax=top)}
    maps.colour_bar(axes, over_time(axes, scene, replace(picture, frames=picture.errors), style))
    axes.set_title(f"{name} - target, in logarithmic colours")


def over_time(axes: Axes, scene: Scene, picture: Picture, style: dict[str, Any]) -> Collection:
    """Draws the frames of a 1D field as a space-time diagram."""
    (x, frames), times = picture.sheet.with_gaps(picture.frames), scene.times
    drawn = axes.pcolormesh(times, x, frames.T, shading="nearest", **style)
    axes.set(xlabel="t", ylabel="$x$", ylim=(x[0], x[-1]))
    if len(times) > 1:
        axes.set_xlim(times[0], times[-1])
    return drawn
