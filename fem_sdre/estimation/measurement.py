"""What the controller is told about the plant."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_sdre.core.model import Model
from fem_sdre.core.noise import normal
from fem_sdre.core.ranks import Array
from fem_sdre.reduced.basis import Basis
from fem_sdre.reduced.model import ReducedModel


class State:
    """A state as nodal values or in POD coordinates. The other form is made when asked for."""

    def __init__(
        self, basis: Basis | None, full: Array | None = None, reduced: Array | None = None
    ) -> None:
        self.basis, self._full, self._reduced = basis, full, reduced
        self.is_nodal = full is not None

    @property
    def full(self) -> Array:
        if self._full is None:
            assert self.basis is not None and self._reduced is not None
            self._full = self.basis.lift(self._reduced)
        return self._full

    @property
    def reduced(self) -> Array:
        if self._reduced is None:
            assert self.basis is not None
            self._reduced = self.basis.project(self.full)
        return self._reduced

    def for_model(self, model: Model) -> Array:
        return self.reduced if isinstance(model, ReducedModel) else self.full


@dataclass(frozen=True, eq=False)
class Readings:
    """`values` at a few points, where the POD modes have the values `modes`."""

    values: Array
    modes: Array


Measurement = State | Readings
Sensor = Callable[[State, int], Measurement]
"""Measures the plant's true state at a step."""


def nodal_sensor(noise: float, seed: int, keys: Array) -> Sensor:
    """The whole state, with noise at each node. `keys` are the nodes' `point_keys`."""
    return lambda state, step: State(state.basis, state.full + noise * normal(keys, seed, 1, step))


def projected_sensor(noise: float, seed: int, basis: Basis) -> Sensor:
    """What `nodal_sensor` looks like in POD coordinates, without touching the mesh."""
    root, random = noise * np.linalg.cholesky(basis.noise_covariance), np.random.default_rng(seed)
    return lambda state, step: State(
        basis, reduced=state.reduced + root @ random.standard_normal(len(root))
    )


def point_sensors(noise: float, seed: int, basis: Basis, points: Array) -> Sensor:
    sampler = basis.grid.sampler(points, len(basis.modes), basis.ranks)
    modes, random = basis.ranks.sum(sampler @ basis.modes), np.random.default_rng(seed)

    def measure(state: State, step: int) -> Measurement:
        values = basis.ranks.sum(sampler @ state.full) if state.is_nodal else modes @ state.reduced
        return Readings(values + noise * random.standard_normal(len(values)), modes)

    return measure
