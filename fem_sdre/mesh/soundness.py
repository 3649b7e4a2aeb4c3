"""Checks a DOLFINx mesh for degenerate, inverted and overlapping cells, and for unmerged parts.

The checks are collective. Their tolerances are relative, so the scale of the mesh does not matter.
"""

from typing import Any

import numpy as np

from fem_sdre.mesh.clipping import split_into_simplices
from fem_sdre.support import Array, InputError, Ranks
from fem_sdre.support.backend import basix, dolfinx

_FLAT = 1e-14
"""A cell is degenerate if its measure is below this fraction of the product of its sides."""
_TOUCH = 1e-4
"""A cell touches a facet if it is nearer than this share of the least width of the facet's cell."""
_CHUNK = 2048


def check_mesh(mesh: Any) -> tuple[str, ...]:
    """Raises `InputError` for a mesh that cannot give a right answer, or else returns warnings."""
    x, ranks = mesh.geometry.x, Ranks(mesh.comm)
    if x.dtype != np.float64:
        raise InputError(
            f"The mesh has {x.dtype} coordinates, and float64 is needed. Create it with "
            "dtype=np.float64."
        )
    if len(mesh.geometry.dofmaps) > 1:
        raise InputError("The mesh has mixed cells, and one cell type is needed.")
    if mesh.basix_cell().name in ("prism", "pyramid"):
        return ()  # their facets are of two shapes, which the checks do not cover
    if ranks.sum(not (abs(x) < 1e75).all()):
        raise InputError("The mesh has coordinates that are not finite, or are beyond 1e75.")
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    mesh.topology.create_connectivity(tdim, tdim - 1)
    with np.errstate(all="ignore"):
        with ranks.together():
            (flat, folded), doubled = _degenerate_cells(mesh), _overlapping_cells(mesh)
        if where := _first_location(flat, ranks):
            size = ("length", "area", "volume")[tdim - 1]
            raise InputError(f"The mesh has a cell of zero {size} at {where}. Mesh it again.")
        warnings = []
        if where := _first_location(folded, ranks):
            warnings.append(
                f"The mesh has a cell at {where} that is partly inside out. Check the order of "
                "its nodes, or refine the mesh there."
            )
        if where := _first_location(doubled, ranks):
            warnings.append(
                f"Neighbouring cells of the mesh overlap at {where}, so that part of the domain "
                "counts more than once. Mesh it again."
            )
        if where := _first_location(_unmerged_facets(mesh, ranks), ranks):
            warnings.append(
                f"Parts of the mesh touch or overlap at {where} without sharing nodes, so the "
                "seam counts as boundary. Unless it is meant as a slit, join the parts "
                "(BooleanFragments or Coherence in Gmsh)."
            )
            if ranks.size > 1 and tdim < mesh.geometry.dim:
                warnings[-1] += (
                    " If you built a branching mesh with DOLFINx, set max_facet_to_cell_links, "
                    "or it is cut at junctions between ranks."
                )
    return tuple(warnings)


def _first_location(places: Array, ranks: Ranks) -> str:
    """The first of all ranks' `places` as text, or "" if there is none."""
    found = ranks.stack(places[:1])
    return f"({', '.join(f'{value:.6g}' for value in found[0])})" if len(found) else ""


