"""Which columns of a table are clocks, and which clock each of the others follows."""

import re
from collections.abc import Mapping

import numpy as np

from fem_sdre.fitting.logs.names import is_time, matches, may_be_time, stem
from fem_sdre.fitting.logs.stamps import STAMP_KINDS
from fem_sdre.fitting.logs.table import LogTable
from fem_sdre.support.errors import InputError

Key = str | int
"""A header, or a position from 0."""
Clock = tuple[int, ...]
"""The columns that make up a time: one, or a date and a time of day, perhaps with AM or PM."""


def choose_clocks(
    table: LogTable, names: Mapping[str, int], time: Key | Mapping[str, Key]
) -> tuple[dict[int, Clock], list[Clock]]:
    """The clock of every column, and the clocks. `names` are the columns that the user named."""
    given: dict[int, Clock] = {}
    if isinstance(time, Mapping):
        for name, key in time.items():
            if names and not matches(name, [*names]):
                raise InputError(
                    f"time has a clock for {name!r}, which is not in columns. "
                    f"Valid: {', '.join(map(repr, names))}."
                )
            column = names[name] if name in names else table.position(name)
            found = table.find(key)  # of several with one header, the nearest to the left
            given[column] = _whole(table, max((j for j in found if j < column), default=found[0]))
        starts = {clock[0] for clock in given.values()}
        if 0 not in given and 0 not in names.values():
            starts.add(0)
    elif isinstance(time, str):
        starts = {*table.find(time)}
        if len({table.header[j] for j in starts}) > 1:
            table.position(time)
    elif time == 0:
        _check_first_column(table)
        starts = {0, *_further_clocks(table, max(names.values(), default=table.width))}
    else:
        starts = {table.position(time)}
    clocks = sorted({_whole(table, j) for j in starts} | {*given.values()})
    nearest = {
        column: max((clock for clock in clocks if clock[0] <= column), default=clocks[0])
        for column in range(table.width)
    }
    return nearest | given, clocks


def _whole(table: LogTable, column: int) -> Clock:
    """The column with its neighbours, if the date and the time of day stand apart."""
    kinds = dict(enumerate(table.kinds))
    clock: Clock = (column,)
    for other in (column + 1, column - 1) if kinds[column] == "date" else (column - 1, column + 1):
        if {kinds[column], kinds.get(other)} == {"date", "clock"}:
            clock = (column, other) if kinds[column] == "date" else (other, column)
            break
    else:
        if kinds[column] == "date" and table.kinds.count("clock") == 1:
            clock = (column, table.kinds.index("clock"))
    after = clock[-1] + 1
    if kinds.get(after) == "text" and re.match(r"(?i)\s*[AP]M *$", table.cell(0, after)):
        clock += (after,)
    return clock


def _check_first_column(table: LogTable) -> None:
    """Refuses to take row numbers or readings for the time, where another column says it is."""
    first = table.header[0]
    if not any(table.header) or table.kinds[0] in STAMP_KINDS or may_be_time(first):
        return
    for j in range(1, table.width):
        if is_time(table.header[j]) or (table.kinds[j] in STAMP_KINDS and not table.header[j]):
            break
        if table.kinds[j] in STAMP_KINDS and may_be_time(table.header[j]):
            break
    else:
        return
    raise table.error(
        0,
        f"the time is taken from the first column, but seems to be in {table.title(j)}. Pass "
        f"time={table.header[j] or j!r}"
        + (f", or time={first!r} if that is it." if first else "."),
    )


def _further_clocks(table: LogTable, last: int) -> list[int]:
    """The later clocks of a table such as: time 1, A, time 2, B. `last` is the last column read."""
    header, own = table.header, _whole(table, 0)

    def family(j: int) -> str:
        """The header without digits, and without the name of the reading beside it."""
        beside = stem(header[j + len(own)]) if j + len(own) < table.width else ""
        name = re.sub(rf"(?<=[\W_]){re.escape(beside)}(?![^\W_])", "", header[j])
        return re.sub(r"[\W\d_]", "", name)

    def word(j: int) -> str:
        return re.split(r"[\W\d_]", header[j])[0]

    found: list[int] = []
    for j in range(len(own) + 1, min(table.width - 1, last)):
        if j - 1 in found or not may_be_time(header[j]):
            continue
        alike = stem(header[0]) != "t" or stem(header[j]) == "t"  # t2 may be a temperature
        if header[j] == header[0] or (alike and family(j) == family(0) and _rises(table, j)):
            found.append(j)
        elif word(j) == word(0) and _rises(table, j) and table.columns[j] != table.columns[0]:
            raise table.error(
                0,
                f"{table.title(j)} may be the clock of the columns after it. Pass a clock for "
                f"each name, as time={{name: header}}, or time={header[0]!r} for all.",
            )
    return found


def _rises(table: LogTable, column: int) -> bool:
    if table.kinds[column] in STAMP_KINDS:
        return True
    values, _ = table.numbers(column)
    steps = np.diff(values[~np.isnan(values)])
    return bool(len(steps) and 2 * (steps > 0).sum() > len(steps) and (steps < 0).mean() < 0.1)
