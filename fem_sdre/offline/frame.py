"""Galerkin projection of full-order vectors and matrices onto a reduced basis.

The extended state has the coordinates of the POD modes, then those of the algebraic fields, and
then the Dirichlet inputs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_sdre.full.forces import Forces
from fem_sdre.full.model import FullModel
from fem_sdre.linalg.projection import Projection, suits
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.mesh.layout import ALGEBRAIC, DYNAMIC
from fem_sdre.reduced.basis import Basis
from fem_sdre.support import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """The trial and test functions that a basis gives a model. `reference` has the parameters at
    which terms are expanded about the origin. Any `adjoints` are further test functions."""

    model: FullModel
    basis: Basis
    reference: Array
    adjoints: Array | None = None

    @property
    def origin(self) -> Array:
        return self.basis.origin

    @cached_property
    def trial(self) -> Array:
        """A column for each coordinate of the extended state."""
        basis = self.basis
        return np.hstack([basis.modes, basis.extra]) if basis.extra.shape[1] else basis.modes

    @cached_property
    def boundary(self) -> Array:
        """The Dirichlet inputs that go with each column of `trial`."""
        driven, columns = self.model.space.driven, self.trial.shape[1]
        return np.eye(driven, columns, columns - driven)

    @cached_property
    def test(self) -> Array:
        """The test functions. The POD modes test the equations of the fields with a capacity, and
        the modes of the algebraic fields test the algebraic equations."""
        layout, basis = self.model.space.layout, self.basis
        if len(layout.fields) == 1:
            return basis.modes
        rank, rows = basis.modes.shape[1], len(basis.scales)
        test = self.trial[:, :rows] / basis.scales**2
        test[:, :rank] *= layout.rows(layout.playing(DYNAMIC))[:, None]
        test[:, rank:] *= layout.rows(layout.playing(ALGEBRAIC))[:, None]
        return test if self.adjoints is None else np.hstack([test, self.adjoints])

    def each_mode(self) -> Iterator[None]:
        """Loads each column of `trial` in turn as the field that the forms see."""
        for mode, w in zip(self.trial.T, self.boundary.T, strict=True):
            self.model.space.load(mode, w, data=False)
            yield

    def load(self, s: Array) -> None:
        """Loads the extended state s as the field that the forms see."""
        self.model.space.load(self.origin + self.trial @ s, self.boundary @ s)

    def vector(self, entries: Array) -> Array:
        return self.model.ranks.dot(self.test, entries)

    def matrix(self, A: Sparse, lifts: Array | None = None) -> Array:
        """The projection of A. `lifts` are the columns of A that belong to the Dirichlet inputs."""
        projected = self._projection(A) if suits(A) else self.vector(A @ self.trial)
        if lifts is not None:
            projected[:, projected.shape[1] - lifts.shape[1] :] += self.vector(lifts)
        return projected

    @cached_property
    def _projection(self) -> Projection:
        test = None if self.test is self.trial else self.test
        return Projection(self.model.M, self.trial, test, thrifty=self.trial.flags.f_contiguous)

    def slope(self, forces: Forces, factored: bool = False) -> Array:
        """The projected Jacobian of `forces`, or their `factored` matrix, at the loaded field and
        the current weights."""
        model, zero = self.model, np.zeros(len(self.origin))
        if not any(part.degree for part in forces.parts):
            return np.zeros((self.test.shape[1], self.trial.shape[1]))
        values = model.pattern.values(forces.factored if factored else forces.jacobian)
        lifts = [forces.tangent(zero, w, factored) for w in np.eye(model.space.driven)]
        A = model.holding(values if factored else np.nan_to_num(values, posinf=0, neginf=0))
        return self.matrix(A, np.nan_to_num(np.column_stack(lifts)) if lifts else None)
