"""The degree-of-freedom layout: which field and which node each row of a state belongs to.

It needs no DOLFINx, so a saved model can use it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import vstack

from fem_sdre.mesh.grid import Grid, Probe
from fem_sdre.support import SERIAL, Array, Ranks, require_choice
from fem_sdre.support.noise import point_keys

DYNAMIC, ALGEBRAIC, MULTIPLIER = "dynamic", "algebraic", "multiplier"
"""The roles of a field.

A dynamic field has a time derivative, an algebraic one is determined by its own equation, and a
Lagrange multiplier enforces a constraint on other fields.
"""


class Component(NamedTuple):
    """A scalar field, or one coordinate of a vector field."""

    name: str
    field: str
    role: str
    grid: Grid


class Sites(NamedTuple):
    """Points at which to evaluate a state. `kinds` has the index of each one's component."""

    points: Array
    kinds: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """The node and the component of each of this rank's rows of a state.

    `nodes` has the rows' coordinates, and `kinds` their indices in `components`.
    """

    components: tuple[Component, ...]
    nodes: Array
    kinds: Array
    ranks: Ranks = SERIAL

    @property
    def fields(self) -> dict[str, str]:
        """The role of each field."""
        return {component.field: component.role for component in self.components}

    @property
    def driven(self) -> int:
        """The number of inputs and parameters that may set Dirichlet data, or zero if none does."""
        return self.components[0].grid.driven.shape[1]

    @cached_property
    def keys(self) -> Array:
        """A hash of each row's node and component, for random numbers that ignore the partition."""
        return point_keys(self.nodes, self.ranks, self.kinds)

    @property
    def labels(self) -> Array:
        """The name of each row's component."""
        return np.array([component.name for component in self.components])[self.kinds]

    def select(self, name: str, what: str = "field") -> list[int]:
        """The indices of the components of the field `name`, or of the component `name`."""
        require_choice(what, name, {**self.fields, **{c.name: 0 for c in self.components}})
        return [k for k, c in enumerate(self.components) if name in (c.name, c.field)]

    def playing(self, *roles: str) -> list[int]:
        """The indices of the components that have one of the `roles`."""
        return [k for k, component in enumerate(self.components) if component.role in roles]

    def rows(self, kinds: Sequence[int]) -> Array:
        """A mask of this rank's rows that belong to the components `kinds`."""
        return np.isin(self.kinds, kinds)

    def _domain(self, kind: int) -> str:
        """Where a component lives, for errors. A problem without `fields` has just the field y."""
        if list(self.fields) == ["y"]:
            return "the mesh"
        return f"the mesh, or outside the region of the field {self.components[kind].field!r}"

    def probe(self, sites: Sites, what: str = "The sensor") -> Probe:
        """The map that evaluates a state at the `sites`, in their order. It is collective."""
        used = np.unique(sites.kinds)
        parts = [
            self.components[k].grid.probe(
                sites.points[sites.kinds == k], len(self.nodes), self.ranks, what, self._domain(k)
            )
            for k in used
        ]
        order = np.argsort(np.argsort(sites.kinds, kind="stable"))
        weights, offsets, feeds = zip(*parts, strict=True)
        return Probe(
            vstack(weights, format="csr")[order],
            np.concatenate(offsets)[order],
            np.concatenate(feeds)[order],
        )
