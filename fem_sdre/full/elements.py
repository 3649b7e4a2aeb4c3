"""The continuous Lagrange finite element space of all fields, mixed if there are several
components.

It records the position and the component of each degree of freedom, and assembles linear forms.
"""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from fem_sdre.full.assembly_loop import AssemblyLoop
from fem_sdre.full.global_dofs import with_global_dofs
from fem_sdre.mesh.grid import BoundingBox
from fem_sdre.mesh.memory import require_memory
from fem_sdre.problem.coverage import Coverage
from fem_sdre.problem.fields import Ode
from fem_sdre.problem.regions import Region
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError, Ranks


class Fields:
    """The arguments y and v of a system's forms. Each field is an attribute, and an item by
    name."""

    def __init__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("_", "ufl_")):
            raise AttributeError(f"y and v hold the fields {', '.join(vars(self))}: name one")
        raise InputError(f"there is no field {name!r}. Valid: {', '.join(vars(self))}")

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


class Elements:
    """The space `functions`, and its degrees of freedom on this rank.

    Component k has the scalar space `scalars[k]`, whose degrees of freedom are `dofs[k]` in
    `functions`. The first `owned` degrees of freedom are this rank's, and the rest are ghosts. Each
    lies at its row of `points`, and belongs to the component in `kinds`.

    The components `odes` have a single degree of freedom, which all nodes of their scalar space
    share. It is placed at the lower corner of the mesh's bounding box. A component that lives on a
    part of the mesh has the mask of those cells in `homes`, and is `absent` from the other nodes.
    """

    def __init__(self, problem: Problem, mesh: Any, coverage: Coverage) -> None:
        self.mesh, self.ranks, self._problem = mesh, Ranks(mesh.comm), problem
        self.fields = list(problem.components.values())
        degrees, tdim = [int(problem.system[f].degree) for f in self.fields], mesh.topology.dim
        mesh.topology.create_connectivity(0, tdim)
        vertices = mesh.topology.index_map(0).size_global
        self.odes = [k for k, f in enumerate(self.fields) if isinstance(problem.system[f], Ode)]
        nodes = sum(degree**tdim for degree in degrees) - len(self.odes)
        require_memory(vertices * max(nodes, 1), mesh.comm)
        spaces = {d: fem.functionspace(mesh, ("Lagrange", d)) for d in sorted(set(degrees))}
        self.scalars, self.functions = [spaces[d] for d in degrees], spaces[degrees[0]]
        if len(degrees) > 1 or self.odes:
            self.functions = self._mixed()
        self.index_map = self.functions.dofmap.index_map
        self.owned = self.index_map.size_local
        self.count = self.owned + self.index_map.num_ghosts
        self.points = np.empty((self.count, mesh.geometry.dim))
        self.kinds, self.dofs = np.zeros(self.count, dtype=np.int16), []
        for k, scalar in enumerate(self.scalars):
            points = scalar.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
            dofs = np.arange(len(points), dtype=np.int32)
            if len(degrees) > 1 or self.odes:
                own = self.functions.sub(k) if len(degrees) > 1 else self.functions
                dofs[scalar.dofmap.list] = own.dofmap.list
            self.points[dofs], self.kinds[dofs] = points, k
            self.dofs.append(dofs)
        self._vector = la.vector(self.index_map)
        self.ode_dofs = (
            self.owned - len(self.odes) * (self.ranks.rank == 0) + np.arange(len(self.odes))
        )
        if self.odes:  # a rank without cells has them too
            self.kinds[self.ode_dofs] = self.odes
            self.points[self.ode_dofs] = BoundingBox.of(mesh.geometry.x, self.ranks).low[
                : mesh.geometry.dim
            ]
        self.homes: dict[int, Array] = {}
        self.absent, self.warnings = np.zeros(self.owned, dtype=bool), list[str]()
        self._find_homes(coverage)

    def _mixed(self) -> Any:
        constant = basix.ufl.element(
            "DG", self.mesh.basix_cell(), 0, dtype=self.mesh.geometry.x.dtype
        )
        parts = [
            constant if k in self.odes else s.ufl_element() for k, s in enumerate(self.scalars)
        ]
        space = fem.functionspace(
            self.mesh, basix.ufl.mixed_element(parts) if parts[1:] else constant
        )
        return with_global_dofs(space, self.odes) if self.odes else space

    def _find_homes(self, coverage: Coverage) -> None:
        masks: dict[Region, Array] = {}
        for kind, name in enumerate(self.fields):
            if (region := self._problem.system[name].region) is None:
                continue
            if region not in masks:
                what = f"The region of field {name!r}"
                masks[region], cuts = coverage.cells(region, what)
                if cuts:
                    self.warnings.append(
                        f"{what}, {region}, cuts cells, and the field takes whole ones: those that "
                        "are at least half inside. Let the mesh follow the region."
                    )
            self.homes[kind] = masks[region]
            present = self.marked(kind, self.scalars[kind].dofmap.list[masks[region]].ravel())
            self.absent |= (self.kinds[: self.owned] == kind) & ~present

    def cells(self, kind: int, ghosts: bool = False) -> Array:
        """The nodes, in its scalar space, of each cell where a component lives."""
        count = None if ghosts else self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        cells = self.scalars[kind].dofmap.list[:count]
        return cells[self.homes[kind][:count]] if kind in self.homes else cells

    def pieces(self, function: Any) -> list[Any]:
        """The scalar components of a function or an argument."""
        return [function] if len(self.fields) == 1 else [*function]

    def view(self, function: Any) -> Any:
        """A function or an argument, as the user's forms take it."""
        if self._problem.fields is None:
            return function
        pieces, found = self.pieces(function), {}
        for name, entry in self._problem.system.items():
            own = [piece for piece, f in zip(pieces, self.fields, strict=True) if f == name]
            found[name] = ufl.as_vector(own) if entry.vector else own[0]
        return Fields(found)

    def marked(self, kind: int, chosen: Array) -> Array:
        """A mask of the owned degrees of freedom that any rank chose in a component's space."""
        self._vector.array[:] = 0
        self._vector.array[self.dofs[kind][chosen]] = 1
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self.owned] > 0

    def with_ghosts(self, owned: Array, index_map: Any = None) -> Array:
        vector = la.vector(self.index_map if index_map is None else index_map, dtype=owned.dtype)
        vector.array[: self.owned] = owned
        vector.scatter_forward()
        return vector.array.copy()

    def assemble(self, form: Any) -> Array:
        """A linear form's entries at the owned degrees of freedom. The next call overwrites
        them."""
        values = self._vector.array
        values[:] = 0
        if isinstance(form, AssemblyLoop):
            form.add(values)
            form = form.rest
        if form is not None:
            fem.assemble_vector(values, form)
        self._vector.scatter_reverse(la.InsertMode.add)
        return values[: self.owned]
