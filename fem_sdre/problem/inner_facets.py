"""Pairs the two cells at each inner facet of a region, for integrals that read both sides."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_sdre.mesh.tagged import entity_nodes
from fem_sdre.support import Array, InputError, Ranks

_ACROSS = 1e-6
"""A smaller component of a unit normal counts as zero."""


class InnerFacets:
    """The facets of a mesh, each seen from the rank that owns it. Every method is collective.

    The methods return rows (cell, local facet, cell, local facet), first of the side "+" and then
    of the side "-". `joined` has the facets of periodic sides, and `what` names the integral and
    its region in errors.
    """

    def __init__(self, mesh: Any, joined: Sequence[Array]) -> None:
        self._mesh, self._ranks, topology = mesh, Ranks(mesh.comm), mesh.topology
        tdim = topology.dim
        topology.create_connectivity(tdim - 1, tdim)
        topology.create_connectivity(tdim, tdim - 1)
        cells_of = topology.connectivity(tdim - 1, tdim)
        self._cells, self._starts = cells_of.array, cells_of.offsets
        self._counts = np.diff(self._starts)
        self._facets_of = topology.connectivity(tdim, tdim - 1)
        self._owned = topology.index_map(tdim - 1).size_local
        self._joined = np.concatenate([np.empty(0, np.int32), *joined])

    def among(self, facets: Array, what: str) -> Array:
        """The rows of these facets, which must all be inner ones."""
        facets = facets[facets < self._owned]
        self._require_pairs(facets, what)
        self._refuse(
            self._counts[facets] == 1,
            f"{what} holds facets of the boundary, which have only one side. Give those a term "
            'of their own, without avg, jump, ("+") or ("-").',
        )
        return self._rows(facets)

    def between(self, chosen: Array, what: str) -> Array:
        """The rows of the facets whose cells are all in the mask `chosen`."""
        facets = np.arange(self._owned, dtype=np.int32)
        outside = np.append(0, np.cumsum(~chosen[self._cells]))[self._starts]
        facets = facets[np.diff(outside)[facets] == 0]
        self._require_pairs(facets, what)
        return self._rows(facets[self._counts[facets] == 2])

    def _refuse(self, faults: Array, message: str) -> None:
        if self._ranks.sum(np.count_nonzero(faults)):
            raise InputError(message)

    def _require_pairs(self, facets: Array, what: str) -> None:
        shared = np.intersect1d(facets, self._mesh.topology.interprocess_facets())
        self._refuse(
            self._counts[shared] == 1,
            f"{what} holds facets between two ranks, and the mesh has no ghost cells there. Create "
            "it with GhostMode.shared_facet, or open it with fs.read_mesh.",
        )
        self._refuse(
            np.isin(facets, self._joined),
            f"{what} reaches a periodic side, across which DOLFINx cannot pair the cells.",
        )
        self._refuse(self._counts[facets] > 2, f"{what} holds a junction of more than two cells.")

    def _rows(self, facets: Array) -> Array:
        """The side "+" is the one from which the normal points towards larger x[0]. If it is
        perpendicular to that axis, x[1] decides, and then x[2]. So no numbering matters."""
        mesh, tdim = self._mesh, self._mesh.topology.dim
        cells = self._cells[self._starts[facets, None] + np.arange(2)]
        corners = mesh.geometry.x[entity_nodes(mesh, tdim - 1, facets)]
        centres = mesh.geometry.x[entity_nodes(mesh, tdim, cells.ravel())].mean(axis=1)
        normals = centres[1::2] - centres[::2]
        edges = corners[:, 1:tdim] - corners[:, :1]
        if tdim == 3 and corners.shape[1] == 4:  # a warped face: its diagonals give the mean plane
            edges = corners[:, [3, 2]] - corners[:, [0, 1]]
        if not len(facets):
            return np.empty((0, 4), np.int32)
        if tdim > 1:
            along = np.linalg.qr(edges.transpose(0, 2, 1))[0]
            normals -= np.einsum("fik,fjk,fj->fi", along, along, normals)
        counts = abs(normals) > _ACROSS * np.linalg.norm(normals, axis=1, keepdims=True)
        backwards = normals[np.arange(len(facets)), counts.argmax(axis=1)] < 0
        cells[backwards] = cells[backwards, ::-1]
        table = self._facets_of.array.reshape(self._facets_of.num_nodes, -1)
        local = (table[cells] == facets[:, None, None]).argmax(axis=2)
        return np.stack([cells, local], axis=2).reshape(-1, 4).astype(np.int32)
