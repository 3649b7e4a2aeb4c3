"""Numbers, blanks and text in the cells of a log.

A column is one string with a cell on each line, so that a pattern can search all of it at once.
"""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from math import nan

import numpy as np
from numpy.typing import NDArray

from fem_sdre.fitting.logs.names import UNIT
from fem_sdre.support.ranks import Array

Mask = NDArray[np.bool_]

_BLANK = re.compile(
    r"[-?*._/]*|#+|[-+]?(?:nan|inf|infinity|∞|nan\(\w*\)|1\.#(?:inf|ind|qnan)0*)|n\.?/?a\.?|<na>"
    r"|nat|null|none|nil|missing|no ?data|n\.?d\.?|invalid|bad|err|error|fault|burnout|open"
    r"|[-+]?(?:over|under)(?: ?(?:flow|load|range))?|ovf|ovld|o\.?l|\+{3,}"
    r"|#(?:n/?[avdb]|[a-zà-ü/0¡]+[!?])",
    re.I,
)
_SIGNS = str.maketrans("\u2212\u2013\u2014\u2019\0", "---' ")
_NUMBER = r"(?:[-+] *)?(?:\d+(?:[.,']\d+)*[.]?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?"
_READING = re.compile(rf"(?:{_NUMBER}|{_GROUPED})(?: ?({UNIT}(?:/{UNIT})?))?")
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_OVERLOAD = (9.9e37, 9.91e37)
"""What SCPI instruments write for infinity and for NaN."""


def _whole_cell(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^[^\S\n]*+[-+\u2212]? *+(?:{pattern})(?: ?{UNIT})?[^\S\n]*+$", re.M)


_OTHER = {".": ",", ",": "."}
_THOUSAND = {mark: rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}" for mark in _OTHER}
_EITHER = {mark: _whole_cell(_THOUSAND[mark]) for mark in _OTHER}
"""A number such as 1,234, whose mark may be a decimal one or may group thousands."""
_GROUPS = {
    mark: _whole_cell(rf"{_THOUSAND[mark]}(?:[{mark}]\d{{3}})*[{other}]\d+")
    for mark, other in _OTHER.items()
}
"""A number such as 1,234.5, whose mark groups thousands."""
_DECIMAL = {
    mark: _whole_cell(
        rf"(?!{_THOUSAND[mark]}(?![\deEdD]))(?:\d[\d{other}' \xa0\u202f]*+)?[{mark}]\d++"
        r"(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
"""A number such as 1,5 or 0,125, whose mark is a decimal one."""
_HUNDREDS = _whole_cell(r"\d{3}")
_WITH_GROUPS = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in _OTHER.items()
}


def plain(cell: str) -> str:
    """With ASCII digits, signs and spaces. Superscripts stay, since 10² is not 102."""
    if not cell.isascii():
        cell = "".join(c if c.isdigit() and not c.isdecimal() else _folded(c) for c in cell)
    return cell.translate(_SIGNS).strip()


def _folded(character: str) -> str:
    return unicodedata.normalize("NFKC", character)


@lru_cache(maxsize=1024)
def is_blank(cell: str) -> bool:
    """Whether the cell is empty, or holds a usual word for a missing reading."""
    return bool(_BLANK.fullmatch(plain(cell)))


def is_number(cell: str) -> bool:
    """Whether the cell looks like a number in some locale, perhaps with a unit, or a switch."""
    return len(cell) < 400 and bool(_READING.fullmatch(plain(cell)) or cell.lower() in _SWITCH)


def is_remark(text: str) -> bool:
    """Whether this is prose such as "pump 2 on", and not a spoilt number such as "about 2"."""
    text = plain(text).lstrip("*-=<>[(!# ")[:400]
    if not text[:1].isalpha():
        return False
    if not re.search(r"\d", text):
        return True
    words = re.findall(r"[^\W\d_]{2,}", re.sub(rf"\d ?{UNIT}\b", " ", text))
    return len(words) > 1 or bool(words and re.search("[:=]", text))


def shown_marks(column: str) -> set[str]:
    """The marks that some cell proves to be decimal ones."""
    return {mark for mark in _OTHER if mark in column and _DECIMAL[mark].search(column)}


def decimal_mark(
    column: str, delimiter: str, elsewhere: Callable[[], set[str]]
) -> tuple[str, int | None]:
    """The column's decimal mark, and the first row that can be read in two ways, if any.

    The column's own cells decide, then the marks shown `elsewhere` in the file, then the delimiter.
    """

    def first(pattern: re.Pattern[str]) -> int | None:
        found = pattern.search(column)
        return column.count("\n", 0, found.start()) if found else None

    if shown := shown_marks(column):
        mark = min(shown, key=lambda mark: (first(_DECIMAL[mark]), mark))
        other = _OTHER[mark]
        if other not in column or other == delimiter or _GROUPS[other].search(column):
            return mark, None
        return mark, first(_EITHER[other])
    if "," in column and (row := first(_EITHER[","])) is not None:
        if elsewhere() == {"."} and delimiter == ",":
            return ".", None
        usual = not elsewhere() and delimiter == ";" and first(_HUNDREDS) is None
        return ",", None if usual or elsewhere() == {","} else row
    if "." in column and (row := first(_EITHER["."])) is not None:
        grouped = not elsewhere() and delimiter == ";" and first(_HUNDREDS) is not None
        return ".", row if grouped or elsewhere() == {","} else None
    return ".", None


def numbers(column: str, mark: str) -> tuple[Array, Mask]:
    """The values, with NaN where there is none, and which cells hold text that is not a blank.

    A column without any bare number may have one unit in all its cells, or switch on and off.
    """
    # float() would take 1_000, and a point where the comma is the decimal mark.
    quick = column.replace("_", "?")
    if mark == ",":
        quick = quick.replace(".", "?").replace(",", ".")
    found, hard = [], []
    for row, cell in enumerate(quick.split("\n")):
        try:
            found.append(float(cell) if cell else nan)
        except ValueError:
            found.append(nan)
            hard.append(row)
    values, text = np.array(found), np.zeros(len(found), bool)
    if hard:
        cells = column.split("\n")
        known = {cell: _reading(cell, mark) for cell in {cells[row] for row in hard}}
        readings, units = zip(*(known[cells[row]] for row in hard), strict=True)
        bare = np.isfinite(values).any() or "" in units
        unit = "" if bare else next((unit for unit in units if unit not in (None, "text")), "")
        values[hard] = np.where([own == unit for own in units], readings, nan)
        text[hard] = [own not in (unit, None) for own in units]
    values[np.isinf(values) | np.isin(abs(values), _OVERLOAD)] = nan
    return values, text


def _reading(cell: str, mark: str) -> tuple[float, str | None]:
    """The value and its unit, which is None for a blank, and "text" for what is no number."""
    cell = plain(cell)
    if _BLANK.fullmatch(cell):
        return nan, None
    if cell.lower() in _SWITCH:
        return _SWITCH[cell.lower()], "switch"
    if len(cell) >= 400 or not (match := _READING.fullmatch(cell)):
        return nan, "text"
    unit = match[1] or ""
    number = re.sub(r"(?<=^[-+]) +", "", cell.removesuffix(unit).strip())
    if grouped := _WITH_GROUPS[mark].fullmatch(number):
        number = number.replace(grouped[1], "")
    try:
        number = number.replace(_OTHER[mark], "?").replace(mark, ".")
        return float(number.lower().replace("d", "e")), unit
    except ValueError:
        return nan, "text"
