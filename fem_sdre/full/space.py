"""The finite element space without its Dirichlet nodes, and assembly into that numbering."""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from fem_sdre.core.errors import InputError
from fem_sdre.core.ranks import Array, Ranks
from fem_sdre.mesh.grid import Grid
from fem_sdre.mesh.memory import require_memory
from fem_sdre.mesh.tagged import as_tagged
from fem_sdre.problem.coverage import Coverage
from fem_sdre.problem.regions import Boundary
from fem_sdre.problem.statement import Problem


class Space:
    """A state holds the values at this rank's free nodes. `field` is the state that forms see."""

    def __init__(self, problem: Problem) -> None:
        tagged = as_tagged(problem.mesh)
        self.mesh, self.coverage = tagged.mesh, Coverage(tagged)
        self.ranks, tdim = Ranks(self.mesh.comm), self.mesh.topology.dim
        self.mesh.topology.create_connectivity(0, tdim)
        vertices = self.mesh.topology.index_map(0).size_global
        require_memory(vertices * problem.degree**tdim, self.mesh.comm)
        self.functions = fem.functionspace(self.mesh, ("Lagrange", int(problem.degree)))
        self.field = fem.Function(self.functions, name="y")
        self._vector = la.vector(self.functions.dofmap.index_map)
        self._owned = self.functions.dofmap.index_map.size_local

        fixed = self._vector
        for k, region in enumerate(
            [Boundary()] if problem.dirichlet is None else problem.dirichlet
        ):
            mask = self.coverage.nodes(region, self.functions, f"Dirichlet region {k + 1}")
            if problem.dirichlet is not None:
                self.coverage.require_some(mask.sum(), region, f"Dirichlet region {k + 1}", "node")
            fixed.array[mask] = 1
        fixed.scatter_reverse(la.InsertMode.add)
        self.free = np.flatnonzero(fixed.array[: self._owned] == 0)
        self.size, self.first = len(self.free), self.ranks.offset(len(self.free))
        self.unknowns = int(self.ranks.sum(self.size))
        if not self.unknowns:
            raise InputError("Every node of the mesh is held at zero. Refine the mesh.")

    def row_numbers(self, index_map: Any) -> Array:
        """The global row of each owned and ghost node of `index_map`, or -1 if it is fixed."""
        numbers = la.vector(index_map, dtype=np.int64)
        numbers.array[:] = -1
        numbers.array[self.free] = self.first + np.arange(self.size)
        numbers.scatter_forward()
        return numbers.array.copy()

    @cached_property
    def grid(self) -> Grid:
        V, mesh = self.functions, self.mesh
        return Grid(
            points=V.tabulate_dof_coordinates()[:, : mesh.geometry.dim].copy(),
            cells=V.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local].copy(),
            rows=self.row_numbers(V.dofmap.index_map),
            reference=np.array(V.element.basix_element.points),
        )

    @cached_property
    def nodes(self) -> Array:
        return self.grid.points[self.free]

    def load(self, x: Array) -> Any:
        """Make x the `field`."""
        self.field.x.array[self.free] = x
        self.field.x.scatter_forward()
        return self.field

    def interpolate(self, function: Any) -> Array:
        def values(x: Array) -> Array:
            with np.errstate(all="ignore"):
                result = np.asarray(function(x))
            if result.dtype.kind not in "fiub" or result.size not in (1, x.shape[1]):
                raise InputError(
                    "initial must return one real number for each column of x, "
                    f"but gave {result.dtype} values of shape {result.shape} for {x.shape[1]}."
                )
            return np.broadcast_to(result.ravel(), x.shape[1]).astype(float)

        with self.ranks.together():
            points = self.functions.tabulate_dof_coordinates()[self.free]
            state = values(np.ascontiguousarray(points.T)) if self.size else np.empty(0)
            if not np.isfinite(state).all():
                raise InputError("The initial state holds values that are not finite.")
        return state

    def vector(self, form: Any) -> Array:
        self._vector.array[:] = 0
        fem.assemble_vector(self._vector.array, form)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[self.free]

    def total(self, form: Any) -> float:
        """A linear form's value at v = 1, fixed nodes included."""
        self.vector(form)
        return float(self.ranks.sum(self._vector.array[: self._owned].sum()))


class Pattern:
    """The sparsity that all matrices share, so that a matrix is an array of values.

    Sums of matrices are then sums of arrays, and PETSc wraps an array without a copy.
    """

    def __init__(self, space: Space, form: Any) -> None:
        self._space, self._assembled = space, dolfinx.fem.create_matrix(form)
        starts, size = self._assembled.indptr, space.size
        local_row = np.full(len(starts) - 1, -1, dtype=np.int32)
        local_row[space.free] = np.arange(size)
        rows = np.repeat(local_row, np.diff(starts))
        columns = space.row_numbers(self._assembled.index_map(1))[self._assembled.indices]
        own = (columns >= space.first) & (columns < space.first + size)
        self._blocks, kept = [], []
        for mask, shift in ((own, space.first), (~own & (columns >= 0), 0)):
            entries = np.flatnonzero(mask & (rows >= 0))
            if mask is not own:  # ghost columns are not in their global order
                entries = entries[np.lexsort((columns[entries], rows[entries]))]
            pointers = np.append(0, np.cumsum(np.bincount(rows[entries], minlength=size)))
            indices = columns[entries] - shift
            self._blocks.append((pointers.astype(PETSc.IntType), indices.astype(PETSc.IntType)))
            kept.append(entries)
        self._kept = np.concatenate(kept)
        self.size = len(self._kept)

    def values(self, form: Any, out: Array | None = None) -> Array:
        self._assembled.data[:] = 0
        fem.assemble_matrix(self._assembled, form)
        self._assembled.scatter_reverse()
        return self._assembled.data.take(self._kept, out=out, mode="clip")

    def wrap(self, values: Array) -> Any:
        """A PETSc matrix that follows later changes to `values`."""
        (i, j), (far_i, far_j) = self._blocks
        space, near = self._space, (i, j, values[: len(j)])
        # PETSc renumbers the columns of the off-process block in place.
        csr = near if space.ranks.size == 1 else (near, (far_i, far_j.copy(), values[len(j) :]))
        sizes = ((space.size, space.unknowns),) * 2
        return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=space.mesh.comm)
