"""The points at which the full-order model checks each limit, and the field's values there.

They are the nodes in the limit's region, and the places where the edges of cells leave a box.
"""

from itertools import permutations
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array, vstack

from fem_sdre.full.space import Space
from fem_sdre.mesh.layout import MULTIPLIER, Sites
from fem_sdre.problem.regions import Box, Point, Region
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError


class FullLimit:
    """The problem's limit of that `number`, from 0. `points` are this rank's, and the first rank
    has those that the region names as a `Point`. A point may be on several ranks."""

    def __init__(self, problem: Problem, space: Space, number: int) -> None:
        limit, label = problem.placed_limits[number], f"Limit {number + 1}"
        kinds, self._space = problem.select(limit.field, label), space
        if set(kinds) & set(space.layout.playing(MULTIPLIER)):
            raise InputError(
                f"{label} is on {limit.field!r}, which enforces a constraint and jumps with the "
                "input. Limit a field with a capacity."
            )
        parts = (None,) if limit.region is None else limit.region.parts
        named = [part for part in parts if isinstance(part, Point)]
        others = [part for part in parts if part not in named]
        what, blocks = f"The region of limit {number + 1}", []
        for kind in kinds:
            blocks += [_weights(space, kind, part, what) for part in others]
        self._weights = vstack([csr_array((0, space.elements.count)), *blocks], format="csr")
        self.points, self._probe = self._weights @ space.elements.points, None
        if named:
            points = np.vstack([np.array(space.coverage.cover(p, what).points) for p in named])
            sites = Sites(np.tile(points, (len(kinds), 1)), np.repeat(kinds, len(points)))
            self._probe = space.layout.probe(sites, what)
            if space.ranks.rank == 0:
                self.points = np.vstack([self.points, sites.points])
        if limit.region is not None:
            space.coverage.require_some(len(self.points), limit.region, what, "node of the field")
        self._function = fem.Function(space.functions)

    def values(self, x: Array, w: Array, data: bool = True) -> Array:
        """At the `points`, for the Dirichlet inputs w. Without the boundary `data`, x and w are
        changes. It is collective."""
        space = self._space
        values = self._weights @ space.load(x, w, into=self._function, data=data).x.array
        if self._probe is None:
            return values
        weights, offset, feed = self._probe
        named = space.ranks.sum(weights @ x) + data * offset + feed @ w
        return np.append(values, named) if space.ranks.rank == 0 else values


def _weights(space: Space, kind: int, part: Region | None, what: str) -> Any:
    """A row for each point, which gives its value from this rank's degrees of freedom."""
    elements = space.elements
    if kind in elements.odes:
        first = second = elements.ode_dofs[[elements.odes.index(kind)]]
        shares = np.zeros(1)
    else:
        cells, dofs = elements.cells(kind), elements.dofs[kind]
        inside = np.ones(len(dofs), bool)
        if part is not None:
            inside = space.coverage.nodes(part, elements.scalars[kind], what)
            inside = elements.with_ghosts(1.0 * elements.marked(kind, inside))[dofs] > 0
        nodes = np.unique(cells)
        nodes = nodes[inside[nodes]]
        pairs, shares = np.column_stack([nodes, nodes]), np.zeros(len(nodes))
        if isinstance(part, Box):
            edges, more = _crossings(part, elements.points[dofs], cells, inside)
            pairs, shares = np.vstack([pairs, edges]), np.append(shares, more)
        first, second = dofs[pairs.T]
    at = np.tile(np.arange(len(first)), 2), np.append(first, second)
    return csr_array((np.append(1 - shares, shares), at), shape=(len(first), elements.count))


def _crossings(box: Box, points: Array, cells: Array, inside: Array) -> tuple[Array, Array]:
    """The pairs of a cell's nodes whose segment leaves the box, and the share of it at which it
    does. So a box that lies between the nodes has points too."""
    lower, upper = np.array(box.lower), np.array(box.upper)
    corners = points[cells]
    near = (corners.max(axis=1) >= lower).all(axis=1) & (corners.min(axis=1) <= upper).all(axis=1)
    cut = cells[near & ~inside[cells].all(axis=1)]
    pairs = np.unique(cut[:, [*permutations(range(cells.shape[1]), 2)]].reshape(-1, 2), axis=0)
    start, along = points[pairs[:, 0]], points[pairs[:, 1]] - points[pairs[:, 0]]
    slack = 1e-10 * abs(along).max(initial=0.0)
    with np.errstate(all="ignore"):
        ends = np.array([lower - slack - start, upper + slack - start]) / along
    enters, leaves = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
    crossing = (enters <= leaves) & (leaves > 1e-6) & (leaves < 1 - 1e-6)
    return pairs[crossing], leaves[crossing]
