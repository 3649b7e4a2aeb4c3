"""Computes the volume fraction of each cell that lies in a union of axis-aligned boxes.

The union is expanded by inclusion-exclusion. A cell that a box cuts is split into simplices, which
are clipped against each face of the box in turn.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations

import numpy as np

from fem_sdre.support import Array

Corners = tuple[Array, Array]
"""The lower and the upper corner of a box."""


def volume_shares(
    cells: Array, tdim: int, boxes: Sequence[Corners], slack: float, power: int = 0
) -> Array:
    """The fraction of each cell's volume inside the union of `boxes`, exact for straight cells.

    `cells` holds corner coordinates, with the shape (cells, corners, coordinates). `slack` is the
    geometric tolerance. Volumes have the weight x[0] to the `power` 0, 1 or 2.
    """
    low, high = cells.min(axis=1), cells.max(axis=1)
    shares = np.zeros(len(cells))
    for sign, (lower, upper) in _inclusion_exclusion(boxes):
        inside = ((low >= lower - slack) & (high <= upper + slack)).all(axis=1)
        cut = ((high >= lower - slack) & (low <= upper + slack)).all(axis=1) & ~inside
        shares[inside] += sign
        shares[cut] += sign * _clip(cells[cut], tdim, lower, upper, slack, power)
    return np.where(shares > 1e-12, shares, 0.0)


def split_into_simplices(corners: int, tdim: int) -> list[list[int]]:
    """A simplex itself, or Kuhn's triangulation of a square or a cube, as numbers of corners."""
    if corners == tdim + 1:
        return [list(range(corners))]
    return [np.cumsum([0, *path]).tolist() for path in permutations(2 ** np.arange(tdim))]


def _inclusion_exclusion(
    boxes: Sequence[Corners], within: Corners | None = None, sign: int = 1
) -> Iterator[tuple[int, Corners]]:
    """Yields each non-empty intersection of the boxes, with its inclusion-exclusion sign."""
    for i, (lower, upper) in enumerate(boxes):
        if within is not None:
            lower, upper = np.maximum(lower, within[0]), np.minimum(upper, within[1])
        if (lower <= upper).all():
            yield sign, (lower, upper)
            yield from _inclusion_exclusion(boxes[i + 1 :], (lower, upper), -sign)


def _clip(cells: Array, tdim: int, lower: Array, upper: Array, slack: float, power: int) -> Array:
    """The fraction of each cell's volume inside one box.

    Simplices are split at each edge that crosses a face, and the pieces outside it are dropped.
    """
    splits = split_into_simplices(cells.shape[1], tdim)
    pieces = cells[:, splits].reshape(-1, tdim + 1, cells.shape[2])
    owner = np.repeat(np.arange(len(cells)), len(splits))
    whole = np.bincount(owner, _volumes(pieces, power), len(cells))
    faces = [(axis, 1, at) for axis, at in enumerate(lower)]
    for axis, side, at in faces + [(axis, -1, at) for axis, at in enumerate(upper)]:
        for i, j in combinations(range(tdim + 1), 2):
            a, b = pieces[:, i, axis] - at, pieces[:, j, axis] - at
            crossing = (a * b < 0) & (np.minimum(abs(a), abs(b)) > slack)
            other = pieces[crossing]
            t = (a[crossing] / (a - b)[crossing])[:, None]
            pieces[crossing, i] = other[:, j] = (1 - t) * other[:, i] + t * other[:, j]
            pieces, owner = np.concatenate([pieces, other]), np.append(owner, owner[crossing])
        keep = (side * (pieces[:, :, axis] - at)).min(axis=1) >= -2 * slack
        pieces, owner = pieces[keep], owner[keep]
    return np.bincount(owner, _volumes(pieces, power), len(cells)) / whole


def _volumes(simplices: Array, power: int) -> Array:
    """The integrals of x[0]^power over the simplices, up to a common factor."""
    edges = simplices[:, 1:] - simplices[:, :1]
    r = simplices[:, :, 0]
    weight = r.sum(axis=1) ** power + (power == 2) * (r**2).sum(axis=1)
    return weight * np.linalg.svd(edges, compute_uv=False).prod(axis=1)
