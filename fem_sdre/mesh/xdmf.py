"""Parses XDMF meshes as DOLFINx, legacy DOLFIN, meshio and ParaView write them.

The mesh is the first grid of the highest dimension, or all pieces of its collection. Cell
attributes with integer values, of any grid on the same nodes, become groups.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import scipy

from fem_sdre.mesh.contents import CORNERS, DIMENSION, Block, FileContents, require_coordinates
from fem_sdre.mesh.gmsh_sections import whole_numbers
from fem_sdre.mesh.xdmf_data import DataItems
from fem_sdre.support import Array, InputError

_SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "wedge": "prism"}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_MIXED = {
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
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    49: ("hexahedron", 24),
    50: ("hexahedron", 27),
}
"""The shape and the number of nodes of each element code in a mixed topology."""
_COUNTED = {1: "polyvertex", 2: "polyline", 3: "polygon"}
"""The codes in a mixed topology that are followed by their number of nodes."""
_AXES = {"X": 1, "XY": 2, "XYZ": 3, "X_Y": 2, "X_Y_Z": 3}


def parse_xdmf(content: bytes, folder: Path) -> FileContents:
    root = ElementTree.fromstring(content.removeprefix(b"\xef\xbb\xbf").lstrip())
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    data, first = DataItems(root, folder), root.find(".//Geometry")
    tops = root.findall("*/Grid") if root.find("Domain") is not None else root.findall("Grid")
    families = [family for top in tops if (family := list(_pieces(top)))]
    if first is None or not families:
        raise ValueError("it has no Grid with a Topology and a Geometry")
    points = cache(partial(_points, data=data))
    taken: set[str] = set()
    parts = []
    for family in families:
        names: dict[str, str] = {}
        pieces = [
            _piece(grid, data, points(data.follow(_geometry(grid, first))), names, taken)
            for grid in family
        ]
        parts.append((family[0].get("Name", ""), _merge_pieces(pieces)))
    parts.sort(key=lambda part: -max((DIMENSION[b.shape] for b in part[1].blocks), default=0))
    whole = parts[0][1]
    for name, part in parts[1:]:
        if np.array_equal(part.points, whole.points):
            whole.blocks += part.blocks
        elif not add_marks(whole, part):
            whole.warnings.append(
                f"The grid {name!r} has nodes that the first mesh in the file lacks. "
                "Only the first is read."
            )
    return whole


def add_marks(whole: FileContents, other: FileContents) -> bool:
    """Adds the groups of `other` to `whole`, or returns False if `whole` lacks their nodes."""
    rows = np.arange(len(other.points))
    if not np.array_equal(other.points, whole.points):
        distance, found = scipy.spatial.KDTree(whole.points).query(other.points, k=2)
        near = distance[:, 0] <= 1e-3 * np.minimum(distance[:, 1], np.ptp(whole.points))
        rows = np.where(near & (distance[:, 1] > 0), found[:, 0], -1)
    blocks = [b._replace(nodes=rows[b.nodes], only_marks=True) for b in other.blocks]
    if any((block.nodes < 0).any() for block in blocks):
        return False
    whole.blocks += blocks
    whole.names = other.names | whole.names
    return True


def _pieces(grid: Element) -> Iterator[Element]:
    """Yields the grids that make up one mesh. Of a time series, only the first step counts."""
    children = grid.findall("Grid")
    if grid.find("Topology") is not None:
        yield grid
    for child in children[: 1 if grid.get("CollectionType", "").lower() == "temporal" else None]:
        yield from _pieces(child)


def _geometry(grid: Element, default: Element) -> Element:
    own = (e for e in grid if e.tag == "Geometry" or e.get("xpointer", "").endswith("Geometry)"))
    return next(own, default)


def _piece(
    grid: Element, data: DataItems, points: Array, names: dict[str, str], taken: set[str]
) -> FileContents:
    """Reads one grid, with its integer cell attributes as labels.

    `names` maps the attribute names of this collection to unique ones, and `taken` has those in use
    in the whole file. Both are updated.
    """
    topology = data.follow(grid.findall("Topology")[0])
    elements = list(_elements(topology, data))
    if any(n.size and not 0 <= n.min() <= n.max() < len(points) for _, n, _ in elements):
        raise ValueError("an element names a node that does not exist")
    count, labels = max((int(at.max(initial=-1)) + 1 for *_, at in elements), default=0), {}
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "")
        if attribute.get("Center") != "Cell" or "geometrical" in name or name.startswith("vtk"):
            continue
        values = data.values(attribute)[0]
        if count and values.size % count:
            raise ValueError(f"{name!r} has {values.size} values for {count} elements")
        if values.size == count and (values == np.round(values.astype(float))).all():
            name += "'" * (name in labels)
            if name not in names:
                names[name] = f"{name}#{len(taken) + 1}" if name in taken else name
                taken.add(names[name])
            # Old DOLFIN leaves the largest size_t where nothing is marked.
            tags = np.where(abs(values.astype(float)) < 2**53, values.astype(float), -1)
            labels[names[name]] = tags.ravel().astype(np.int64)
    blocks = [
        Block(shape, nodes, (), tuple((name, tags[at]) for name, tags in labels.items()))
        for shape, nodes, at in elements
    ]
    return FileContents(points, blocks)


def _merge_pieces(pieces: list[FileContents]) -> FileContents:
    """Joins pieces into one mesh, merging the nodes that coincide between different pieces."""
    if all(np.array_equal(piece.points, pieces[0].points) for piece in pieces):
        return FileContents(pieces[0].points, [b for piece in pieces for b in piece.blocks])
    points, sizes = np.concatenate([p.points for p in pieces]), [len(p.points) for p in pieces]
    places = np.round((points - points[0]) / (np.ptp(points, axis=0).max() or 1) * 2**36) + 0.0
    _, first, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
    owner, rows = np.repeat(np.arange(len(pieces)), sizes), first[place.ravel()]
    rows = np.where(owner[rows] == owner, np.arange(len(points)), rows)
    blocks = [
        block._replace(nodes=rows[block.nodes + start])
        for piece, start in zip(pieces, np.cumsum([0, *sizes]), strict=False)
        for block in piece.blocks
    ]
    return FileContents(points, blocks)


def _points(geometry: Element, data: DataItems) -> Array:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in _AXES:
        raise InputError(f"The XDMF geometry {kind!r} is not supported. List the nodes, as XYZ.")
    arrays = data.values(geometry)
    values = np.column_stack([a.ravel() for a in arrays]) if "_" in kind else arrays[0]
    width = values.shape[1] if values.ndim == 2 and 1 < values.shape[1] < 4 else _AXES[kind]
    points = np.pad(values.astype(float).reshape(-1, width), ((0, 0), (0, 3 - width)))
    require_coordinates(points)
    return points


def _elements(topology: Element, data: DataItems) -> Iterator[tuple[str, Array, Array]]:
    """Yields the shape, the nodes and the positions in the topology of each kind of element."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    name, _, count = kind.partition("_")
    shape = (_SHAPES | _SHORT).get(name, name)
    if shape not in (*DIMENSION, "mixed", "polygon") or "Order" in topology.attrib:
        what = kind + " with an Order" * ("Order" in topology.attrib)
        raise InputError(f"The XDMF topology {what!r} is not supported. Export a Gmsh file.")
    values, base = whole_numbers(data.values(topology)[0]), int(topology.get("BaseOffset", "0"))
    if kind != "mixed":
        width = int(count or topology.get("NodesPerElement", "0")) or CORNERS.get(shape, 0)
        nodes = values if values.ndim == 2 and values.shape[1] > 1 else values.reshape(-1, width)
        yield _standard_cells(name, shape, nodes - base, np.arange(len(nodes)))
        return
    flat, rows = values.ravel().tolist(), defaultdict(list)
    at = position = 0
    while at < len(flat):
        code = flat[at]
        if code in _COUNTED:
            at += 1
            shape, width = _SHAPES.get(_COUNTED[code], "polygon"), flat[at]
        elif code in _MIXED:
            shape, width = _MIXED[code]
        else:
            raise InputError(f"Element type {code} of a mixed XDMF topology is not supported.")
        if not 0 < width < len(flat) - at:
            raise ValueError("its topology ends early")
        rows[_COUNTED.get(code, ""), shape, width].append(
            [position, *flat[at + 1 : at + 1 + width]]
        )
        at, position = at + 1 + width, position + 1
    for (name, shape, _), entries in rows.items():
        table = np.array(entries)
        yield _standard_cells(name, shape, table[:, 1:] - base, table[:, 0])


def _standard_cells(
    name: str, shape: str, nodes: Array, positions: Array
) -> tuple[str, Array, Array]:
    """Splits polylines into segments, and names polygons as triangles or quadrilaterals."""
    width = nodes.shape[1]
    if name == "polyline" and width > 2:
        segments = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2)
        return shape, segments, np.repeat(positions, width - 1)
    if shape == "polygon":
        if width not in (3, 4):
            raise InputError(f"Polygons of {width} nodes are not supported. Use triangles.")
        shape = "triangle" if width == 3 else "quadrilateral"
    if width < CORNERS[shape]:
        raise ValueError(f"a {shape} has {width} nodes")
    return shape, nodes, positions
