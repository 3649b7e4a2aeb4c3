"""Tells events, footers and other rows of text from rows of readings that are spoilt."""

import re
from collections.abc import Collection

from fem_sdre.fitting.logs.cells import is_blank, is_number, is_remark
from fem_sdre.fitting.logs.dialect import COMMENT, SPACES, is_text, is_value
from fem_sdre.fitting.logs.table import LogTable

_SUMMARY = re.compile(
    r"(?:totals?|sum(?:me)?|mean|average|avg|mittelwert|median|min(?:imum)?|max(?:imum)?"
    r"|std|stdev|standard|count|samples|rows|records|number|end|event|marker)\b.*|.*[:=]",
    re.I,
)
_EVENT = re.compile(
    r"start|stop|pause|resume|reset|boot|event|mark|trigger|alarm|logged|calib|begin|\bend\b", re.I
)


class TextRows:
    """Judges the rows of a table in which a time or a reading is not what it should be.

    `clocks` are the columns of times, and `last_line` is the last line that has a time.
    """

    def __init__(self, table: LogTable, clocks: Collection[int], last_line: int) -> None:
        self._table, self._clocks, self._last_line = table, clocks, last_line
        self._readings = [
            j for j, kind in enumerate(table.kinds) if kind == "number" and j not in clocks
        ]
        heading = table.source.lines[: table.layout.start][-200:]
        labels = ("".join(table.layout.dialect.split(line)[:1]) for line in heading)
        self._settings = {label for label in labels if is_text(label)}
        self._names = {name.casefold(): j for j, name in enumerate(table.header) if is_text(name)}

    def is_event(self, row: int) -> bool:
        """Whether a row with a time has a remark in place of all its readings."""
        table, cells = self._table, self._table.cells(row)
        rest = [cell for j, cell in enumerate(cells) if j not in self._clocks and cell]
        if table.delimiter == SPACES and len(cells) != table.width:
            return is_remark(" ".join(rest))
        places = [cells[j] for j in self._readings if j < len(cells) and not is_blank(cells[j])]
        if len(self._readings) == 1 and len(" ".join(rest).split()) == 1:
            # With no other reading to be absent, one word may as well be a spoilt number.
            return is_remark(rest[0]) and bool(_EVENT.search(rest[0]))
        return not any(map(is_value, places)) and all(map(is_remark, places))

    def is_aside(self, row: int, clock: int) -> bool:
        """Whether a row with numbers and no time is a remark, a setting or a summary."""
        cells = self._table.cells(row)
        label = "".join(cells[clock : clock + 1]) or next(filter(None, cells), "")
        if cells[0] in self._settings or any(
            is_text(cell) and _SUMMARY.fullmatch(cell[:200]) and cell[0].isalpha()
            for cell in (label, cells[0])
        ):
            return True
        full = all(j < len(cells) and not is_text(cells[j]) for j in self._readings)
        footer = self._table.lines[row] > self._last_line + 1
        return not is_blank(label) and is_remark(label) and (footer or not full)

    def check_header(self, line: int) -> None:
        """Refuses a line that names the columns again, but differently."""
        table, text = self._table, self._table.source.lines[line]
        comment = COMMENT.match(text)
        cells = table.layout.dialect.split(text[comment.end() :].strip() if comment else text)
        cells = [cell.casefold() for cell in cells]
        header = [name.casefold() for name in table.header]
        changed = [c for c, name in zip(cells, header, strict=False) if c and c != name]
        if not changed or any(map(is_number, cells)):
            return
        known = sum(cell in self._names for cell in cells)
        whole = sum(map(bool, cells)) >= sum(map(bool, header))
        timed = any(j < len(cells) and cells[j] == header[j] != "" for j in self._clocks)
        if table.delimiter == SPACES or comment:
            differs = known == len(cells) > 1
        else:
            differs = whole and (known > 1 or timed)
        if differs:
            raise table.source.error(
                line, "this header differs from the first. Split the file here, and read each part."
            )
