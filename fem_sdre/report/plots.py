"""Plots a result on the user's own Matplotlib axes. It needs no display, and is not collective."""

import numpy as np
from matplotlib.axes import Axes

from fem_sdre.report.fields import draw_curve
from fem_sdre.report.maps import Scale, colour_bar, draw_map, slice_name
from fem_sdre.report.result import Result
from fem_sdre.report.signals import draw_band
from fem_sdre.support import require_choice


def plot_state(result: Result, axes: Axes, field: str | None = None) -> None:
    """Draw the final state on Matplotlib `axes`.

    field: by default the first. A vector field gives its length, a name such as "u[0]" one
        component, and "vorticity" that of a flow. An ODE state is drawn over time.

    A solid is cut through the middle of its shortest side, and a surface is seen along that side.
    """
    pictures, vectors = result.scene.pictures, result.scene.vectors
    field = (
        next(iter(result.scene.fields or pictures)).partition("[")[0] if field is None else field
    )
    require_choice("field", field, {**vectors, **pictures})
    if field in result.scene.curves:
        draw_curve(axes, result.scene, field)
        return
    picture, *others = (pictures[name][0] for name in vectors.get(field, [field]))
    sheet, values = picture.sheet, picture.end
    if field in vectors:
        values = np.linalg.norm([values, *(other.end for other in others)], axis=0)
        field = f"|{field}|"
    title = f"{field if len(pictures) > 1 else 'State'} at t = {result.times[-1]:g}"
    axes.set_title(f"{title}, {slice_name(sheet)}" if sheet.cut else title)
    if len(sheet.axes) == 1:
        axes.plot(*sheet.with_gaps(values))
        axes.set(xlabel="$x$", ylabel=field)
        return
    scale = Scale.for_maps([(picture, values)])
    colour_bar(axes, draw_map(axes, sheet, values, scale), scale.clipped, make_room=True)


def plot_estimate(result: Result, name: str, axes: Axes, label: str = "estimate") -> None:
    """Draw a parameter's estimate against time on Matplotlib `axes`, with its 95% band."""
    require_choice("parameter", name, result.names)
    draw_band(axes, result, result.names.index(name), label)
    axes.set_title(name, parse_math=False)
