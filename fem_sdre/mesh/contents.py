"""The format-independent description of a mesh file, which the Gmsh and XDMF parsers return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from fem_sdre.support import Array

_SHAPES = "point interval triangle quadrilateral tetrahedron hexahedron prism pyramid"
CORNERS = dict(zip(_SHAPES.split(), (1, 2, 3, 4, 4, 8, 6, 5), strict=True))
DIMENSION = dict(zip(CORNERS, (0, 1, 2, 2, 3, 3, 3, 3), strict=True))
ENTITY = ("point", "curve", "surface", "volume")
"""What Gmsh calls a part of the geometry, by its dimension."""


class Block(NamedTuple):
    """Elements of one shape, with their nodes in the file's order.

    All of them belong to the groups `tags`. `labels` holds named attributes, each of which gives
    every element one more tag. A block with `only_marks` defines groups but adds no cells.
    """

    shape: str
    nodes: Array
    tags: tuple[int, ...] = ()
    labels: tuple[tuple[str, Array], ...] = ()
    only_marks: bool = False


class StatedLink(NamedTuple):
    """A periodic link as the file states it: one geometric entity is a copy of another.

    `pairs` has rows (copy, original) of nodes, and may be incomplete. `affine` is the 4 x 4 map, if
    the file has one. `copies` and `originals` are the nodes known to lie on the two entities.
    """

    dim: int
    entities: tuple[int, int]
    pairs: Array
    affine: Array | None
    copies: Array
    originals: Array

    def renumbered(self, number: Callable[[Array], Array]) -> "StatedLink":
        """The link with its nodes mapped by `number`, without those that map to -1."""
        pairs, copies, originals = map(number, (self.pairs, self.copies, self.originals))
        return self._replace(
            pairs=pairs[(pairs >= 0).all(axis=1)],
            copies=copies[copies >= 0],
            originals=originals[originals >= 0],
        )


@dataclass
class FileContents:
    """The nodes, elements, group names and periodic links of a mesh file.

    All node numbers index `points`, and `names` is keyed by (dimension, tag). `without_geometry`
    marks a Gmsh file that does not list the geometric entities that it was made from.
    """

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    links: list[StatedLink] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    without_geometry: bool = False


def require_coordinates(points: Array) -> None:
    if not len(points):
        raise ValueError("it has no nodes")
    if not (abs(points) < 1e75).all():
        raise ValueError("a coordinate is not finite, or is beyond 1e75")
