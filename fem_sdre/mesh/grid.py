"""A Lagrange finite element grid as plain arrays, and point evaluation on it without DOLFINx.

A point is located by inverting the isoparametric map of each nearby cell with Newton's method. The
basis functions of the cell that contains it give the interpolation weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_sdre.support import Array, InputError, Ranks

ONE_NODE = np.zeros((1, 2), dtype=np.int32), np.array([[0.0], [1.0]])
"""The cells and the reference cell of an ODE state's grid: a segment whose ends are one node."""
_BATCH = 256
"""So many points are located at once, which is fast and takes little memory."""


class BoundingBox(NamedTuple):
    """The axis-aligned box around the points of all ranks."""

    low: Array
    high: Array

    @classmethod
    def of(cls, points: Array, ranks: Ranks) -> "BoundingBox":
        low = ranks.everyones([axis.min(initial=np.inf) for axis in points.T])
        high = ranks.everyones([axis.max(initial=-np.inf) for axis in points.T])
        return cls(np.min(low, axis=0), np.max(high, axis=0))

    @property
    def span(self) -> Array:
        return self.high - self.low


class Probe(NamedTuple):
    """The affine map from a state x to its values at some points.

    The values are `offset` + `feed` w + the sum over ranks of `weights` x, where w holds the inputs
    that act on the Dirichlet data.
    """

    weights: csr_array
    offset: Array
    feed: Array


@dataclass(frozen=True, eq=False)
class Grid:
    """This rank's cells and nodes for one scalar component.

    `points` has the nodes' coordinates, and `cells` indexes them. `rows` gives each node's row in
    the distributed state, or -1 for a Dirichlet node, whose value is `held` + `driven` w for the
    boundary inputs w. `reference` has the nodes of the reference cell: the unit simplex, square or
    cube. A field on a part of the mesh has only those cells, and an ODE state has `ONE_NODE`.
    """

    points: Array
    cells: Array
    rows: Array
    reference: Array
    held: Array
    driven: Array

    @property
    def is_uniform(self) -> bool:
        """Whether it is of an ODE state, which has the same value at every point."""
        return bool(len(self.cells)) and bool(self.cells[0, 0] == self.cells[0, 1])

    def is_lagrange(self) -> bool:
        """Whether `reference` has the nodes of an element of degree 1 or 2."""
        halves = np.isin(self.reference.round(9), (0, 0.5, 1)).all()
        return bool(halves) and bool(np.isfinite(_Element(self.reference).coefficients).all())

    def probe(
        self,
        points: Array,
        count: int,
        ranks: Ranks,
        what: str = "The sensor",
        domain: str = "the mesh",
    ) -> Probe:
        """The map that evaluates a state at `points`. It is collective.

        The state has `count` rows on this rank. The error says that `what` lies outside `domain`.
        """
        if self.is_uniform:
            weights = np.zeros((len(points), count))
            weights[:, np.arange(count) + ranks.offset(count) == self.rows[0]] = 1
            feed = np.zeros((len(points), self.driven.shape[1]))
            return Probe(csr_array(weights), np.zeros(len(points)), feed)
        found: list[tuple[Any, ...] | None] = [None] * len(points)
        for i, cell, miss, weights in self._located(points):
            nodes = self.cells[cell]
            fixed = weights @ self.held[nodes], weights @ self.driven[nodes]
            found[i] = miss, self.rows[nodes], weights, fixed
        first, entries, boundary = ranks.offset(count), [], []
        for i, offers in enumerate(zip(*ranks.everyones(found), strict=True)):
            valid = [offer for offer in offers if offer is not None and offer[0] < 0.1]
            if not valid:
                where = ", ".join(f"{value:g}" for value in points[i])
                raise InputError(f"{what} at ({where}) lies outside {domain}. Move it inside.")
            _, rows, weights, fixed = min(valid, key=lambda offer: offer[0])
            own = (rows >= first) & (rows < first + count) & (abs(weights) > 1e-11)
            entries.append((weights[own], np.full(own.sum(), i), rows[own] - first))
            boundary.append(fixed)
        values, sensors, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        matrix = csr_array((values, (sensors, columns)), shape=(len(points), count))
        return Probe(matrix, *map(np.array, zip(*boundary, strict=True)))

    def _located(self, points: Array) -> Iterator[tuple[int, int, float, Array]]:
        """For each point that is near this rank's cells: its number, the cell that it misses by
        least, that miss, and the basis values there."""
        element, corners = _Element(self.reference), self.points[self.cells]
        low, high = corners.min(axis=1), corners.max(axis=1)
        margin = 0.25 * (high - low).max(axis=1, keepdims=True)
        low, high = low - margin, high + margin
        for start in range(0, len(points), _BATCH):
            batch = points[start : start + _BATCH]
            near = np.flatnonzero(((low <= batch.max(0)) & (batch.min(0) <= high)).all(axis=1))
            below, above = low[near], high[near]
            cells = [near[((below <= p) & (p <= above)).all(axis=1)] for p in batch]
            counts, pairs = [len(own) for own in cells], np.concatenate(cells)
            if not len(pairs):
                continue
            miss, weights = element.locate(corners[pairs], np.repeat(batch, counts, axis=0))
            for i, (end, count) in enumerate(zip(np.cumsum(counts), counts, strict=True)):
                if count:
                    best = end - count + np.argmin(miss[end - count : end])
                    yield start + i, pairs[best], miss[best], weights[best]


class _Element:
    """The Lagrange basis with the given nodes, from their Vandermonde matrix."""

    def __init__(self, reference: Array) -> None:
        self._centre = reference.mean(axis=0)
        self.simplex = reference.sum(axis=1).max() < 1.5
        degree = np.count_nonzero(~reference[:, 1:].round(9).any(axis=1)) - 1  # along one edge
        powers = product(range(int(degree) + 1), repeat=reference.shape[1])
        self._powers = np.array([p for p in powers if not self.simplex or sum(p) <= degree])
        self.coefficients = np.linalg.inv(self._monomials(reference))

    def _monomials(self, X: Array) -> Array:
        return (X[:, None, :] ** self._powers).prod(axis=2)

    def _basis(self, X: Array) -> Array:
        return self._monomials(X) @ self.coefficients

    def locate(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """How far each of the `points` lies outside its cell, in cell widths, and the basis values
        there."""
        X = np.tile(self._centre, (len(cells), 1))
        cells = cells - points[:, None]
        steps = 1e-4 * np.eye(X.shape[1])
        for _ in range(8):
            slopes = [(self._basis(X + h) - self._basis(X - h)) / 2e-4 for h in steps]
            jacobian = np.einsum("tcn,cng->cgt", np.array(slopes), cells)
            gap = np.einsum("cn,cng->cg", self._basis(X), cells)
            X, old = np.clip(X - np.einsum("ctg,cg->ct", np.linalg.pinv(jacobian), gap), -1, 2), X
            if abs(X - old).max() < 1e-10:
                break
        beyond = X.sum(axis=1) if self.simplex else X.max(axis=1)
        outside = np.maximum(np.maximum(beyond - 1, -X.min(axis=1)), 0)
        weights = self._basis(X)
        gap = np.linalg.norm(np.einsum("cn,cng->cg", weights, cells), axis=1)
        return outside + gap / np.ptp(cells, axis=1).max(axis=1), weights
