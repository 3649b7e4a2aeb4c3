"""Writes a run as an animated GIF, with its fields above the distance and the inputs over time."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_sdre.report import maps, signals
from fem_sdre.report.fields import draw_curve
from fem_sdre.report.result import Result
from fem_sdre.report.scene import Picture, Scene
from fem_sdre.support import InputError

_MOST_FRAMES, _MOST_FIELDS, _PER_SECOND = 81, 4, 10


def write_animation(result: Result, path: Path) -> None:
    """Writes the GIF. It shows only the vorticity of a flow, and the widest slice in 3D."""
    scene = result.scene
    shown = {name: own[0] for name, own in scene.fields.items()} | scene.curves
    shown = {name: picture for name, picture in shown.items() if picture.is_vorticity} or shown
    shown = dict([*shown.items()][:_MOST_FIELDS])
    figure = Figure(figsize=(max(8, 3.4 * len(shown)), 6), dpi=80, layout="constrained")
    above, below = figure.subfigures(2, squeeze=False, height_ratios=(5, 3)).flat
    panels = above.subplots(1, len(shown), squeeze=False)[0]
    shows = [_field(axes, scene, *item) for axes, item in zip(panels, shown.items(), strict=True)]
    distance, inputs = below.subplots(1, 2)
    signals.draw_distance(distance, result)
    signals.draw_inputs(inputs, result)
    cursors = [axes.axvline(0, color="k", linewidth=1) for axes in (distance, inputs)]
    clock = figure.suptitle("t = 0")
    figure.draw_without_rendering()
    figure.set_layout_engine(None)  # or the panels would shift with the title

    count, writer = len(scene.times), PillowWriter(fps=_PER_SECOND)
    try:
        with writer.saving(figure, path, dpi=figure.dpi):
            for frame in np.linspace(0, count - 1, min(count, _MOST_FRAMES)).round().astype(int):
                for show in shows:
                    show(frame)
                for cursor in cursors:
                    cursor.set_xdata([scene.times[frame]] * 2)
                clock.set_text(f"t = {scene.times[frame]:g}")
                writer.grab_frame()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _field(axes: Axes, scene: Scene, name: str, picture: Picture) -> Callable[[int], None]:
    """Draws the first frame, and returns a function that shows the frame of a given index."""
    sheet, frames, marks = picture.sheet, picture.frames, scene.marks_of(picture)
    axes.set_title(f"{name} at {maps.slice_name(sheet)}" if sheet.cut else name)
    if not sheet.axes:
        draw_curve(axes, scene, name)
        (dot,) = axes.plot(scene.times[:1], frames[0], "o", color="C0")
        return lambda frame: dot.set_data([scene.times[frame]], frames[frame])
    if len(sheet.axes) > 1:
        scale = maps.Scale.for_maps([(picture, values) for values in frames])
        drawn = maps.draw_map(axes, sheet, frames[0], scale)
        maps.colour_bar(axes, drawn, scale.clipped)
        if scene.dimension == 2:
            maps.mark_map(axes, sheet, marks)
        return lambda frame: maps.update_map(drawn, sheet, frames[frame])
    x, targets = sheet.points[:, 0], frames - picture.errors
    (state,) = axes.plot(*sheet.with_gaps(frames[0]), linewidth=2, label="state")
    (target,) = axes.plot(*sheet.with_gaps(targets[0]), "k--", linewidth=1, label="target")
    axes.update_datalim([(x[0], end) for v in (frames, targets) for end in (v.min(), v.max())])
    axes.autoscale_view()
    axes.set_xlabel("$x$")
    axes.legend(loc="upper right", fontsize="small")
    maps.mark_line(axes, marks)

    def show(frame: int) -> None:
        state.set_ydata(sheet.with_gaps(frames[frame])[1])
        target.set_ydata(sheet.with_gaps(targets[frame])[1])

    return show
