"""The fields of dates and clock times, however they are written.

Cells that differ only in their digits have the same shape. A pattern is matched once for each
shape, and the digits of all its cells are then read together.
"""

import re
from functools import lru_cache

import numpy as np

from fem_sdre.support.ranks import Array

STAMP_KINDS = ("date", "clock", "stamp")

_MONTHS = (
    *("jan|ene", "feb|fev", "mar|mrz|m.r", "apr|avr|abr", "may|mai|mei", "jun|juin", "jul|juil"),
    *("aug|ago", "sep", "oct|okt", "nov", "dec|dez|dic"),
)
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11}
_ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}

_NAME = rf"(?P<name>(?:{'|'.join(_MONTHS)})[a-z]{{0,6}})\.?"
_YEAR = "(?P<year>0000|00)"
_CLOCK = (
    r"(?P<hour>0{1,6}):(?P<minute>00?)(?::(?P<second>00?))?"
    r"(?:(?:[.,]|:(?=000))(?P<fraction>0{1,30}))?"
)
_SUFFIX = (
    rf"(?: ?(?P<half>[ap])\.? ?m\.?)?(?: ?(?P<zone>{'|'.join(_ZONES)}))?"
    r"(?: ?(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?"
)
_DATES = (
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    rf"(?P<first>00?)(?P<mark>[-/.]) ?(?P<middle>00?)(?P=mark) ?{_YEAR}",
    rf"(?P<day>00?)\.?[-/ ]?{_NAME}[-/ ]?{_YEAR}",
    rf"{_NAME}[-/ ](?P<day>00?),?[-/ ]{_YEAR}",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_PATTERNS = [
    re.compile(rf" *(?:{pattern}) *", re.I)
    for pattern in (
        *(rf"{_WEEKDAY}{date}(?:(?:[T_:-]|,? +){_CLOCK}{_SUFFIX})?" for date in _DATES),
        rf"(?:(?P<days>0{{1,5}}) days?,? )?{_CLOCK}{_SUFFIX}",
        rf"{_WEEKDAY}{_NAME} +(?P<day>00?) {_CLOCK}{_SUFFIX} (?P<year>0000)",
        r"(?P<year>0000)(?P<month>00)(?P<day>00)[T_ -](?P<hour>00):?(?P<minute>00):?"
        rf"(?P<second>00)(?:[.,](?P<fraction>0{{1,30}}))?{_SUFFIX}",
    )
]
_SHAPE = str.maketrans("123456789", "0" * 9)
_DIGITS = ("year", "month", "day", "first", "middle", "days", "hour", "minute", "second")
FIELDS = (*_DIGITS, "fraction", "half", "offset", "dotted")
"""`first` and `middle` are a day and a month in an unknown order, and `dotted` is 1 if points part
them. `half` is 0 for AM and 12 for PM. `offset` is the zone's, in seconds."""


@lru_cache(maxsize=1024)
def _match(shape: str) -> re.Match[str] | None:
    if len(shape) > 100 or "0" not in shape:
        return None
    return next(filter(None, (pattern.fullmatch(shape) for pattern in _PATTERNS)), None)


def _spaced(text: str) -> str:
    return text.replace("\xa0", " ").replace("\u202f", " ").replace("\t", " ")


def stamp_kind(cell: str) -> str | None:
    """Whether the cell is a "date", a "clock" time, a "stamp" with both, or none of them."""
    match = _match(_spaced(cell).translate(_SHAPE))
    if not match:
        return None
    return "clock" if "year" not in match.re.groupindex else "stamp" if match["hour"] else "date"


def stamp_fields(column: str) -> dict[str, Array]:
    """Each of `FIELDS` for each line of `column`, with NaN where the cell does not have it."""
    data = _spaced(column).encode("ascii", "replace")
    codes = np.frombuffer(data, np.uint8)
    starts = np.r_[0, np.flatnonzero(codes == ord("\n")) + 1]
    shapes: dict[str, int] = {}
    cells = data.decode().translate(_SHAPE).split("\n")
    labels = np.array([shapes.setdefault(shape, len(shapes)) for shape in cells])
    order = np.argsort(labels, kind="stable")
    edges = np.r_[0, np.cumsum(np.bincount(labels))]
    fields = {name: np.full(len(starts), np.nan) for name in FIELDS}
    for shape, label in shapes.items():
        if match := _match(shape):
            rows = order[edges[label] : edges[label + 1]]
            for name, values in _read(match, codes, starts[rows]).items():
                fields[name][rows] = values
    return fields


def _read(match: re.Match[str], codes: np.ndarray, starts: np.ndarray) -> dict[str, Array | float]:
    """The fields of the cells of one shape, which begin at `starts` in the bytes `codes`."""
    has = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str) -> Array:
        value = np.zeros(len(starts))
        for place in range(*match.span(name)):
            value = 10 * value + (codes[starts + place] - ord("0"))
        return value

    fields: dict[str, Array | float] = {name: number(name) for name in _DIGITS if name in has}
    if "fraction" in has:
        fields["fraction"] = number("fraction") / 10.0 ** len(has["fraction"])
    if "name" in has:
        fits = [bool(re.match(month, has["name"], re.I)) for month in _MONTHS]
        fields["month"] = fits.index(True) + 1
    if "half" in has:
        fields["half"] = 12 * (has["half"].lower() == "p")
    if "mark" in has:
        fields["dotted"] = has["mark"] == "."
    if "sign" in has:
        offset = 3600 * number("zone_hour") + 60 * number("zone_minute")
        fields["offset"] = -offset if has["sign"] == "-" else offset
    elif "zone" in has:
        fields["offset"] = 3600 * _ZONES[has["zone"].upper()]
    return fields
