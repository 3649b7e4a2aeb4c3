"""Parses Gmsh's MSH format, versions 2.2 and 4.1, in ASCII and binary.

The usual readers do not serve: Gmsh's own needs OpenGL libraries, and meshio keeps only one
physical group for each entity. A node's number in the file is called its label here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fem_sdre.mesh.contents import DIMENSION, ENTITY, Block, FileContents, StatedLink
from fem_sdre.mesh.gmsh_sections import Numbers, Sections, numbers_in, whole_numbers
from fem_sdre.support import Array, InputError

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
_NONE = np.empty(0, dtype=np.int64)

Entity = tuple[int, int]
"""A part of the geometry: its dimension and its number."""


def parse_gmsh(data: bytes) -> FileContents:
    sections = Sections(data)
    if sections.bodies["PartitionedEntities"]:
        raise InputError("The mesh is partitioned. Save it whole: it is distributed when read.")
    file = _File()
    if sections.version == "4.1":
        file.read_41(sections)
    else:
        file.read_22(sections)
    if not sections.bodies["Elements"]:
        raise ValueError("it has no $Elements section")
    labels = np.concatenate([_NONE, *file.labels])
    rows, points = _Rows(labels), np.concatenate(file.points)
    if not np.array_equal(points[rows(labels)], points, equal_nan=True):
        raise ValueError("two different nodes have the same number")
    blocks = [block._replace(nodes=rows(block.nodes)) for block in file.blocks]
    if any((block.nodes < 0).any() for block in blocks):
        raise ValueError("an element names a node that does not exist")
    links = [link.renumbered(rows) for link in _periodic(sections, file)]
    names = _names(b"".join(sections.bodies["PhysicalNames"]))
    return FileContents(points, blocks, names, links, _missing_cells(file, names), not file.groups)


def _missing_cells(file: "_File", names: dict[tuple[int, int], str]) -> list[str]:
    """Warns if an entity or group of the geometry's highest dimension has no cells in the file."""
    tdim = max((dim for dim, _ in file.meshed), default=0)
    top = max([tdim, *(dim for dim, _ in (*file.groups, *names))])
    empty = sorted(key[1] for key in file.groups if key[0] == top and key not in file.meshed)
    selective = any(file.groups.values())  # without groups, Gmsh saves all that it has meshed
    if top == tdim and not (empty and selective):
        return []
    kind = ENTITY[top]
    which = f"{kind} {', '.join(map(str, empty[:5]))}" if empty else f"physical {kind}"
    domain = f"is made of {ENTITY[tdim]}s only" if top > tdim else "does not include it"
    return [
        f"The file has no cells in its {which}{' and others' * (len(empty) > 5)}, so the domain "
        f"{domain}. If that is not meant, mesh it (gmsh -{top}) and put it in a Physical "
        f"{kind.title()}: once there are physical groups, Gmsh saves only their elements."
    ]


class _Rows:
    """Maps node labels to their positions in the file, and unknown labels to -1."""

    def __init__(self, labels: Array) -> None:
        self._sorted, self._places = np.unique(labels, return_index=True)
        if not len(labels):
            raise InputError("It has no nodes. Mesh the geometry before saving it.")

    def __call__(self, labels: Array) -> Array:
        found = np.searchsorted(self._sorted, labels) % len(self._sorted)
        return np.where(self._sorted[found] == labels, self._places[found], -1)


class _File:
    """Collects a file's nodes, elements and entities. Elements refer to nodes by label."""

    def __init__(self) -> None:
        self.labels: list[Array] = []
        self.points: list[Array] = []
        self.blocks: list[Block] = []
        self.groups: dict[Entity, tuple[int, ...]] = {}
        self.meshed: set[Entity] = set()
        self._bounds: dict[Entity, set[int]] = {}
        self._nodes_on: dict[Entity, list[Array]] = defaultdict(list)

    def closure(self, entity: Entity) -> Array:
        """The nodes that the file places on an entity or on its boundary."""
        found, level = [_NONE], {entity[1]}
        for dim in range(entity[0], -1, -1):
            found += [nodes.ravel() for key in level for nodes in self._nodes_on[dim, key]]
            level = {bound for key in level for bound in self._bounds.get((dim, key), ())}
        return np.unique(np.concatenate(found))

    def _add(self, entity: int, block: Block) -> None:
        self.blocks.append(block)
        if len(block.nodes):
            self.meshed.add((DIMENSION[block.shape], entity))
        self._nodes_on[DIMENSION[block.shape], entity].append(block.nodes)

    def read_41(self, sections: Sections) -> None:
        for numbers in sections.numbers("Entities"):
            for dim, count in enumerate(numbers.take("size", 4)):
                for _ in range(count):
                    key = dim, numbers.one("int")
                    numbers.take("real", 6 if dim else 3)
                    self.groups[key] = tuple(_tag_list(numbers))
                    self._bounds[key] = _tag_list(numbers) if dim else set()
        for numbers in sections.numbers("Nodes"):
            for _ in range(numbers.take("size", 4)[0]):
                dim, entity, parametric = numbers.take("int", 3).tolist()
                if not 0 <= dim <= 3 or parametric not in (0, 1):
                    raise ValueError("a block of nodes has an impossible header")
                count, width = numbers.one("size"), 3 + dim * parametric
                self.labels.append(numbers.take("size", count))
                self.points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
                self._nodes_on[dim, entity].append(self.labels[-1])
            numbers.finish()
        for numbers in sections.numbers("Elements"):
            for _ in range(numbers.take("size", 4)[0]):
                dim, entity, code = numbers.take("int", 3).tolist()
                count, (shape, width) = numbers.one("size"), _element_type(code)
                rows = numbers.take("size", count * (1 + width)).reshape(count, 1 + width)
                self._add(entity, Block(shape, rows[:, 1:], self.groups.get((dim, entity), ())))
            numbers.finish()

    def read_22(self, sections: Sections) -> None:
        for count, body in sections.counted("Nodes"):
            labels, points = _nodes_22(count, body, sections.types)
            self.labels.append(labels)
            self.points.append(points)
        for count, body in sections.counted("ParametricNodes"):
            numbers = Numbers(body, sections.types)
            for _ in range(count):
                self.labels.append(numbers.take("int", 1))
                self.points.append(numbers.take("real", 3)[None])
                dim, _ = numbers.take("int", 2).tolist()
                numbers.take("real", dim if dim < 3 else 0)
            numbers.finish()
        for count, body in sections.counted("Elements"):
            for (code, tag, entity), nodes in _elements_22(count, body, sections.types).items():
                self._add(entity, Block(_TYPES[code][0], np.array(nodes), (tag,) if tag else ()))


