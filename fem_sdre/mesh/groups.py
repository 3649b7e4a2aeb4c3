"""Collects a file's physical groups in one table for each dimension.

A table is matched against the mesh in one pass, so that many groups cost no more than few.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fem_sdre.mesh.contents import CORNERS, DIMENSION, Block, FileContents
from fem_sdre.support import Array
from fem_sdre.support.backend import basix


class GroupTable(NamedTuple):
    """The members of all groups of one dimension.

    Row k of `members` holds a cell number, or the corner nodes of an entity of lower dimension. It
    belongs to the group whose (tag, name) is `keys[owners[k]]`.
    """

    dim: int
    keys: list[tuple[int, str | None]]
    owners: Array
    members: Array


def match_rows(wanted: Array, rows: Array) -> Array:
    """For each row of `wanted`, its index in `rows` or -1. The order within a row is ignored."""
    near = np.flatnonzero(np.isin(rows, wanted).all(axis=1))
    both = np.sort(np.concatenate([rows[near], wanted]))
    kinds = np.unique(both if both.shape[1] > 1 else both[:, 0], axis=0, return_inverse=True)[1]
    place = np.full(len(both), -1)
    place[kinds.ravel()[: len(near)]] = near
    return place[kinds.ravel()[len(near) :]]


def split_by(owners: Array, entities: Array, count: int) -> list[Array]:
    """The sorted, distinct entities of each of `count` owners."""
    owners, entities = np.divmod(np.unique(owners.astype(np.int64) << 32 | entities), 2**32)
    starts = np.searchsorted(owners, np.arange(1, count))
    return np.split(entities.astype(np.int32), starts)[:count]


def group_tables(
    contents: FileContents, renumber: Array, cells: Array, shape: str
) -> tuple[list[GroupTable], list[str]]:
    """The tables by rising dimension, and a warning for members that the mesh does not have."""
    tables, warnings, tdim = [], [], DIMENSION[shape]
    for dim, local in enumerate(basix.topology(basix.CellType[shape])):
        blocks = [b for b in contents.blocks if DIMENSION[b.shape] == dim and len(b.nodes)]
        table = _table(dim, blocks, contents.names, renumber, len(local[0]))
        if table.keys and dim >= tdim - 1:
            found = match_rows(table.members, cells[:, local].reshape(-1, len(local[0])))
            if (found < 0).any():
                tag, name = table.keys[table.owners[found < 0][0]]
                warnings.append(
                    f"The group {name or tag!r} has elements that are not "
                    f"{'cells' if dim == tdim else 'facets'} of the mesh. They are left out."
                )
            table = table._replace(members=found[:, None]) if dim == tdim else table
        tables.append(table)
    return tables, warnings


def _table(
    dim: int, blocks: list[Block], names: dict[tuple[int, int], str], renumber: Array, width: int
) -> GroupTable:
    """The table of one dimension. Equal tags of different attributes are different groups.

    If tags come from several sources, an attribute's groups are named "attribute:tag".
    """
    entries = defaultdict(list)
    for block in blocks:
        count, fits = len(block.nodes), CORNERS[block.shape] == width
        corners = renumber[block.nodes[:, :width]] if fits else np.full((count, width), -1)
        for source, tags in (*block.labels, *(("", np.full(count, tag)) for tag in block.tags)):
            entries[source].append((tags, corners))
    keys: list[tuple[int, str | None]] = []
    owners, members = [np.empty(0, dtype=int)], [np.empty((0, width), dtype=int)]
    for source, parts in entries.items():
        tags, owner = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
        owners.append(len(keys) + owner)
        members += [part[1] for part in parts]
        for tag in tags.tolist():
            several = source and len(entries) > 1
            keys.append((tag, f"{source}:{tag}" if several else names.get((dim, tag))))
    return GroupTable(dim, keys, np.concatenate(owners), np.concatenate(members))
