"""Figures of a result. They need no display, and no other rank."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from fem_sdre.core.errors import require_choice
from fem_sdre.core.ranks import Array
from fem_sdre.report.result import Result


def plot_state(result: Result, axes: Axes, field: str | None = None) -> None:
    """Draw the final state on Matplotlib `axes`: a `field` or component, by default the first.

    A solid or a surface is seen along its shortest side, with the largest values in front.
    """
    field = next(iter(result._pictures)) if field is None else field
    require_choice("field", field, result._pictures)
    picture = result._pictures[field]
    points, values = picture.points, picture.values
    axes.set_title(f"State at t = {result.times[-1]:g}")
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        axes.plot(points[order, 0], values[order])
        axes.set(xlabel="$x_1$", ylabel=field)
        return
    top = float(abs(values).max()) or 1.0
    across, up = sorted(np.argsort(-np.ptp(points, axis=0), kind="stable")[:2])
    drawn: Collection
    if picture.triangles is None:
        order, size = np.argsort(abs(values)), max(2.0, 8e4 / len(values) ** (2 / points.shape[1]))
        x, y = points[order][:, [across, up]].T
        drawn = axes.scatter(x, y, c=values[order], s=min(size, 80), marker="s", linewidths=0)
    else:
        triangles = Triangulation(points[:, 0], points[:, 1], picture.triangles)
        drawn = axes.tripcolor(triangles, values, shading="gouraud")
    drawn.set(cmap="RdBu_r", clim=(-top, top))
    axes.set(xlabel=f"$x_{across + 1}$", ylabel=f"$x_{up + 1}$", aspect="equal")
    axes.figure.colorbar(drawn, ax=axes, format="%.2g", shrink=0.85)


def plot_estimate(result: Result, name: str, axes: Axes, label: str = "estimate") -> None:
    """Draw a parameter's estimate against time on Matplotlib `axes`, with its 95% band."""
    require_choice("parameter", name, result.names)
    j = result.names.index(name)
    times, mean, spread = result.times[1:], result.means[1:, j], 1.96 * result.stds[1:, j]
    (line,) = axes.plot(times, mean, label=label)
    # The first bands can be far wider than the rest, so the limits follow the later ones.
    late = float(np.median(spread))
    axes.update_datalim([(times[0], mean[-1] - 1.5 * late), (times[0], mean[-1] + 1.5 * late)])
    band = PolyCollection(
        [np.column_stack([np.r_[times, times[::-1]], np.r_[mean - spread, (mean + spread)[::-1]]])],
        color=line.get_color(),
        alpha=0.2,
        linewidth=0,
    )
    axes.add_collection(band, autolim=False)
    axes.autoscale_view()
    axes.set_title(name, parse_math=False)
    axes.set_xlabel("t")
    axes.ticklabel_format(axis="y", useOffset=False)


def report_figure(result: Result, truth: Array) -> Figure:
    """The norm, the inputs and the final state, above the estimates and the `truth`."""
    learnt: Sequence[int] = np.flatnonzero(result.stds.any(axis=0)).tolist()
    rows = 1 + math.ceil(len(learnt) / 3)
    figure = Figure(figsize=(12, 0.4 + 3.1 * rows), layout="constrained")
    figure.suptitle(f"Cost {result.cost:.5g}, decay {result.decay:.3g}")
    norm, inputs, state = (figure.add_subplot(rows, 3, k) for k in (1, 2, 3))
    norm.plot(result.times, result.norms)
    norm.set(title="$L^2$ norm of the state", xlabel="t")
    if result.norms.min() > 0:
        norm.set_yscale("log")
    for k, values in enumerate(result.inputs.T):
        inputs.stairs(values, result.times, baseline=None, linewidth=1.5, label=f"input {k + 1}")
    inputs.set(title="Input", xlabel="t")
    if 1 < result.inputs.shape[1] <= 10:
        inputs.legend()
    plot_state(result, state)
    for k, j in enumerate(learnt):
        axes = figure.add_subplot(rows, 3, 4 + k)
        axes.plot(result.times, truth[:, j], "k--", linewidth=1, label="true value")
        plot_estimate(result, result.names[j], axes, "estimate, 95% band")
        if k == 0:
            axes.legend()
    return figure
