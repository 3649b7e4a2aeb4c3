"""Computes the outlines of a problem's actuators, outputs and sensors, for plotting.

Every function is collective.
"""

from itertools import product

import numpy as np
from scipy.spatial import ConvexHull

from fem_sdre.dynamics import Target
from fem_sdre.full.model import FullModel
from fem_sdre.mesh.grid import BoundingBox
from fem_sdre.mesh.layout import Sites
from fem_sdre.mesh.tagged import entity_nodes
from fem_sdre.problem.regions import Box, Region
from fem_sdre.problem.statement import Problem
from fem_sdre.report.scene import ACTUATOR, OUTPUT, SENSOR, Mark
from fem_sdre.report.sheets import cluster_vertices
from fem_sdre.support import Array, InputError

_BINS, _BINS_OF_FACES, _MOST_PIECES = 400, 24, 4000
_THRESHOLD = 0.1
"""An actuator with a coefficient function is drawn where it exceeds this fraction of its peak."""


def find_marks(
    problem: Problem, model: FullModel, sensors: Sites | None, target: Target
) -> tuple[Mark, ...]:
    """The marks of all actuators, outputs and sensors, with the inputs and outputs numbered.

    `target` must be a target of the full model.
    """
    shapes, names, marks = Shapes(model), list(problem.components), []

    def add(role: str, label: str, kinds: list[int], found: list[Array]) -> None:
        own = tuple(shape for shape in found if len(shape))
        marks.append(Mark(role, label, tuple(names[kind] for kind in kinds), own))

    for k, actuator in enumerate(problem.drives):
        if actuator.region is None:  # an ODE state has no place
            continue
        kinds, found = problem.select(actuator.field, ""), None
        if callable(actuator.coefficient):
            effect = model.effects(target.state, target.parameters, target.input)[:, k]
            found = shapes.of_support(actuator.region, effect, kinds)
        add(ACTUATOR, str(k + 1), kinds, found or shapes.of_region(actuator.region, kinds[0]))
    number = 0
    for output in problem.means:
        kinds = problem.select(output.field, "")
        label = ",".join(str(number := number + 1) for _ in kinds)
        if output.region is not None:
            add(OUTPUT, label, kinds, shapes.of_region(output.region, kinds[0]))
    for norm in problem.norms:
        if norm.region is not None:
            kinds = problem.select(norm.field, "", default_all=True)
            for own in [[kind] for kind in kinds] if model.space.elements.homes else [kinds]:
                add(OUTPUT, "norm", own, shapes.of_region(norm.region, own[0]))
    if sensors is not None:
        for kind in np.setdiff1d(sensors.kinds, model.space.elements.odes):
            add(SENSOR, "", [kind], [sensors.points[sensors.kinds == kind, None]])
    return tuple(marks)


