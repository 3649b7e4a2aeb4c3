"""The subcommand fit. It checks the logs and the folder, fits, validates, and writes the report."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_sdre.cli.log_files import LogFormat, load_logs
from fem_sdre.dynamics import Progress
from fem_sdre.fitting.fit import fit
from fem_sdre.fitting.replay import chosen_start
from fem_sdre.problem.statement import Problem
from fem_sdre.report.fit_folder import require_fit_folder, write_fit
from fem_sdre.report.fit_study import FitStudy
from fem_sdre.report.fit_tables import print_fit
from fem_sdre.support import InputError, NumericalError, Ranks


def fit_logs(
    problem: Problem,
    ranks: Ranks,
    progress: Progress,
    logs: Sequence[str],
    validate: Sequence[str] = (),
    column: Sequence[str] = (),
    start: str | None = None,
    select: bool = False,
    out: str | None = None,
    **form: Any,
) -> tuple[dict[str, Any], Callable[[], None]]:
    """Returns the summary, and a function that prints the tables."""
    start, setting = chosen_start(problem, start), problem.setting
    for word in (word for word in logs if logs.count(word) > 1):
        raise InputError(f"The log {word} is given twice, and would count twice. Give it once.")
    loaded = ranks.on_first(
        lambda: load_logs([*logs, *validate], column, setting, LogFormat(**form))
    )
    if out is not None:
        ranks.on_first(lambda: require_fit_folder(Path(out)))

    fitted = (loaded.logs[word] for word in logs)
    found = fit(problem, *fitted, start=start, select=select, progress=progress)
    found = replace(
        found, warnings=loaded.warnings + found.warnings, notes=loaded.notes + found.notes
    )
    validations, failure = {}, None
    for word in validate:
        try:
            validations[word] = found.validate(
                loaded.logs[word], progress=lambda _, *steps: progress("Validating", *steps)
            )
        except NumericalError as error:  # the fit itself is worth keeping
            failure = f"The fitted model fails on {word}: {error}"
            found = replace(found, warnings=(*found.warnings, failure))
    if out is not None:
        progress("Writing the report", 0, 1)
        write_fit(found, out, validations=validations, names=logs)
    if failure:
        raise NumericalError(f"{failure}\n  The fit itself ended as {found}.")
    study = FitStudy.of(found, validations, logs)

    def show() -> None:
        print_fit(study)
        print("For the plots, add --out FOLDER." if out is None else f"The results are in {out}")

    return study.summary(), show
