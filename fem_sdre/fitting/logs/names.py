"""What a column's header says: its name, its unit, and whether it is a time."""

import re
import unicodedata
from collections.abc import Callable, Sequence

UNIT = (
    r"(?:[kMmµμunch]?(?:s|m|g|V|A|W|J|N|Pa|Hz|l|L|Wh|Ah|bar|Ohm|ohm|Ω|S|mol)|K|C|F|h|d|%|°"
    r"|[°º] ?[CFK]|℃|(?i:deg(?:rees?)?[ _]?[CFK]?|sec(?:ond)?s?|min(?:ute)?s?|hours?|hrs?|days?"
    r"|volts?|amp(?:ere)?s?|watts?|celsius|kelvin|met(?:er|re)s?|rpm|ppm|psi|rad|ft|%? ?rh))"
    r"(?:\^?-?[23²³])?"
)
"""The pattern of a common unit."""

_UNIT_CELL = re.compile(
    rf"[\[(].*[\])]|-+|(?:1/)?{UNIT}(?:[/*·. ]?\(?{UNIT}\)?){{0,3}}|TS|RN|Avg|Smp|Tot|Max|Min|Std"
    r"|Sequence|(?i:[ymdhs]{1,4}(?:[-/.: ][ymdhs]{1,4})+)"
)
_TRAILING_UNIT = re.compile(r"\s?[\[({<].*|,\s.*|\s/\s?\S+$|\sin\s\S+$|/" + UNIT + "$")
_TIME_WORD = r"date[ _/&-]?time|time[ _]?stamp|time|date|zeit|datum|uhrzeit|temps|tiempo|tijd"
_TIME = re.compile(rf"(?:t|(?i:{_TIME_WORD}|x_value))(?:[ _]{UNIT})?")
_TIME_LIKE = re.compile(
    rf"(?i:{_TIME_WORD}|elapsed|sec|sek|min|hour|day|millis|clock|epoch|x.value)|^t(?![a-z])"
    r"|^(?:m?s|h|d)$"
)


def tidy(name: str) -> str:
    """With single spaces, and one spelling of accents and of full-width letters."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


def stem(header: str) -> str:
    """A header without its unit: "T1" of "T1 [degC]", "T1 (K)", "T1 / K" or "T1, °C"."""
    return _TRAILING_UNIT.sub("", tidy(header)[:300], count=1).strip() or header


def is_unit(cell: str) -> bool:
    return len(cell) < 40 and bool(_UNIT_CELL.fullmatch(cell))


def is_time(header: str) -> bool:
    """Whether the header says "time" and nothing else, apart from a unit."""
    return bool(_TIME.fullmatch(stem(header)))


def may_be_time(header: str) -> bool:
    return bool(_TIME_LIKE.search(tidy(header)))


def matches(name: str, headers: Sequence[str], any_case: bool = False) -> list[int]:
    """The positions of the headers that fit `name` best: as written, or else without their unit.

    With `any_case`, a last try ignores capitals, and takes spaces and underscores as alike.
    """

    def loose(text: str) -> str:
        return re.sub(r"[ _]", "", tidy(text).casefold())

    tries: list[tuple[str, Callable[[str], str]]] = [(name, str), (tidy(name), tidy)]
    tries.append((tidy(name), stem))
    if any_case:
        tries += [(loose(name), loose), (loose(name), lambda header: loose(stem(header)))]
    for wanted, form in tries:
        if found := [i for i, header in enumerate(headers) if header and form(header) == wanted]:
            return found
    return []
