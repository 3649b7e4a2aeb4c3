"""What full and reduced models have in common: M x' = sum_j mu_j A_j(x) x + B(x) u."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from fem_sdre.core.ranks import Array, Ranks

Progress = Callable[[str, int, int], None]
"""Told the name of a stage, how much of it is done, and its total."""
Parameters = Callable[[float], Array]
"""All parameters at a time."""


def no_progress(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


@dataclass(frozen=True, eq=False)
class Setting:
    """All that a controller may know of a problem besides its operators."""

    names: tuple[str, ...]
    known: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]
    control_weight: Array
    dt: float
    t_end: float

    @property
    def steps(self) -> int:
        return math.ceil(self.t_end / self.dt - 1e-9)

    @cached_property
    def unknown(self) -> Array:
        """The positions of the unknown parameters in `names`."""
        return np.array([j for j, name in enumerate(self.names) if name in self.bounds], dtype=int)

    @cached_property
    def lower(self) -> Array:
        return np.array([self.bounds[self.names[j]][0] for j in self.unknown], dtype=float)

    @cached_property
    def upper(self) -> Array:
        return np.array([self.bounds[self.names[j]][1] for j in self.unknown], dtype=float)

    def complete(self, unknown: Array) -> Array:
        """All parameters, given the unknown ones."""
        mu = np.array([self.known.get(name, 0.0) for name in self.names])
        mu[self.unknown] = unknown
        return mu


class LinearSolver(Protocol):
    def solve(self, rhs: Array) -> Array:
        """Solve for a vector, or for each column of a matrix. The answer may be rough."""

    def close(self) -> None: ...


class GainSolver(Protocol):
    def gain(self, x: Array, mu: Array) -> Array:
        """K = R^-1 B(x)^T X M, where X solves the Riccati equation of A(x; mu)."""

    def close(self) -> None: ...


class Model(Protocol):
    """A semi-discrete PDE. Its states are NumPy arrays that hold this rank's rows."""

    setting: Setting
    ranks: Ranks
    initial: Array
    factorisation_cost: int
    """What `linearise` costs, in Newton iterations."""

    def mass(self, x: Array) -> Array:
        """M x."""

    def rate(self, x: Array, mu: Array) -> Array:
        """sum_j mu_j A_j(x) x."""

    def terms(self, x: Array) -> Array:
        """The columns A_j(x) x."""

    def inputs(self, x: Array) -> Array:
        """B(x). The same array each time, if it does not depend on x."""

    def outputs(self, x: Array) -> Array:
        """C x."""

    def linearise(self, x: Array, mu: Array, u: Array, dt: float) -> LinearSolver:
        """A solver for M - dt J, with J the derivative of the right-hand side in x."""

    def gain_solver(self) -> GainSolver:
        """A Riccati solver that starts each equation from the last."""


def l2_norm(model: Model, x: Array) -> float:
    return max(float(model.ranks.dot(x, model.mass(x))), 0.0) ** 0.5
