"""One field's capacity that depends on the state or on parameters, at the quadrature points.

It is evaluated in NumPy, from its expression tree. The forms that take those values are assembled
by DOLFINx.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.classes import Coefficient, GeometricQuantity
from ufl.corealg.traversal import traverse_unique_terminals

from fem_sdre.dynamics.expression import evaluator, leaves
from fem_sdre.dynamics.path_mean import PathMean
from fem_sdre.full import analysis
from fem_sdre.full.compiler import compile_expression, compile_form
from fem_sdre.full.integrals import Integral, Integrals
from fem_sdre.full.translation import translate_expression
from fem_sdre.problem.fields import Ode
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError

_STEP = 1e-6  # of a central difference, relative to the state


def _rule(cell: Any, degree: int) -> tuple[Array, Array]:
    """Points and positive weights: those of the vertex rule for the degree 0."""
    if not degree:
        points = basix.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    points, weights = basix.make_quadrature(cell, degree)
    if weights.min() > 0:
        return points, weights
    return basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi)


class FieldCapacity:
    """The capacity of the field `name`, which has the components `kinds`.

    `inner` has the positions of its parameters. It is `nonlinear` if it holds the state, and
    `uniform` if it holds neither that nor the position. It is `integrable` if it is the derivative
    of an enthalpy: if it holds no more of the state than the field's own value.
    """

    def __init__(self, problem: Problem, name: str, integrals: Integrals) -> None:
        field, space = problem.system[name], integrals.space
        self._integrals, self._space, self._problem, self._field = integrals, space, problem, field
        self.name, self.kinds = name, problem.select(name, "")
        self.label = "the capacity" + (f" of field {name!r}" if problem.fields else "")
        what = "T" + self.label[1:]
        if isinstance(field.capacity, str):
            expression = integrals.parameters[problem.names.index(field.capacity)]
        else:
            expression = integrals.call(what, field.capacity.function, integrals.y)
        expanded = expand_derivatives(expression)
        if analysis.holds_sides(expanded) or analysis.holds_normal(expanded):
            raise InputError(
                f"{what} is needed inside the cells, so it cannot hold avg, jump or a normal."
            )
        if analysis.derivative_order(expanded, space.field) > 1:
            raise InputError(
                f"{what} holds a second derivative. Give that a field without capacity."
            )
        refusal = f"{what} holds {{}}. Write it with y, position and elementary functions."
        translation = translate_expression(expression, integrals, refusal)
        self.tree, self._data = translation.tree, translation.data
        self.inner, self.nonlinear = leaves(self.tree, "parameter"), bool(translation.states)
        self._states, self.uniform = translation.states, not (self.nonlinear or self._data)
        self.integrable = self._holds_only(self.kinds if len(self.kinds) == 1 else [])
        self._evaluate, self._mean = evaluator(self.tree), PathMean(self.tree)
        self._is_ode = isinstance(field, Ode)
        if self._is_ode:
            self._require_no_position(what)

    def _holds_only(self, kinds: Iterable[int]) -> bool:
        """Whether it holds no more of the state than the values of these components."""
        pieces = self._space.elements.pieces(self._space.field)
        return {*self._states} <= {pieces[k] for k in kinds}

    def _require_no_position(self, what: str) -> None:
        fields = enumerate(self._problem.components.values())
        odes = [k for k, name in fields if isinstance(self._problem.system[name], Ode)]
        terminals = (node for leaf in self._data for node in traverse_unique_terminals(leaf))
        constant = not any(isinstance(n, GeometricQuantity | Coefficient) for n in terminals)
        if not (constant and self._holds_only(odes)):
            raise InputError(
                f"{what} belongs to an Ode, so it cannot hold the position or a field on the mesh. "
                "Give the field's mean an Ode without capacity, and use that."
            )

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """The points and weights on the reference cell. An Ode needs just one."""
        cell = self._space.mesh.basix_cell()
        if self._is_ode:
            return basix.geometry(cell).mean(axis=0)[None], np.ones(1)
        return _rule(cell, 0 if self._problem.lumped else 2 * self._field.degree + 2)

    def _holder(self) -> Any:
        """A new coefficient of the forms, with a value at each point."""
        mesh, (points, weights) = self._space.mesh, self._quadrature
        if self._is_ode:
            return fem.Constant(mesh, 0.0)
        element = basix.ufl.quadrature_element(mesh.basix_cell(), points=points, weights=weights)
        return fem.Function(fem.functionspace(mesh, element))

    def _fill(self, holder: Any, values: Array) -> None:
        if self._is_ode:
            holder.value = self._space.ranks.sum(values.sum())
        else:
            holder.x.array[self._dofs] = values

    @cached_property
    def _values(self) -> Any:
        """What stands for the capacity in the forms."""
        return self._holder()

    @cached_property
    def _cells(self) -> Array:
        """This rank's own cells on which the field lives. An Ode takes one cell of one rank."""
        mesh, shares = self._space.mesh, self._integral.cover.shares
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        if self._is_ode:
            return cells[: int(self._space.ranks.offset(len(cells)) == 0)]
        return cells if shares is None else cells[shares[cells] > 0]

    @cached_property
    def _dofs(self) -> Array:
        return self._values.function_space.dofmap.list[self._cells].ravel()

    def _compiled(self, expressions: list[Any], middle: bool = False) -> Any:
        points = self._quadrature[0]
        points = 0 * points + points.mean(axis=0) if middle else points
        return compile_expression(ufl.as_vector(expressions), points, self._space.mesh, self.label)

    def _at_points(self, compiled: Any) -> Array:
        values = compiled.eval(self._space.mesh, self._cells)
        return np.ascontiguousarray(values.reshape(-1, compiled.value_size).T)

    @cached_property
    def _state_leaves(self) -> Any:
        return self._compiled(self._states)

    @cached_property
    def data(self) -> Array:
        """The tree's data, as (leaves, points). Under the vertex rule they are taken in the middle
        of each cell, since a vertex may lie between two materials."""
        if not self._data:
            return np.empty((0, 1 if self.uniform else len(self._cells) * len(self._quadrature[1])))
        return self._at_points(self._compiled(self._data, self._problem.lumped))

    def positions(self) -> Array:
        """Of the points, as (points, dimension)."""
        return self._at_points(self._compiled([*ufl.SpatialCoordinate(self._space.mesh)])).T

    def states(self) -> Array:
        """The tree's states at the loaded field, as (leaves, points)."""
        return self._at_points(self._state_leaves) if self.nonlinear else self.data[:0]

    @np.errstate(all="ignore")
    def at(self, y: Array, mu: Array) -> Array:
        """The capacity at each point, for those `states`. A `uniform` one has just one point."""
        return np.full(y.shape[1], self._evaluate(y, self.data, mu))

    def mean(self, y0: Array, y1: Array, mu: Array) -> Array:
        """The mean capacity on the straight line between two `states`."""
        return self._mean(y0, y1, self.data, mu) if self.nonlinear else self.at(y1, mu)

    @cached_property
    def _integral(self) -> Integral:
        product = self._values * self._integrals.product(self.kinds)
        return self._integrals.over(None, product, self.label)

    @cached_property
    def _change(self) -> Any:
        return fem.Function(self._space.functions)

    @cached_property
    def _matrix(self) -> Any:
        return compile_form(self._integral.form, self.label)

    @cached_property
    def _action(self) -> Any:
        return compile_form(ufl.action(self._integral.form, self._change), self.label)

    def matrix(self, values: Array) -> Any:
        """The compiled form of the field's mass matrix, with these values of the capacity."""
        self._fill(self._values, values)
        return self._matrix

    def times(self, values: Array, e: Array) -> Array:
        """That matrix times a change e of the state."""
        self._fill(self._values, values)
        self._space.load(e, into=self._change, data=False)
        return self._space.vector(self._action)

    @cached_property
    def _slopes(self) -> list[Any]:
        return [self._holder() for _ in self._states]

    @cached_property
    def _coupling(self) -> Any:
        integrals, swap = self._integrals, {self._space.field: self._integrals.trial}
        pairs = zip(self._slopes, self._states, strict=True)
        change = sum(slope * ufl.replace(leaf, swap) for slope, leaf in pairs)
        product = ufl.replace(integrals.product(self.kinds), {integrals.trial: self._change})
        form = self._integral.form + integrals.over(None, change * product, self.label).form
        return compile_form(form, f"the Jacobian of {self.label}")

    def jacobian(self, y0: Array, y1: Array, e: Array, mu: Array) -> Any:
        """The compiled form of the derivative of `times`(`mean`, e) in the state at y1, where e is
        that state less the one at y0."""
        if self.integrable:
            return self.matrix(self.at(y1, mu))
        sizes = np.maximum(abs(y0), abs(y1)).max(axis=1, initial=0.0)
        sizes = np.max(self._space.ranks.everyones(sizes), axis=0)
        steps = np.diag(_STEP * np.where(sizes, sizes, 1e-6))[:, :, None]
        for slope, h in zip(self._slopes, steps, strict=True):
            change = self.mean(y0, y1 + h, mu) - self.mean(y0, y1 - h, mu)
            self._fill(slope, np.nan_to_num(change / (2 * h.sum()), posinf=0, neginf=0))
        self._fill(self._values, self.mean(y0, y1, mu))
        self._space.load(e, into=self._change, data=False)
        return self._coupling
