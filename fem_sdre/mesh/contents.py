"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fem_sdre.core.ranks import Array

_SHAPES = "point interval triangle quadrilateral tetrahedron hexahedron prism pyramid"
CORNERS = dict(zip(_SHAPES.split(), (1, 2, 3, 4, 4, 8, 6, 5), strict=True))
DIMENSION = dict(zip(CORNERS, (0, 1, 2, 2, 3, 3, 3, 3), strict=True))


class Block(NamedTuple):
    """Elements of one kind, in the file's node order, that all belong to the groups `tags`."""

    shape: str
    nodes: Array
    tags: tuple[int, ...] = ()


@dataclass
class FileContents:
    """The blocks' nodes index `points`. `names` is keyed by (dimension, tag)."""

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
