"""From a mesh file to the arrays that DOLFINx takes, with a clear error where that fails."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_sdre.core.backend import dolfinx
from fem_sdre.core.errors import InputError
from fem_sdre.core.ranks import Array
from fem_sdre.mesh.contents import CORNERS, DIMENSION, FileContents
from fem_sdre.mesh.gmsh import parse_gmsh
from fem_sdre.mesh.periodic import PeriodicLink, complete_links
from fem_sdre.mesh.xdmf import parse_xdmf

_NODES_BY_DEGREE = {
    "interval": (2, 3, 4),
    "triangle": (3, 6, 10),
    "quadrilateral": (4, 9, 16),
    "tetrahedron": (4, 10, 20),
    "hexahedron": (8, 27),
}


@dataclass(frozen=True, eq=False)
class MeshArrays:
    """A group is (dimension, tag, name, members): cell numbers, or rows of corner nodes."""

    shape: str
    degree: int
    points: Array
    cells: Array
    groups: list[tuple[int, int, str | None, Array]]
    periodic: tuple[PeriodicLink, ...]
    warnings: tuple[str, ...]


def read_arrays(path: Path) -> MeshArrays:
    suffix = path.suffix.lower()
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the mesh {path}: {error.strerror}.") from None
    try:
        if suffix == ".msh":
            return _arrays(parse_gmsh(data), "gmsh")
        if suffix in (".xdmf", ".xmf"):
            return _arrays(parse_xdmf(data, path.parent), "vtk")
        raise InputError("Only .msh and .xdmf files are known. Convert it with Gmsh or meshio.")
    except InputError as error:
        raise InputError(f"Cannot use the mesh {path}. {error}") from None
    except (ValueError, LookupError, SyntaxError, OSError, OverflowError) as error:
        raise InputError(
            f"The mesh {path} is truncated, damaged or in another format ({error}). "
            "Export it again."
        ) from None


def _arrays(contents: FileContents, node_order: str) -> MeshArrays:
    blocks = [block for block in contents.blocks if len(block.nodes)]
    tdim = max((DIMENSION[block.shape] for block in blocks), default=0)
    if tdim == 0:
        raise InputError("It has no cells. Mesh the geometry, and put its interior in a group.")
    volume = [block for block in blocks if DIMENSION[block.shape] == tdim]
    shape, width, degree = _cell_kind({(block.shape, block.nodes.shape[1]) for block in volume})
    if not np.isfinite(contents.points).all():
        raise ValueError("a coordinate is not finite")
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(contents.points) for b in blocks):
        raise ValueError("an element names a node that does not exist")

    # A cell that is in several groups may be listed once for each.
    listed = np.concatenate([block.nodes for block in volume])
    _, first, number = np.unique(np.sort(listed), axis=0, return_index=True, return_inverse=True)
    used, cells = np.unique(listed[first], return_inverse=True)
    renumber = np.full(len(contents.points), -1)
    renumber[used] = np.arange(len(used))
    members, at = defaultdict(list), 0
    for block in blocks:
        dim = DIMENSION[block.shape]
        if dim == tdim:
            entries, at = number.ravel()[at : at + len(block.nodes)], at + len(block.nodes)
        else:
            entries = renumber[block.nodes[:, : CORNERS[block.shape]]]
        for tag in block.tags:
            members[dim, tag].append(entries)

    points = contents.points[used]
    gdim = points.shape[1]
    while gdim > tdim and abs(points[:, gdim - 1]).max() <= 1e-13 * abs(points).max():
        gdim -= 1
    permutation = getattr(dolfinx.cpp.io, f"perm_{node_order}")(dolfinx.mesh.to_type(shape), width)
    points = np.ascontiguousarray(points[:, :gdim])
    cells = np.ascontiguousarray(cells.reshape(-1, width)[:, permutation], dtype=np.int64)
    periodic, warnings = complete_links(contents, renumber, points, cells, shape, degree)
    groups = [(*k, contents.names.get(k), np.concatenate(members[k])) for k in sorted(members)]
    return MeshArrays(
        shape, degree, points, cells, groups, periodic, (*contents.warnings, *warnings)
    )


def _cell_kind(kinds: set[tuple[str, int]]) -> tuple[str, int, int]:
    """The one shape of the cells, their number of nodes and their degree."""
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
