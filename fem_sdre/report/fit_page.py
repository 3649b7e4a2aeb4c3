"""Lays out a fit's report.png: estimates, correlations, data against model, and validation.

Everything is placed in inches from the top. Automatic layout is slow for a dozen sensors.
"""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fem_sdre.fitting.replay import Curve, misfits
from fem_sdre.report.fit_plots import MEASURED, MODEL, OUTLIER, draw_readings, draw_residuals
from fem_sdre.report.fit_study import FitStudy, Trial

_WIDTH, _MARGIN, _LINE, _LINE_LENGTH = 14.0, 0.15, 0.22, 165
_READINGS, _RESIDUALS, _PANEL = 1.9, 0.9, 3.75
"""The heights of a sensor's two plots, and of both with their labels."""
_MOST_PANELS = 24
"""For the fitted logs, and again for the validations."""


class _Canvas:
    """A figure that grows downwards. `depth` is how much of it is taken."""

    def __init__(self) -> None:
        self.figure, self.depth = Figure(figsize=(_WIDTH, 1)), 0.1
        self._texts: list[tuple[Any, float, float]] = []
        self._axes: list[tuple[Axes, float, float, float, float]] = []

    def text(self, x: float, depth: float, text: str, **style: Any) -> None:
        artist = self.figure.text(0, 0, text, va="top", parse_math=False, **style)
        self._texts.append((artist, x, depth))

    def line(self, text: str, height: float = _LINE, **style: Any) -> None:
        for part in textwrap.wrap(text, _LINE_LENGTH):
            self.text(_MARGIN, self.depth, part, **style)
            self.depth += height

    def table(self, columns: Sequence[float], rows: Sequence[Sequence[str]]) -> None:
        """The first row is the header."""
        for k, row in enumerate(rows):
            for x, cell in zip(columns, row, strict=True):
                self.text(x, self.depth, cell, weight="normal" if k else "bold")
            self.depth += _LINE
        self.depth += _LINE

    def axes(self, x: float, depth: float, width: float, height: float, **options: Any) -> Axes:
        axes = self.figure.add_axes((0, 0, 1, 1), **options)
        self._axes.append((axes, x, depth, width, height))
        return axes

    def finished(self) -> Figure:
        total = self.depth
        self.figure.set_figheight(total)
        for artist, x, depth in self._texts:
            artist.set_position((x / _WIDTH, 1 - depth / total))
        for axes, x, depth, width, height in self._axes:
            bottom = 1 - (depth + height) / total
            axes.set_position((x / _WIDTH, bottom, width / _WIDTH, height / total))
        return self.figure


def fit_figure(study: FitStudy) -> Figure:
    """The page. From the top it has the warnings, the estimates, the fit and the validation."""
    canvas, fit = _Canvas(), study.fit
    readings = sum(len(curve.times) for trial in study.fitted for curve in trial.curves.values())
    title = f"{_count(len(fit.parameters), 'parameter')} fitted to {_count(readings, 'reading')}"
    canvas.line(f"{title} in {_count(len(study.fitted), 'log')}", 0.35, size=15, weight="bold")
    search = f"a reduced model of rank {fit.rank}" if fit.rank else "the full model"
    canvas.line(f"Start: {fit.start};  searched on {search};  {fit.seconds:.3g} s", color="0.25")
    for kind, messages, colour in (
        ("Warning", study.warnings, "firebrick"),
        ("Note", fit.notes, "0.25"),
    ):
        for message in messages[:12]:
            canvas.line(f"{kind}: {message}", color=colour)
        if len(messages) > 12:
            canvas.line(f"And {len(messages) - 12} more, in fit.json.", color=colour)
    _draw_estimates(canvas, study)
    _draw_trials(canvas, "Fit", study.fitted)
    if study.validated:
        _draw_trials(canvas, "Validation", study.validated)
    keys = [MEASURED, MODEL]
    if any(curve.outliers.any() for trial in study.trials for curve in trial.curves.values()):
        keys.append(OUTLIER)
    handles = [Line2D([], [], **key) for key in keys]
    canvas.figure.legend(handles=handles, loc="upper right", ncols=3, frameon=False)
    return canvas.finished()


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _short(text: str, length: int) -> str:
    """Without its middle, since names of files differ at either end."""
    head = (length - 1) // 3
    return text if len(text) <= length else f"{text[:head]}…{text[head + 1 - length :]}"


