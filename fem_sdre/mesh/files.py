"""Converts a Gmsh or XDMF file into the arrays from which DOLFINx creates a mesh.

The elements of the highest dimension become the cells, in DOLFINx's node order. Unused nodes and
trailing coordinates that are zero everywhere are dropped. A file that cannot be used raises an
`InputError` that names it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_sdre.mesh.contents import CORNERS, DIMENSION, FileContents, require_coordinates
from fem_sdre.mesh.gmsh import parse_gmsh
from fem_sdre.mesh.groups import GroupTable, group_tables
from fem_sdre.mesh.periodic import PeriodicLink, complete_links
from fem_sdre.mesh.xdmf import add_marks, parse_xdmf
from fem_sdre.support import Array, InputError
from fem_sdre.support.backend import basix, dolfinx

_NODES_BY_DEGREE = {
    "interval": (2, 3, 4),
    "triangle": (3, 6, 10),
    "quadrilateral": (4, 9, 16),
    "tetrahedron": (4, 10, 20),
    "hexahedron": (8, 27),
}


@dataclass(frozen=True, eq=False)
class MeshArrays:
    """A whole mesh in DOLFINx's node order, with its groups and periodic links.

    `branching` is the largest number of cells that share a facet, and at least 2.
    """

    shape: str
    degree: int
    points: Array
    cells: Array
    branching: int
    groups: list[GroupTable]
    periodic: tuple[PeriodicLink, ...]
    warnings: tuple[str, ...]


def read_arrays(path: Path, facets: Path | None = None) -> MeshArrays:
    """Reads the mesh in `path`, and adds the groups of the file `facets` if one is given."""
    with _reading(path):
        contents = _parse(path)
    if facets is not None:
        with _reading(facets):
            marks = _parse(facets)
            if not any(block.tags or block.labels for block in marks.blocks):
                raise InputError("It has no tags: no whole-number attribute on its elements.")
            _rename_attributes(marks, contents)
            if not add_marks(contents, marks):
                raise InputError(f"Its nodes do not each match one node of {path}.")
    with _reading(path):
        return _arrays(contents, "gmsh" if path.suffix.lower() == ".msh" else "vtk")


def _rename_attributes(marks: FileContents, contents: FileContents) -> None:
    """Adds a prime to each attribute name in `marks` that `contents` has on the same shape."""
    taken = {(block.shape, name) for block in contents.blocks for name, _ in block.labels}
    for k, block in enumerate(marks.blocks):
        labels = [
            (name + "'" * ((block.shape, name) in taken), tags) for name, tags in block.labels
        ]
        marks.blocks[k] = block._replace(labels=tuple(labels))


def _parse(path: Path) -> FileContents:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    if path.suffix.lower() in (".xdmf", ".xmf"):
        return parse_xdmf(data, path.parent)
    if path.suffix.lower() != ".msh":
        raise InputError("Only .msh and .xdmf files are known. Convert it with Gmsh or meshio.")
    contents = parse_gmsh(data)
    require_coordinates(contents.points)
    return contents


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turns the errors of reading `path` into an `InputError` that names the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"Cannot use the mesh {path}. {error}") from None
    except MemoryError:
        raise InputError(f"The mesh {path} does not fit into memory.") from None
    except (
        ValueError,
        LookupError,
        SyntaxError,
        OSError,
        OverflowError,
        TypeError,
        RecursionError,
    ) as error:
        raise InputError(
            f"Cannot parse the mesh {path}: {error}. It may be truncated, or in a format that "
            "is not supported. Export it again."
        ) from None


def _arrays(contents: FileContents, node_order: str) -> MeshArrays:
    blocks = [block for block in contents.blocks if len(block.nodes) and not block.only_marks]
    tdim = max((DIMENSION[block.shape] for block in blocks), default=0)
    if tdim == 0:
        raise InputError("It has no cells. Mesh the geometry, and put its interior in a group.")
    volume = [block for block in blocks if DIMENSION[block.shape] == tdim]
    shape, width, degree = _cell_kind({(block.shape, block.nodes.shape[1]) for block in volume})

    # A cell that is in several groups may be listed once for each.
    listed = np.concatenate([block.nodes for block in volume])
    ordered, first = np.unique(np.sort(listed), axis=0, return_index=True)
    if (ordered[:, 1:] == ordered[:, :-1]).any():
        raise InputError(f"A {shape} names the same node twice, which is not supported.")
    used, cells = np.unique(listed[first], return_inverse=True)
    renumber = np.full(len(contents.points), -1)
    renumber[used] = np.arange(len(used))

    points = contents.points[used]
    gdim = points.shape[1]
    while gdim > tdim and abs(points[:, gdim - 1]).max() <= 1e-13 * abs(points).max():
        gdim -= 1
    permutation = getattr(dolfinx.cpp.io, f"perm_{node_order}")(dolfinx.mesh.to_type(shape), width)
    points = np.ascontiguousarray(points[:, :gdim])
    cells = np.ascontiguousarray(cells.reshape(-1, width)[:, permutation], dtype=np.int64)
    corners = cells[:, : CORNERS[shape]]
    element = geometry_element(shape, degree, gdim).sub_elements[0]
    if degree > 1:
        _require_conforming(cells, element)
    sharing = _cells_per_facet(corners, shape)
    groups, lost = group_tables(contents, renumber, cells, shape)
    periodic, unpaired = complete_links(contents, renumber, points, cells, element)
    warnings = [*contents.warnings, *lost, *unpaired]
    if contents.without_geometry and tdim < gdim and not contents.warnings:
        warnings += _boundary_only_warning(corners, sharing, groups[-1], tdim)
    branching = max(2, int(sharing.max()))
    return MeshArrays(shape, degree, points, cells, branching, groups, periodic, tuple(warnings))


def geometry_element(shape: str, degree: int, gdim: int) -> Any:
    """The vector Lagrange element of a mesh file's cells, whose nodes are equispaced."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", shape, degree, lagrange_variant=variant, shape=(gdim,))


