"""What sensors read from the extended state of a reduced model."""

from dataclasses import dataclass

import numpy as np

from fem_sdre.reduced.equations import Equations
from fem_sdre.reduced.parts import Sampled
from fem_sdre.support import Array

_ONE = np.ones(1)


@dataclass(frozen=True, eq=False)
class Readout:
    """`H` s + `offset`, plus the `parts` that are not affine, each for the sensor that owns it.

    `balance` adds what the forces give a field that enforces a constraint, as a pressure does.
    `signature` has the full model's readings at a probe state, to tell problems by.
    """

    H: Array
    offset: Array
    signature: Array
    parts: tuple[Sampled, ...] = ()
    balance: Equations | None = None

    @property
    def is_affine(self) -> bool:
        return not self.parts and self.balance is None

    def values(self, s: Array, mu: Array, w: Array) -> Array:
        """s, mu and w are vectors, or have one column for each of several cases."""
        values = ((self.H @ s).T + self.offset).T
        for part in self.parts:
            values[part.owner] += part.value(s, mu)[0]
        return values if self.balance is None else values + self.balance.forces(s, mu, w)

    def slope(self, s: Array, mu: Array, w: Array) -> Array:
        """The derivative in s."""
        slope = self.H.copy() if self.balance is None else self.H + self.balance.jacobian(s, mu, w)
        for part in self.parts:
            slope[part.owner] += part.slope(s[:, None], _ONE, mu)[0]
        return slope
