"""What a mesh file holds, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from fem_sdre.support.ranks import Array

_SHAPES = "point interval triangle quadrilateral tetrahedron hexahedron prism pyramid"
CORNERS = dict(zip(_SHAPES.split(), (1, 2, 3, 4, 4, 8, 6, 5), strict=True))
DIMENSION = dict(zip(CORNERS, (0, 1, 2, 2, 3, 3, 3, 3), strict=True))
ENTITY = ("point", "curve", "surface", "volume")
"""What Gmsh calls a part of the geometry, by its dimension."""


class Block(NamedTuple):
    """Elements of one kind, in the file's node order, that all belong to the groups `tags`.

    Each of the named `labels` gives every element a further tag of its own. A block that
    `only_marks` adds no cells to the mesh.
    """

    shape: str
    nodes: Array
    tags: tuple[int, ...] = ()
    labels: tuple[tuple[str, Array], ...] = ()
    only_marks: bool = False


class StatedLink(NamedTuple):
    """One entity as the periodic copy of another, with as much as the file says about them.

    `pairs` has rows (copy, original) of nodes, and `affine` is 4 x 4. `copies` and `originals`
    are the nodes that are known to lie on the two entities.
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
    """All nodes index `points`. `names` is keyed by (dimension, tag).

    `without_geometry` marks a Gmsh file that does not list the entities that it was made from.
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
