"""Counter-based random numbers, keyed by a hash of each point's coordinates.

A point gets the same numbers however the mesh is numbered or distributed over the ranks.
"""

import numpy as np
from scipy.special import ndtri

from fem_sdre.support.ranks import Array, Ranks


def _mix(z: Array) -> Array:
    """The finaliser of Steele, Lea and Flood's SplitMix64 generator."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def point_keys(points: Array, ranks: Ranks, kinds: Array | None = None) -> Array:
    """A 64-bit hash of each point's coordinates, rounded so that round-off does not change it.

    Integers in `kinds` distinguish points at the same place. It is collective.
    """
    extent = max(ranks.everyones(float(abs(points).max(initial=0.0)))) or 1.0
    # The irrational scale keeps the nodes of regular grids away from the rounding boundaries.
    cells = np.rint(points * (np.pi * 1e8 / extent)).astype(np.int64).view(np.uint64)
    keys = np.zeros(len(points), dtype=np.uint64)
    for column in cells.T:
        keys = _mix(keys + column + np.uint64(1))
    return keys if kinds is None else keys + _mix(kinds.astype(np.uint64))


def uniform(keys: Array, *stream: int) -> Array:
    """One number in (0, 1) per key. Each `stream` of integers gives an independent draw."""
    salt = np.random.SeedSequence([len(stream), *stream]).generate_state(1, np.uint64)
    return ((_mix(_mix(keys) ^ salt) >> np.uint64(12)) + 0.5) / 2.0**52


def normal(keys: Array, *stream: int) -> Array:
    """One standard normal number per key."""
    return ndtri(uniform(keys, *stream))
