"""Reduces a distributed grid of any size to a few small plotting meshes, called sheets.

Cells are split into straight simplices, and a 3D domain is sliced by marching tetrahedra. Large
meshes are simplified by vertex clustering (Rossignac and Borrel, 1993).
"""

from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import Delaunay

from fem_sdre.mesh.grid import BoundingBox, Grid, Probe
from fem_sdre.report.scene import Sheet
from fem_sdre.support import Array, Ranks

BINS = {2: 2000, 3: 256}
"""The bins along each axis, by the corners of a cell: segments or triangles.

A panel shows no finer detail.
"""
_FINEST = 2**20
_TIE_BREAK = np.array([1.1e-3, 1.3e-3, 1.7e-3])
"""An offset in bins. Without it, nodes of regular meshes tie, and rounding would decide."""


def cluster_vertices(
    points: Array, cells: Array, extent: BoundingBox, bins: int
) -> tuple[Array, Array]:
    """Simplifies a mesh by replacing all points in a bin by the one nearest to its centre.

    Returns the indices of the points that are kept, and the cells that have not collapsed, numbered
    among those points.
    """
    span = np.where(extent.span > 1e-9 * extent.span.max(), extent.span, extent.span.max())
    places = (points - extent.low) / span * bins + _TIE_BREAK[: len(span)]
    nearest = np.clip(np.rint(places), 0, bins)
    keys = np.ravel_multi_index(tuple(nearest.astype(np.int64).T), (bins + 1,) * len(span))
    order = np.lexsort((((places - nearest) ** 2).sum(axis=1), keys))
    leads = np.diff(keys[order], prepend=-1) > 0
    numbers = np.empty(len(points), dtype=np.int32)
    numbers[order] = np.cumsum(leads) - 1
    cells = numbers[cells]
    for i, j in combinations(range(cells.shape[1]), 2):
        cells = cells[cells[:, i] != cells[:, j]]
    cells = np.sort(cells, axis=1)
    keys = np.ravel_multi_index(tuple(cells.T), (max(leads.sum(), 1),) * cells.shape[1])
    return order[leads], cells[np.unique(keys, return_index=True)[1]]


def sheets(grid: Grid, count: int, ranks: Ranks, slices: int = 3) -> list[tuple[Sheet, Probe]]:
    """The sheets of a grid, each with the probe that evaluates a state at its points.

    The state has `count` rows on this rank. A 3D domain gives up to three `slices` through its
    middle, the widest first, and any other gives one sheet. That of an ODE state is a single point,
    and has no axes.
    """
    if grid.is_uniform:
        point = grid.points[:1]
        return [(Sheet(point, np.zeros((1, 1), int), ()), grid.probe(point, count, ranks))]
    extent, pattern = BoundingBox.of(grid.points, ranks), _simplices(grid.reference)
    widest = np.argsort(-np.round(extent.span / extent.span.max(), 6), kind="stable").tolist()
    if grid.reference.shape[1] < 3:
        nodes = np.arange(len(grid.points), dtype=np.int32)
        ends = np.broadcast_to(nodes[:, None], (len(nodes), 2))
        cells = grid.cells[:, pattern].reshape(-1, pattern.shape[1])
        points, cells, probe = _gather(grid, _Cut(ends, None, cells), extent, count, ranks)
        if len(widest) == 3:  # a surface: what is nearest to the eye is drawn last
            cells = cells[np.argsort(points[cells, widest[2]].sum(axis=1), kind="stable")]
        return [(Sheet(points, cells, tuple(sorted(widest[:2]))), probe)]
    found = []
    for axis in widest[::-1][:slices]:
        level = _level(grid, axis, extent, ranks)
        cut = _slice(grid, pattern, axis, level)
        points, cells, probe = _gather(grid, cut, extent, count, ranks)
        others = tuple(k for k in range(3) if k != axis)
        found.append((Sheet(points, cells, others, (axis, level)), probe))
    return found


class _Cut(NamedTuple):
    """This rank's part of a sheet.

    Point k lies the fraction `shares[k]` of the way between the two nodes `ends[k]`. If `shares` is
    None, the points are the nodes themselves.
    """

    ends: Array
    shares: Array | None
    cells: Array


