"""Lays out report.png, the one-page Matplotlib summary of a run."""

import math
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_sdre.report import signals
from fem_sdre.report.fields import draw_curve, draw_row, row_height, rows_of
from fem_sdre.report.maps import draw_space, legend_entries
from fem_sdre.report.result import Result
from fem_sdre.report.verdict import setpoints

WIDTH = 14.0
_SIGNAL_HEIGHT, _SPACE_HEIGHT, _LINE_HEIGHT, _LINE_LENGTH = 2.6, 3.6, 0.2, 165
Panel = Callable[[Any], None]


def report_figure(result: Result, failure: str | None = None) -> Figure:
    """The page.

    From the top it has a headline, the time histories, the fields and the estimates.
    """
    scene, remarks = result.scene, _remarks(result, failure)
    outputs = dict.fromkeys(result.context.output_fields)
    histories: list[Panel] = [
        partial(signals.draw_distance, result=result),
        *(partial(signals.draw_outputs, result=result, field=field) for field in outputs),
        *(partial(signals.draw_limit, result=result, limit=limit) for limit in scene.limits),
        *(partial(draw_curve, scene=scene, name=name) for name in scene.curves),
        *[partial(signals.draw_inputs, result=result)] * bool(result.inputs.size),
        partial(signals.draw_cost, result=result),
        *(
            partial(signals.draw_named, result=result, kind=kind, series=series)
            for kind, series in signals.rig_panels(result)
        ),
    ]
    roles = dict.fromkeys(mark.role for mark in scene.marks if scene.hull is not None)
    estimates: list[Panel] = [
        partial(signals.draw_estimate, result=result, j=j, legend=k == 0)
        for k, j in enumerate(np.flatnonzero(result.stds.any(axis=0)).tolist())
    ]
    blocks, rows = [block for block in (histories, estimates) if block], rows_of(scene)
    heights = [_SIGNAL_HEIGHT * _grid(block)[0] for block in blocks]
    heights[1:1] = [row_height(picture, WIDTH) for _, picture in rows]
    heights[1:1] = [_SPACE_HEIGHT] * bool(roles)
    heights.insert(0, 0.7 + _LINE_HEIGHT * len(remarks))

    figure = Figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    head, first, *parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat
    _write_head(head, result, failure, remarks, heights[0])
    if roles:
        part = parts.pop(0)
        for k, role in enumerate(roles):
            draw_space(part.add_subplot(1, 3, k + 1, projection="3d"), scene, role)
    for part, (name, picture) in zip(parts, rows, strict=False):
        draw_row(part, scene, name, picture, result.times[-1])
    for part, block in zip((first, parts[-1]), blocks, strict=False):
        for k, panel in enumerate(block):
            panel(part.add_subplot(*_grid(block), k + 1))
    return figure


def _grid(block: list[Panel]) -> tuple[int, int]:
    """The numbers of rows and columns for a block of panels."""
    rows = math.ceil(len(block) / 4)
    return rows, max(3, math.ceil(len(block) / rows))


def _remarks(result: Result, failure: str | None) -> list[str]:
    messages = [failure] if failure else []
    messages += [f"Warning: {message}" for message in result.warnings]
    return [line for message in messages for line in textwrap.wrap(message, _LINE_LENGTH)]


def _write_head(
    head: Any, result: Result, failure: str | None, remarks: list[str], height: float
) -> None:
    def write(depth: float, text: str, **style: Any) -> None:
        head.text(0.01, 1 - depth / height, text, va="top", parse_math=False, **style)

    verdict = f"Cost {result.cost:.6g}, decay {result.decay:.3g}"
    if held := setpoints(result):
        verdict = (
            f"Cost {result.cost:.6g}" if result.scene.batch or result.scene.limits else verdict
        )
        worst = max(held, key=lambda output: output.relative_miss)
        aim = "reference" if result.scene.batch else "setpoint"
        miss = f"{worst.value - worst.setpoint:+.2g}"
        verdict += f", output {worst.number} ends {miss} from its {aim}"
    if result.scene.limits:
        worst_breach = result.violation.max()
        verdict += f", largest breach {worst_breach:.2g}" if worst_breach else ", all limits kept"
    if failure:
        verdict = f"The run failed after t = {result.times[-1]:g}"
    size = f"{result.unknowns:,} unknowns" + (f", reduced to {result.rank}" if result.rank else "")
    write(0.1, verdict, fontsize=15, weight="bold")
    write(0.42, f"{result.context.caption};  {size}", color="0.25")
    for k, line in enumerate(remarks):
        write(0.67 + _LINE_HEIGHT * k, line, color="firebrick")
    if result.scene.hull is None and (entries := legend_entries(result.scene.marks)):
        head.legend(handles=entries, loc="upper right", ncols=3, frameon=False)
