"""Parses Gmsh's MSH 2.2 and 4.1, ASCII and binary.

The usual readers lose what users' files have: Gmsh's own needs OpenGL libraries, and meshio keeps
one physical group for each entity.
"""

import re
from collections import defaultdict

import numpy as np

from fem_sdre.core.errors import InputError
from fem_sdre.core.ranks import Array
from fem_sdre.mesh.contents import Block, FileContents

_NODES_BY_TYPE = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16},
    "tetrahedron": {4: 4, 11: 10, 29: 20},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64},
    "prism": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {code: (shape, n) for shape, codes in _NODES_BY_TYPE.items() for code, n in codes.items()}


class _Numbers:
    """The numbers of one section, read in order."""

    def __init__(self, body: bytes, types: dict[str, str] | None) -> None:
        self._types, self._at = types, 0
        self._body = body
        self._values = np.fromstring(body, sep=" ") if types is None else np.empty(0)

    def take(self, kind: str, count: int) -> Array:
        """`kind` is "int", "size" or "real"."""
        if count < 0:
            raise ValueError("a count is negative")
        if self._types is None:
            values = self._values[self._at : self._at + count]
            self._at += count
            if len(values) < count:
                raise ValueError("a section ends early")
        else:
            values = np.frombuffer(self._body, self._types[kind], count, self._at)
            self._at += values.nbytes
        return values.astype(float if kind == "real" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])


def _section(data: bytes, name: str) -> bytes | None:
    start = re.search(rb"(?:^|\n)\$" + name.encode() + rb"[ \t]*\r?\n", data)
    if start is None:
        return None
    end = data.find(b"$End" + name.encode(), start.end())
    if end < 0:
        raise ValueError(f"its ${name} section has no end")
    return data[start.end() : end]


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise InputError(f"Gmsh element type {code} is not supported. Mesh with order 1 or 2.")
    return _TYPES[code]


def parse_gmsh(data: bytes) -> FileContents:
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):  # as PowerShell redirects text
        data = data.decode("utf-16").encode()
    data = data.removeprefix(b"\xef\xbb\xbf").lstrip()
    header = _section(data, "MeshFormat")
    if header is None:
        raise ValueError("it has no $MeshFormat section")
    line, _, marker = header.partition(b"\n")
    version, binary, size = line.decode().split()
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"MSH version {version} is not supported. Save it as 4.1 or 2.2.")
    if _section(data, "PartitionedEntities") is not None:
        raise InputError("The mesh is partitioned. Save it whole: it is distributed when read.")
    order = "<" if marker[:1] == b"\x01" else ">"
    types = {"int": f"{order}i4", "size": f"{order}u{size}", "real": f"{order}f8"}
    types_or_text = types if binary == "1" else None
    nodes, elements = _section(data, "Nodes"), _section(data, "Elements")
    if nodes is None or elements is None:
        raise ValueError("it has no nodes or no elements")
    if version == "4.1":
        entities = _section(data, "Entities")
        groups = {} if entities is None else _entities_41(_Numbers(entities, types_or_text))
        labels, points = _nodes_41(_Numbers(nodes, types_or_text))
        blocks = _elements_41(_Numbers(elements, types_or_text), groups)
    else:
        labels, points = _nodes_22(nodes, types_or_text)
        blocks = _elements_22(elements, types_or_text)
    by_label = np.argsort(labels)
    for i, block in enumerate(blocks):
        rows = by_label[np.searchsorted(labels, block.nodes, sorter=by_label) % len(labels)]
        if (labels[rows] != block.nodes).any():
            raise ValueError("an element names a node that does not exist")
        blocks[i] = block._replace(nodes=rows)
    return FileContents(points, blocks, _names(_section(data, "PhysicalNames") or b""))


def _names(body: bytes) -> dict[tuple[int, int], str]:
    try:
        text = body.decode()
    except UnicodeDecodeError:
        text = body.decode("latin-1")
    entries = re.findall(r'^\s*(\d+)\s+(-?\d+)\s+"(.*)"', text, flags=re.MULTILINE)
    return {(int(dim), abs(int(tag))): name for dim, tag, name in entries}


def _entities_41(numbers: _Numbers) -> dict[tuple[int, int], tuple[int, ...]]:
    groups = {}
    for dim, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            entity = numbers.one("int")
            numbers.take("real", 6 if dim else 3)
            groups[dim, entity] = tuple(abs(numbers.take("int", numbers.one("size"))).tolist())
            if dim:
                numbers.take("int", numbers.one("size"))
    return groups


def _nodes_41(numbers: _Numbers) -> tuple[Array, Array]:
    labels, points = [], []
    for _ in range(numbers.take("size", 4)[0]):
        dim, _, parametric = numbers.take("int", 3)
        count, width = numbers.one("size"), 3 + dim * parametric
        labels.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    return np.concatenate(labels), np.concatenate(points)


def _elements_41(numbers: _Numbers, groups: dict[tuple[int, int], tuple[int, ...]]) -> list[Block]:
    blocks = []
    for _ in range(numbers.take("size", 4)[0]):
        dim, entity, code = numbers.take("int", 3).tolist()
        count, (shape, width) = numbers.one("size"), _element_type(code)
        rows = numbers.take("size", count * (1 + width)).reshape(count, 1 + width)
        blocks.append(Block(shape, rows[:, 1:], groups.get((dim, entity), ())))
    return blocks


def _nodes_22(body: bytes, types: dict[str, str] | None) -> tuple[Array, Array]:
    line, _, body = body.partition(b"\n")
    if types is None:
        rows = _Numbers(body, None).take("real", 4 * int(line)).reshape(-1, 4)
        return rows[:, 0].astype(np.int64), rows[:, 1:]
    records = np.frombuffer(body, [("label", types["int"]), ("x", types["real"], 3)], int(line))
    return records["label"].astype(np.int64), records["x"].astype(float)


def _elements_22(body: bytes, types: dict[str, str] | None) -> list[Block]:
    line, _, body = body.partition(b"\n")
    if types is None:
        values = np.fromstring(body, dtype=np.int64, sep=" ").tolist()
    else:
        values = np.frombuffer(body, types["int"], len(body) // 4).tolist()
    rows = defaultdict(list)
    at = run = code = tags = 0
    for _ in range(int(line)):
        if types is None:  # number, type, how many tags, the tags, the nodes
            code, tags = values[at + 1], values[at + 2]
            at += 3
        else:  # a header (type, how many elements, how many tags) precedes each run of elements
            if run == 0:
                code, run, tags = values[at : at + 3]
                at += 3
            at, run = at + 1, run - 1
        end = at + tags + _element_type(code)[1]
        rows[code, abs(values[at]) if tags else 0].append(values[at + tags : end])
        at = end
    if at > len(values):
        raise ValueError("its elements end early")
    return [
        Block(_TYPES[code][0], np.array(nodes), (tag,) if tag else ())
        for (code, tag), nodes in rows.items()
    ]
