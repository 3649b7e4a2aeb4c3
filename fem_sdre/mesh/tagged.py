"""Creates distributed DOLFINx meshes together with their physical groups of cells and facets.

A mesh comes from a file, from DOLFINx or from the built-in square. `as_tagged` brings each of them
into one form, and checks it once.
"""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fem_sdre.mesh.files import MeshArrays, geometry_element, read_arrays
from fem_sdre.mesh.groups import GroupTable, match_rows, split_by
from fem_sdre.mesh.memory import require_memory
from fem_sdre.mesh.periodic import PeriodicLink
from fem_sdre.mesh.soundness import check_mesh
from fem_sdre.support import Array, InputError, Ranks, WarningLog
from fem_sdre.support.backend import MPI, basix, dolfinx, ufl
from fem_sdre.support.checks import whole

_CHECKED: WeakKeyDictionary[Any, tuple[str, ...]] = WeakKeyDictionary()
"""The warnings about each DOLFINx mesh that has been checked."""


@dataclass(frozen=True, eq=False)
class MeshGroup:
    """A physical group of dimension `dim`. `entities` has the local indices of its members."""

    dim: int
    tag: int
    name: str | None
    entities: Array


@dataclass(frozen=True, eq=False)
class TaggedMesh:
    """A DOLFINx `mesh` and its `groups`, which may overlap.

    `periodic` has the file's periodic links, and `warnings` the suspected defects of the mesh. Both
    are the same on every rank.
    """

    mesh: Any
    groups: tuple[MeshGroup, ...] = ()
    periodic: tuple[PeriodicLink, ...] = ()
    warnings: tuple[str, ...] = ()


def unit_square(cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """A DOLFINx mesh of [0, 1]^2: `cells` x `cells` squares, each cut into two triangles."""
    return square(0.0, 1.0, cells, comm)


def square(low: float, high: float, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """A mesh of [low, high]^2, divided as by `unit_square`."""
    cells = whole("The number of cells", cells)
    require_memory((cells + 1) ** 2, comm)
    corners = [[low, low], [high, high]]
    mesh = dolfinx.mesh.create_rectangle(comm, corners, [cells, cells], partitioner=_partitioner(2))
    return skip_checks(mesh)


def _partitioner(branching: int) -> Any:
    """Distributes cells with PT-SCOTCH, which conda-forge's build and the wheels both have.

    conda-forge's default is ParMETIS, which fails on a mesh with very few cells. `branching` is
    the most cells that meet at a facet: DOLFINx cuts a junction apart unless it is told.
    """
    method = getattr(dolfinx.graph, "partitioner_scotch", dolfinx.graph.partitioner)()
    ghosts = dolfinx.mesh.GhostMode.shared_facet
    return dolfinx.mesh.create_cell_partitioner(method, ghosts, branching)


def skip_checks(mesh: Any) -> Any:
    """Marks a mesh that is known to be sound as checked, and returns it."""
    _CHECKED[mesh] = ()
    return mesh


def as_tagged(mesh: Any) -> TaggedMesh:
    """Converts any valid `Problem.mesh` to a `TaggedMesh`. Each mesh is checked on first use."""
    tagged = _with_groups(mesh)
    if tagged.mesh not in _CHECKED:
        _CHECKED[tagged.mesh] = check_mesh(tagged.mesh)
        _warn(_CHECKED[tagged.mesh], tagged.mesh.comm)
    new = [message for message in _CHECKED[tagged.mesh] if message not in tagged.warnings]
    return replace(tagged, warnings=(*tagged.warnings, *new)) if new else tagged


def _with_groups(mesh: Any) -> TaggedMesh:
    if isinstance(mesh, TaggedMesh):
        return mesh
    if isinstance(mesh, dolfinx.mesh.Mesh):
        return TaggedMesh(mesh)
    if not hasattr(mesh, "physical_groups"):
        raise InputError(
            f"mesh must be a DOLFINx mesh, MeshData or fs.read_mesh(path), not {mesh!r}."
        )
    names = {tuple(key): name for name, key in (mesh.physical_groups or {}).items()}
    groups = []
    for tags in (mesh.cell_tags, mesh.facet_tags, mesh.ridge_tags, mesh.peak_tags):
        if tags is not None:
            known = np.unique(Ranks(mesh.mesh.comm).stack(np.unique(tags.values)))
            parts = split_by(np.searchsorted(known, tags.values), tags.indices, len(known))
            for tag, entities in zip(known.tolist(), parts, strict=True):
                groups.append(MeshGroup(tags.dim, tag, names.get((tags.dim, tag)), entities))
    return TaggedMesh(mesh.mesh, tuple(groups))


def read_mesh(
    path: str | PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | PathLike[str] | None = None,
) -> TaggedMesh:
    """Open a Gmsh file (.msh: 2.2 or 4.1, ASCII or binary) or an XDMF file, with its groups.

    `facets` is a second file with tags on the same nodes, as meshio's usual recipe writes it.
    The result's `mesh` is the DOLFINx mesh. Every rank must call this; the first reads the file.
    """
    ranks, whole_file = Ranks(comm), []

    def read() -> MeshArrays:
        whole_file.append(file := read_arrays(Path(path), None if facets is None else Path(facets)))
        return replace(file, points=file.points[:0], cells=file.cells[:0])  # for the other ranks

    outline = ranks.on_first(read)
    own = whole_file[0] if whole_file else outline
    require_memory(ranks.on_first(lambda: len(own.points)), comm)
    element = geometry_element(own.shape, own.degree, own.points.shape[1])
    mesh = dolfinx.mesh.create_mesh(
        comm, own.cells, ufl.Mesh(element), own.points, _partitioner(own.branching), own.branching
    )
    groups = [group for table in outline.groups for group in find_groups(mesh, table)]
    _warn(outline.warnings, comm)
    return as_tagged(TaggedMesh(mesh, tuple(groups), outline.periodic, outline.warnings))


def _warn(messages: tuple[str, ...], comm: MPI.Comm) -> None:
    log = WarningLog(speak=comm.rank == 0)
    for message in messages:
        log.add(message, message)


def entity_nodes(mesh: Any, dim: int, entities: Array | None = None) -> Array:
    """The geometry nodes at the corners of `entities`, by default all local ones with ghosts."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    if entities is None:
        index_map = topology.index_map(dim)
        entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    corners = len(basix.topology(mesh.basix_cell())[dim][0])
    return dolfinx.mesh.entities_to_geometry(mesh, dim, entities)[:, :corners]


def find_groups(mesh: Any, table: GroupTable) -> list[MeshGroup]:
    """Locates the members of a table's groups among this rank's entities."""
    if not table.keys:
        return []
    if table.dim == mesh.topology.dim:
        local = np.asarray(mesh.topology.original_cell_index)[:, None]
    else:
        local = mesh.geometry.input_global_indices[entity_nodes(mesh, table.dim)]
    found = match_rows(table.members, local)
    parts = split_by(table.owners[found >= 0], found[found >= 0], len(table.keys))
    return [MeshGroup(table.dim, *key, part) for key, part in zip(table.keys, parts, strict=True)]
