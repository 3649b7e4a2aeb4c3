"""What the controller is told about the plant."""

from dataclasses import dataclass

from fem_sdre.dynamics.model import Model
from fem_sdre.reduced.basis import Basis
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support.ranks import Array


class State:
    """A state as nodal values or as an extended reduced state. The other form is made when asked
    for."""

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

    def for_model(self, model: Model) -> Array:
        return self.reduced if isinstance(model, ReducedModel) else self.full


@dataclass(frozen=True, eq=False)
class Readings:
    """`values` at the sensors, or at all ranks' nodes, with NaN where one is missing."""

    values: Array


Measurement = State | Readings
