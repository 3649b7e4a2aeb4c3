"""A log's file as lines of text, and messages that point to them."""

import codecs
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from fem_sdre.support.checks import of_type
from fem_sdre.support.errors import InputError

MAX_BYTES = 200_000_000
MAX_LINES = 10_000_000
MAX_LINE_LENGTH = 100_000

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp850")
_BINARY = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"\x1f\x8b": "compressed with gzip",
    b"TDSm": "a TDMS file",
}
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) ?"(?:[^"]|"")*+$')
_STARTS_A_ROW = re.compile(r'\s*"?[-+]?\d[\d.:/T -]*+(?:[,;\t|]|$)')


@dataclass
class Source:
    """The lines of a file, and what the reader has to say about them. Lines count from 0 here."""

    name: str
    lines: list[str]
    ends_with_newline: bool
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def error(self, line: Any, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line + 1}: {cause}")

    def doubt(self, line: Any, cause: str) -> None:
        """Keeps a note that is also to be raised as a warning."""
        self.doubts.append(f"{self.name}, line {line + 1}: {cause}")

    def count(self, what: str, lines: Sequence[int] | Any) -> None:
        """Notes how many lines were treated so, and the first few."""
        if len(lines):
            shown = ", ".join(str(line + 1) for line in lines[:5]) + ", ..." * (len(lines) > 5)
            self.notes.append(f"{what}: {len(lines)} (line{'s' * (len(lines) > 1)} {shown})")


def read_source(path: Any, headers: Iterable[str] = ()) -> Source:
    """Reads and decodes a file. The `headers` that it should have tell code pages apart."""
    name = os.fsdecode(of_type("path", path, str | os.PathLike, "the path of a file"))
    text = _decoded(_contents(name), [h for h in headers if not h.isascii()])
    # A logger pads its last block with NUL, and joined files keep their byte-order marks.
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\r\r\n", "\n")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if len(re.findall("[\0-\x08\x0e-\x1a]", text[:4096])) > 4 + len(text[:4096]) / 20:
        raise InputError(f"{name} is not a text file. Save the log as CSV.")
    if not text or text.isspace():
        raise InputError(f"{name} is empty.")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{name} has more than {MAX_LINES:,} lines. Split it, or thin its rows.")
    source = Source(name, text.split("\n"), text.rstrip(" \t").endswith("\n"))
    if '"' in text:
        _join_quoted(source.lines)
    if max(map(len, source.lines)) > MAX_LINE_LENGTH:
        raise source.error(
            next(i for i, line in enumerate(source.lines) if len(line) > MAX_LINE_LENGTH),
            f"the line has more than {MAX_LINE_LENGTH:,} characters. A log has a line for each "
            "time, and a column for each quantity.",
        )
    return source


def _contents(name: str) -> bytes:
    try:
        with open(name, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
            data = b"" if too_large else file.read(MAX_BYTES + 1)  # a pipe has no size
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', error)}.") from None
    if too_large or len(data) > MAX_BYTES:
        raise InputError(
            f"{name} is larger than {MAX_BYTES // 10**6} MB, the limit for a log. Split it, thin "
            "its rows, or pass arrays to Log."
        )
    for signature, kind in _BINARY.items():
        if data.startswith(signature):
            raise InputError(
                f"{name} is {kind}, not text. Save it as CSV, or load its arrays and pass them "
                "to Log."
            )
    return data


def _decoded(data: bytes, headers: list[str]) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    head = data[:4096].rstrip(b"\0")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # in UTF-16, every other byte of a digit is zero
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    with suppress(UnicodeError):
        return data.decode("utf-8")
    if data.startswith(codecs.BOM_UTF8):
        return data.decode("utf-8", "replace")
    for page in ("utf-8", *_CODE_PAGES) if headers else ():
        with suppress(UnicodeError):
            if all(header.encode(page) in data[:1_000_000] for header in headers):
                return data.decode(page, "replace")
    return data.decode("cp1252", "replace")


def _join_quoted(lines: list[str], reach: int = 20) -> None:
    """Moves the rest of a quoted cell with line breaks up to its first line, in place.

    A stray quote must not swallow rows, so a line that starts like a row is never moved.
    """
    for i, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line[-2000:]):
            for j in range(i + 1, min(i + reach, len(lines))):
                if _STARTS_A_ROW.match(lines[j]):
                    break
                if lines[j].count('"') % 2:
                    lines[i : j + 1] = [" ".join(lines[i : j + 1]), *[""] * (j - i)]
                    break
