"""Evaluates the POD modes and a coefficient's data at quadrature points, which are the candidates
for DEIM."""

from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fem_sdre.full.analysis import holds_normal
from fem_sdre.full.compiler import compile_expression
from fem_sdre.full.integrals import Integral
from fem_sdre.full.space import Space
from fem_sdre.full.translation import Translation
from fem_sdre.offline.frame import Frame
from fem_sdre.reduced.coefficient import Coefficient
from fem_sdre.support import Array
from fem_sdre.support.noise import point_keys

_CANDIDATES = 4000


def quadrature(integral: Integral, cell: Any) -> tuple[Array, Array]:
    """The points and weights of the integral's rule on a reference `cell`."""
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    for function in extract_coefficients(integral.integrand):
        if function.ufl_element().has_custom_quadrature:  # FFCx then takes that function's rule
            return function.ufl_element().custom_quadrature()
    metadata = integral.measure.metadata()
    if metadata.get("quadrature_rule") == "vertex":
        points = basix.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    return basix.make_quadrature(cell, metadata["quadrature_degree"])


def _symmetric(points: Array, cell: Any) -> Array:
    """The points on a reference facet, with their images under its rotations and reflections.
    Gauss rules have these already, except on a triangle."""
    if cell != basix.CellType.triangle:
        return points
    barycentric = np.column_stack([points, 1 - points.sum(axis=1)])
    images = np.vstack([barycentric[:, order] for order in permutations(range(3), 2)])
    return images[np.unique(images.round(9), axis=0, return_index=True)[1]]


class _Leaves(NamedTuple):
    """Leaves as one compiled vector, and a mask of those that are read on the side "-"."""

    compiled: Any
    opposite: Array


class PointSampler:
    """Samples a translated expression at the quadrature points of its integral's cells or
    facets."""

    def __init__(self, space: Space, integral: Integral, translation: Translation) -> None:
        self.space, self.integral, self._translation = space, integral, translation
        cell = space.mesh.basix_cell()
        self._by_facet = any(map(holds_normal, translation.data))
        if integral.cover.facets is None:
            points = quadrature(integral, cell)[0][None]
        else:
            facet = basix.cell.subentity_types(cell)[-2][0]
            points = quadrature(integral, facet)[0]
            points = (_symmetric(points, facet) if integral.cover.two_sided else points)[None]
            if not self._by_facet:
                corners = basix.geometry(cell)[np.array(basix.topology(cell)[-2])]
                edges = corners[:, 1 : 1 + points.shape[2]] - corners[:, :1]
                points = corners[:, :1] + points[0] @ edges
        self._shape = points.shape[:2]
        self.points = np.concatenate(points)
        self._state = self._leaves(translation.states)
        self._data = self._leaves(translation.data) if translation.data else None
        if integral.cover.two_sided:
            self._position = self.compile(ufl.SpatialCoordinate(space.mesh))

    def compile(self, expression: Any) -> Any:
        return compile_expression(expression, self.points, self.space.mesh, self.integral.label)

    def _leaves(self, leaves: list[Any]) -> _Leaves:
        opposite = [isinstance(leaf, ufl.classes.Restricted) for leaf in leaves]
        bare = [
            leaf.ufl_operands[0] if o else leaf for leaf, o in zip(leaves, opposite, strict=True)
        ]
        return _Leaves(self.compile(ufl.as_vector(bare)), np.array(opposite))

    def _partners(self, entities: Array) -> Array | None:
        """For each point of the side "+", the index of the same point on the side "-". Two cells
        may see their facet in different orientations."""
        if not self.integral.cover.two_sided:
            return None
        count, shape = self._shape[1], (len(entities), self._shape[1], self._position.value_size)
        near, far = (
            self._one_side(self._position, side).reshape(shape) for side in np.hsplit(entities, 2)
        )
        nearest = np.linalg.norm(near[:, :, None] - far[:, None], axis=3).argmin(axis=2)
        return (nearest + count * np.arange(len(entities))[:, None]).ravel()

    def _values(self, leaves: _Leaves, entities: Array, partners: Array | None) -> Array:
        values = self._one_side(leaves.compiled, entities[:, :2])
        if not leaves.opposite.any():
            return values
        others = self._one_side(leaves.compiled, entities[:, 2:])[partners]
        return np.where(leaves.opposite, others, values)

    def _one_side(self, expression: Any, entities: Array) -> Array:
        """An array of points by components. Each row of `entities` is a cell and a local facet, or
        a cell and 0."""
        where = entities if self._by_facet else entities[:, 0]
        values = expression.eval(self.space.mesh, np.ascontiguousarray(where))
        values = values.reshape(len(entities), *self._shape, expression.value_size)
        values = values[np.arange(len(entities)), 0 if self._by_facet else entities[:, 1]]
        return values.reshape(-1, expression.value_size)

    def coefficient(self, frame: Frame, entities: Array) -> Coefficient:
        """The expression at the points of all ranks' `entities`. It is the same on every rank."""
        stack, at = self.space.ranks.stack, (entities, self._partners(entities))
        modes = stack(np.dstack([self._values(self._state, *at) for _ in frame.each_mode()]))
        self.space.load(frame.origin)
        origin = stack(self._values(self._state, *at))
        data = origin[:, :0] if self._data is None else stack(self._values(self._data, *at))
        arrays = modes.transpose(1, 0, 2).copy(), data.T.copy(), origin.T.copy()
        return Coefficient(
            self._translation.tree, *arrays, np.zeros(len(origin.T)), frame.reference
        )

    def candidates(self, frame: Frame) -> Coefficient:
        """The expression at a few thousand points of the integral's region, which do not depend on
        the number of ranks. Each point comes once for each value or derivative of v."""
        elements, mesh, ranks = self.space.elements, self.space.mesh, self.space.ranks
        entities, shares = self.integral.cover.facets, self.integral.cover.shares
        if entities is None:
            cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
            cells = cells if shares is None else cells[shares[cells] > 0]
            entities = np.column_stack([cells, np.zeros_like(cells)])
        points, nodes = elements.points[elements.dofs[0]], elements.scalars[0].dofmap.list
        if self.integral.cover.two_sided or elements.odes:
            points, nodes = mesh.geometry.x, mesh.geometry.dofmaps[0]
        centres = sum(points[corner] for corner in nodes[entities[:, 0]].T)
        keys = point_keys(np.asarray(centres), ranks) + entities[:, 1].astype(np.uint64)
        tests = len(self._translation.tests)
        count = max(_CANDIDATES // self._shape[1] // max(tests // 2, 1), 500)
        chosen = keys <= np.sort(ranks.stack(np.sort(keys)[:count]))[:count][-1]
        order = np.argsort(np.repeat(ranks.stack(keys[chosen]), self._shape[1]), kind="stable")
        found = self.coefficient(frame, entities[chosen]).at(np.tile(order, max(tests, 1)))
        switches = np.repeat(np.eye(tests), len(order), axis=1).reshape(tests, found.data.shape[1])
        return replace(found, data=np.vstack([found.data, switches]))
