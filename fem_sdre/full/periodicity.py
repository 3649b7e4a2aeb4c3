"""Periodic boundary conditions, by identifying the degrees of freedom on joined sides.

Matching nodes form equivalence classes. The leader of a class carries its one unknown, and the
other members follow it.
"""

from collections.abc import Sequence

import numpy as np
import scipy
from dolfinx import fem
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_sdre.full.boundary import AGREE, BoundaryData
from fem_sdre.full.elements import Elements
from fem_sdre.problem.seams import Seam
from fem_sdre.support import Array, InputError


class Periodicity:
    """The classes of joined degrees of freedom.

    `members` are those on this rank. For each member on any rank, `leaders` has the index, among
    all ranks' members, of the one whose value it takes. The choice is the same on any number of
    ranks.
    """

    def __init__(self, elements: Elements, seams: Sequence[Seam]) -> None:
        self._elements, ranks = elements, elements.ranks
        sides = [
            (seam, kind, self._on(kind, seam.copies), self._on(kind, seam.originals))
            for seam in seams
            for kind in range(len(elements.fields))
            if kind not in elements.odes
        ]
        self.members = np.unique(np.concatenate([dofs for side in sides for dofs in side[2:]]))
        self._first = ranks.offset(len(self.members))
        points, pairs = ranks.stack(elements.points[self.members]), []
        for seam, kind, *ends in sides:
            copies, originals = (
                ranks.stack(self._first + np.searchsorted(self.members, end)) for end in ends
            )
            if elements.fields.count(elements.fields[kind]) > 1 and not np.allclose(
                seam.matrix, np.eye(len(seam.matrix))
            ):
                raise InputError(
                    f"The sides {seam.label} are rotated, and the vector field "
                    f"{elements.fields[kind]!r} can be periodic only under a shift."
                )
            pairs.append([copies, originals[_match(seam, points[copies], points[originals])]])
        edges, count = np.hstack(pairs), len(points)
        edges = edges[:, ~ranks.stack(elements.absent[self.members])[edges].any(axis=0)]
        graph = coo_array((np.ones(edges.shape[1]), edges), shape=(count, count))
        self._classes = connected_components(graph, directed=False)[1]
        order = np.lexsort(np.rint(points / (100 * seams[0].slack)).T)
        self.leaders = self._pick(order)

    def _pick(self, order: Array) -> Array:
        """For each member, the one of its class that comes first in `order`."""
        return order[np.unique(self._classes[order], return_index=True)[1]][self._classes]

    def _on(self, kind: int, facets: Array) -> Array:
        elements = self._elements
        dim = elements.mesh.topology.dim - 1
        found = fem.locate_dofs_topological(elements.scalars[kind], dim, facets)
        return np.flatnonzero(elements.marked(kind, found))

    def own(self, everyones: Array) -> Array:
        """This rank's part of an array with an entry for each of all ranks' members."""
        return everyones[self._first : self._first + len(self.members)]

    @property
    def followers(self) -> Array:
        """This rank's degrees of freedom that take another's value."""
        return self.members[self.own(self.leaders != np.arange(len(self.leaders)))]

    def share(self, data: BoundaryData) -> None:
        """Copies Dirichlet data to all members of a class, and raises if they clash."""
        ranks, members = self._elements.ranks, self.members
        values = np.column_stack([data.held, data.driven])
        sizes = data.sizes([(np.arange(len(values)), data.held)])[members]
        fixed, everyones = ranks.stack(data.fixed[members]), ranks.stack(values[members])
        source = self.own(self._pick(np.argsort(~fixed, kind="stable")))
        limits = AGREE * np.max(ranks.everyones(abs(values).max(axis=0, initial=0.0)), axis=0)
        gaps = abs(everyones[source] - values[members])
        clash = (gaps[:, 0] > AGREE * sizes) | (gaps[:, 1:] > limits[1:]).any(axis=1)
        with ranks.together():
            if (clash := clash & data.fixed[members]).any():
                raise InputError(
                    f"The Dirichlet data clash {data.where(members[clash][0])}: the periodic "
                    "sides join that node to one with another value."
                )
        data.fixed[members] = fixed[source]
        data.held[members], data.driven[members] = everyones[source, 0], everyones[source, 1:]


def _match(seam: Seam, copies: Array, originals: Array) -> Array:
    """For each point of `copies`, the index of its partner in `originals`."""
    images = originals @ seam.matrix.T + seam.shift
    gaps, partners = scipy.spatial.KDTree(images).query(copies)
    unmatched = [*copies[gaps > 100 * seam.slack], *np.delete(originals, partners, axis=0)]
    if unmatched:
        raise InputError(
            f"The periodic sides {seam.label} do not match: the node at "
            f"({', '.join(f'{x:g}' for x in unmatched[0])}) has no partner on the other side. Mesh "
            "both sides alike, with Periodic Curve or Periodic Surface in Gmsh."
        )
    return partners
