"""Finds where a log's rows begin, and which of the lines above them names the columns."""

import re
from collections import Counter
from dataclasses import dataclass

from fem_sdre.fitting.logs.cells import is_blank, is_number, is_remark
from fem_sdre.fitting.logs.dialect import COMMENT, SPACES, Dialect, detect, is_text, is_value
from fem_sdre.fitting.logs.names import is_time, is_unit, may_be_time
from fem_sdre.fitting.logs.source import Source
from fem_sdre.fitting.logs.stamps import stamp_kind
from fem_sdre.support.errors import InputError

_REACH = 30
"""How many lines above the first row may hold the header."""
_NAME_AND_UNIT = re.compile(r'"[^"]*"|[^\s\[(]+(?: ?(?:\[[^\]]*\]|\([^)]*\)))*\S*|\S+')
_NO_HEADER = re.compile(r'\s*(?:(?:double|float) \w+\(\d|"?sep=|"?TOA5)')
"""A Modelica table's size, Excel's hint, and a Campbell logger's description of itself."""


@dataclass(frozen=True)
class TableLayout:
    """`start` is the line of the first row. `header` has a name or "" for each column.

    `labels` are the other rows of the heading, such as units. `kinds` says what each column
    mostly holds: a "number", a `stamp_kind`, "text", or None if it seems to be empty.
    """

    dialect: Dialect
    start: int
    header: list[str]
    labels: list[list[str]]
    kinds: list[str | None]


def find_layout(source: Source) -> TableLayout:
    lines = source.lines
    sample = _sample(lines)
    dialect = detect(sample, lines[0])
    rows = [row for row in map(dialect.split, sample) if _is_row(row)] if dialect else []
    if not dialect or not rows:
        line = next(i for i in reversed(range(len(lines))) if lines[i].strip())
        raise source.error(
            line,
            f"the file ends with {lines[line][:60]!r}, and no rows of numbers were found. A row "
            "needs a time and a reading, with commas, semicolons, tabs or spaces between them.",
        )
    rows = [row for row in rows if sum(map(is_value, row)) > 1] or rows
    rows = [row for row in rows if not is_text(row[0])] if _starts_with_values(rows) else rows
    lengths = Counter(map(len, rows))
    width = max(n for n, count in lengths.items() if 4 * count >= max(lengths.values()))
    if dialect.delimiter == SPACES:  # the words of a remark are no columns
        width = lengths.most_common(1)[0][0]
    kinds = [_kind([row[j] for row in rows if j < len(row)]) for j in range(max(lengths))]
    start = _first_row(source, dialect, rows, kinds[:width])
    header, labels = _heading(source, dialect, start, kinds[:width])
    while header and not header[-1] and not any(kinds[len(header) - 1 : width]):
        header.pop()
    header = header or [""] * width
    size = len(header)
    labels = [(row + [""] * size)[:size] for row in labels]
    return TableLayout(dialect, start, header, labels, (kinds + [None] * size)[:size])