def _tag_list(numbers: Numbers) -> set[int]:
    """Reads a count and that many tags, and drops the signs that give their orientation."""
    return set(abs(numbers.take("int", numbers.one("size"))).tolist())


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise InputError(f"Gmsh element type {code} is not supported. Mesh with order 1 or 2.")
    return _TYPES[code]


def _names(body: bytes) -> dict[tuple[int, int], str]:
    try:
        text = body.decode()
    except UnicodeDecodeError:
        text = body.decode("latin-1")
    entries = re.findall(r'^[ \t]*([0-3])[ \t]+(-?\d+)[ \t]+"(.*)"', text, flags=re.MULTILINE)
    return {(int(dim), abs(int(tag))): name for dim, tag, name in entries}


def _nodes_22(count: int, body: bytes, types: dict[str, str] | None) -> tuple[Array, Array]:
    if types is None:
        numbers = Numbers(body, None)
        rows = numbers.take("real", 4 * count).reshape(-1, 4)
        numbers.finish()
        return whole_numbers(rows[:, 0]), rows[:, 1:]
    records = np.frombuffer(body, [("label", types["int"]), ("x", types["real"], 3)], count)
    return records["label"].astype(np.int64), records["x"].astype(float)


def _elements_22(
    count: int, body: bytes, types: dict[str, str] | None
) -> dict[tuple[int, int, int], list[list[int]]]:
    """The nodes of the elements, by their type, their physical group and their entity."""
    if types is None:
        values = whole_numbers(numbers_in(body)).tolist()
    else:
        values = np.frombuffer(body, types["int"], len(body) // 4).tolist()
    rows = defaultdict(list)
    at = run = code = tags = 0
    for _ in range(count):
        if types is None:  # number, type, how many tags, the tags, the nodes
            code, tags = values[at + 1], values[at + 2]
            at += 3
        else:  # a header (type, how many elements, how many tags) precedes each run of elements
            if run == 0:
                code, run, tags = values[at : at + 3]
                at += 3
            at, run = at + 1, run - 1
        end = at + tags + _element_type(code)[1]
        if tags < 0 or end > len(values):
            raise ValueError("its elements end early")
        key = code, abs(values[at]) if tags else 0, values[at + 1] if tags > 1 else 0
        rows[key].append(values[at + tags : end])
        at = end
    if at < len(values):
        raise ValueError("it holds more elements than it announces")
    return rows


def _periodic(sections: Sections, file: _File) -> Iterator[StatedLink]:
    """The links of the $Periodic sections, in terms of node labels."""
    old = sections.version != "4.1"
    for body in sections.bodies["Periodic"]:
        # Version 2 has text here even in a binary file, and a word before the optional matrix.
        numbers = Numbers(body.replace(b"Affine", b"-16"), None) if old else None
        numbers = numbers or Numbers(body, sections.types)
        for _ in range(numbers.one("size")):
            dim, copy, original = numbers.take("int", 3).tolist()
            count, affine = numbers.one("size"), np.empty(0)
            if count == -16 or not old:
                affine, count = numbers.take("real", abs(count)), numbers.one("size")
            if not 0 <= dim <= 3:
                raise ValueError(f"a periodic link has dimension {dim}")
            pairs = numbers.take("size", 2 * count).reshape(-1, 2)
            matrix = affine.reshape(4, 4) if len(affine) == 16 else None
            copies, originals = file.closure((dim, abs(copy))), file.closure((dim, abs(original)))
            yield StatedLink(dim, (abs(copy), abs(original)), pairs, matrix, copies, originals)
        numbers.finish()