def _cells(mesh: Any) -> tuple[Array, Array]:
    """The coordinates, and the nodes of this rank's own cells."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[:, : mesh.geometry.dim], mesh.geometry.dofmaps[0][:owned]


def _chunks(cells: Array) -> list[Array]:
    """Splits `cells` into one or more chunks, so that temporary arrays stay small."""
    return np.split(cells, range(_CHUNK, len(cells), _CHUNK))


def _determinants(square: Array) -> Array:
    """The determinants of a stack of matrices up to 3 x 3. LAPACK would take them one by one."""
    if square.shape[-1] == 1:
        return square[..., 0, 0]
    if square.shape[-1] == 2:
        return square[..., 0, 0] * square[..., 1, 1] - square[..., 0, 1] * square[..., 1, 0]
    return np.vecdot(square[..., 0, :], np.cross(square[..., 1, :], square[..., 2, :]))


def _degenerate_cells(mesh: Any) -> tuple[Array, Array]:
    """The centres of the cells of zero measure, and of those whose Jacobian changes sign."""
    (x, cells), tdim = _cells(mesh), mesh.topology.dim
    cmap = mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(int(cmap.variant))
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)
    points, _ = basix.make_quadrature(mesh.basix_cell(), 1 if cells.shape[1] == tdim + 1 else 3)
    slopes = element.tabulate(1, points)[1:, ..., 0]
    flat, folded = [x[:0]], [x[:0]]
    for part in _chunks(cells):
        nodes = x[part]
        sides = np.einsum("tqn,cng->cqtg", slopes, nodes - nodes[:, :1], optimize=True)
        sides = np.nan_to_num(sides / np.linalg.norm(sides, axis=3, keepdims=True))
        if tdim == x.shape[1]:
            size = _determinants(sides)
        else:
            normal = sides[:, :, 0] if tdim == 1 else np.cross(sides[:, :, 0], sides[:, :, 1])
            size = np.linalg.norm(normal, axis=2)
        flat.append(nodes[abs(size).max(axis=1) <= _FLAT].mean(axis=1))
        folded.append(nodes[(size.min(axis=1) < -_FLAT) & (size.max(axis=1) > 0)].mean(axis=1))
    return np.concatenate(flat), np.concatenate(folded)


def _overlapping_cells(mesh: Any) -> Array:
    """The centre of the first straight simplex on the same side of a facet as another, if any."""
    (x, cells), topology, tdim = _cells(mesh), mesh.topology, mesh.topology.dim
    if x.shape[1] != tdim or cells.shape[1] != tdim + 1:
        return x[:0]
    vertices, opposite = (
        topology.connectivity(tdim, dim).array.reshape(-1, tdim + 1)[: len(cells)]
        for dim in (0, tdim - 1)
    )
    # With the vertices in rising order, a facet has the same orientation in all its cells.
    order = np.argsort(vertices, axis=1)
    opposite = np.take_along_axis(opposite[:, ::-1] if tdim == 1 else opposite, order, axis=1)
    nodes = np.take_along_axis(cells, order, axis=1)
    turn = np.concatenate(
        [_determinants(x[part[:, 1:]] - x[part[:, :1]]) > 0 for part in _chunks(nodes)]
    )
    sides = 2 * opposite.astype(np.int64) + (turn[:, None] + np.arange(tdim + 1)) % 2
    return x[cells[(np.bincount(sides.ravel())[sides] > 1).any(axis=1)][:1]].mean(axis=1)


def _unmerged_facets(mesh: Any, ranks: Ranks) -> Array:
    """Midpoints of boundary facets that lie in or on a cell other than their own."""
    (x, cells), topology, tdim = _cells(mesh), mesh.topology, mesh.topology.dim
    reference = basix.topology(mesh.basix_cell())
    corners, first = len(reference[0]), topology.index_map(tdim).local_range[0]
    outer = dolfinx.mesh.exterior_facet_indices(topology)
    with ranks.together():
        facets_of = topology.connectivity(tdim, tdim - 1).array.reshape(-1, len(reference[-2]))
        cell, side = np.nonzero(np.isin(facets_of[: len(cells)], outer))
        local = np.array(reference[-2])
        facets = x[cells[cell[:, None], local[side]]]
        middles = facets.mean(axis=1)
        inward = x[cells[cell, :corners]].mean(axis=1) - middles
        frame = np.concatenate([facets[:, 1:tdim] - facets[:, :1], inward[:, None]], axis=1)
        widths = np.linalg.svd(frame, compute_uv=False)[:, -1]
    middles, owners = ranks.stack(middles), ranks.stack(first + cell)
    reach = ranks.stack(_TOUCH * widths)
    if not len(middles):
        return middles
    own = np.arange(len(cells), dtype=np.int32)
    tree = dolfinx.geometry.bb_tree(mesh, tdim, padding=reach.max(), entities=own)
    simplices = split_into_simplices(corners, tdim)
    places, found = np.pad(middles, ((0, 0), (0, 3 - x.shape[1]))), middles[:0]
    with ranks.together():
        for start in range(0, len(middles) if len(cells) else 0, _CHUNK):
            near = dolfinx.geometry.compute_collisions_points(tree, places[start : start + _CHUNK])
            facet = start + np.repeat(np.arange(len(near.offsets) - 1), np.diff(near.offsets))
            others = first + near.array != owners[facet]
            facet, nodes = facet[others], x[cells[near.array[others], :corners]]
            gaps = [_distance(middles[facet], nodes[:, simplex]) for simplex in simplices]
            found = middles[facet[np.min(gaps, axis=0) <= reach[facet]]]
            if len(found):
                break
    return found


def _distance(points: Array, simplices: Array) -> Array:
    """An upper bound on the distance from each point to its simplex, which is zero inside it."""
    edges, offsets = simplices[:, 1:] - simplices[:, :1], (points - simplices[:, 0])[..., None]
    basis, triangle = np.linalg.qr(edges.swapaxes(1, 2))
    triangle[(np.diagonal(triangle, axis1=1, axis2=2) == 0).any(axis=1)] = np.eye(edges.shape[1])
    weights = np.linalg.solve(triangle, basis.swapaxes(1, 2) @ offsets)[..., 0]
    weights = np.column_stack([1 - weights.sum(axis=1), weights]).clip(min=0)
    weights /= weights.sum(axis=1, keepdims=True)
    return np.linalg.norm(np.einsum("ct,ctg->cg", weights[:, 1:], edges) - offsets[..., 0], axis=1)
