"""The affine part of the right-hand side, in its affine parameter decomposition.

Each term's matrix and vectors are assembled once. A change of the parameters only sums them anew.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from fem_sdre.dynamics import Setting
from fem_sdre.full.compiler import compile_form
from fem_sdre.full.forces import Forces
from fem_sdre.full.integrals import Integral, Integrals
from fem_sdre.full.pattern import Pattern
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.mesh.layout import Sites
from fem_sdre.support import Array, InputError


class Affine:
    """The function sum_j mu_j (A_j x + c_j + G_j w) + B w.

    `matrices`, `constants` and `lifts` hold the A_j, c_j and G_j by j. The G_j come from lifting
    the Dirichlet inputs, and `driving` marks those inputs. `own` and `holding` are the methods of
    `Discretisation` that make a matrix of an array of values.
    """

    def __init__(
        self,
        setting: Setting,
        integrals: Integrals,
        pattern: Pattern,
        own: Callable[[Array], Sparse],
        holding: Callable[[Array], Sparse],
    ) -> None:
        self._space = space = integrals.space
        self._holding = holding
        terms = [term for term in integrals.terms if term.is_affine]
        self.forces = Forces("the linear terms", terms, integrals)
        self.matrices: dict[int, Array] = {}
        for term in terms:
            if term.degree:
                form = ufl.derivative(term.form, space.field, integrals.trial)
                values = self._finite(pattern.values(compile_form(form, term.label)), term)
                self.matrices[term.owner] = self.matrices.get(term.owner, 0) + values
        self.driving = space.ranks.sum(abs(space.boundary.driven).sum(axis=0)) > 0
        self.constants: dict[int, Array] = {}
        self.lifts: dict[int, Array] = {}
        for term in terms:
            self._add_vectors(term)
        self.B = np.zeros((space.size, setting.drives))
        for actuator in integrals.actuators:
            if actuator.is_constant:
                self.B[:, actuator.owner] = self._column(actuator)
        self._values, self._mu = np.zeros(pattern.size), np.zeros(len(setting.names))
        self._sum = own(self._values)
        self._constant: Array | float = 0.0
        self._effects = self.B

    def _finite(self, values: Array, integral: Integral) -> Array:
        if self._space.ranks.sum(float(not np.isfinite(values).all())):
            raise InputError(f"The values of {integral.label} are not finite.")
        return values

    def _add_vectors(self, term: Integral) -> None:
        space, zero, owner = self._space, np.zeros(self._space.size), term.owner
        self.forces.isolate(term, np.empty(0))
        space.load(zero)
        if space.lifted or not term.lowest:
            constant = self._finite(space.vector(self.forces.residual), term)
            self.constants[owner] = self.constants.get(owner, 0) + constant
        if space.driven and term.degree:
            lift = np.column_stack([self.forces.tangent(zero, w) for w in np.eye(space.driven)])
            self.lifts[owner] = self.lifts.get(owner, 0) + lift

    def _column(self, actuator: Integral) -> Array:
        space, what = self._space, actuator.label.capitalize()
        if (points := actuator.cover.points) is None:
            whole = space.elements.assemble(compile_form(actuator.form, actuator.label))
            column, size = space.restrict(whole), space.ranks.norm(whole)
        else:
            column = np.sum([self._point_source(actuator, point) for point in points], axis=0)
            size = space.ranks.norm(column)
        if space.ranks.norm(self._finite(column, actuator)) <= 1e-12 * size:
            raise InputError(
                f"{what} is zero, or touches only nodes that are held at zero or at other "
                "Dirichlet data. Move it, leave its part of the boundary out of dirichlet, or let "
                "it set the boundary value with fs.Actuator(region, dirichlet=1)."
            )
        return column

    def _point_source(self, actuator: Integral, point: Array) -> Any:
        coefficient, what = actuator.coefficient, actuator.label.capitalize()
        try:
            factors = [
                float(c(tuple(point)))
                for c in (coefficient if coefficient.ufl_shape else [coefficient])
            ]
        except Exception:
            raise InputError(
                f"{what} is at a Point, so its coefficient may hold only numbers and the position."
            ) from None
        sites = Sites(np.tile(point, (len(factors), 1)), np.array(actuator.kinds))
        return np.array(factors) @ self._space.layout.probe(sites, what).weights

    def _combine(self, mu: Array) -> None:
        if (mu != self._mu).any():
            self._values[:], self._mu = 0, mu.copy()
            for owner, values in self.matrices.items():
                self._values += mu[owner] * values
            self._constant = sum(mu[owner] * c for owner, c in self.constants.items())
            if self.lifts:
                self._effects = self.B + sum(mu[owner] * G for owner, G in self.lifts.items())

    def values(self, mu: Array) -> Array:
        """The values of sum_j mu_j A_j. The next call overwrites them."""
        self._combine(mu)
        return self._values

    def effects(self, mu: Array) -> Array:
        """The input matrix B + sum_j mu_j G_j."""
        self._combine(mu)
        return self._effects

    def rate(self, x: Array, mu: Array, w: Array) -> Array:
        self._combine(mu)
        rate = self._sum @ x
        rate += self._effects.dot(w)  # with one input, `@` does without BLAS
        if self.constants:
            rate += self._constant
        return rate

    def terms(self, x: Array, w: Array) -> Array:
        """The column A_j x + c_j + G_j w for each parameter j."""
        columns = np.zeros((len(x), len(self._mu)), order="F")
        for owner, values in self.matrices.items():
            columns[:, owner] = self._holding(values) @ x
        for owner, constant in self.constants.items():
            columns[:, owner] += constant
        for owner, lift in self.lifts.items():
            columns[:, owner] += lift @ w
        return columns
