"""Locates regions on a distributed mesh: the cells, facets or nodes that each one covers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from fem_sdre.mesh.clipping import Corners, volume_shares
from fem_sdre.mesh.grid import BoundingBox
from fem_sdre.mesh.tagged import MeshGroup, TaggedMesh, entity_nodes
from fem_sdre.problem.inner_facets import InnerFacets
from fem_sdre.problem.regions import Boundary, Box, Group, Point, Region
from fem_sdre.problem.seams import Seam
from fem_sdre.support import Array, InputError, Ranks


@dataclass(frozen=True, eq=False)
class Cover:
    """The domain of an integral over a region. At most one of the attributes is set.

    `shares` has the fraction of each local cell in the region, `facets` has rows (cell, local
    facet), and `points` has coordinates. If the cover is `two_sided`, each row of `facets` goes on
    with the cell and the local facet of the other side.
    """

    shares: Array | None = None
    facets: Array | None = None
    points: Array | None = None

    @property
    def two_sided(self) -> bool:
        return self.facets is not None and self.facets.shape[1] == 4


class Coverage:
    """Locates regions on one mesh. Every method is collective.

    The sides that the periodic `seams` join do not count as boundary. Under a symmetry, volumes
    have the weight x[0] to the `power`, and the axis is no boundary either. In each method, `what`
    names the region's role in error messages.
    """

    def __init__(self, tagged: TaggedMesh, seams: Sequence[Seam] = (), power: int = 0) -> None:
        self._power = power
        self._joined = [side for seam in seams for side in (seam.copies, seam.originals)]
        self._mesh, self._groups = tagged.mesh, tagged.groups
        self._tdim, self._ranks = self._mesh.topology.dim, Ranks(self._mesh.comm)
        self._x = self._mesh.geometry.x[:, : self._mesh.geometry.dim]
        self._low, self._high = BoundingBox.of(self._x, self._ranks)
        self.span = self._high - self._low
        self._slack = 1e-10 * float(self.span.max())

    def cover(self, region: Region, what: str) -> Cover:
        """The cells, facets or points over which to integrate for `region`."""
        if points := [
            self._coordinates(p, p.x, what) for p in region.parts if isinstance(p, Point)
        ]:
            if len(points) < len(region.parts):
                raise InputError(f"{what}, {region}, must be all points, or have none.")
            return Cover(points=np.unique(points, axis=0))
        dims = {self._dim(part, what) for part in region.parts}
        if dims == {self._tdim}:
            shares = self._shares(region, what)
            self.require_some(int(np.count_nonzero(shares)), region, what, "cell")
            return Cover(shares=shares)
        if dims != {self._tdim - 1}:
            raise InputError(
                f"{what}, {region}, must be all cells or all facets, but has dimension "
                f"{' and '.join(map(str, sorted(dims)))} on a mesh of dimension {self._tdim}."
            )
        parts = [self._entities(part, what) for part in region.parts]
        found = np.unique(np.concatenate(parts))
        facets = self._one_sided(self._off_axis(found))
        if self._power and self._ranks.sum(len(found)) and not self._ranks.sum(len(facets)):
            raise InputError(
                f"{what}, {region}, lies at r = 0, where it has no area. For the value or a "
                "source there, use a Point. The axis needs no boundary condition."
            )
        self.require_some(len(facets), region, what, "facet")
        return Cover(facets=facets)

    def both_sides(self, region: Region, what: str) -> Cover:
        """The inner facets of a region of facets, or those between the cells of a region of cells.
        A cell counts if at least half of it is inside."""
        cover, inner = self.cover(region, what), InnerFacets(self._mesh, self._joined)
        whose = f"{what} reads both sides of a facet, but its region, {region},"
        if cover.points is not None:
            raise InputError(f"{whose} has none. Use a Box of zero thickness, also in 1D.")
        if cover.shares is not None:
            rows = inner.between(cover.shares > 0.5 - 1e-9, whose)
        else:
            parts = [self._entities(part, what) for part in region.parts]
            rows = inner.among(np.unique(np.concatenate(parts)), whose)
        self.require_some(len(rows), region, what, "inner facet")
        return Cover(facets=rows)

    def cells(self, region: Region, what: str) -> tuple[Array, bool]:
        """A mask of the cells of which at least half is in the region, and whether it cuts any."""
        shares = self.cover(region, what).shares
        if shares is None:
            raise InputError(f"{what}, {region}, must be made of cells, not of facets or points.")
        chosen = shares > 0.5 - 1e-9
        self.require_some(chosen.sum(), region, what, "whole cell")
        return chosen, bool(self._ranks.sum((abs(shares - chosen) > 1e-6).sum()))

    def beside(
        self, region: Region, what: str, touched: Sequence[Array], side: Array
    ) -> tuple[Array, bool]:
        """The facets of a region that border on a cell of each mask in `touched`, as rows (cell,
        local facet) with a cell of the mask `side`. Also whether any lacks such a cell."""
        parts = [self._entities(part, what) for part in region.parts]
        facets = self._off_axis(np.unique(np.concatenate(parts)))
        facet_map = self._mesh.topology.index_map(self._tdim - 1)
        for cells in touched:
            numbers = self._ranks.stack(self._seen_from(facets, cells)[:, 0])
            facets = facets[np.isin(facet_map.local_to_global(facets), numbers)]
        rows = self._one_sided(facets, side)
        return rows, bool(self._ranks.sum(len(self._one_sided(facets)) - len(rows)))

    def nodes(self, region: Region, space: Any, what: str) -> Array:
        """A mask of the nodes of `space` in the closed region."""
        points = space.tabulate_dof_coordinates()[:, : self._x.shape[1]]
        mask = np.zeros(len(points), dtype=bool)
        for part in region.parts:
            if isinstance(part, Box):
                mask |= self._contains(part, points, what)
            elif isinstance(part, Point):
                x = self._coordinates(part, part.x, what)
                mask |= (abs(points - x) <= 100 * self._slack).all(axis=1)
            else:
                dim = self._dim(part, what, prefer_facets=True)
                self._mesh.topology.create_connectivity(dim, self._tdim)
                entities = self._entities(part, what, prefer_facets=True)
                mask[dolfinx.fem.locate_dofs_topological(space, dim, entities)] = True
        return mask

    def require_some(self, found: Any, region: Region, what: str, kind: str) -> None:
        """Raises `InputError` if the count `found` is zero on all ranks."""
        if not self._ranks.sum(found):
            span = " x ".join(f"[{a:g}, {b:g}]" for a, b in zip(self._low, self._high, strict=True))
            axis = self._power and any(isinstance(part, Boundary) for part in region.parts)
            raise InputError(
                f"{what}, {region}, covers no {kind} of the mesh, which spans {span}. "
                + "Under a symmetry, r = 0 is no boundary. " * bool(axis)
                + "Check where it lies, or refine the mesh."
            )

    def _coordinates(self, part: Region, x: Any, what: str) -> Array:
        if len(x) != (gdim := self._x.shape[1]):
            raise InputError(f"{what}, {part}, must have {gdim} coordinate(s), as the mesh has.")
        return np.array(x)

    def _corners(self, box: Box, what: str) -> Corners:
        return self._coordinates(box, box.lower, what), np.array(box.upper)

    def _contains(self, box: Box, points: Array, what: str) -> Array:
        lower, upper = self._corners(box, what)
        return ((points >= lower - self._slack) & (points <= upper + self._slack)).all(axis=-1)

    def _dim(self, part: Region, what: str, prefer_facets: bool = False) -> int:
        if isinstance(part, Group):
            return self._group(part, what, prefer_facets).dim
        if isinstance(part, Box):
            lower, upper = self._corners(part, what)
            flat = (upper - lower <= self._slack) & (self.span > self._slack)
            return self._tdim - bool(flat.any())
        return self._tdim - 1

    def _group(self, part: Group, what: str, prefer_facets: bool) -> MeshGroup:
        found = [
            g for g in self._groups if part.key in (g.name, g.tag) and part.dim in (None, g.dim)
        ]
        if not found:
            valid = ", ".join(
                f"{g.name or 'unnamed'!r} (tag {g.tag}, dimension {g.dim})" for g in self._groups
            )
            hint = f"Valid: {valid}." if valid else "The mesh has no groups: use a Box or Boundary."
            raise InputError(f"{what} names the unknown group {part.key!r}. {hint}")
        found = [g for g in found if g.dim >= self._tdim - 1] or found
        if prefer_facets:
            found = [g for g in found if g.dim == self._tdim - 1] or found
        if len(found) > 1:
            by_name = len({g.dim for g in found}) < len(found)  # attributes that share a tag
            options = " or ".join(
                f"Group({g.name!r})" if by_name else f"Group({g.tag}, dim={g.dim})" for g in found
            )
            raise InputError(f"{what}, {part}, fits several groups. Write {options}.")
        return found[0]

    def _entities(self, part: Region, what: str, prefer_facets: bool = False) -> Array:
        """A group's entities, or the facets of a boundary or of a flat box."""
        if isinstance(part, Group):
            return self._group(part, what, prefer_facets).entities
        on_boundary = isinstance(part, Boundary)
        box = part.within if isinstance(part, Boundary) else part
        if not isinstance(box, Box):
            return self._boundary
        facets = self._boundary if on_boundary else None
        corners = self._x[entity_nodes(self._mesh, self._tdim - 1, facets)]
        inside = self._contains(box, corners, what).all(axis=1)
        return self._boundary[inside] if on_boundary else np.flatnonzero(inside).astype(np.int32)

    @cached_property
    def _boundary(self) -> Array:
        self._mesh.topology.create_connectivity(self._tdim - 1, self._tdim)
        facets = self._off_axis(dolfinx.mesh.exterior_facet_indices(self._mesh.topology))
        return facets[~np.isin(facets, np.concatenate([facets[:0], *self._joined]))]

    def _off_axis(self, facets: Array) -> Array:
        if not self._power:
            return facets
        radii = self._x[entity_nodes(self._mesh, self._tdim - 1, facets), 0]
        return facets[(radii > self._slack).any(axis=1)]

    def _shares(self, region: Region, what: str) -> Array:
        corners = entity_nodes(self._mesh, self._tdim)
        boxes = [self._corners(part, what) for part in region.parts if isinstance(part, Box)]
        near = np.zeros(len(corners), dtype=bool)
        for lower, upper in boxes:  # one bit for each face that a node lies beyond
            beyond = np.hstack([self._x < lower - self._slack, self._x > upper + self._slack])
            near |= np.bitwise_and.reduce(np.packbits(beyond, axis=1)[corners, 0], axis=1) == 0
        shares = np.zeros(len(corners))
        cells = self._x[corners[near]]
        shares[near] = volume_shares(cells, self._tdim, boxes, self._slack, self._power)
        for part in region.parts:
            if isinstance(part, Group):
                shares[self._entities(part, what)] = 1.0
        return shares

    def _seen_from(self, facets: Array, cells: Array | None) -> Array:
        """A row (global number, cell, local facet) for each facet of an owned cell in the mask."""
        topology, tdim = self._mesh.topology, self._tdim
        topology.create_connectivity(tdim - 1, tdim)
        topology.create_connectivity(tdim, tdim - 1)
        cells_of = topology.connectivity(tdim - 1, tdim)
        facets_of = topology.connectivity(tdim, tdim - 1)
        cell_map, facet_map = topology.index_map(tdim), topology.index_map(tdim - 1)
        rows = []
        for facet, number in zip(facets, facet_map.local_to_global(facets), strict=True):
            for cell in cells_of.links(facet):
                if cell < cell_map.size_local and (cells is None or cells[cell]):
                    rows.append((number, cell, facets_of.links(cell).tolist().index(facet)))
                    break
        return np.array(rows, dtype=np.int64).reshape(-1, 3)

    def _one_sided(self, facets: Array, cells: Array | None = None) -> Array:
        """Each facet once among all ranks, as a row (owned cell, local facet)."""
        table = self._seen_from(facets, cells)
        earlier = self._ranks.everyones(table[:, 0])[: self._ranks.rank]
        table = table[~np.isin(table[:, 0], np.concatenate([table[:0, 0], *earlier]))]
        return table[np.argsort(table[:, 1], kind="stable"), 1:].astype(np.int32)
