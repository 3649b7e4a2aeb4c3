"""The POD basis: the link between nodal values and reduced states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_sdre.core.checks import whole
from fem_sdre.core.errors import InputError
from fem_sdre.core.noise import point_keys
from fem_sdre.core.ranks import SERIAL, Array, Ranks
from fem_sdre.mesh.grid import Grid
from fem_sdre.reduced.pivots import pivot_rows, take_rows


def require_room(sensors: int, nodes: int) -> None:
    if whole("The number of sensors", sensors) > nodes:
        raise InputError(f"{sensors} sensors do not fit on {nodes} nodes. Use fewer.")


@dataclass(frozen=True, eq=False)
class Basis:
    """This rank's rows of the `modes` Psi and of their `duals` M Psi, where Psi^T M Psi = I."""

    modes: Array
    duals: Array
    singular_values: Array
    grid: Grid
    ranks: Ranks = SERIAL

    def project(self, x: Array) -> Array:
        return self.ranks.dot(self.duals, x)

    def lift(self, x: Array) -> Array:
        return self.modes @ x

    @cached_property
    def nodes(self) -> Array:
        return self.grid.nodes(self.ranks.offset(len(self.modes)), len(self.modes))

    @cached_property
    def noise_covariance(self) -> Array:
        """The covariance of `project(e)` for independent nodal errors e of variance one."""
        return self.ranks.dot(self.duals, self.duals)

    def at(self, points: Array) -> Array:
        """The modes' values at any points of the domain."""
        return self.ranks.sum(self.grid.sampler(points, len(self.modes), self.ranks) @ self.modes)

    def place(self, count: int) -> Array:
        """`count` nodes, each where the field is least known from those before it."""
        require_room(count, int(self.ranks.sum(len(self.modes))))
        weighted = self.modes * np.sqrt(self.singular_values[: self.modes.shape[1]])
        keys = point_keys(self.nodes, self.ranks)
        chosen = pivot_rows(weighted, count, keys, self.ranks, noise=1e-4)
        return take_rows(self.nodes, chosen, self.ranks)
