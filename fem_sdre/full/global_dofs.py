"""Function spaces in which some components have one degree of freedom for the whole mesh.

Such a component is a "real" element, which DOLFINx offers only in a space of its own. In a mixed
space it is a piecewise constant whose cells all point to the same degree of freedom.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import cpp, fem, la

from fem_sdre.support import Ranks

_TAG = 1271  # of the MPI messages by which an index map finds its neighbours


def with_global_dofs(space: Any, kinds: Sequence[int]) -> Any:
    """A copy of `space` with one degree of freedom for each of the piecewise constant components
    `kinds`. They are the last of those that the first rank owns, and ghosts on all others."""
    mesh, old, ranks = space.mesh, space.dofmap.index_map, Ranks(space.mesh.comm)
    own = [(space.sub(k) if space.num_sub_spaces else space).dofmap.list.ravel() for k in kinds]
    kept = np.ones(old.size_local + old.num_ghosts, dtype=bool)
    kept[np.concatenate(own)] = False
    owned = np.flatnonzero(kept[: old.size_local])
    ghosts = np.flatnonzero(kept[old.size_local :])
    count, first = len(kinds), ranks.rank == 0
    size = len(owned) + count * first

    numbers = la.vector(old, dtype=np.int64)
    numbers.array[owned] = ranks.offset(size) + np.arange(len(owned))
    numbers.scatter_forward()
    shared = ranks.everyones(len(owned))[0] + np.arange(0 if first else count)
    far = np.concatenate([shared, numbers.array[old.size_local + ghosts]]).astype(np.int64)
    owners = np.concatenate([0 * shared, old.owners[ghosts]]).astype(np.int32)
    index_map = cpp.common.IndexMap(mesh.comm, size, far, owners, _TAG)

    local = np.empty(len(kept), dtype=np.int32)
    local[owned] = np.arange(len(owned))
    for k, dofs in enumerate(own):
        local[dofs] = len(owned) + k
    local[old.size_local + ghosts] = len(owned) + count + np.arange(len(ghosts))
    cells = cpp.graph.AdjacencyList_int32(local[space.dofmap.list])
    dofmap = cpp.fem.DofMap(space.dofmap.dof_layout, index_map, 1, cells, 1)
    compiled = vars(space)["_cpp_object"]
    return fem.FunctionSpace(
        mesh, space.ufl_element(), type(compiled)(compiled.mesh, compiled.element, dofmap)
    )
