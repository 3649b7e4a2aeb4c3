"""Prints progress on standard error and tables on standard output for the command, with Rich."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich import box, progress as bars
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fem_sdre.dynamics import Progress
from fem_sdre.report.result import Result
from fem_sdre.report.verdict import percent, saturation, setpoints, slewing
from fem_sdre.support import Array

_SENSORS_SHOWN = 4


@contextmanager
def progress_display() -> Iterator[Progress]:
    """Yields a progress callback that draws a bar on a terminal.

    Elsewhere, as under mpirun, it prints a line for each stage, and for each quarter of a long one.
    """
    if not sys.stderr.isatty():
        shown: set[tuple[str, int]] = set()

        def line(stage: str, done: int, total: int) -> None:
            quarter = 4 * done // total if total > 40 else 0
            if (stage, quarter) not in shown and quarter < 4:
                shown.add((stage, quarter))
                text = f"{stage}: {25 * quarter}%" if quarter else stage
                print(text, file=sys.stderr, flush=True)

        yield line
        return
    with bars.Progress(console=Console(stderr=True), transient=True) as display:
        task = display.add_task("Assembling", total=None)
        yield lambda stage, done, total: display.update(
            task, description=stage, completed=done, total=total
        )


def print_result(result: Result, truth: Array) -> None:
    """Prints the tables of a run. `truth` has the true parameters at its end."""
    seconds, context, console = result.seconds, result.context, Console(highlight=False)
    facts = Table(box=None, show_header=False)
    facts.add_row("cost", f"{result.cost:.6g}")
    facts.add_row("decay", f"{result.decay:.3g}")
    reduced = f", reduced to {result.rank}" if result.rank else ""
    facts.add_row("unknowns", f"{result.unknowns}{reduced}")
    facts.add_row(
        "seconds",
        f"{seconds['offline']:.3g} offline, {seconds['online']:.3g} online, "
        f"of which {seconds['gain']:.3g} for gains",
    )
    kinds = ("at a limit", saturation, context.limits), ("at max_rate", slewing, context.max_rate)
    for name, measure, _ in (kind for kind in kinds if kind[2] is not None):
        shares = zip(result.actuator_names, measure(result), strict=True)
        held = [f"input {k} for {percent(share)} of the time" for k, share in shares if share]
        facts.add_row(name, Text(", ".join(held) or "never"))
    for k, limit in enumerate(result.scene.limits, start=1):
        facts.add_row(f"limit {k}", Text(str(limit)))
    if (margins := result.margins) is not None:
        facts.add_row("margins", str(margins))
        if result.stds[-1].any():
            facts.add_row("at worst", str(margins.worst))
    elif result.no_margins:
        facts.add_row("margins", Text(f"none: {result.no_margins}"))
    console.print(facts)
    table = Table(
        "output",
        "reference" if result.scene.batch else "setpoint",
        "at the end",
        "miss",
        box=box.SIMPLE_HEAD,
    )
    for number, setpoint, value, _ in setpoints(result):
        table.add_row(str(number), f"{setpoint:.6g}", f"{value:.6g}", f"{value - setpoint:+.2g}")
    if table.row_count:
        console.print(table)
    table = Table("parameter", "true", "estimate", "std", box=box.SIMPLE_HEAD)
    for (name, estimate), value in zip(result.parameters.items(), truth, strict=False):
        if estimate.std:
            table.add_row(Text(name), f"{value:.6g}", f"{estimate.mean:.6g}", f"{estimate.std:.2g}")
    if table.row_count:
        console.print(table)
    for note in result.notes:
        console.print(Text(f"Note: {note}"), soft_wrap=True)


def print_inspection(summary: dict[str, Any]) -> None:
    console, facts = Console(highlight=False), Table(box=None, show_header=False)
    facts.add_row("unknowns", str(summary["unknowns"]))
    for name, ends in summary["steady"].items():
        facts.add_row(Text(f"target {name}"), f"from {ends['min']:.7g} to {ends['max']:.7g}")
    for name in ("inputs", "outputs"):
        if any(summary[name]):
            facts.add_row(f"its {name}", ", ".join(f"{value:.6g}" for value in summary[name]))
    for name, value in summary["readings"].items():
        facts.add_row(Text(f"sensor {name}"), f"{value:.6g}")
    rates = [real for real, _ in summary["eigenvalues"]]
    growing, verdict = sum(rate > 0 for rate in rates), "marginal" if rates[0] == 0 else "stable"
    facts.add_row("stability", f"unstable: {growing} growing" if growing else verdict)
    console.print(facts)
    table = Table("eigenvalue", "actuators reach it", "the cost sees it", box=box.SIMPLE_HEAD)
    for (real, imaginary), *flags in zip(
        summary["eigenvalues"], summary["reached"], summary["seen"], strict=True
    ):
        if imaginary >= 0:
            table.add_row(_eigenvalue(real, imaginary), *("yes" if f else "no" for f in flags))
    console.print(table)
    heads = "mode", "sensors see it", "readings at a peak of 1", "above the noise from"
    table = Table(*heads, box=box.SIMPLE_HEAD)
    for mode in summary["visibility"]:
        best = sorted(mode["readings"].items(), key=lambda pair: -pair[1])[:_SENSORS_SHOWN]
        readings = Text(", ".join(f"{name} {size:.2g}" for name, size in best))
        seen, peak = ("yes", f"{mode['threshold']:.2g}") if mode["sensed"] else ("no", "never")
        table.add_row(_eigenvalue(*mode["eigenvalue"]), seen, readings, peak)
    if table.row_count:
        console.print(table)


def _eigenvalue(real: float, imaginary: float) -> str:
    return f"{real:.6g}" + (f" +- {imaginary:.6g}i" if imaginary else "")
