"""The POD basis: projects nodal values to reduced states, lifts them back, and places sensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_sdre.linalg.pivoted_qr import pivot_rows, take_rows
from fem_sdre.mesh.layout import Layout, Sites
from fem_sdre.support import Array, InputError, Ranks
from fem_sdre.support.checks import whole


def require_room(sensors: int, nodes: int) -> None:
    if whole("The number of sensors", sensors) > nodes:
        raise InputError(f"{sensors} sensors do not fit on {nodes} nodes. Use fewer.")


@dataclass(frozen=True, eq=False)
class Basis:
    """This rank's rows of y = `origin` + `modes` x + `extra` (z, w).

    x is the reduced state, z has the coordinates of the algebraic fields, and w the inputs, if any
    reaches the boundary data. Together they are the extended state. `duals` give x from y.
    `importance` weighs the modes, and the test functions are the modes over `scales` squared.
    `readout` has a column for each output, which gives its change from that of y.
    """

    modes: Array
    duals: Array
    singular_values: Array
    layout: Layout
    origin: Array
    extra: Array
    scales: Array
    importance: Array
    readout: Array

    @property
    def ranks(self) -> Ranks:
        return self.layout.ranks

    @property
    def nodes(self) -> Array:
        return self.layout.nodes

    @cached_property
    def shift(self) -> Array:
        """The coordinates that the origin would have, measured from zero."""
        return self.ranks.dot(self.duals, self.origin)

    def project(self, y: Array) -> Array:
        return self.ranks.dot(self.duals, y - self.origin)

    def lift(self, x: Array) -> Array:
        """From a reduced or an extended state."""
        rank = self.modes.shape[1]
        y = self.modes @ x[:rank] + self.origin
        return y if len(x) == rank else y + self.extra @ x[rank:]

    def noise_covariance(self, levels: Array) -> Array:
        """The covariance of `project` under independent nodal errors of these deviations."""
        weighted = self.duals * np.reshape(levels, (-1, 1))
        return self.ranks.dot(weighted, weighted)

    def at(self, sites: Sites) -> tuple[Array, Array]:
        """H and h, such that the values at the sites are H times the extended state, plus h."""
        weights, offset, feed = self.layout.probe(sites)
        H = self.ranks.sum(np.hstack([weights @ self.modes, weights @ self.extra]))
        H[:, H.shape[1] - feed.shape[1] :] += feed
        return H, offset + self.ranks.sum(weights @ self.origin)

    def place(self, count: int, kinds: Sequence[int]) -> Sites:
        """`count` nodes of those components, each where the fields are least known from the ones
        before it."""
        layout, ranks = self.layout, self.ranks
        rows = np.flatnonzero(layout.rows(kinds))
        require_room(count, int(ranks.sum(len(rows))))
        weighted = self.modes[rows] * self.importance
        if len(layout.fields) > 1:  # their units must not decide
            for field in layout.fields:
                own = np.isin(layout.kinds[rows], layout.select(field))
                weighted[own] /= max(ranks.everyones(abs(weighted[own]).max(initial=0.0))) or 1.0
        chosen = pivot_rows(weighted, count, layout.keys[rows], ranks, noise=1e-4)
        points, own = (take_rows(a[rows], chosen, ranks) for a in (layout.nodes, layout.kinds))
        return Sites(points, np.rint(own).astype(int))
