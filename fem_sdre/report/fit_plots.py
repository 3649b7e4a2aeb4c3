"""Plots one sensor's readings against a fitted model's, and the residuals between them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fem_sdre.fitting.replay import Curve, Validation
from fem_sdre.fitting.result import Fit
from fem_sdre.report.signals import thinned
from fem_sdre.support import Array, InputError, require_choice
from fem_sdre.support.checks import of_type, whole

MEASURED: dict[str, Any] = {"color": "C0", "marker": ".", "linestyle": "", "label": "measured"}
MODEL: dict[str, Any] = {"color": "C1", "linewidth": 1.5, "zorder": 3, "label": "model"}
OUTLIER: dict[str, Any] = {"color": "red", "marker": "x", "linestyle": "", "label": "outlier"}


def plot_fit(
    fit: Fit | Validation, sensor: str, axes: Axes, *, log: int = 0, residuals: bool = False
) -> None:
    """Draw a sensor's measured readings and the model's on Matplotlib `axes`.

    fit: a `Fit`, or what its `validate` returned.
    log: which of the fitted logs, from 0.
    residuals: whether to draw the measured readings less the model's instead.

    Outliers are red crosses, at the edge if they lie beyond it.
    """
    of_type("fit", fit, Fit | Validation, "an fs.Fit, or what its validate returns")
    logs = fit.curves if isinstance(fit, Fit) else (fit.curves,)
    if whole("log", log, least=0) >= len(logs):
        raise InputError(f"There is no log {log}. They are counted from 0 to {len(logs) - 1}.")
    require_choice("sensor", sensor, logs[log])
    (draw_residuals if residuals else draw_readings)(axes, logs[log][sensor])
    axes.set_title(sensor, parse_math=False)
    axes.set(xlabel="t", ylabel="residual" if residuals else "")


def draw_readings(axes: Axes, curve: Curve) -> None:
    kept = thinned(curve.model)
    axes.plot(curve.times[kept], curve.model[kept], **MODEL, marker="_" * (len(kept) == 1))
    _draw_points(axes, curve, curve.measured)


def draw_residuals(axes: Axes, curve: Curve) -> None:
    axes.axhline(0, color=MODEL["color"], linewidth=1, zorder=3)
    _draw_points(axes, curve, curve.measured - curve.model)


def _draw_points(axes: Axes, curve: Curve, values: Array) -> None:
    """Outliers do not stretch the axis, since one wild reading would flatten all others."""
    times, good = curve.times[~curve.outliers], values[~curve.outliers]
    kept = thinned(good)
    if len(kept) < len(good):  # the extremes alone would look like two lines
        kept = np.union1d(kept, np.arange(0, len(good), -(-len(good) // len(kept))))
    axes.plot(times[kept], good[kept], **MEASURED, markersize=6 if len(good) < 150 else 2.5)
    axes.ticklabel_format(axis="y", useOffset=False)
    if _is_logarithmic(curve.times):
        axes.set_xscale("log")
    if curve.outliers.any():
        low, high = axes.get_ylim()
        times, wild = curve.times[curve.outliers], np.clip(values[curve.outliers], low, high)
        kept = thinned(wild)
        axes.plot(times[kept], wild[kept], **OUTLIER, clip_on=False, zorder=4)
        axes.set_ylim(low, high)


def _is_logarithmic(times: Array) -> bool:
    """Whether the readings crowd at the start, as in a pumping test."""
    return bool(0 < 30 * times[0] < times[-1] and np.median(times) < 0.15 * times[-1])
