"""Plots a run's time histories: distance from the target, cost, inputs, outputs and estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from fem_sdre.report.fields import WORST
from fem_sdre.report.result import Result
from fem_sdre.report.scene import LimitRecord
from fem_sdre.report.verdict import percent, plus_minus, saturation
from fem_sdre.support import Array

_MOST_DRAWN, _MOST_NAMED = 4000, 8
_SETPOINT: dict[str, Any] = {"linewidth": 5, "alpha": 0.3}
_LIMIT = {"limit": {"color": "red", "linestyle": ":"}}
Keys = dict[str, dict[str, Any]]
"""Extra legend entries: the line style for each label."""


def thinned(*series: Array) -> Array:
    """The indices to plot, by min-max decimation.

    A long series keeps both ends and the extremes of each short stretch, and a short one keeps all.
    """
    count = len(series[0])
    if count <= _MOST_DRAWN:
        return np.arange(count)
    width = -(-2 * count // _MOST_DRAWN)
    starts, kept = np.arange(0, count, width), [np.array([0, count - 1])]
    for values in series:
        stretches = np.pad(values, (0, -count % width), mode="edge").reshape(-1, width)
        kept += [starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)]
    return np.unique(np.concatenate(kept))


def _curve(axes: Axes, times: Array, values: Array, **style: Any) -> Line2D:
    kept = thinned(values)
    return axes.plot(times[kept], values[kept], **style)[0]


def _legend(axes: Axes, lines: Sequence[Line2D], keys: Keys) -> None:
    """Adds a legend with the numbered `lines`, if they are few, and then the `keys`."""
    entries = [*lines] if 1 < len(lines) <= _MOST_NAMED else []
    entries += [Line2D([], [], label=name, **key) for name, key in keys.items()]
    if entries:
        columns = 1 + (len(entries) - 1) // 4
        axes.legend(handles=entries, fontsize="small", ncols=columns, framealpha=0.6)


def _plain(name: str) -> str:
    """A user's name as a label. Matplotlib hides one that begins with _, and typesets $."""
    return (" " * name.startswith("_") + name).replace("$", r"\$")


def draw_named(axes: Axes, result: Result, kind: str, series: dict[str, Array]) -> None:
    """Plots the readings of some sensors, or the course of some signals."""
    lines = [_curve(axes, result.times, own, label=_plain(name)) for name, own in series.items()]
    axes.set(title=f"{kind}s" if len(lines) > 1 else f"{kind} {lines[0].get_label()}", xlabel="t")
    _legend(axes, lines, {})


def rig_panels(result: Result) -> list[tuple[str, dict[str, Array]]]:
    """The arguments of `draw_named`. Series share a panel if each fills a fair part of it."""
    truth, names = result.context.truth, result.names
    signals = {name: truth[:, names.index(name)] for name in result.context.signals}
    panels: list[tuple[str, dict[str, Array]]] = []
    for kind, series in (("Sensor", result.readings or {}), ("Signal", signals)):
        for name, values in series.items():
            for group in (group for own, group in panels if own == kind):
                together = np.array([values, *group.values()])
                if np.ptp(together) <= 10 * np.ptp(together, axis=1).min() or len(panels) >= 8:
                    group[name] = values
                    break
            else:
                panels.append((kind, {name: values}))
    return panels


def draw_distance(axes: Axes, result: Result) -> None:
    norms = result.norms
    if result.scene.batch:
        _curve(axes, result.times, result.misses)
        axes.set(title="Distance from the references", xlabel="t")
        return
    _curve(axes, result.times, norms)
    axes.set(title="Distance from the target ($L^2$)", xlabel="t")
    if norms[1:].min() > 0:
        axes.set_yscale("log", nonpositive="mask")
        least = max(norms[1:].min(), 1e-16 * norms.max())
        spare = max(1.3, (10 * least / norms.max()) ** 0.5)
        axes.set_ylim(least / spare, norms.max() * spare)
        if norms.max() < 50 * least:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())


def draw_limit(axes: Axes, result: Result, limit: LimitRecord) -> None:
    """Plots the field's extremes in the limit's region, and marks the worst of them."""
    for sign, bound in limit.band.sides:
        values, name = limit.extremes[:, int(sign > 0)], "largest" if sign > 0 else "least"
        _curve(axes, result.times, values, label=name if limit.point else None)
        axes.axhline(bound, color="red", linestyle=":")
        if (sign * (values - bound)).max() >= limit.excess:
            axes.plot(limit.time, bound + sign * limit.excess, **WORST)
    axes.set_title("\n".join(str(limit).split(": ", 1)), fontsize="medium", parse_math=False)
    axes.set_xlabel("t")
    _legend(axes, [line for line in axes.lines if str(line.get_label())[0] != "_"], _LIMIT)


def draw_cost(axes: Axes, result: Result) -> None:
    """Plots the accumulated cost, and the inputs' part of it from their mean over each step."""
    context = result.context
    effort = result.inputs - result.target_inputs[:-1]
    spent = np.einsum("ti,ij,tj->t", effort, context.control_weight, effort) * np.diff(result.times)
    if context.rate_weight is not None:
        changes = np.diff(result.inputs, axis=0, prepend=0.0)
        spent += np.einsum("ti,ij,tj->t", changes, context.rate_weight, changes) / result.times[1]
    _curve(axes, result.times, context.costs, label="all")
    _curve(axes, result.times, np.r_[0, np.cumsum(spent)], label="of the inputs")
    axes.set(title="Cost so far", xlabel="t")
    axes.legend(fontsize="small", framealpha=0.6)


