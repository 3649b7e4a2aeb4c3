"""Splits a Gmsh MSH file into its $Name ... $EndName sections, and reads the numbers in them."""

import re
from collections import defaultdict

import numpy as np

from fem_sdre.support import Array, InputError

_START = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r*\n", re.MULTILINE)
_OTHER_FORMATS = {
    b"$NOD": "MSH version 1",
    b"(": "a Fluent mesh",
    b"\x1f\x8b": "a gzip archive",
    b"version https://git-lfs": "a Git LFS pointer",
}
"""The first bytes of files that may be mistaken for a supported MSH file."""


def numbers_in(text: bytes | str) -> Array:
    return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)


def whole_numbers(values: Array) -> Array:
    if values.dtype.kind == "f" and not ((abs(values) < 2**53) & (values == values.round())).all():
        raise ValueError("a count or an index is not a whole number")
    return values.astype(np.int64)


class Numbers:
    """Reads the numbers of one section in order.

    `types` maps each kind of number to its NumPy type in a binary file, and is None for ASCII.
    """

    def __init__(self, body: bytes, types: dict[str, str] | None) -> None:
        self._body, self._types, self._at = body, types, 0
        self._values = numbers_in(body) if types is None else np.empty(0)

    def take(self, kind: str, count: int) -> Array:
        """Reads the next `count` numbers. `kind` is "int", "size" or "real"."""
        if not 0 <= count <= len(self._body):
            raise ValueError(f"a section cannot hold the {count} numbers that it announces")
        if self._types is None:
            values = self._values[self._at : self._at + count]
            self._at += count
            if len(values) < count:
                raise ValueError("a section ends early")
        else:
            values = np.frombuffer(self._body, self._types[kind], count, self._at)
            self._at += values.nbytes
        return values.astype(float) if kind == "real" else whole_numbers(values)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def finish(self) -> None:
        """Checks that the whole section has been read."""
        if self._body[self._at :].strip() if self._types else self._at < len(self._values):
            raise ValueError("a section holds more than it announces")


class Sections:
    """The sections of an MSH file, with its `version` and its binary `types`.

    `bodies` has a list for each name, since a section may occur more than once.
    """

    def __init__(self, data: bytes) -> None:
        if data.startswith((b"\xff\xfe", b"\xfe\xff")):  # as PowerShell redirects text
            data = data.decode("utf-16").encode()
        data = data.removeprefix(b"\xef\xbb\xbf").lstrip()
        if re.search(rb"\$MeshFormat\s*\r[\d.]+ +0 ", data):  # text with bare carriage returns
            data = data.replace(b"\r", b"\n")
        for opening, kind in _OTHER_FORMATS.items():
            if data.startswith(opening):
                raise InputError(f"It starts like {kind}. A Gmsh file, 4.1 or 2.2, is needed.")
        self.bodies: dict[str, list[bytes]] = defaultdict(list)
        at = 0
        while start := _START.search(data, at):
            name = start[1].decode()
            at = data.find(b"$End" + start[1], start.end())
            if at < 0:
                raise ValueError(f"its ${name} section has no end")
            self.bodies[name].append(data[start.end() : at])
            at += 1
        if not self.bodies["MeshFormat"]:
            raise ValueError("it has no $MeshFormat section")
        line, _, marker = self.bodies["MeshFormat"][0].lstrip().partition(b"\n")
        self.version, binary, size = line.decode().split()
        if self.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
            raise InputError(f"MSH version {self.version} is not supported. Save it as 4.1 or 2.2.")
        if binary not in ("0", "1") or (binary == "1" and size not in ("4", "8")):
            raise ValueError("its $MeshFormat is neither text nor binary")
        order = "<" if marker[:1] == b"\x01" else ">"
        types = {"int": f"{order}i4", "size": f"{order}u{size}", "real": f"{order}f8"}
        self.types = types if binary == "1" else None

    def numbers(self, name: str) -> list[Numbers]:
        return [Numbers(body, self.types) for body in self.bodies[name]]

    def counted(self, name: str) -> list[tuple[int, bytes]]:
        """The count and the remaining bytes of each such section.

        Version 2 has the count as text.
        """
        parts = [body.lstrip().partition(b"\n") for body in self.bodies[name]]
        if any(not 0 <= int(line) <= len(rest) for line, _, rest in parts):
            raise ValueError(f"its ${name} section cannot hold what it announces")
        return [(int(line), rest) for line, _, rest in parts]
