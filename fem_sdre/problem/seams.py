"""Finds the pairs of sides that periodic boundary conditions join. Such a pair is called a seam."""

from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np
import scipy

from fem_sdre.mesh.grid import BoundingBox
from fem_sdre.mesh.tagged import TaggedMesh, entity_nodes
from fem_sdre.support import Array, InputError, Ranks


@dataclass(frozen=True, eq=False)
class Seam:
    """This rank's facets on two periodic sides.

    Their points satisfy copy = matrix @ original + shift to within `slack`. `label` describes the
    pair in error messages.
    """

    label: str
    copies: Array
    originals: Array
    matrix: Array
    shift: Array
    slack: float


def find_seams(tagged: TaggedMesh, axes: Sequence[int] | None) -> list[Seam]:
    """The seams across the coordinate `axes`, or those of the mesh file if `axes` is None."""
    if not (tagged.periodic if axes is None else axes):
        return []
    mesh, ranks = tagged.mesh, Ranks(tagged.mesh.comm)
    tdim, gdim = mesh.topology.dim, mesh.geometry.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    facets, x = dolfinx.mesh.exterior_facet_indices(mesh.topology), mesh.geometry.x[:, :gdim]
    corners = x[entity_nodes(mesh, tdim - 1, facets)]
    low, high = BoundingBox.of(x, ranks)
    slack, seams = 1e-8 * float((high - low).max()), []

    for axis in axes or ():
        ends = [
            facets[(abs(corners[..., axis] - e[axis]) <= slack).all(axis=1)] for e in (high, low)
        ]
        if high[axis] - low[axis] <= slack or not all(ranks.sum(len(end)) for end in ends):
            raise InputError(
                f"The mesh cannot be periodic along axis {axis}: it has no two flat sides at "
                f"{low[axis]:g} and {high[axis]:g} that could match."
            )
        shift = (high - low) * (np.arange(gdim) == axis)
        seams.append(Seam(f"along axis {axis}", ends[0], ends[1], np.eye(gdim), shift, slack))
    for link in tagged.periodic if axes is None else ():
        ends = [
            facets[(scipy.spatial.KDTree(nodes).query(corners)[0] <= slack).all(axis=1)]
            for nodes in (link.copies, link.originals)
        ]
        if min(ranks.sum(len(end)) for end in ends):  # else it is of edges, or inside the mesh
            label = "that the mesh file joins"
            seams.append(Seam(label, ends[0], ends[1], link.matrix, link.shift, slack))
    return seams