def draw_inputs(axes: Axes, result: Result) -> None:
    """Plots the inputs, with their target values and those limits that they come near."""
    times, inputs, limits = result.times, result.inputs, result.context.limits
    held, lines, keys = np.vstack([inputs, inputs[-1:]]), [], Keys()
    for k, values in enumerate(held.T):
        label = _plain(result.actuator_names[k]) if result.actuator_names else str(k + 1)
        lines.append(_curve(axes, times, values, drawstyle="steps-post", label=label))
        if result.target_inputs.any():
            style = {"color": lines[k].get_color(), "linestyle": "--", "linewidth": 1}
            _curve(axes, times, result.target_inputs[:, k], **style)
            keys["at the target"] = {"color": "0.3", "linestyle": "--"}
    reach, shown = np.ptp(inputs) + abs(inputs).max(), False
    for side in limits or ():
        shared = (side == side[0]).all()
        for k, limit in enumerate(side[:1] if shared else side):
            if inputs.min() - reach <= limit <= inputs.max() + reach:
                colour = "red" if shared else lines[k].get_color()
                axes.axhline(limit, color=colour, linestyle=":", zorder=3)
                shown = True
    title = "Inputs" if len(lines) > 1 else f"Input {lines[0].get_label()}".removesuffix(" 1")
    if shown:
        keys |= _LIMIT
    if limits is not None:
        share = saturation(result).max()
        title += f", {percent(share)} of the time at a limit" if share else ", within the limits"
    axes.set(title=title, xlabel="t")
    _legend(axes, lines, keys)


def draw_outputs(axes: Axes, result: Result, field: str) -> None:
    """Plots the outputs of one field, which share a unit, with their setpoints.

    An output's value at the target is shown where it differs from the setpoint.
    """
    context, lines, keys = result.context, [], Keys()
    for k in [k for k, own in enumerate(context.output_fields) if own == field]:
        values = result.outputs[:, k]
        lines.append(_curve(axes, result.times, values, color=f"C{k}", label=str(k + 1)))
        wanted, aimed = context.setpoints[:, k], result.target_outputs[:, k]
        style = {"color": lines[-1].get_color(), "linewidth": 1}
        if not np.isnan(wanted).all():
            _curve(axes, result.times, wanted, **style | _SETPOINT)
            keys["reference" if result.scene.batch else "setpoint"] = {"color": "0.3"} | _SETPOINT
        if not np.allclose(wanted, aimed, rtol=0, atol=1e-3 * np.ptp(values), equal_nan=True):
            _curve(axes, result.times, aimed, linestyle="--", **style)
            keys["at the target"] = {"color": "0.3", "linestyle": "--"}
    title = "Outputs" if len(lines) > 1 else f"Output {lines[0].get_label()}"
    axes.set(title=title + (f" of {field}" if len(result.scene.pictures) > 1 else ""), xlabel="t")
    _legend(axes, lines, keys)


def draw_band(axes: Axes, result: Result, j: int, label: str) -> None:
    """Plots the estimate of parameter j, with its 95% band."""
    times, mean, spread = result.times[1:], result.means[1:, j], 1.96 * result.stds[1:, j]
    # The first bands can be far wider than the rest, so the limits follow the later ones.
    late = float(np.median(spread))
    kept = thinned(mean - spread, mean + spread)
    times, mean, spread = times[kept], mean[kept], spread[kept]
    (line,) = axes.plot(times, mean, label=label)
    axes.update_datalim([(times[0], mean[-1] - 1.5 * late), (times[0], mean[-1] + 1.5 * late)])
    outline = np.r_[times, times[::-1]], np.r_[mean - spread, (mean + spread)[::-1]]
    band = PolyCollection([np.transpose(outline)], color=line.get_color(), alpha=0.2, linewidth=0)
    axes.add_collection(band, autolim=False)
    axes.autoscale_view()
    axes.set_xlabel("t")
    axes.ticklabel_format(axis="y", useOffset=False)


def draw_estimate(axes: Axes, result: Result, j: int, legend: bool) -> None:
    """Plots the estimate of parameter j with the true value, and any bound that is in view."""
    name, truth = result.names[j], result.context.truth[:, j]
    _curve(axes, result.times, truth, color="k", linestyle="--", linewidth=1, label="true value")
    draw_band(axes, result, j, "estimate, 95% band")
    # The first estimates can be so far off that the band would be a hairline.
    later, reach = result.means[len(truth) // 25 + 1 :, j], 3 * np.median(result.stds[1:, j])
    seen = np.r_[later, truth, later[-1] - reach, later[-1] + reach]
    if spare := 0.1 * np.ptp(seen):
        axes.set_ylim(seen.min() - spare, seen.max() + spare)
    low, high = axes.get_ylim()
    for bound in result.context.bounds[name]:
        if low <= bound <= high:
            axes.axhline(bound, color="red", linestyle=":", linewidth=1)
            across, side = axes.get_yaxis_transform(), "top" if 2 * bound > low + high else "bottom"
            axes.text(0.98, bound, "bound", transform=across, color="red", ha="right", va=side)
    mean, spread = result.means[-1, j], 1.96 * result.stds[-1, j]
    axes.set_title(f"{name} = {plus_minus(mean, spread)}", parse_math=False)
    if legend:
        axes.legend(fontsize="small", framealpha=0.6)
