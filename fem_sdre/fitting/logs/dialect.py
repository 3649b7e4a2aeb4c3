"""How the lines of a log split into cells."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from fem_sdre.fitting.logs.cells import is_blank, is_number
from fem_sdre.fitting.logs.stamps import stamp_kind

SPACES = " "
"""As a delimiter: any run of spaces and tabs."""

COMMENT = re.compile(r"\s*(?:#(?!N/?[AVDB]\b|[A-Z/0]+[!?]|##+[,;\t])|%|//|!|```)[#%!]*")
_TRAILING_COMMENT = re.compile(r"(?<=[^\s,;|]) +# .*")
_WORD = re.compile(
    r'"([^"]*)"|((?:\d\d? [A-Z][a-z]{2,8}|[A-Z][a-z]{2} +\d\d?,?) \d{4}(?!\S)'
    r"|\S*:\d\d\S* (?:[AaPp][Mm]|UTC|GMT|[-+]\d\d:\d\d)(?!\S)|\S+)"
)
_NEEDS_CARE = re.compile(r'"|[A-Z][a-z]{2}|[AaPp][Mm]|UTC|GMT|[-+]\d\d:')
_WHOLE_PART = re.compile(r"^\S+ \d{3}$|\s[-+](?![01]\d[034][05]$)\d+$")
"""The start of a number with a decimal comma, which could pass for thousands or for a zone."""
_DIGITS_AND_DELIMITERS = re.compile(r"[-+\d.eE:/]*+[,;|\s][-+\d.eE:/,;|\s]*+")


def is_value(cell: str) -> bool:
    return is_number(cell) or stamp_kind(cell) is not None


def is_text(cell: str) -> bool:
    return not is_blank(cell) and not is_value(cell)


@dataclass(frozen=True)
class Dialect:
    """A delimiter. If `aligned`, several in a row count as one."""

    delimiter: str
    aligned: bool = False

    def split(self, line: str) -> list[str]:
        return [cell.strip() for cell in self.split_all([line])[0]]

    def split_all(self, lines: Sequence[str]) -> list[list[str]]:
        """One row for each line, whatever its quotes."""
        text = "\n".join(lines)
        if " # " in text:
            lines = [line if '"' in line else _TRAILING_COMMENT.sub("", line) for line in lines]
        if self.delimiter == SPACES:
            if not _NEEDS_CARE.search(text):
                return [line.split() for line in lines]
            return [[quoted or bare for quoted, bare in _WORD.findall(line)] for line in lines]
        if '"' not in text:
            rows = [line.split(self.delimiter) for line in lines]
        elif not (rows := self._unquoted(lines)):
            rows = [(self._unquoted([line]) or [line.split(self.delimiter)])[0] for line in lines]
        return [[cell for cell in row if cell.strip()] for row in rows] if self.aligned else rows

    def _unquoted(self, lines: Sequence[str]) -> list[list[str]]:
        """No rows if a quote runs on past the end of its line."""
        try:
            rows = [*csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)]
        except csv.Error:
            return []
        return rows if len(rows) == len(lines) else []


def detect(lines: Sequence[str], first_line: str) -> Dialect | None:
    """The dialect under which most of these lines are rows of numbers, if there is one.

    Commas and spaces also occur inside numbers and dates, so they come last.
    """
    if hint := re.match(r'"?sep=([,;|\t:])', first_line, re.I):
        return Dialect(hint[1])
    dialects = [Dialect(delimiter) for delimiter in ("\t", ";", "|", ",", SPACES)]
    text = "".join(lines)
    dialects = [d for d in dialects if d.delimiter in text or d.delimiter == SPACES]
    scores = [sum(_is_row(d.split(line), d) for line in lines) for d in dialects]
    if not max(scores):
        return None
    best = next(d for d, score in zip(dialects, scores, strict=True) if 2 * score > max(scores))
    return Dialect("\t", aligned=True) if best.delimiter == "\t" and _aligned(lines) else best


def _is_row(cells: list[str], dialect: Dialect) -> bool:
    """Two values or more, and no cell that is several numbers with another delimiter between."""
    values = 0
    for cell in cells[:50]:
        if is_value(cell) and not (dialect.delimiter == "," and _WHOLE_PART.search(cell)):
            values += 1
        elif _DIGITS_AND_DELIMITERS.fullmatch(cell):
            return False
    return values > 1 or (values == 1 and len(cells) > 1 and all(map(is_blank, cells[1:])))


def _aligned(lines: Sequence[str]) -> bool:
    """Whether tabs only line the columns up: their number varies, and that of the cells not."""
    lines = [line for line in lines if "\t" in line.strip()]
    filled = {sum(bool(cell.strip()) for cell in line.split("\t")) for line in lines}
    tabs, inner = ({form(line).count("\t") for line in lines} for form in (str, str.rstrip))
    return len(filled) == 1 and len(tabs) > 1 and len(inner) > 1
