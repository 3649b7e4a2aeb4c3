"""A measurement as the controller gets it: the whole state, or the readings of sensors."""

from dataclasses import dataclass

from fem_sdre.reduced.basis import Basis
from fem_sdre.support import Array, Stateful


class State(Stateful):
    """A state as nodal values or as an extended reduced state. The other form is made when asked
    for."""

    STATE = ("is_nodal", "extended", "_full")

    def __init__(
        self, basis: Basis | None, full: Array | None = None, extended: Array | None = None
    ) -> None:
        self.basis, self._full, self.extended = basis, full, extended
        self.is_nodal = full is not None

    @property
    def full(self) -> Array:
        if self._full is None:
            assert self.basis is not None and self.extended is not None
            self._full = self.basis.lift(self.extended)
        return self._full

    @property
    def reduced(self) -> Array:
        assert self.basis is not None
        if self.extended is None:
            self.extended = self.basis.project(self.full)
        return self.extended[: self.basis.modes.shape[1]]


@dataclass(frozen=True, eq=False)
class Readings:
    """`values` at the sensors, or at all ranks' nodes, with NaN where one is missing."""

    values: Array


Measurement = State | Readings
