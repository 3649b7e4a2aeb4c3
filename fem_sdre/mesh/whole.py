"""Gathers a distributed mesh, so that each rank has a serial copy of all of it."""

from dataclasses import replace

import numpy as np

from fem_sdre.mesh.groups import GroupTable
from fem_sdre.mesh.tagged import TaggedMesh, entity_nodes, find_groups, skip_checks
from fem_sdre.support import Ranks
from fem_sdre.support.backend import MPI, dolfinx, ufl


def whole_copy(tagged: TaggedMesh) -> TaggedMesh:
    """A copy on MPI.COMM_SELF, with the same groups and periodic links. It is collective."""
    geometry, topology, ranks = tagged.mesh.geometry, tagged.mesh.topology, Ranks(tagged.mesh.comm)
    nodes, own = geometry.index_map(), topology.index_map(topology.dim).size_local
    numbers = nodes.local_to_global(np.arange(len(geometry.x), dtype=np.int32))
    points = ranks.stack(geometry.x[: nodes.size_local, : geometry.dim])
    cells, first = ranks.stack(numbers[geometry.dofmaps[0][:own]]), ranks.offset(own)
    tables = []
    for group in tagged.groups:
        if group.dim == topology.dim:
            members = first + group.entities[group.entities < own, None]
        else:
            members = numbers[entity_nodes(tagged.mesh, group.dim, group.entities)]
        members = ranks.stack(members)
        owners = np.zeros(len(members), dtype=int)
        tables.append(GroupTable(group.dim, [(group.tag, group.name)], owners, members))
    domain = ufl.Mesh(tagged.mesh.ufl_domain().ufl_coordinate_element())
    # Where a mesh branches, DOLFINx must not limit the cells at a facet.
    mesh = skip_checks(dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, domain, points, None, None))
    groups = tuple(group for table in tables for group in find_groups(mesh, table))
    return replace(tagged, mesh=mesh, groups=groups)
