"""Holds the results of several control laws on one problem, and shows them as a table or a plot."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fem_sdre.report.result import SUMMARY_VERSION, Result
from fem_sdre.support.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Column(NamedTuple):
    """A column of the table.

    Its values are multiplied by `factor`, and shown to `digits` digits.
    """

    title: str
    factor: float
    digits: int

    def text(self, value: float) -> str:
        return f"{self.factor * value:.{self.digits}g}"


_COLUMNS = {
    "cost": _Column("cost", 1, 6),
    "decay": _Column("decay", 1, 3),
    "largest_input": _Column("largest input", 1, 3),
    "seconds_per_step": _Column("ms per step", 1e3, 3),
}
_BREACH = {"breach": _Column("largest breach", 1, 3)}
"""A further column, for a problem with limits on its state."""
_WIDE = 30.0
"""Bars whose heights differ by more than this factor get a logarithmic axis."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The results of `compare`.

    Each of the `laws` has its `Result` in `results`, or its error message in `failures`. `rank` is
    the dimension of the reduced model that they shared. Those that could not honour the problem
    are `refused`, and are among the failures.
    """

    laws: tuple[str, ...]
    results: dict[str, Result]
    failures: dict[str, str]
    rank: int
    warnings: tuple[str, ...]
    refused: tuple[str, ...] = ()

    def __repr__(self) -> str:
        costs = {law: self.verdict(law) for law in self.laws}
        costs |= {law: f"{result.cost:.6g}" for law, result in self.results.items()}
        return f"Comparison({', '.join(map('='.join, costs.items()))})"

    def verdict(self, law: str) -> str:
        """The word for a law that has no result."""
        return "refused" if law in self.refused else "failed"

    @property
    def columns(self) -> dict[str, _Column]:
        limited = any(result.scene.limits for result in self.results.values())
        return _COLUMNS | _BREACH if limited else _COLUMNS

    def summary(self) -> dict[str, Any]:
        """The contents of comparison.json. A law that failed has an error, and no numbers."""
        return {
            "version": SUMMARY_VERSION,
            "rank": self.rank,
            "laws": {law: self._row(law) for law in self.laws},
            "warnings": list(self.warnings),
        }

    def _row(self, law: str) -> dict[str, Any]:
        if law in self.failures:
            return dict.fromkeys(self.columns) | {"error": self.failures[law]}
        result = self.results[law]
        return {
            "cost": result.cost,
            "decay": result.decay,
            "largest_input": float(abs(result.inputs).max(initial=0.0)),
            "seconds_per_step": result.seconds["gain"] / len(result.inputs),
            **({"breach": float(result.violation.max())} if result.scene.limits else {}),
            "error": None,
        }

    def figure(self) -> "Figure":
        """A Matplotlib figure: the table's columns as bars, above the runs' time histories."""
        from matplotlib.figure import Figure  # it is slow to load

        figure = Figure(figsize=(3 * len(self.columns), 6.6), layout="constrained")
        grid = figure.add_gridspec(2, len(self.columns))
        for k, name in enumerate(self.columns):
            self._draw_bars(figure.add_subplot(grid[0, k]), name)
        norm, inputs = figure.add_subplot(grid[1, :2]), figure.add_subplot(grid[1, 2:])
        batch = any(result.scene.batch for result in self.results.values())
        for law, result in self.results.items():
            style: dict[str, Any] = {"color": f"C{self.laws.index(law)}", "label": law}
            norm.plot(result.times, result.misses if batch else result.norms, **style)
            sizes = abs(result.inputs).max(axis=1, initial=0.0)
            inputs.stairs(sizes, result.times, baseline=None, linewidth=1.5, **style)
        title = "Distance from the references" if batch else "$L^2$ distance from the target"
        norm.set(title=title, xlabel="t")
        inputs.set(title="Size of the largest input", xlabel="t")
        if self.results:
            norm.legend()
            if not batch and all(result.norms.min() > 0 for result in self.results.values()):
                norm.set_yscale("log")
        return figure

    def _draw_bars(self, axes: "Axes", name: str) -> None:
        column, values = self.columns[name], [self._row(law)[name] for law in self.laws]
        heights = [column.factor * value for value in values if value]
        if heights and max(heights) > _WIDE * min(heights) > 0:
            axes.set_yscale("log")
        for k, value in enumerate(values):
            if value:
                bars = axes.bar(k, column.factor * value, color=f"C{k}")
                axes.bar_label(bars, [column.text(value)], fontsize="small")
            else:
                word = self.verdict(self.laws[k]) if value is None else "0"
                foot = axes.get_xaxis_transform()
                axes.text(k, 0.02, word, transform=foot, ha="center", fontsize="small")
        axes.set_xticks(range(len(values)), self.laws)
        axes.set(title=column.title, ymargin=0.1)
        axes.set_xlim(-0.6, len(values) - 0.4)


def print_comparison(comparison: Comparison) -> None:
    console, table = Console(highlight=False), Table("law", box=box.SIMPLE_HEAD)
    columns = comparison.columns
    for column in columns.values():
        table.add_column(column.title, justify="right")
    for law, row in comparison.summary()["laws"].items():
        if law in comparison.failures:
            table.add_row(law, comparison.verdict(law))
        else:
            table.add_row(law, *(column.text(row[name]) for name, column in columns.items()))
    console.print(table)
    for law, message in comparison.failures.items():
        console.print(
            Text(
                f"{law} {'was ' * (law in comparison.refused)}{comparison.verdict(law)}. {message}"
            ),
            soft_wrap=True,
        )


def write_comparison(comparison: Comparison, folder: Path) -> None:
    with replacing(folder / "comparison.png") as stream:
        comparison.figure().savefig(stream, format="png", dpi=110)
    with replacing(folder / "comparison.json") as stream:
        stream.write(json.dumps(comparison.summary(), indent=2).encode() + b"\n")