def _require_conforming(cells: Array, element: Any) -> None:
    """Checks that each node belongs to one vertex, edge, face or cell, as DOLFINx assumes."""
    places = 0
    for corners, nodes in zip(basix.topology(element.cell_type), element.entity_dofs, strict=True):
        if nodes[0]:
            ends, own = (np.sort(cells[:, k].reshape(-1, len(k[0]))) for k in (corners, nodes))
            entities = len(np.unique(ends, axis=0))
            agree = len(np.unique(np.hstack([ends, own]), axis=0)) == entities
            places += entities * own.shape[1] if agree else cells.size + 1
    if places != cells.max() + 1:
        raise InputError(
            "Its cells disagree about the nodes between their corners. Mesh it again, or merge "
            "its duplicate nodes."
        )


def _cells_per_facet(corners: Array, shape: str) -> Array:
    local = basix.topology(basix.CellType[shape])[-2]
    facets = np.sort(corners[:, local].reshape(-1, len(local[0])))
    facets = facets[np.lexsort(facets.T)]
    return np.diff(np.flatnonzero(np.r_[True, (facets[1:] != facets[:-1]).any(axis=1), True]))


def _boundary_only_warning(
    corners: Array, sharing: Array, groups: GroupTable, tdim: int
) -> list[str]:
    """Warns if a mesh of curves or surfaces may be just the boundary of the intended domain.

    The file lists no entities, so the only evidence is that the mesh has groups and is closed or
    disconnected.
    """
    named = len(groups.keys) > 1 or any(name for _, name in groups.keys)
    if not (named or (groups.keys and tdim == 1)):
        return []
    edges = corners[:, :-1].ravel(), corners[:, 1:].ravel()
    graph = coo_array((np.ones(len(edges[0])), edges), shape=(corners.max() + 1,) * 2)
    parts = np.unique(connected_components(graph, directed=False)[1][corners])
    if sharing.min() == 1 and len(parts) == 1:
        return []
    kind, inside = ("curves", "Surface") if tdim == 1 else ("surfaces", "Volume")
    return [
        f"The file holds only {kind}, so they are the domain. If they are meant as its boundary, "
        f"add a Physical {inside}: once there are physical groups, Gmsh saves only their elements."
    ]


def _cell_kind(kinds: set[tuple[str, int]]) -> tuple[str, int, int]:
    """The shape, number of nodes and degree of the cells, which must all be of one kind."""
    listing = " and ".join(f"{width}-node {shape}" for shape, width in sorted(kinds))
    if len(kinds) > 1:
        raise InputError(
            f"It has mixed cells ({listing}), and one cell type is needed. Mesh it again with "
            "simplices only, or recombine all of it (Mesh.SubdivisionAlgorithm in Gmsh)."
        )
    ((shape, width),) = kinds
    if shape not in _NODES_BY_DEGREE:
        raise InputError(f"Its {shape} cells are not supported. Use tetrahedra or hexahedra.")
    if width not in _NODES_BY_DEGREE[shape]:
        raise InputError(
            f"Its {listing} cells are not supported. Mesh it again with first-order cells, or "
            "with complete second-order ones (Mesh.SecondOrderIncomplete = 0 in Gmsh)."
        )
    return shape, width, _NODES_BY_DEGREE[shape].index(width) + 1
