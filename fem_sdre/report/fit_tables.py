"""Prints the tables of a fit on standard output, with Rich."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from fem_sdre.report.fit_study import FitStudy, Trial


def print_fit(study: FitStudy) -> None:
    """The estimates, the misfits in each log, the choices of terms, and the notes."""
    console = Console(highlight=False)

    def show(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        table = Table(*(Column(text, overflow="fold") for text in headers), box=box.SIMPLE_HEAD)
        for row in rows:
            table.add_row(*map(Text, row))
        if table.row_count:
            console.print(table)

    show(("parameter", "estimate", "std", "relative"), study.estimates())
    for title, trials in (("fitted log", study.fitted), ("validation", study.validated)):
        show((title, "sensor", "rms", "readings", "outliers"), _misfits(trials))
    show(("candidate terms", "score"), study.choices())
    for note in study.fit.notes:
        console.print(Text(f"Note: {note}"), soft_wrap=True)


def _misfits(trials: Sequence[Trial]) -> Iterable[Sequence[str]]:
    for trial in trials:
        for k, (sensor, rms) in enumerate(trial.rms.items()):
            outliers = trial.curves[sensor].outliers
            counts = str(len(outliers)), str(outliers.sum())
            yield "" if k else trial.name, sensor, f"{rms:.3g}", *counts
