"""Writes the folder of a fit's results, which docs/fit.md describes."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

from fem_sdre.fitting.result import Fit
from fem_sdre.report.fit_study import FitStudy, Validations
from fem_sdre.support import InputError, Ranks
from fem_sdre.support.atomic import replacing, require_file
from fem_sdre.support.checks import of_type

FIT_FILES = "report.png", "estimates.csv", "residuals.csv", "fit.json"


def write_fit(
    fit: Fit,
    folder: str | PathLike[str],
    *,
    validations: Validations = (),
    names: Sequence[str] | None = None,
) -> None:
    """Write report.png, fit.json, estimates.csv and residuals.csv into `folder`.

    validations: what `Fit.validate` returned: one, a list, or a dict by the logs' names.
    names: what to call the fitted logs. By default they are numbered.

    An earlier fit's files are replaced, and no others. Under MPI, call it on every rank.
    """
    study = FitStudy.of(fit, validations, names)
    path = Path(of_type("folder", folder, str | PathLike, "the path of a folder"))
    Ranks(fit.problem.comm).on_first(lambda: _write(study, path))


def require_fit_folder(folder: Path) -> None:
    """Create `folder`, and make sure that a fit's files would replace only an earlier fit's."""
    for name in FIT_FILES:
        require_file(folder / name)
    of_a_run = all((folder / name).exists() for name in ("summary.json", "history.csv"))
    if _holds_a_fit(folder) and not of_a_run:
        return
    for path in (folder / name for name in FIT_FILES):
        if path.exists() and path.stat().st_size:
            raise InputError(
                f"{path} is not from an earlier fit, and would be replaced. "
                "Choose another folder, or move that file."
            )


def _holds_a_fit(folder: Path) -> bool:
    try:
        return {"version", "parameters", "rms"} <= {*json.loads((folder / "fit.json").read_bytes())}
    except (OSError, ValueError, TypeError):
        return False


def _write(study: FitStudy, folder: Path) -> None:
    """No file is replaced until all are written, so a full disk leaves the earlier fit whole."""
    from fem_sdre.report.fit_page import fit_figure  # Matplotlib is slow to load

    require_fit_folder(folder)
    fit_figure(study).savefig(picture := io.BytesIO(), format="png", dpi=100)
    summary = json.dumps(study.summary(), indent=2).encode() + b"\n"
    contents = picture.getvalue(), _csv(_estimates(study.fit)), _csv(_residuals(study)), summary
    with ExitStack() as stack:
        for name, content in zip(FIT_FILES, contents, strict=True):
            stream = stack.enter_context(replacing(folder / name))
            stream.write(content)
            stream.flush()


def _csv(rows: Iterable[Sequence[Any]]) -> bytes:
    """Each name in the `rows` has a prefix, so that no spreadsheet reads it as a formula."""
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def _estimates(fit: Fit) -> Iterator[Sequence[Any]]:
    yield "parameter", "estimate", "std", *(f"correlation:{name}" for name in fit.parameters)
    for (name, estimate), row in zip(fit.parameters.items(), fit.correlation.tolist(), strict=True):
        yield f"parameter:{name}", *estimate, *row


def _residuals(study: FitStudy) -> Iterator[Sequence[Any]]:
    yield "log", "sensor", "time", "measured", "model", "residual", "outlier"
    for trial in study.trials:
        for sensor, (times, measured, model, outliers) in trial.curves.items():
            labels = f"{trial.role}:{trial.name}", f"sensor:{sensor}"
            columns = times, measured, model, measured - model, outliers.astype(int)
            for row in zip(*(column.tolist() for column in columns), strict=True):
                yield *labels, *row