def _simplices(reference: Array) -> Array:
    """Splits the reference cell into straight simplices between its nodes."""
    tdim, degree = reference.shape[1], len(np.unique(reference[:, 0].round(9))) - 1
    if len(reference) == (degree + 1) ** tdim:  # Kuhn's: each walk along a small cube's edges
        lattice = np.empty((degree + 1,) * tdim, dtype=int)
        lattice[tuple(np.rint(degree * reference).astype(int).T)] = np.arange(len(reference))
        walks = [np.cumsum([0 * s[0], *s], axis=0) for s in permutations(np.eye(tdim, dtype=int))]
        origins = product(range(degree), repeat=tdim)
        return np.array([lattice[tuple((walk + o).T)] for o in origins for walk in walks])
    simplices = Delaunay(reference).simplices
    volumes = np.linalg.det(reference[simplices[:, 1:]] - reference[simplices[:, :1]])
    return simplices[abs(volumes) > 1e-9]


def _crossed(grid: Grid, axis: int, level: float) -> Array:
    above = (grid.points[:, axis] > level)[grid.cells]
    return grid.cells[above.any(axis=1) & ~above.all(axis=1)]


def _level(grid: Grid, axis: int, extent: BoundingBox, ranks: Ranks) -> float:
    """Where to slice: at the middle, or if no cell is there, at the nearest cell's centre."""
    middle = float(extent.low[axis] + extent.high[axis]) / 2
    if ranks.sum(len(_crossed(grid, axis, middle))):
        return middle
    centres = grid.points[grid.cells, axis].mean(axis=1)
    offers = ranks.stack(centres[np.argsort(abs(centres - middle))[:1]])
    return float(offers[np.argmin(abs(offers - middle))])


def _slice(grid: Grid, pattern: Array, axis: int, level: float) -> _Cut:
    """Cuts the grid where the coordinate `axis` equals `level`, by marching tetrahedra."""
    height = grid.points[:, axis] - level
    solids = _crossed(grid, axis, level)[:, pattern].reshape(-1, 4)
    solids = np.take_along_axis(solids, np.argsort(height[solids], axis=1), axis=1)
    below = (height[solids] <= 0).sum(axis=1)
    edges = {  # of each triangle, by the number of corners below the plane
        1: [[(0, 1), (0, 2), (0, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 2), (1, 3)]],
        3: [[(0, 3), (1, 3), (2, 3)]],
    }
    ends = np.vstack([solids[below == k][:, own].reshape(-1, 2) for k, own in edges.items()])
    low, high = height[ends].T
    return _Cut(ends, low / (low - high), np.arange(len(ends)).reshape(-1, 3))


def _gather(
    grid: Grid, cut: _Cut, extent: BoundingBox, count: int, ranks: Ranks
) -> tuple[Array, Array, Probe]:
    """Gathers the points, the cells and the probe of a sheet.

    Each rank clusters its own points first, so that none ever holds a whole large mesh.
    """
    corners = cut.cells.shape[1]
    bins = BINS[corners]
    if ranks.sum(len(cut.cells)) <= (2 * bins) ** (corners - 1) / 2:
        bins = _FINEST
    points = grid.points
    if cut.shares is not None:
        first, second = points[cut.ends.T]
        points = first + cut.shares[:, None] * (second - first)
    kept, cells = cluster_vertices(points, cut.cells, extent, bins)
    ends, shares = cut.ends[kept], 0.0 * kept if cut.shares is None else cut.shares[kept]
    weights = np.column_stack([1 - shares, shares])
    held = (weights * grid.held[ends]).sum(axis=1)
    driven = (weights[..., None] * grid.driven[ends]).sum(axis=1)
    table = [points[kept], grid.rows[ends], weights, held, driven]
    if ranks.size > 1:
        cells = ranks.stack(cells + ranks.offset(len(kept)))
        table = [ranks.stack(column) for column in table]
        kept, cells = cluster_vertices(table[0], cells, extent, bins)
        table = [column[kept] for column in table]
    points, rows, weights, held, driven = table
    rows = rows - ranks.offset(count)
    own = (rows >= 0) & (rows < count) & (weights != 0)
    matrix = csr_array((weights[own], (np.nonzero(own)[0], rows[own])), shape=(len(points), count))
    return points, cells, Probe(matrix, held, driven)
