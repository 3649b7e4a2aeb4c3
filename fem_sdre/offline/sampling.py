"""Evaluates the POD modes and a coefficient's data at quadrature points."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
import ufl

from fem_sdre.core.noise import point_keys
from fem_sdre.core.ranks import Array
from fem_sdre.full.compiler import compile_expression
from fem_sdre.full.integrals import Integral
from fem_sdre.full.space import Space
from fem_sdre.offline.translation import translate
from fem_sdre.reduced.interpolant import Coefficient

_CANDIDATES = 4000


def quadrature(integral: Integral, cell: Any) -> tuple[Array, Array]:
    """The points and weights of the integral's rule on a reference `cell`."""
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    metadata = integral.measure.metadata()
    if metadata.get("quadrature_rule") == "vertex":
        points = basix.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    return basix.make_quadrature(cell, metadata["quadrature_degree"])


class PointSampler:
    """A coefficient at the quadrature points of chosen cells, or of their facets.

    Making one checks that the reduced model can evaluate the coefficient.
    """

    def __init__(self, space: Space, integral: Integral) -> None:
        self.space, self.integral = space, integral
        self._translation = translate(integral, space.field)
        cell, y = space.mesh.basix_cell(), space.field
        if integral.cover.facets is None:
            points = quadrature(integral, cell)[0][None]
        else:
            on_facet = quadrature(integral, basix.cell.subentity_types(cell)[-2][0])[0]
            corners = basix.geometry(cell)[np.array(basix.topology(cell)[-2])]
            edges = corners[:, 1 : 1 + on_facet.shape[1]] - corners[:, :1]
            points = corners[:, :1] + on_facet @ edges
        self._shape = points.shape[:2]
        self.points = points.reshape(-1, points.shape[2])
        gradient = list(ufl.grad(y)) if self._translation.needs_gradient else []
        self._state = self.compile(ufl.as_vector([y, *gradient]))
        data = self._translation.data
        self._data = self.compile(ufl.as_vector(data)) if data else None

    def compile(self, expression: Any) -> Any:
        return compile_expression(expression, self.points, self.space.mesh, self.integral.label)

    def _values(self, expression: Any, entities: Array) -> Array:
        """(points, components), for rows (cell, local facet or 0)."""
        values = expression.eval(self.space.mesh, np.ascontiguousarray(entities[:, 0]))
        values = values.reshape(len(entities), *self._shape, expression.value_size)
        return values[np.arange(len(entities)), entities[:, 1]].reshape(-1, expression.value_size)

    def each_mode(self, modes: Array) -> Iterator[None]:
        """Make each mode the field in turn."""
        for mode in modes.T:
            self.space.load(mode)
            yield

    def coefficient(self, modes: Array, entities: Array) -> Coefficient:
        """At the points of all ranks' `entities`, the same on every rank."""
        stack = self.space.ranks.stack
        state = stack(
            np.dstack([self._values(self._state, entities) for _ in self.each_mode(modes)])
        )
        data = state[:, :0, 0] if self._data is None else stack(self._values(self._data, entities))
        return Coefficient(self._translation.tree, state.transpose(1, 0, 2).copy(), data.T.copy())

    def candidates(self, modes: Array) -> Coefficient:
        """At a few thousand points of the integral's region, whatever the number of ranks."""
        grid, ranks, cover = self.space.grid, self.space.ranks, self.integral.cover
        entities = cover.facets
        if entities is None:
            cells = np.arange(len(grid.cells), dtype=np.int32)
            cells = cells if cover.shares is None else cells[cover.shares[cells] > 0]
            entities = np.column_stack([cells, np.zeros_like(cells)])
        centres = sum(grid.points[nodes] for nodes in grid.cells[entities[:, 0]].T)
        keys = point_keys(np.asarray(centres), ranks) + entities[:, 1].astype(np.uint64)
        count = max(_CANDIDATES // self._shape[1], 500)
        chosen = keys <= np.sort(ranks.stack(np.sort(keys)[:count]))[:count][-1]
        order = np.argsort(np.repeat(ranks.stack(keys[chosen]), self._shape[1]), kind="stable")
        return self.coefficient(modes, entities[chosen]).at(order)
