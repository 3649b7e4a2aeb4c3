"""Solves an implicit step of a rig by forward substitution: actuators, PDE, and then sensors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_sdre.dynamics.model import LinearSolver
from fem_sdre.support import Array, Ranks


def split(z: Array, rows: int, extra: int, ranks: Ranks) -> tuple[Array, Array]:
    """This rank's `rows` of the PDE's state, and the `extra` states, which the first rank holds."""
    return z[:rows], ranks.sum(z[rows:] if ranks.rank == 0 else np.zeros((extra, *z.shape[1:])))


def join(x: Array, extra: Array, ranks: Ranks) -> Array:
    """The reverse of `split`."""
    return np.concatenate([x, extra]) if ranks.rank == 0 else x


@dataclass(frozen=True, eq=False)
class ForwardSubstitution:
    """A `LinearSolver`. With the right-hand side (a, b, c), the actuators' states are q =
    `actuators` b. The PDE's is x = `core`^-1 (a + `push` q). The sensors' are `sensors` (c + `feed`
    H x + `through` q), with H the `readings`."""

    core: LinearSolver
    actuators: Array
    push: Array
    sensors: Array
    feed: Array
    readings: Any
    through: Array
    ranks: Ranks

    @property
    def direct(self) -> bool:
        return self.core.direct

    def solve(self, rhs: Array, enough: float = 0.0) -> Array:
        count = len(self.actuators)
        a, extra = split(rhs, len(self.push), count + len(self.sensors), self.ranks)
        q = self.actuators @ extra[:count]
        x = self.core.solve(a + self.push @ q, enough)
        sensed = self.feed @ self.ranks.sum(self.readings @ x) + self.through @ q
        return join(x, np.concatenate([q, self.sensors @ (extra[count:] + sensed)]), self.ranks)

    def close(self) -> None:
        self.core.close()
