"""Parses XDMF meshes as DOLFINx and meshio write them, with inline or HDF5 data.

The first grid is the mesh. Whole-number cell attributes of any grid become groups.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fem_sdre.core.errors import InputError
from fem_sdre.core.ranks import Array
from fem_sdre.mesh.contents import CORNERS, Block, FileContents

_SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "wedge": "prism"}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_MIXED = {
    1: ("point", 1),
    2: ("interval", 2),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
}


def parse_xdmf(data: bytes, folder: Path) -> FileContents:
    root = ElementTree.fromstring(data.removeprefix(b"\xef\xbb\xbf").lstrip())
    geometry = root.find(".//Geometry")
    if geometry is None:
        raise ValueError("it has no Geometry")
    width = 2 if geometry.get("GeometryType", geometry.get("Type")) == "XY" else 3
    blocks: list[Block] = []
    for grid in root.iter("Grid"):
        topology = grid.find("Topology")
        if topology is None or (blocks and grid.find("Geometry") not in (None, geometry)):
            continue
        attributes = [
            _values(attribute, folder).ravel()
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell" and "geometrical" not in attribute.get("Name", "")
        ]
        for shape, nodes, positions in _elements(topology, _values(topology, folder)):
            blocks.append(Block(shape, nodes))
            for values in attributes:
                if (values == np.round(values)).all():
                    tags = values[positions].astype(int)
                    blocks += [Block(shape, nodes[tags == t], (int(t),)) for t in np.unique(tags)]
    return FileContents(_values(geometry, folder).astype(float).reshape(-1, width), blocks)


def _values(parent: Element, folder: Path) -> Array:
    item = parent.find("DataItem")
    if item is None:
        raise ValueError(f"its {parent.tag} has no DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        return np.fromstring(text, sep=" ").reshape(shape)
    if storage != "HDF":
        raise InputError(f"XDMF data in the format {storage!r} is not supported. Use HDF or XML.")
    import h5py  # slow to load, and most meshes do without it

    name, _, dataset = text.rpartition(":")
    if not (folder / name).is_file():
        raise InputError(f"Its data file {folder / name} is missing. Keep the two files together.")
    with h5py.File(folder / name, "r") as file:
        return file[dataset][()]


def _elements(topology: Element, values: Array) -> Iterator[tuple[str, Array, Array]]:
    """Each kind of element with its nodes, and with its positions among all the elements."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    values = values.astype(np.int64)
    if kind != "mixed":
        name, _, count = kind.partition("_")
        shape = (_SHAPES | _SHORT).get(name, name)
        if shape not in CORNERS:
            raise InputError(f"The XDMF topology {kind!r} is not supported. Export a Gmsh file.")
        width = values.shape[1] if values.ndim == 2 else int(count or CORNERS[shape])
        yield shape, values.reshape(-1, width), np.arange(values.size // width)
        return
    flat, rows = values.ravel().tolist(), defaultdict(list)
    at = position = 0
    while at < len(flat):
        shape, width = _MIXED[flat[at]]
        at += 2 if flat[at] <= 2 else 1  # points and lines give their node count
        rows[shape, width].append([position, *flat[at : at + width]])
        at, position = at + width, position + 1
    for (shape, _), entries in rows.items():
        table = np.array(entries)
        yield shape, table[:, 1:], table[:, 0]