def _draw_estimates(canvas: _Canvas, study: FitStudy) -> None:
    """The tables, and beside them the correlations."""
    top = canvas.depth = canvas.depth + _LINE
    rows = [(_short(name, 26), *cells) for name, *cells in study.estimates()]
    canvas.table((_MARGIN, 2.6, 4, 5.2), [("parameter", "estimate", "std", "relative"), *rows])
    if choices := [(_short(terms, 60), score) for terms, score in study.choices()]:
        canvas.table((_MARGIN, 5.2), [("candidate terms", "score"), *choices])
    names = [*study.fit.parameters]
    kept = [j for j, name in enumerate(names) if not study.is_dropped(name)]
    if len(kept) > 1:
        side = min(max(0.5 * len(kept), 1.3), 4.5)
        axes = canvas.axes(9, top + 0.25, side, side)
        labels = [_short(names[j], 16) for j in kept]
        _draw_correlation(axes, study.fit.correlation[np.ix_(kept, kept)], labels)
        canvas.depth = max(canvas.depth, top + side + 0.5 + 0.055 * max(map(len, labels)))


def _draw_correlation(axes: Axes, correlation: Any, labels: Sequence[str]) -> None:
    axes.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    axes.set_title("Correlation of the errors", size=10, weight="bold")
    style: dict[str, Any] = {"parse_math": False, "size": 9 if len(labels) <= 24 else 6}
    axes.set_yticks(range(len(labels)), labels, **style)
    axes.set_xticks(range(len(labels)), labels, rotation=40, ha="right", **style)
    for (i, j), value in np.ndenumerate(correlation if len(labels) <= 12 else []):
        colour = "white" if abs(value) > 0.6 else "black"
        axes.text(j, i, f"{value:z.2f}", ha="center", va="center", color=colour, size=8)


def _draw_trials(canvas: _Canvas, title: str, trials: Sequence[Trial]) -> None:
    """A panel for each sensor in each log, or for those that the model follows worst."""
    panels = [(trial.name, *entry) for trial in trials for entry in trial.curves.items()]
    if len(panels) > _MOST_PANELS:
        title += f": the {_MOST_PANELS} worst of {len(panels)} series. All are in residuals.csv"
        worst = np.argsort([-_relative_misfit(curve) for *_, curve in panels])[:_MOST_PANELS]
        panels = [panels[k] for k in sorted(worst)]
    canvas.line(title, 0.3, size=13, weight="bold")
    sensors = {len(trial.curves) for trial in trials}
    columns = math.ceil(len(panels) / math.ceil(len(panels) / 4))
    columns = min(sensors) if sensors in ({2}, {3}, {4}) and len(panels) <= 12 else columns
    width = (_WIDTH - 2 * _MARGIN) / columns
    for k, (log, sensor, curve) in enumerate(panels):
        x, depth = _MARGIN + k % columns * width + 0.85, canvas.depth + k // columns * _PANEL + 0.4
        upper = canvas.axes(x, depth, width - 0.95, _READINGS)
        lower = canvas.axes(x, depth + _READINGS + 0.06, width - 0.95, _RESIDUALS, sharex=upper)
        draw_readings(upper, curve)
        draw_residuals(lower, curve)
        rms, length = misfits([{sensor: curve}])[sensor], int(10 * width) - 4
        heading = f"{_short(log, length)}\n{_short(sensor, length - 14)}: rms {rms:.3g}"
        upper.set_title(heading, size=10, parse_math=False, y=1, pad=4)
        upper.tick_params(labelbottom=False, labelsize=9)
        lower.tick_params(labelsize=9)
        lower.yaxis.set_major_formatter("{x:z.3g}")
        lower.set_xlabel("t", labelpad=1)
        lower.set_ylabel("residual", labelpad=1, size=9)
    canvas.depth += math.ceil(len(panels) / columns) * _PANEL + 0.1


def _relative_misfit(curve: Curve) -> float:
    """The root mean square residual, over the range of the model's readings."""
    return misfits([{"": curve}])[""] / (float(np.ptp(curve.model)) or 1.0)
