"""Reads a log from a text file, as a logger, a spreadsheet or a person saved it."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from fem_sdre.fitting.logs.cells import Mask
from fem_sdre.fitting.logs.clocks import DATE_ORDERS, DAY, HOUR, Instants, instants
from fem_sdre.fitting.logs.dialect import SPACES
from fem_sdre.fitting.logs.events import TextRows
from fem_sdre.fitting.logs.log import Log, Series
from fem_sdre.fitting.logs.selection import Clock, Key, choose_clocks
from fem_sdre.fitting.logs.source import read_source
from fem_sdre.fitting.logs.stamps import STAMP_KINDS
from fem_sdre.fitting.logs.table import LogTable
from fem_sdre.support.checks import of_type, positive, whole
from fem_sdre.support.errors import InputError, WarningLog, require_choice
from fem_sdre.support.ranks import Array

_FILL_VALUES = (-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -99999, 9999, 99999)


def read_log(
    path: str | os.PathLike[str],
    columns: Mapping[str, Key] | None = None,
    time: Key | Mapping[str, Key] = 0,
    time_unit: float = 1,
    *,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Log:
    """Reads a `Log` from a text file of up to 200 MB, with a row for each time.

    The encoding, the delimiter, the decimal mark and the header are found from the file. Empty
    cells are gaps. Titles, units, comments, events and footers are skipped, and `Log.notes` counts
    what was dropped among the rows. What can be read in two ways raises an `InputError` with the
    line and the cause.

    `columns` maps your names to headers, or to positions from 0. By default every column of
    numbers is read, under its header, or without one under its position as a string.
    `time` is the header or position of the times, or a dict of them by name. Dates and clock times
    become seconds from the earliest row. All times are then multiplied by `time_unit`.
    `decimal` ("." or ",") and `date_order` ("dmy", "mdy" or "ymd") settle what a file leaves open.
    """
    time_unit = positive("time_unit", time_unit)
    if decimal is not None:
        require_choice("decimal mark", decimal, (".", ","))
    if date_order is not None:
        require_choice("date_order", date_order, DATE_ORDERS)
    keys = [] if columns is None else _keys("columns", columns)
    keys += _keys("time", time) if isinstance(time, Mapping) else [_key("time", time)]
    source = read_source(path, [key for key in keys if isinstance(key, str)])
    table = LogTable(source, decimal)
    names = {name: table.position(key) for name, key in (columns or {}).items()}
    clock_of, clocks = choose_clocks(table, names, time)
    in_clocks = {j for clock in clocks for j in clock}
    wanted = {*names.values()} or {
        j for j, kind in enumerate(table.kinds) if j not in in_clocks and kind not in STAMP_KINDS
    }
    readings = {j: table.numbers(j) for j in sorted(wanted)}
    used = sorted({clock_of[j] for j in wanted if names or not np.isnan(readings[j][0]).all()})
    if not used:
        raise table.error(0, "there is no column of numbers beside the time.")
    ticks = {clock: _ticks(table, clock, date_order) for clock in used}
    timed = np.any([~np.isnan(tick.whole) for tick in ticks.values()], axis=0)
    judge = TextRows(table, in_clocks, table.lines[timed][-1])
    rows = timed & ~_events(judge, timed, readings, table)
    if not names:
        names = _numeric_columns(table, readings, rows)
    for j in names.values():
        _check_cells(table, judge, j, readings[j], rows, timed, clock_of[j], ticks[clock_of[j]])
    for line in (*table.lines[~timed], *table.comments):
        judge.check_header(line)
    source.count("Events and other rows without readings skipped", table.lines[~rows])
    table.check_lengths(rows & np.any([~np.isnan(readings[j][0]) for j in names.values()], axis=0))
    times, origin = _seconds(table, ticks, rows)
    series = {
        name: _series(table, j, times[clock_of[j]], readings[j][0], rows, time_unit)
        for name, j in names.items()
    }
    warnings = WarningLog()
    for doubt in source.doubts:
        warnings.speak(doubt, doubt)
    return Log(series, notes=dict.fromkeys(source.notes + source.doubts), origin=origin)


def _key(what: str, key: Any) -> Key:
    return key if isinstance(key, str) else whole(f"{what}, unless it is a header,", key, least=0)


def _keys(what: str, keys: Any) -> list[Key]:
    if not of_type(what, keys, Mapping, "a dict of headers or positions by name"):
        raise InputError(f"{what} is empty. Name a column, or leave it out.")
    for name in keys:
        of_type(f"A name in {what}", name, str, "a string")
    return [_key(f"{what}[{name!r}]", key) for name, key in keys.items()]


def _ticks(table: LogTable, clock: Clock, date_order: str | None) -> Instants:
    """The time of each row by one clock. Plain numbers have no fraction apart."""
    first = clock[0]
    if table.kinds[first] in STAMP_KINDS:
        column = table.columns[first]
        if len(clock) > 1:
            parts = zip(*(table.columns[j].split("\n") for j in clock), strict=True)
            column = "\n".join(" ".join(cells) if cells[1].strip() else "" for cells in parts)
        header = " ".join(row[first] for row in (table.header, *table.layout.labels))
        ticks = instants(table.source, column, table.lines, header, date_order)
    else:
        ticks = Instants(table.numbers(first)[0], np.zeros(len(table.lines)))
    if np.isnan(ticks.whole).all():
        raise table.error(
            0,
            f"{table.cell(0, first)!r} in {table.title(first)} is not a time. Pass the header or "
            "position of the times as `time`, and write dates as 2024-12-31 23:59:59.",
        )
    return ticks


def _events(
    judge: TextRows, timed: Mask, readings: dict[int, tuple[Array, Mask]], table: LogTable
) -> Mask:
    """The rows that have a time, and a remark where their readings would be."""
    suspects = np.zeros_like(timed)
    for j, (_, text) in readings.items():
        if table.kinds[j] == "number":
            suspects |= text
    if table.delimiter != SPACES:  # there, a number may be a word of the remark
        for j, (values, _) in readings.items():
            suspects &= np.isnan(values) | (table.kinds[j] != "number")
    suspects &= timed
    suspects[suspects] = [judge.is_event(row) for row in np.flatnonzero(suspects).tolist()]
    return suspects


def _numeric_columns(
    table: LogTable, readings: dict[int, tuple[Array, Mask]], rows: Mask
) -> dict[str, int]:
    """The columns that hold more numbers than words, by name."""
    chosen = []
    for j, (values, text) in readings.items():
        count, words = (rows & ~np.isnan(values)).sum(), (rows & text).sum()
        spoilt = count and words and len(re.findall(r"(?m)^[ (<>~+-]*\d", table.columns[j]))
        if count and (table.kinds[j] == "number" or count > words or 2 * spoilt > count + words):
            chosen.append(j)
        elif table.kinds[j] == "number" and words:
            row = (rows & text).argmax()
            raise _not_a_number(table, row, j)
        elif words or table.header[j]:
            table.source.notes.append(f"Not read, for lack of numbers: {table.title(j)}")
    if not chosen:
        raise table.error(0, "there is no column of numbers beside the time.")
    names = {j: table.header[j] or str(j) for j in chosen}
    counts = Counter(names.values())
    return {name if counts[name] == 1 else f"{name} (column {j})": j for j, name in names.items()}


def _not_a_number(table: LogTable, row: Any, column: int) -> InputError:
    return table.error(
        row,
        f"{table.cell(row, column)[:60]!r} in {table.title(column)} is not a number as the others "
        "are written. Correct it, empty the cell, or leave the column out with `columns`.",
    )


def _check_cells(
    table: LogTable,
    judge: TextRows,
    column: int,
    reading: tuple[Array, Mask],
    rows: Mask,
    timed: Mask,
    clock: Clock,
    ticks: Instants,
) -> None:
    """Refuses text among the readings, and a reading without a time."""
    values, text = reading
    if (rows & text).any():
        raise _not_a_number(table, (rows & text).argmax(), column)
    for row in np.flatnonzero(np.isnan(ticks.whole) & ~np.isnan(values)).tolist():
        if rows[row] or not (timed[row] or judge.is_aside(row, clock[0])):
            cell = " ".join(table.cell(row, j) for j in clock).strip()[:60]
            raise table.error(
                row,
                f"{table.title(column)} has a reading, but "
                + (f"{cell!r} is not a time as the others are written" if cell else "no time")
                + ". Correct the time, or remove the row.",
            )
    if np.isnan(values[rows]).all():
        raise table.error(0, f"{table.title(column)} has no numbers, from here to the end.")


def _seconds(
    table: LogTable, ticks: dict[Clock, Instants], rows: Mask
) -> tuple[dict[Clock, Array], datetime | None]:
    """The times by each clock, and the date of time 0. Dates and clock times share their zero."""
    times = {clock: np.where(rows, tick.whole, np.nan) for clock, tick in ticks.items()}
    stamped = [
        c for c in ticks if table.kinds[c[0]] in STAMP_KINDS and not np.isnan(times[c]).all()
    ]
    for clock in ticks.keys() - stamped:
        _doubt_large_times(table, times[clock])
    if not stamped:
        return times, None
    if len({(ticks[clock].dated, ticks[clock].zoned) for clock in stamped}) > 1:
        raise table.error(0, "only some clocks have a date or a zone. Write all in one way.")
    for clock in stamped[1:]:
        if not ticks[clock].dated:  # two clocks may start on either side of midnight
            lead = np.nanmin(times[clock]) - np.nanmin(times[stamped[0]])
            times[clock] -= DAY * round(lead / DAY)
    starts = {c: int(np.nanargmin(times[c] + ticks[c].fraction)) for c in stamped}
    first = min(stamped, key=lambda c: (times[c][starts[c]], ticks[c].fraction[starts[c]]))
    zero, fraction = times[first][starts[first]], ticks[first].fraction[starts[first]]
    for clock in stamped:
        times[clock] = (times[clock] - zero) + (ticks[clock].fraction - fraction)
    return times, ticks[first].date(starts[first])


def _doubt_large_times(table: LogTable, times: Array) -> None:
    known = np.flatnonzero(~np.isnan(times))
    first, last = times[known].min(initial=np.inf), times[known].max(initial=0)
    if len(known) and first > max(30_000, 0.99 * last):
        table.source.doubt(
            table.lines[known[0]],
            f"the times start at {first:.12g}, and may be Unix times or a spreadsheet's days. "
            "They are read as they are, but an experiment begins at 0. Cut the log with "
            "`between`, and for days pass time_unit=86400.",
        )


def _series(
    table: LogTable, column: int, times: Array, values: Array, rows: Mask, time_unit: float
) -> Series:
    """One column without its gaps, oldest row first."""
    source, title = table.source, table.title(column)
    source.count(f"Gaps in {title}", table.lines[~np.isnan(times) & np.isnan(values)])
    kept = np.flatnonzero(rows & ~np.isnan(times) & ~np.isnan(values))
    later, earlier = times[kept][1:] > times[kept][:-1], times[kept][1:] < times[kept][:-1]
    if earlier.sum() > later.sum():
        kept = kept[::-1]
    t, y = times[kept], values[kept]
    latest = np.maximum.accumulate(t)
    if (behind := t < latest).any():
        # A second download from a logger repeats rows of the first.
        repeat = np.ones(len(t), bool)
        repeat[np.unique(np.c_[t, y], axis=0, return_index=True)[1]] = False
        if (behind & ~repeat).any():
            at = (behind & ~repeat).argmax()
            raise _backwards(table, kept[at], float(latest[at]) - float(t[at]))
        repeat &= behind | np.r_[False, behind[:-1]]
        source.count(f"Repeated rows dropped from {title}", table.lines[kept[repeat]])
        kept, t, y = kept[~repeat], t[~repeat], y[~repeat]
    _doubt_readings(table, column, table.lines[kept], t, y)
    with np.errstate(over="ignore"):  # Log refuses what is not finite
        return t * time_unit, y


def _doubt_readings(table: LogTable, column: int, lines: np.ndarray, t: Array, y: Array) -> None:
    source, title = table.source, table.title(column)
    same = t[1:] == t[:-1]
    if len(same) and 2 * same.sum() > len(same):  # more than steps logged as two rows explain
        source.doubt(
            lines[same.argmax() + 1],
            "most rows repeat the time of the row before. The times may have lost digits, or the "
            "rows may be of different sensors, which each need a column.",
        )
    fill = np.isin(y, _FILL_VALUES)
    if fill.any() and abs(y[~fill]).max(initial=0) < abs(y[fill]).min() / 2:
        source.doubt(
            lines[fill.argmax()],
            f"{y[fill][0]:g} in {title} may be a logger's mark for no reading. It is read as a "
            "number. If it is a gap, replace it by NaN.",
        )


def _backwards(table: LogTable, row: int, step: float) -> InputError:
    clock_change = HOUR / 2 <= step <= HOUR and any(kind in STAMP_KINDS for kind in table.kinds)
    return table.error(
        row,
        f"the time goes backwards, by {step:g}. "
        + "If daylight saving time ended, add the zone to each time, as in 02:00+01:00. "
        * clock_change
        + "If the clock was restarted, split the file here. If rows are only out of order, sort "
        "them. If this column is not the time, pass `time`.",
    )
