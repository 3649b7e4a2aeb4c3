"""A measured log: named columns, each with its own times."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from math import inf, isfinite
from typing import Any

import numpy as np

from fem_sdre.fitting.logs.names import matches
from fem_sdre.support.checks import finite, of_type, real_array
from fem_sdre.support.errors import InputError, WarningLog
from fem_sdre.support.ranks import Array

Series = tuple[Array, Array]


class UnknownColumnError(InputError, KeyError):
    """A log has no column of this name, or several."""

    __str__ = InputError.__str__  # KeyError's would put the message in quotes


class Log(Mapping[str, Series]):
    """What was measured in one experiment: ``Log({name: (times, values)})``.

    Each column has its own times. The arrays are copied and sorted by time, and a value that is
    NaN or masked is a gap, and is dropped. Rows with equal times keep their order, so that a step
    can be logged as two rows. A log never changes.

    ``log[name]`` gives the times and the values, as read-only arrays. A name may leave out the
    unit: "T1" finds "T1 [degC]". ``a | b`` joins the columns of two logs, and `between` cuts one.
    `read_log` makes a log from a file, and sets its `notes` and its `origin`.
    """

    def __init__(
        self,
        columns: Mapping[str, Any],
        *,
        notes: Iterable[str] = (),
        origin: datetime | None = None,
    ) -> None:
        of_type("A log's columns", columns, Mapping, "a dict of (times, values) by name")
        if not columns:
            raise InputError("A log needs at least one column: Log({name: (times, values)}).")
        self._columns = {name: _checked(name, pair) for name, pair in columns.items()}
        self._notes = tuple(notes)
        self._origin = of_type("origin", origin, datetime | None, "a datetime or None")
        self._window = (-inf, inf)

    @property
    def start(self) -> float:
        """Where the experiment begins: at 0, or where `between` cut it."""
        return self._window[0] if isfinite(self._window[0]) else 0.0

    @property
    def end(self) -> float:
        """Where the experiment ends: where `between` cut it, or else at its last row."""
        if isfinite(self._window[1]):
            return self._window[1]
        return max([self.start, *(float(times[-1]) for times, _ in self.values() if len(times))])

    @property
    def notes(self) -> tuple[str, ...]:
        """What `read_log` left out or assumed, with counts and line numbers."""
        return self._notes

    @property
    def origin(self) -> datetime | None:
        """The date of time 0, if the file had dates. It is in UTC if they had a zone."""
        return self._origin

    def between(self, t0: float, t1: float) -> "Log":
        """The rows with t0 <= time <= t1, as an experiment that begins at t0.

        The times are not shifted, and `t1` may be infinite. A second cut can only narrow the first.
        """
        t0 = finite("t0", t0)
        t1 = inf if isinstance(t1, float) and t1 == inf else finite("t1", t1)
        if t1 <= t0:
            raise InputError(f"between(t0, t1) needs t0 < t1, not {t0:g} and {t1:g}.")
        window = (max(t0, self._window[0]), min(t1, self._window[1]))
        cut = _assembled(self._columns, self._notes, self._origin, window)
        if not any(len(times) for times, _ in cut.values()):
            raise InputError(
                f"The log has no row between {t0:g} and {t1:g}. "
                f"It runs from {self.start:g} to {self.end:g}."
            )
        return cut

    def uncut(self, name: str) -> Series:
        """The times and values of a column as they were before any cut."""
        found = self._find(name)
        if len(found) > 1:
            raise UnknownColumnError(
                f"{name!r} fits several columns of the log: {', '.join(map(repr, found))}. "
                "Give one in full."
            )
        if not found:
            raise UnknownColumnError(
                f"The log has no column {name!r}. Valid: {', '.join(map(repr, self))}."
            )
        return self._columns[found[0]]

    def _find(self, name: object) -> list[str]:
        if not isinstance(name, str):
            return []
        names = [*self._columns]
        return [name] if name in self._columns else [names[i] for i in matches(name, names)]

    def __getitem__(self, name: str) -> Series:
        times, values = self.uncut(name)
        rows = slice(
            np.searchsorted(times, self._window[0]),
            np.searchsorted(times, self._window[1], side="right"),
        )
        return times[rows], values[rows]

    def __contains__(self, name: object) -> bool:
        return len(self._find(name)) == 1

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __or__(self, other: "Log") -> "Log":
        """The columns of both, over the time that both cuts leave. A shared column must agree."""
        if not isinstance(other, Log):
            return NotImplemented
        for name in self._columns:
            if name in other._columns and not _same(self.uncut(name), other.uncut(name)):
                raise InputError(
                    f"Both logs have a column {name!r}, with different rows. Rename one with "
                    "read_log's `columns`, or keep the logs apart if they are two experiments."
                )
        window = (max(self._window[0], other._window[0]), min(self._window[1], other._window[1]))
        if window[0] >= window[1]:
            raise InputError(
                f"The logs were cut to times that do not overlap: {self.start:g} to {self.end:g}, "
                f"and {other.start:g} to {other.end:g}. Join them first, and then cut."
            )
        if self._origin and other._origin and self._origin != other._origin:
            WarningLog().speak(
                "origin",
                f"The joined logs count their times from different dates, {self._origin} and "
                f"{other._origin}. If they are one experiment, add the difference to the later "
                "one's times.",
            )
        columns, notes = self._columns | other._columns, dict.fromkeys(self._notes + other._notes)
        return _assembled(columns, tuple(notes), self._origin or other._origin, window)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Log):
            return NotImplemented
        return (
            self._window == other._window
            and self._columns.keys() == other._columns.keys()
            and all(_same(self.uncut(name), other.uncut(name)) for name in self)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _assembled, (self._columns, self._notes, self._origin, self._window)

    def __repr__(self) -> str:
        columns = ", ".join(f"{name!r}: {len(times)} rows" for name, (times, _) in self.items())
        return f"<Log from {self.start:g} to {self.end:g}, {columns}>"


def _assembled(
    columns: dict[str, Series],
    notes: tuple[str, ...],
    origin: datetime | None,
    window: tuple[float, float],
) -> Log:
    """A log that shares columns which are already checked. Pickles name this function."""
    log = Log.__new__(Log)
    log._columns = {name: _read_only(*pair) for name, pair in columns.items()}
    log._notes, log._origin, log._window = notes, origin, window
    return log


def _checked(name: object, pair: Any) -> Series:
    of_type("A column's name", name, str, "a string")
    try:
        times, values = pair
    except (TypeError, ValueError):
        raise InputError(f"Column {name!r} must be a pair: (times, values).") from None
    if getattr(getattr(times, "dtype", None), "kind", "") in ("m", "M"):
        raise InputError(
            f"The times of {name!r} must be numbers. For seconds, give "
            "(times - times[0]) / np.timedelta64(1, 's')."
        )
    times = real_array(f"The array of times of {name!r}", times)
    values = real_array(f"The array of values of {name!r}", values, allow_nan=True)
    if times.ndim != 1 or times.shape != values.shape:
        raise InputError(
            f"The times and values of {name!r} must be one-dimensional and equally long, "
            f"but have the shapes {times.shape} and {values.shape}."
        )
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[np.argsort(times[rows], kind="stable")]
    return _read_only(times[rows], values[rows])


def _read_only(times: Array, values: Array) -> Series:
    times.flags.writeable = values.flags.writeable = False
    return times, values


def _same(a: Series, b: Series) -> bool:
    return all(map(np.array_equal, a, b))
