"""Finite element assembly by a compiled loop over the cells, for the forms of every time step.

This module builds, caches and calls the C code of `assembly_source`. DOLFINx assembles instead on
small meshes, for huge elements, integrals over facets or a part of the mesh, and unsuitable forms,
and if the loop cannot be built in a few seconds.
"""

import ctypes
import os
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import basix
import ffcx
import ffcx.codegeneration
import numpy as np
import ufl
from dolfinx import fem, jit

from fem_sdre.full import assembly_source
from fem_sdre.full.compiler import compile_form
from fem_sdre.support import Array, Ranks, native

FEWEST_CELLS = 2000
"""On a smaller mesh, the loop's calls and its compilation cost more than it saves."""
_NODES: WeakKeyDictionary[Any, Array] = WeakKeyDictionary()
"""The geometry nodes of each mesh's cells. DOLFINx makes a new copy whenever it is asked."""


class AssemblyLoop:
    """A form whose integrals over all cells are assembled by a compiled loop. `rest` is the
    DOLFINx form of its other integrals, or None."""

    def __init__(self, library: Any, cells: Any, rest: Any) -> None:
        self._library, self.rest, self._constants = library, rest, cells.constants()
        space = cells.arguments()[0].ufl_function_space()
        self._place = np.uint32 if assembly_source.Sizes.of(cells).dense_rows else np.uint16
        topology, geometry = space.mesh.topology, space.mesh.geometry
        self._count = topology.index_map(topology.dim).size_local
        nodes = _NODES.setdefault(space.mesh, geometry.dofmaps[0])
        self._mesh = space.dofmap.list, nodes, geometry.x
        self._maps = [f.function_space.dofmap.list for f in cells.coefficients()]
        self._values = [f.x.array for f in cells.coefficients()]
        self._tables = [np.array(_addresses(*a), np.uintp) for a in (self._maps, self._values)]
        self._fixed = _addresses(*self._mesh, *self._tables)

    def _call(self, function: Any, addresses: list[int]) -> None:
        function(ctypes.c_int64(self._count), *map(ctypes.c_void_p, addresses))

    def places(self, matrix: Any) -> Array:
        """The position of each entry of each cell's matrix within its row of a DOLFINx matrix."""
        dofs = self._mesh[0]
        places = np.empty((self._count, dofs.shape[1] ** 2), self._place)
        arrays = dofs, matrix.indptr, matrix.indices, places
        self._call(self._library.locate, _addresses(*arrays))
        return places

    def add(self, out: Array, starts: Array | None = None, places: Array | None = None) -> None:
        """Adds the cell integrals to `out`: a vector, or the entries of a CSR matrix with the row
        pointers `starts` and the given `places`."""
        constants = np.concatenate([c.value.ravel() for c in self._constants] or [[0.0]])
        rows = (out, out) if starts is None or places is None else (starts, places)
        self._call(self._library.assemble, self._fixed + _addresses(constants, *rows, out))


def _addresses(*arrays: Array) -> list[int]:
    return [array.ctypes.data for array in arrays]


def compile_loop(form: Any, label: str) -> Any:
    """An `AssemblyLoop` for the form if possible, and else what `compile_form` returns."""
    cells = ufl.Form([part for part in form.integrals() if _is_over_all_cells(part)])
    if cells.empty() or os.environ.get("FEM_SDRE_SWEEP") == "0" or not _suits(cells):
        return compile_form(form, label)
    ranks = Ranks(cells.arguments()[0].ufl_function_space().mesh.comm)
    flags = native.FLAGS + native.AVX2 * all(ranks.everyones(native.has_avx2()))
    library = _library(cells, flags) if ranks.rank == 0 else None
    if ranks.everyones(library is not None)[0] and ranks.rank:
        library = _library(cells, flags)  # from the cache, if it is shared
    if not all(ranks.everyones(library is not None)):
        return compile_form(form, label)
    rest = [part for part in form.integrals() if not _is_over_all_cells(part)]
    return AssemblyLoop(library, cells, compile_form(ufl.Form(rest), label) if rest else None)


def _is_over_all_cells(integral: Any) -> bool:
    return integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere"


def _suits(form: Any) -> bool:
    """Whether the loop can assemble the form and is worth it. A user's own functions may lie in any
    space, so each coefficient is checked."""
    if not form.arguments():
        return False
    mesh = form.arguments()[0].ufl_function_space().mesh
    return (
        mesh.topology.index_map(mesh.topology.dim).size_global >= FEWEST_CELLS
        and mesh.geometry.x.dtype == float
        and all(isinstance(c, fem.Constant) and c.dtype == float for c in form.constants())
        and all(
            isinstance(f, fem.Function)
            and f.dtype == float
            and f.function_space.mesh is mesh
            and not f.function_space.element.needs_dof_transformations
            for f in form.coefficients()
        )
        and assembly_source.Sizes.of(form).are_small
    )


def _library(form: Any, flags: tuple[str, ...]) -> ctypes.CDLL | None:
    """The loop's library, which is kept in FFCx's cache, or None if there is none."""
    recipe = (
        form.signature(),
        assembly_source.Sizes.of(form),
        sorted(assembly_source.ffcx_options().items()),
        [package.__version__ for package in (ffcx, basix, ufl)],
        Path(assembly_source.__file__).read_text(),
    )
    stem = Path(jit.get_options()["cache_dir"], "fem_sdre_assembly")
    flags = *flags, "-I", ffcx.codegeneration.get_include_path()
    try:
        return native.load(stem, recipe, partial(assembly_source.loop_source, form), flags)
    except Exception:  # if the form is at fault, compile_form will say how
        return None