def _sample(lines: list[str], size: int = 150) -> list[str]:
    """Lines from the top and from all over the file, with not too many cells in all."""
    size = max(5, min(size, 200_000 // max(map(len, lines))))
    filled = lines if len(lines) < 100_000 else lines[:size] + lines[size :: len(lines) // 20_011]
    filled = [line for line in filled if line.strip(" \t,;") and not COMMENT.match(line)]
    rest = filled[size:]
    return filled[:size] + rest[:: len(rest) // size | 1]


def _is_row(cells: list[str]) -> bool:
    return len(cells) > 1 and any(map(is_value, cells))


def _starts_with_values(rows: list[list[str]]) -> bool:
    """Whether the first column has values, so that a label there marks a line of settings."""
    return 4 * sum(is_value(row[0]) for row in rows) >= len(rows)


def _cell_kind(cell: str) -> str:
    return stamp_kind(cell) or ("number" if is_number(cell) else "text")


def _kind(cells: list[str]) -> str | None:
    kinds = Counter(_cell_kind(cell) for cell in cells if not is_blank(cell))
    return kinds.most_common(1)[0][0] if kinds else None


def _first_row(
    source: Source, dialect: Dialect, rows: list[list[str]], kinds: list[str | None]
) -> int:
    """The first line with a value in the leftmost column that is usually filled."""
    filled = [sum(j < len(row) and is_value(row[j]) for row in rows) for j in range(len(kinds))]
    anchor = next(j for j, count in enumerate(filled) if 2 * count >= max(filled))
    readings = sum(kind not in (None, "text") for kind in kinds)
    lines = source.lines

    def is_names(line: str) -> bool:
        cells = dialect.split(line)
        return sum(map(is_text, cells)) >= max(readings, 2) and not any(map(is_value, cells))

    def is_header(line: str) -> bool:
        return is_names(line) and may_be_time(dialect.split(line)[0])

    named = False
    titles: list[int] = []
    for i, line in enumerate(lines):
        if not line.strip() or COMMENT.match(line):
            continue
        cells = dialect.split(line)
        if len(cells) > max(anchor, 1) and (
            is_value(cells[anchor]) or (is_value(cells[0]) and not any(map(is_text, cells)))
        ):
            like = sum(_cell_kind(c) == k != "text" for c, k in zip(cells, kinds, strict=False))
            below = lines[i + 1 : i + (_REACH if like < readings else 3)]
            event = dialect.delimiter == SPACES and like < 2 and is_remark(" ".join(cells[1:]))
            if not named and len(titles) < _REACH and any(map(is_header, below)):
                titles.append(i)  # a date or a count above the header
            elif like and not event and (i or not _counts_columns(cells, dialect, below)):
                source.count("Lines of numbers above the header skipped", titles)
                return i
        named = named or is_names(line)
    raise InputError(f"{source.name} has no rows with a time and a reading.")


def _counts_columns(cells: list[str], dialect: Dialect, below: list[str]) -> bool:
    """Whether this is the header 0, 1, 2 that pandas gives to columns without names."""
    counts = cells == [*map(str, range(len(cells)))]
    return counts and dialect.split("".join(below[:1]))[:1] == ["0.0"]


def _heading(
    source: Source, dialect: Dialect, start: int, kinds: list[str | None]
) -> tuple[list[str], list[list[str]]]:
    """The nearest line above the rows that has a name for each column, and the lines like it."""
    above = [i for i in range(start) if source.lines[i].strip(" \t,;")][-_REACH:][::-1]
    found = {i: cells for i in above if (cells := _names(source.lines[i], dialect, kinds))}

    def rank(i: int) -> tuple[bool, ...]:
        cells = [cell for cell in found[i] if cell]
        timed = any(map(is_time, cells)) and not any(map(stamp_kind, cells))
        share = sum(map(is_unit, cells)) / len(cells)
        units = not timed and (share == 1 or (share >= 0.5 and not may_be_time(cells[0])))
        comment = bool(COMMENT.match(source.lines[i]))
        return units, comment and not timed, not timed, any(map(is_value, cells)), share >= 0.5

    if not found:
        # A header that is too short must not pass for a title: the rows may be split wrongly.
        for i in above[:3]:
            cells = dialect.split(COMMENT.sub("", source.lines[i], count=1))
            if len(cells) > 1 and is_time(cells[0]):
                if all(map(is_text, cells)) and (
                    dialect.delimiter != SPACES or len(cells) < len(kinds)
                ):
                    return cells, []
                source.count("Not taken as the header, for its number of names", [i])
        return [], []
    best = min(found, key=lambda i: (rank(i), i if rank(i)[0] else -i))
    for i in above:
        cells = dialect.split(source.lines[i])
        spoilt = cells and not is_remark(cells[0]) and any(map(is_number, cells[1:]))
        if spoilt and i >= best and not COMMENT.match(source.lines[i]):
            if cells[0] and not is_value(cells[0]) and not is_unit(cells[0]):
                raise source.error(i, f"{cells[0]!r} is not a time. Correct it, or remove the row.")
            if i > best and not cells[0] and kinds[0] and any(map(is_time, found[best])):
                raise source.error(i, "the row has readings, but no time. Add it, or remove it.")
    return found[best], [cells for i, cells in found.items() if i != best]


def _names(line: str, dialect: Dialect, kinds: list[str | None]) -> list[str] | None:
    """The line's cells, if they stand over the columns. A comment may have its own delimiter."""
    if _NO_HEADER.match(line):
        return None
    used = [j for j, kind in enumerate(kinds) if kind not in (None, "text")]
    width = max((j + 1 for j, kind in enumerate(kinds) if kind), default=0)
    comment = COMMENT.match(line)
    bare = line[comment.end() :].strip() if comment else line
    ways = [Dialect(delimiter, delimiter == "\t").split(bare) for delimiter in "\t;,"]
    ways += [re.split(r"\s{2,}", bare.strip())]
    ways += [[word.strip('"') for word in _NAME_AND_UNIT.findall(bare[:5000])], bare.split()]
    if dialect.delimiter != SPACES:
        own = [dialect.split(bare)]
        if comment and dialect.split(line)[0] == "#":  # the header of a column of row numbers
            own.append(dialect.split(line))
        for cells in own:
            missing = [j for j in used if j >= len(cells) or not cells[j]]
            covers = len(cells) > max(used, default=0) and 2 * len(missing) <= len(used)
            if covers and (sum(map(bool, cells)) > 1 or missing == [0]):
                return cells
        if dialect.delimiter != "\t" and not comment:
            return None
        ways = [cells for cells in ways if cells and may_be_time(cells[0])]
    for cells in ways:
        if len(cells) == width - 1 > 1 and kinds[:2] == ["date", "clock"] and not is_time(cells[1]):
            cells = [cells[0], "", *cells[1:]]
        remarks = len(cells) == width + 1 and dialect.delimiter == SPACES and is_time(cells[0])
        remarks = remarks and bool(re.match("(?i)comment|remark|note|event", cells[-1]))
        if (len(cells) == width or remarks) and not any(c.endswith((":", "=")) for c in cells):
            return cells
    return None
