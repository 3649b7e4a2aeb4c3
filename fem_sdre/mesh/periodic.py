"""Completes the node pairs of the periodic links in a Gmsh file.

Gmsh lists only some of the paired nodes: none on transfinite surfaces, and often no high-order
ones. The rest are found by applying the link's affine map and searching a k-d tree for the nearest
node. Where the file has no map that fits, one is fitted to the known pairs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from fem_sdre.mesh.contents import ENTITY, FileContents, StatedLink
from fem_sdre.support import Array
from fem_sdre.support.backend import basix

_TIGHT, _LOOSE = 1e-7, 1e-2
"""How far a mapped node may miss its partner, as a share of the distance to the next node."""

Map = tuple[Array, Array]
"""An affine map, as its matrix and its shift."""


@dataclass(frozen=True, eq=False)
class PeriodicLink:
    """Pairs of periodic geometry nodes, where copy = matrix @ original + shift.

    `copies` and `originals` hold coordinates, with one row for each pair.
    """

    copies: Array
    originals: Array
    matrix: Array
    shift: Array


def complete_links(
    contents: FileContents, renumber: Array, points: Array, cells: Array, element: Any
) -> tuple[tuple[PeriodicLink, ...], list[str]]:
    """Returns the completed links between the nodes of `cells`, and warnings.

    `renumber` maps the file's nodes to rows of `points`, or to -1 if no cell uses them. `element`
    is the scalar geometry element.
    """
    if not contents.links:
        return (), []
    nodes = _NodeMatcher(points, cells, element)
    stated, links, warnings = [link.renumbered(renumber.take) for link in contents.links], [], []
    copied = [link for link in stated if link.dim >= nodes.tdim and len(link.copies)]
    if copied:
        warnings.append(
            f"The file makes one {ENTITY[copied[0].dim]} of cells a periodic copy of another. "
            "That is taken as a way to mesh them alike, and their nodes are not joined."
        )
    for link in stated:
        if link.dim >= nodes.tdim or any(_within(link, other) for other in copied):
            continue
        found, whole = nodes.pair(link, [other for other in stated if other.dim < link.dim])
        links += [found] if found else []
        if not whole and link.dim == nodes.tdim - 1:
            warnings.append(
                f"The file makes {ENTITY[link.dim]} {link.entities[0]} a periodic copy of "
                f"{link.entities[1]}, but no affine map was found that pairs all their nodes. "
                f"{'Some' if found else 'They'} are not joined."
            )
    return tuple(links), warnings


def _within(link: StatedLink, other: StatedLink) -> bool:
    """Whether all nodes of `link` lie on the two entities of `other`, side for side."""
    return bool(
        np.isin(np.append(link.copies, link.pairs[:, 0]), other.copies).all()
        and np.isin(np.append(link.originals, link.pairs[:, 1]), other.originals).all()
    )


def _fitted_maps(copies: Array, originals: Array) -> Iterator[Map]:
    """Yields candidates for the map from `originals` to `copies`, the simplest first.

    They are a translation, the orthogonal Procrustes fits without and with scaling, and a general
    least-squares fit.
    """
    identity = np.eye(copies.shape[1])
    to, start = copies.mean(axis=0), originals.mean(axis=0)
    a, b = originals - start, copies - to
    matrices = [identity]
    if a.any() and b.any():
        left, _, right = np.linalg.svd(b.T @ a)
        mirror = np.append(np.ones(len(identity) - 1), -1)
        turns = sorted((left @ right, (left * mirror) @ right), key=np.linalg.det, reverse=True)
        matrices += [*turns, *(turn * np.linalg.norm(b) / np.linalg.norm(a) for turn in turns)]
        matrices.append(identity + np.linalg.lstsq(a, b - a, rcond=1e-9)[0].T)
    for matrix in matrices:
        yield matrix, to - matrix @ start


class _NodeMatcher:
    """Pairs the nodes of a whole mesh under affine maps."""

    def __init__(self, points: Array, cells: Array, element: Any) -> None:
        topology = basix.topology(element.cell_type)
        self.tdim = len(topology) - 1
        self._corners = len(topology[-2][0])
        self._facet_nodes = np.array(element.entity_closure_dofs[-2])
        self._x, self._cells = points, cells
        distinct, self._node = np.unique(points, axis=0, return_index=True)
        self._tree = scipy.spatial.KDTree(distinct)

    def pair(self, link: StatedLink, lower: list[StatedLink]) -> tuple[PeriodicLink | None, bool]:
        """Returns the completed link, or None, and whether no node was left without a partner.

        `lower` has the links of lower dimension, which may pair the boundaries of the entities.
        """
        rim = np.concatenate([link.pairs[:0], *(other.pairs for other in lower)])
        known = link.copies, link.originals
        sides = [np.union1d(nodes, link.pairs[:, k]) for k, nodes in enumerate(known)]
        if link.dim == self.tdim - 1 and any(len(n) and not len(self._facets(n)) for n in known):
            return None, True  # of one entity, only the rim is in the mesh
        if not len(link.pairs) and not all(map(len, sides)) and link.affine is None:
            return None, not any(map(len, sides))
        best: tuple[Array, Map, int] | None = None
        for tolerance in (_TIGHT, _LOOSE):
            for affine in self._maps(link, sides, rim):
                if self._reproduces(affine, link.pairs, tolerance):
                    pairs, missed = self._match(link, sides, rim, affine, tolerance)
                    if best is None or missed < best[2]:
                        best = pairs, affine, missed
                    if not missed:
                        break
            if best is not None and not best[2]:
                break
        if best is None:
            return None, False
        pairs, affine, missed = best
        if not len(pairs) or (missed and not len(link.pairs) and link.affine is None):
            return None, not all(map(len, sides))
        return PeriodicLink(self._x[pairs[:, 0]], self._x[pairs[:, 1]], *affine), not missed

    def _facets(self, nodes: Array) -> Array:
        """The nodes of each facet whose corners are all among `nodes`."""
        among = np.zeros(len(self._x), dtype=bool)
        among[nodes] = True
        facets = self._cells[among[self._cells].any(axis=1)][:, self._facet_nodes]
        return facets[among[facets[..., : self._corners]].all(axis=2)]

    def _outer(self, facets: Array) -> Array:
        """Those of `facets` that occur only once, and so lie on the boundary."""
        corners = np.sort(facets[:, : self._corners])
        _, first, count = np.unique(corners, axis=0, return_index=True, return_counts=True)
        return facets[first[count == 1]]

    def _maps(self, link: StatedLink, sides: list[Array], rim: Array) -> Iterator[Map]:
        x, gdim = self._x, self._x.shape[1]
        if link.affine is not None and (abs(link.affine) < 1e75).all():
            yield link.affine[:gdim, :gdim].copy(), link.affine[:gdim, 3].copy()
        pairs = link.pairs
        if not len(pairs) and all(map(len, sides)):
            yield np.eye(gdim), x[sides[0]].mean(axis=0) - x[sides[1]].mean(axis=0)
            pairs = rim[np.isin(rim[:, 0], sides[0]) & np.isin(rim[:, 1], sides[1])]
        if len(pairs):
            yield from _fitted_maps(x[pairs[:, 0]], x[pairs[:, 1]])

    def _at(self, places: Array, tolerance: float) -> Array:
        """The node at each of `places`, or -1 if none is within the tolerance."""
        distance, nearest = self._tree.query(places, k=2)
        found = self._node[nearest[:, 0] % len(self._node)]
        return np.where(distance[:, 0] <= tolerance * distance[:, 1], found, -1)

    def _reproduces(self, affine: Map, pairs: Array, tolerance: float) -> bool:
        """Whether a map can be inverted, and takes each listed original to its copy."""
        sizes = np.linalg.svd(affine[0], compute_uv=False)
        found = self._at(self._x[pairs[:, 1]] @ affine[0].T + affine[1], tolerance)
        same = (found >= 0) & (self._x[found] == self._x[pairs[:, 0]]).all(axis=1)
        return bool(sizes[-1] > 1e-9 * max(sizes[0], 1) and same.all())

    def _match(
        self, link: StatedLink, sides: list[Array], rim: Array, affine: Map, tolerance: float
    ) -> tuple[Array, int]:
        """The pairs under a map, and how many nodes of the two entities have no partner."""
        (matrix, shift), x = affine, self._x

        def source(nodes: Array) -> Array:
            return self._at(np.linalg.solve(matrix, (x[nodes] - shift).T).T, tolerance)

        images = self._at(x[sides[1]] @ matrix.T + shift, tolerance)
        copies = np.union1d(sides[0], images[images >= 0])
        missed = int((images < 0).sum() + (source(sides[0]) < 0).sum())
        if link.dim == self.tdim - 1 and not len(link.copies) and not len(link.originals):
            # The entities' elements were not saved. Old files list only their inner nodes, and
            # leave the ends to the links of the rim. With no pairs at all, only the map is left.
            reach = np.union1d(copies, rim) if len(copies) else np.arange(len(x))
            facets = self._outer(self._facets(reach))
            if len(copies):
                facets = facets[np.isin(facets, copies).any(axis=1)]
            sources = source(facets.ravel()).reshape(facets.shape)
            copies = np.union1d(copies, facets[(sources >= 0).all(axis=1)])
        pairs = np.column_stack([copies, source(copies)])
        return pairs[pairs[:, 1] >= 0], missed
