"""The unknowns: the degrees of freedom that are not fixed, absent or a periodic copy.

This module numbers them, lifts a vector of unknowns to a finite element function with its Dirichlet
data, and restricts assembled vectors to the unknowns.
"""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from fem_sdre.full.boundary import BoundaryData
from fem_sdre.full.elements import Elements
from fem_sdre.full.periodicity import Periodicity
from fem_sdre.full.symmetry import Symmetry
from fem_sdre.mesh.grid import ONE_NODE, Grid
from fem_sdre.mesh.layout import ALGEBRAIC, DYNAMIC, Component, Layout
from fem_sdre.mesh.nodal import at_nodes
from fem_sdre.mesh.tagged import as_tagged
from fem_sdre.problem.coverage import Coverage
from fem_sdre.problem.seams import find_seams
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError

_JUMP = 0.3
"""A change within one cell counts as a jump above this share of the field's range. A half-wave over
eleven cells or more changes less in each."""


class Space:
    """The map between states and finite element functions.

    A state holds the values at this rank's `free` degrees of freedom, whose global numbers start at
    `first`. `field` is the function that the forms see: the loaded state with its boundary data.
    `lifted` says whether any Dirichlet data are not zero. `driven` is the length of w, or zero if
    none of it sets a Dirichlet value.
    """

    def __init__(self, problem: Problem) -> None:
        tagged = as_tagged(problem.mesh)
        seams = find_seams(tagged, problem.periodic)
        self.mesh, self.symmetry = tagged.mesh, Symmetry(problem, tagged.mesh, seams)
        self.coverage = Coverage(tagged, seams, self.symmetry.power)
        self.elements = elements = Elements(problem, self.mesh, self.coverage)
        self.ranks, self.functions = elements.ranks, elements.functions
        self.field = fem.Function(self.functions, name="y")
        self.boundary = BoundaryData(problem, elements, self.coverage)
        spatial = len(elements.odes) < len(elements.fields)
        self.periodicity = Periodicity(elements, seams) if seams and spatial else None
        self._names = list(problem.components)
        self.roles = {n: DYNAMIC if f.dynamic else ALGEBRAIC for n, f in problem.system.items()}
        self.number()

    def number(self) -> None:
        """Numbers the unknowns. Call it again after `boundary` or `roles` have changed."""
        data, periodicity, ranks = self.boundary, self.periodicity, self.ranks
        if periodicity is not None:
            periodicity.share(data)
        free = ~(data.fixed | self.elements.absent)
        if periodicity is not None:
            free[periodicity.followers] = False
        self.free = np.flatnonzero(free)
        self.size, self.first = len(self.free), ranks.offset(len(self.free))
        self.unknowns = int(ranks.sum(self.size))
        self.rows = np.full(len(free), -1, dtype=np.int64)
        self.rows[self.free] = self.first + np.arange(self.size)
        if periodicity is not None:
            everyones = ranks.stack(self.rows[periodicity.members])
            self.rows[periodicity.members] = periodicity.own(everyones[periodicity.leaders])
            self._followers = periodicity.followers[self.rows[periodicity.followers] >= 0]
            followed = ranks.stack(self.rows[self._followers])
            self._led = self.owns(followed)
            self._leaders = followed[self._led] - self.first
            self._offset = ranks.offset(len(self._followers))
        self._fixed = np.flatnonzero(data.fixed)
        self._held, self._driven = data.held[self._fixed], data.driven[self._fixed]
        self.lifted = bool(ranks.norm(self._held))
        self.driven = self._driven.shape[1]
        vars(self).pop("layout", None)
        counts = ranks.sum(np.bincount(self.elements.kinds[self.free], minlength=len(self._names)))
        for field in self.roles:
            if not counts[np.array(self.elements.fields) == field].any():
                which = "the mesh" if len(self.roles) == 1 else f"field {field!r}"
                raise InputError(
                    f"Every node of {which} is held by Dirichlet data. Refine the mesh."
                )

    def owns(self, numbers: Array) -> Array:
        """A mask of those global numbers of unknowns that belong to this rank."""
        return (numbers >= self.first) & (numbers < self.first + self.size)

    def named(self, role: str) -> list[str]:
        """The names of the fields that play this role."""
        return [name for name, own in self.roles.items() if own == role]

    @cached_property
    def layout(self) -> Layout:
        elements, data, components = self.elements, self.boundary, []
        rows, held = elements.with_ghosts(self.rows), elements.with_ghosts(data.held)
        driven = np.empty((elements.count, self.driven))
        for k in range(self.driven):
            driven[:, k] = elements.with_ghosts(data.driven[:, k])
        for kind, (name, field) in enumerate(zip(self._names, elements.fields, strict=True)):
            dofs, cells, reference = self._nodes(kind)
            grid = Grid(
                elements.points[dofs], cells, rows[dofs], reference, held[dofs], driven[dofs]
            )
            components.append(Component(name, field, self.roles[field], grid))
        own = elements.points[self.free], elements.kinds[self.free]
        return Layout(tuple(components), *own, self.ranks)

    def _nodes(self, kind: int) -> tuple[Array, Array, Array]:
        """The degrees of freedom, the cells and the reference cell of a component's `Grid`."""
        elements = self.elements
        if kind in elements.odes:
            return elements.ode_dofs[[elements.odes.index(kind)]], *ONE_NODE
        dofs, cells = elements.dofs[kind], elements.cells(kind).copy()
        if kind in elements.homes:
            used = np.unique(cells)
            dofs, cells = dofs[used], np.searchsorted(used, cells).astype(cells.dtype)
        return dofs, cells, np.array(elements.scalars[kind].element.basix_element.points)

    def load(self, x: Array, w: Array | None = None, *, into: Any = None, data: bool = True) -> Any:
        """Writes x, with the Dirichlet inputs w, to `field` or to the function `into`. A change of
        a state is loaded without the boundary `data`."""
        function = self.field if into is None else into
        values = function.x.array
        values[self.free] = x
        if self.lifted or self.driven:
            values[self._fixed] = self._held if data else 0.0
            if self.driven and w is not None:
                values[self._fixed] += self._driven @ w
        if self.periodicity is not None:
            shared = np.zeros(len(self._led))
            shared[self._led] = x[self._leaders]
            own = slice(self._offset, self._offset + len(self._followers))
            values[self._followers] = self.ranks.sum(shared)[own]
        function.x.scatter_forward()
        return function

    def state(self, what: str, given: Any) -> Array:
        """Evaluates a state that the user has given at the unknowns. `what` names it in errors."""
        elements = self.elements
        with self.ranks.together():
            own = elements.points[self.free], elements.kinds[self.free]
            return at_nodes(what, given, *own, elements.fields)

    def jumps(self, x: Array, data: bool) -> bool:
        """Whether a field with a capacity crosses much of its range within one cell."""
        values, found = self.load(x, data=data).x.array, False
        for kind in self.layout.playing(DYNAMIC):
            own = values[self.elements.dofs[kind]][self.elements.cells(kind)]
            steepest = np.ptp(own, axis=1).max(initial=0.0)
            ends = steepest, own.max(initial=-np.inf), -own.min(initial=np.inf)
            steepest, top, depth = np.max(self.ranks.everyones(ends), axis=0)
            found |= bool(steepest > max(_JUMP * (top + depth), 1e-9 * abs(top)))
        return found

    def restrict(self, whole: Array) -> Array:
        """A linear form's entries at the unknowns, from those at the owned degrees of freedom."""
        entries = whole[self.free]
        if self.periodicity is not None:
            np.add.at(entries, self._leaders, self.ranks.stack(whole[self._followers])[self._led])
        return entries

    def vector(self, form: Any) -> Array:
        return self.restrict(self.elements.assemble(form))

    def on_boundary(self, whole: Array) -> tuple[float, Array]:
        """A linear form's value at the boundary data, and at each Dirichlet input."""
        entries = whole[self._fixed]
        return float(self.ranks.sum(entries @ self._held)), self.ranks.sum(entries @ self._driven)