class Shapes:
    """Computes outlines on a model's mesh, in the format of `Mark.shapes` and of bounded size."""

    def __init__(self, model: FullModel) -> None:
        self._model, self._space, self._ranks = model, model.space, model.ranks
        self._mesh = mesh = model.space.mesh
        self._tdim, self._x = mesh.topology.dim, mesh.geometry.x[:, : mesh.geometry.dim]
        self._owned = mesh.topology.index_map(self._tdim).size_local
        self._extent = BoundingBox.of(self._x, self._ranks)
        mesh.topology.create_connectivity(self._tdim, self._tdim - 1)
        facets = mesh.topology.connectivity(self._tdim, self._tdim - 1)
        self._facets_of = facets.array.reshape(-1, mesh.ufl_cell().num_facets)

    def hull(self) -> Array:
        """The boundary of a 3D domain, or the cells of a surface or a curve."""
        cells = np.arange(self._owned, dtype=np.int32)
        return self._outline(cells) if self._tdim == 3 else self._entities(self._tdim, cells)

    def of_region(self, region: Region, kind: int) -> list[Array]:
        return [self._part(part, kind) for part in region.parts]

    def of_support(self, region: Region, effect: Array, kinds: list[int]) -> list[Array] | None:
        """The outline of the cells where `effect`, an actuator's column of B, is strong.

        It is None if the region is not made of cells, or if the effect is strong in all of them.
        """
        space, shares = self._space, self._space.coverage.cover(region, "An actuator").shares
        if shares is None:
            return None
        density = abs(effect) / self._model.node_volumes
        values = space.load(density, into=space.field.copy(), data=False).x.array
        shares = shares * space.elements.homes.get(kinds[0], 1)
        cells = np.flatnonzero(shares[: self._owned] > 0.5)
        strength = np.zeros(len(cells))
        for kind in kinds:
            nodes = space.elements.scalars[kind].dofmap.list[cells]
            strength += values[space.elements.dofs[kind][nodes]].max(axis=1)
        strong = strength >= _THRESHOLD * max(self._ranks.everyones(strength.max(initial=0.0)))
        return [self._outline(cells[strong])] if self._ranks.sum((~strong).sum()) else None

    def _part(self, part: Region, kind: int) -> Array:
        space, home = self._space, self._space.elements.homes.get(kind)
        try:
            cover = space.coverage.cover(part, "A region")
        except InputError:  # Dirichlet inputs may hold nodes that make up no cell or facet
            mask = space.coverage.nodes(part, space.elements.scalars[kind], "A region")
            return self._gather(space.elements.points[space.elements.dofs[kind][mask], None])
        if cover.points is not None:
            return cover.points[:, None]
        if cover.facets is not None:
            rows = cover.facets if home is None else space.coverage.beside(part, "", [], home)[0]
            return self._entities(self._tdim - 1, self._facets_of[tuple(rows.T)])
        assert cover.shares is not None
        if home is not None and self._ranks.sum(cover.shares[~home].sum()):
            return self._outline(np.flatnonzero((cover.shares * home)[: self._owned] > 0))
        if isinstance(part, Box) and self._tdim == self._x.shape[1]:
            ends = np.clip([part.lower, part.upper], *self._extent)
            corners = np.array([*product(*ends.T)])
            if self._tdim == 1:
                return corners[None]
            return corners[ConvexHull([*product((0, 1), repeat=self._tdim)]).simplices]
        return self._outline(np.flatnonzero(cover.shares[: self._owned] > 0))

    def _outline(self, cells: Array) -> Array:
        """The facets that belong to exactly one of all ranks' `cells`.

        In 1D, the cells themselves.
        """
        if self._tdim == 1:
            return self._entities(1, cells)
        facets = np.flatnonzero(np.bincount(self._facets_of[cells].ravel()) == 1).astype(np.int32)
        numbers = self._mesh.topology.index_map(self._tdim - 1).local_to_global(facets)
        everyones, counts = np.unique(self._ranks.stack(numbers), return_counts=True)
        return self._entities(self._tdim - 1, facets[np.isin(numbers, everyones[counts == 1])])

    def _entities(self, dim: int, entities: Array) -> Array:
        corners = self._x[entity_nodes(self._mesh, dim, entities.astype(np.int32))]
        if corners.shape[1] == 4:
            corners = corners[:, [[0, 1, 2], [1, 3, 2]]].reshape(-1, 3, corners.shape[2])
        return self._gather(corners)

    def _gather(self, corners: Array) -> Array:
        """Gathers the pieces of all ranks. If they are many, vertex clustering thins them out."""
        if self._ranks.sum(len(corners)) <= _MOST_PIECES:
            return self._ranks.stack(corners)
        _, each, gdim = corners.shape
        extent = BoundingBox.of(corners.reshape(-1, gdim), self._ranks)

        def thin(pieces: Array) -> Array:
            points = pieces.reshape(-1, gdim)
            cells = np.arange(len(points)).reshape(-1, each)
            bins = _BINS if each == 2 else _BINS_OF_FACES
            kept, cells = cluster_vertices(points, cells, extent, bins)
            return points[kept][cells]

        return thin(self._ranks.stack(thin(corners)))
