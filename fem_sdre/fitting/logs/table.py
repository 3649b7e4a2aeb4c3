"""The rows of a log's file, as columns of text."""

import re
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from fem_sdre.fitting.logs.cells import (
    Mask,
    decimal_mark,
    is_blank,
    is_number,
    numbers,
    shown_marks,
)
from fem_sdre.fitting.logs.dialect import COMMENT, SPACES, is_text, is_value
from fem_sdre.fitting.logs.layout import find_layout
from fem_sdre.fitting.logs.names import matches
from fem_sdre.fitting.logs.source import Source
from fem_sdre.support.errors import InputError
from fem_sdre.support.ranks import Array

MAX_CELLS = 100_000_000
_CHUNK = 2000


class LogTable:
    """The file without its heading, comments, repeated headers and a cut-off last line.

    `columns` has one string for each column, with a cell on each line. For each row, `lines` has
    its line in the file, and `lengths` the number of cells that it had there. `comments` are the
    lines of the comments among the rows.
    """

    def __init__(self, source: Source, decimal: str | None) -> None:
        self.source, self._decimal = source, decimal
        self.layout = layout = find_layout(source)
        self.header, self.kinds = layout.header, layout.kinds
        self.delimiter, self.width = layout.dialect.delimiter, len(layout.header)
        lines = self._row_lines()
        if len(lines) * self.width > MAX_CELLS:
            raise InputError(f"{source.name} has more than {MAX_CELLS:,} cells. Split it.")
        parts: list[list[str]] = [[] for _ in self.header]
        lengths: list[int] = []
        for at in range(0, len(lines), _CHUNK):
            rows = layout.dialect.split_all([source.lines[i] for i in lines[at : at + _CHUNK]])
            lengths += map(len, rows)
            columns = zip_longest(*rows, fillvalue="")
            for part in parts:
                part.append("\n".join(next(columns, [""] * len(rows))))
        self.columns = ["\n".join(part) for part in parts]
        self.lines, self.lengths = np.array(lines), np.array(lengths)

    def _row_lines(self) -> list[int]:
        source, start = self.source, self.layout.start
        heading = {line.strip() for line in source.lines[:start]}
        rows, comments, repeats = [], [], []
        for i in range(start, len(source.lines)):
            line = source.lines[i].strip()
            if not line.strip(',;|\t" '):
                continue
            if line in heading:
                repeats.append(i)
            elif line[0] in "#%/!`" and COMMENT.match(line):
                comments.append(i)
            else:
                rows.append(i)
        self.comments = comments
        source.count("Comments skipped", comments)
        source.count("Repeated header lines skipped", repeats)
        if not rows:
            raise InputError(f"{source.name} has no rows with a time and a reading.")
        if not source.ends_with_newline and rows[-1] == len(source.lines) - 1 and self._cut(rows):
            source.count("Cut-off last line dropped", [rows.pop()])
        return rows

    def _cut(self, rows: list[int]) -> bool:
        """Whether the last row stops short: of its cells, or of the digits that all others have."""
        *before, last = (self.layout.dialect.split(self.source.lines[i]) for i in rows[-100:])
        before = [row for row in before if sum(map(is_value, row)) > 1]
        if not before or not last or not re.match(r'\s*"?[-+\d]', last[0]):
            return False
        if len(last) < min(map(len, before)):
            return True
        above = [row[len(last) - 1] for row in before if len(row) >= len(last)]
        if not above or not last[-1] or not all(map(is_number, above)):
            return False
        if re.fullmatch(r"[-+]|[-+]?[\d.,]+[eEdD][-+]?", last[-1]):
            return True
        tails = {re.sub(r"\d", "0", _tail(cell)) for cell in above}
        shorter = is_number(last[-1]) and len(_tail(last[-1])) < len(min(tails))
        return len(above) >= 10 and len(tails) == 1 and shorter

    def cells(self, row: Any) -> list[str]:
        """Of one row, including any beyond the last column."""
        return self.layout.dialect.split(self.source.lines[self.lines[row]])

    def cell(self, row: Any, column: int) -> str:
        return "".join(self.cells(row)[column : column + 1])

    def error(self, row: Any, cause: str) -> InputError:
        return self.source.error(self.lines[row], cause)

    def title(self, column: int) -> str:
        """What a message calls the column."""
        return f"column {self.header[column]!r}" if self.header[column] else f"column {column}"

    def find(self, key: str | int) -> list[int]:
        """The columns that a header or a position may mean. There is at least one."""
        if not isinstance(key, str):
            if key >= self.width:
                raise self.error(
                    0, f"there is no column {key}. The positions are 0 to {self.width - 1}."
                )
            return [int(key)]
        for names in (self.header, *self.layout.labels):
            if found := matches(key, names, any_case=True):
                return found
        if not any(self.header):
            raise self.error(
                0,
                f"no header stands above this first row, so there is no column {key!r}. "
                f"Give a position, from 0 to {self.width - 1}.",
            )
        valid = ", ".join(repr(name) for name in self.header if name)
        raise InputError(
            f"{self.source.name} has no column {key!r}. Valid: {valid}, or a position from 0."
        )

    def position(self, key: str | int) -> int:
        first, *others = found = self.find(key)
        if others:
            listed = ", ".join(f"{self.header[j]!r} at {j}" for j in found)
            raise InputError(
                f"{key!r} fits several columns of {self.source.name}: {listed}. Give the whole "
                "header, or the position."
            )
        return first

    @cached_property
    def _shown_marks(self) -> set[str]:
        numeric = [c for c, kind in zip(self.columns, self.kinds, strict=True) if kind == "number"]
        return set().union(*map(shown_marks, numeric))

    def numbers(self, column: int) -> tuple[Array, Mask]:
        """The values, with NaN where there is none, and the cells that hold text instead."""
        text, mark = self.columns[column], self._decimal
        if not mark:
            mark, row = decimal_mark(text, self.delimiter, lambda: self._shown_marks)
            if row is not None:
                raise self.error(
                    row,
                    f"{self.cell(row, column)!r} in {self.title(column)} is ambiguous: its mark "
                    "may be a decimal one, or may group thousands. Pass decimal=',' or "
                    "decimal='.'.",
                )
        return numbers(text, mark)

    def check_lengths(self, rows: Mask) -> None:
        """Refuses those of `rows` whose cells may have slipped into other columns."""
        for row in np.flatnonzero(rows & (self.lengths > self.width)):
            if self.source.lines[self.lines[row]].endswith(self.delimiter) and (
                self.lengths[row] == self.width + 1 and self.delimiter != SPACES
            ):
                continue
            cells = self.cells(row)
            extra = [cell for cell in cells[self.width :] if not is_blank(cell)]
            if self.delimiter == SPACES and self.kinds[-1] in ("text", None):
                continue
            split = self.delimiter == "," and self.width > 2 and "." not in "".join(cells)
            if extra and (not is_text(extra[0]) or (split and cells[self.width - 1].isdigit())):
                raise self.error(
                    row,
                    f"the row has {len(cells)} cells, but the table has {self.width} columns. "
                    "Name every column in the header, and put quotes around a cell that holds "
                    "the delimiter, such as a number with a decimal comma.",
                )
        needed = max((j + 1 for j, kind in enumerate(self.kinds) if kind == "number"), default=0)
        short = np.flatnonzero(rows & (self.lengths < needed))
        # Some programs leave out the empty cells at the end of a row. They do so often.
        habit = len(short) > max(1, rows.sum() / 100)
        if len(short) and (self.delimiter == SPACES or self.layout.dialect.aligned or not habit):
            raise self.error(
                short[0],
                f"the row has {self.lengths[short[0]]} of {needed} cells, and does not show which "
                "are missing. Write NaN for each of them, or remove the row.",
            )


def _tail(number: str) -> str:
    """What follows the whole part of a number."""
    return number.lstrip("+-\u2212").lstrip("0123456789").replace("-", "+")
