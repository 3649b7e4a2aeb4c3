"""Writes the folder of a run's results, which docs/results.md describes.

A run writes into the subfolder "incomplete", and moves its files up when it ends. A run that fails
moves them up only if that replaces no complete result.
"""

import csv
import io
import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, Self

from fem_sdre.estimation.measurement import State
from fem_sdre.full.model import FullModel
from fem_sdre.report.paraview import FRAMES, FieldWriter
from fem_sdre.report.result import SUMMARY_VERSION, Result, Row
from fem_sdre.support import Array, InputError, Interrupted, NumericalError
from fem_sdre.support.atomic import replacing, require_folder, writing

_RESULT_FILE = re.compile(
    r"summary\.json|history\.csv|report\.png|animation\.gif"
    r"|fields\.(xdmf|h5|pvd)|fields(_p\d+_)?\d{6}\.p?vtu"
)
_MOST_FRAMES = 200


def _result_files(folder: Path) -> list[Path]:
    paths = *folder.iterdir(), *folder.glob(f"{FRAMES}/fields*")
    return [path for path in paths if _RESULT_FILE.fullmatch(path.name)]


class ResultFolder:
    """Writes the history, the fields, the report and the summary of one run.

    Use it in a `with` block, on every rank. No file is written before the first `record`. `sensors`
    names the readings of each row.
    """

    def __init__(
        self, path: str | PathLike[str], model: FullModel, sensors: Sequence[str] = ()
    ) -> None:
        self._path, self._model, self._ranks = Path(path), model, model.ranks
        self._staging, self._sensors = self._path / "incomplete", sensors
        self._ranks.on_first(lambda: require_folder(self._path))
        self._history: BinaryIO | None = None
        self._fields: FieldWriter | None = None
        self._rows, self._finished = 0, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._finished or error is None or (isinstance(error, InputError) and not self._rows):
            return
        shared = isinstance(error, NumericalError | Interrupted) or hasattr(error, "on_all_ranks")
        if self._ranks.size == 1 or shared:
            with suppress(OSError, InputError):
                self._close_fields()  # collective. On a full disk, it makes room for the summary
        # The other ranks may not have failed, so the first one saves what it can by itself.
        if self._ranks.rank == 0:
            with suppress(OSError, InputError):
                if self._history is None:
                    self._begin()
                self._close_history()
                self._write_summary(self._incomplete(str(error) or "The run was interrupted."))
        if self._ranks.rank == 0 and not self._holds_complete_result():
            with suppress(OSError):
                self._publish()

    def record(self, row: Row, state: State, w: Array) -> None:
        """Appends a row to history.csv, and at regular steps a frame to the fields.

        `w` has the inputs that act on the Dirichlet data.
        """
        steps = self._model.setting.steps
        if not self._rows:
            self._ranks.on_first(self._begin)
        with self._ranks.together():
            if self._history is not None:
                pairs = (value for pair in zip(row.mean, row.std, strict=True) for value in pair)
                values = (round(row.time, 12), row.cost, row.norm, *row.input, *row.outputs, *pairs)
                values += (*row.target_input, *row.target_outputs, *row.readings)
                self._write_row([float(value) for value in values])
        due = self._rows % math.ceil(steps / _MOST_FRAMES) == 0 or self._rows == steps
        self._rows += 1
        if due:
            self._fields = self._fields or FieldWriter(self._staging, self._model.space)
            self._fields.write(state.full, w, row.time)

    def draw(self, result: Result, failure: str | None = None) -> None:
        """Write report.png. After a `failure`, the result has the steps before it."""

        def write() -> None:
            from fem_sdre.report.page import report_figure  # Matplotlib is slow to load

            with replacing(self._staging / "report.png") as stream:
                report_figure(result, failure).savefig(stream, format="png", dpi=100)

        self._ranks.on_first(write)

    def finish(self, result: Result, animate: bool) -> None:
        """Writes the remaining files, and moves them all into the result folder."""
        self._close_fields()
        self.draw(result)

        def write() -> None:
            self._close_history()
            if animate:
                from fem_sdre.report.animation import write_animation

                write_animation(result, self._staging / "animation.gif")
            self._write_summary(result.summary())
            with writing(self._path):
                self._publish()

        self._ranks.on_first(write)
        self._finished = True

    def _begin(self) -> None:
        require_folder(self._staging)
        for path in _result_files(self._staging):
            path.unlink()
        self._write_summary(self._incomplete("The run is under way, or was killed."))
        model = self._model
        with writing(path := self._staging / "history.csv"):
            self._history = path.open("wb", buffering=0)
        signals = [f"input:{name}" for name in model.setting.input_names]
        signals += [f"output:{k + 1}" for k in range(len(model.costs.C))]
        # The prefixes keep a spreadsheet from reading a name as a formula or a number.
        self._write_row(
            ["time", "cost", "norm"]
            + signals
            + [f"{what}:{name}" for name in model.setting.shown for what in ("mean", "std")]
            + [f"target:{signal}" for signal in signals]
            + [f"sensor:{name}" for name in self._sensors]
        )

    def _write_row(self, cells: list[Any]) -> None:
        """Appends a whole row, or nothing."""
        assert self._history is not None
        csv.writer(line := io.StringIO()).writerow(cells)
        rest, end = line.getvalue().encode(), self._history.tell()
        with writing(self._staging / "history.csv"):
            try:
                while rest:
                    rest = rest[self._history.write(rest) :]
            except OSError:
                self._history.truncate(end)
                raise

    def _incomplete(self, why: str) -> dict[str, Any]:
        return {"version": SUMMARY_VERSION, "complete": False, "error": why}

    def _write_summary(self, summary: dict[str, Any]) -> None:
        with replacing(self._staging / "summary.json") as stream:
            stream.write(json.dumps(summary, indent=2).encode() + b"\n")

    def _close_history(self) -> None:
        if self._history is not None:
            self._history.close()

    def _close_fields(self) -> None:
        fields, self._fields = self._fields, None
        if fields is not None:
            fields.close()

    def _holds_complete_result(self) -> bool:
        """Whether the folder has a complete result.

        Without a readable summary, any file of a result counts.
        """
        try:
            return json.loads((self._path / "summary.json").read_text())["complete"] is not False
        except (OSError, ValueError, LookupError, TypeError):
            return bool(_result_files(self._path))

    def _publish(self) -> None:
        """Replaces the old result files by the new ones.

        The old summary is removed first and the new one arrives last, so that no summary ever
        describes a mixture of two runs.
        """
        for path in sorted(_result_files(self._path), key=lambda path: path.name != "summary.json"):
            path.unlink()
        for path in sorted(
            _result_files(self._staging), key=lambda path: path.name == "summary.json"
        ):
            target = self._path / path.relative_to(self._staging)
            target.parent.mkdir(exist_ok=True)
            path.replace(target)
        for folder in (self._staging / FRAMES, self._staging, self._path / FRAMES):
            with suppress(OSError):  # only if it is empty
                folder.rmdir()
